"""Debian's rbldnsd is the reference: the same files and command line give the same answers."""

import gzip
import os
import random
import subprocess

import dns.rcode
import pytest

from dnsbl_server.formats.entries import Entry
from dnsbl_server.formats.rbldnsd import writer
from dnsbl_server.targets import parse_address
from tests.support.datasets import TYPES, Generator
from tests.support.dropin import DROP_IN, USER, open_directory, running
from tests.support.lists import PACKERS
from tests.support.processes import program
from tests.support.site import ZONE, answers, ask, query_name

ROUNDS = int(os.environ.get("DATASET_ROUNDS", "5"))


@pytest.fixture
def directory():
    with open_directory() as path:
        yield path


def records(server, name, rdtype):
    """Only what is listed is compared: rbldnsd's NXDOMAIN for a partial name is a fault of its."""
    response = ask(server.port, name, rdtype, use_edns=0, payload=4096)
    if response.rcode() not in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
        return dns.rcode.to_text(response.rcode())
    return {rdata.to_digestable() for rrset in response.answer for rdata in rrset}, [
        rrset.ttl for rrset in response.answer if rdtype != "TXT"
    ]


def compare(directory, arguments, questions):
    """Returns how many of the questions had an answer."""
    with (
        running(program("rbldnsd"), directory, *arguments) as theirs,
        running(DROP_IN, directory, *arguments) as ours,
    ):
        answered = 0
        for name, rdtype in questions:
            expected = records(theirs, name, rdtype)
            assert records(ours, name, rdtype) == expected, (name, rdtype, arguments)
            answered += bool(expected[0])
        return answered


def write_dataset(directory, generator, kind, stem):
    names = []
    for content in generator.files(kind):
        names.append(f"{stem}-{len(names)}")
        packed = generator.random.random() < 0.2
        (directory / names[-1]).write_bytes(gzip.compress(content) if packed else content)
    return f"{kind}:{','.join(names)}"


@pytest.mark.parametrize("kind", [*TYPES, "several"])
def test_generated_datasets_give_the_same_answers(directory, kind):
    specs, questions = [], []
    for seed in range(ROUNDS):
        generator, zone = Generator(random.Random(f"{kind} {seed}")), f"z{seed}.test"
        kinds = generator.random.choices(TYPES[:-1], k=3) if kind == "several" else [kind]
        for index, one in enumerate(kinds):
            specs.append(f"{zone}:{write_dataset(directory, generator, one, f'{seed}-{index}')}")
        names = generator.random.sample(sorted(generator.names), min(80, len(generator.names)))
        types = ("A", "TXT", "MX") if kind == "generic" else ("A", "TXT")
        questions += [(f"{name}.{zone}", rdtype) for name in names for rdtype in types]
    flags = ["-e", "-t", "10m:100:1h"] if kind in ("ip4trie", "several") else []
    assert compare(directory, [*flags, *specs], questions) > len(questions) / 20


def test_subzones_apex_records_and_long_texts(directory):
    (directory / "head").write_text(
        "$TTL 50\n$SOA 0 a.test b.test 0 1 2 3 4\n$NS 1h a.test b.test\n"
    )
    (directory / "one").write_text(f"11.1.1.1 {'x' * 300}\n11.1.1.2 {'$$' * 150}\n")
    (directory / "two").write_text(f"$1 {'y' * 248}\n11.1.1.2 :3:$1$\n")
    specs = ["sub.z.test:ip4set:two", "z.test:ip4set:head,one", "z.test:ip4set:two"]
    names = [f"{x}.1.1.11.{zone}" for x in (1, 2) for zone in ("z.test", "sub.z.test")]
    questions = [(name, rdtype) for name in names for rdtype in ("A", "TXT")]
    assert compare(directory, specs, [*questions, ("z.test", "SOA"), ("z.test", "NS")]) == 8


def test_acl_actions(directory):
    (directory / "data").write_text("11.1.1.1 listed\n")
    acls = [
        "127.0.0.1 :refuse",
        "127/8 =EMPTY # note",
        "0/0 :refuse\n::/0 :refuse\n127.0.0 :pass",
        ":refuse\n127.0.0.1",
        "$1 sign up\n127.0.0.0/24 :9:$1 $\n127.0.0.0/24 :refuse",
        ":5:text\n127.0.0.1",
        "127.0.0.1 only text",
        "192.0.2.0/24",
    ]
    specs, questions = [], []
    for index, acl in enumerate(acls):
        (directory / f"acl{index}").write_text(acl + "\n")
        specs += [f"z{index}:{x}" for x in ("ip4set:data", f"acl:acl{index}")]
        names = (f"{name}.z{index}" for name in ("1.1.1.11", "2.1.1.11"))
        questions += [(name, rdtype) for name in names for rdtype in ("A", "TXT")]
    assert compare(directory, specs, questions) > 10
    for index in (1, 5):
        assert compare(directory, [f":acl:acl{index}", *specs], questions) >= 8


def test_expired_data_is_not_served(directory):
    (directory / "old").write_text("$TIMESTAMP 2020:01:01 +1d\n11.1.1.1\n")
    assert compare(directory, ["z:ip4set:old"], [("1.1.1.11.z", "A"), ("2.1.1.11.z", "A")]) == 2


def test_rbldnsd_serves_our_export(site, directory):
    site.run("report", "192.0.2.0/24", "2001:db8::/48", "--reason", "=costs $5")
    site.run("report", "192.0.2.7", "--reason", "one")
    site.run("allow", "192.0.2.9")
    site.run("export", "--format", "rbldnsd", "-o", directory / "export")
    site.serve()
    with running(program("rbldnsd"), directory, f"{ZONE}:combined:export") as peer:
        for address in ("192.0.2.7", "192.0.2.8", "192.0.2.9", "192.0.3.0", "2001:db8::1"):
            for rdtype in ("A", "TXT"):
                found = answers(ask(peer.port, query_name(address), rdtype))
                assert found == site.lookup(address, rdtype)
    assert site.lookup("192.0.2.8", "TXT") == ["=costs $5"]


def test_rbldnsd_gives_each_exported_reason_whole(directory):
    reasons = ["plain", "", " blank first", "=$1", "$" * 200, "a$" * 120, "$= $", "last", ""]
    entries = [Entry(parse_address(f"11.0.0.{n}"), x, 0x7F000002) for n, x in enumerate(reasons)]
    (directory / "export").write_text("".join(writer.write([entries])))
    for executable in (program("rbldnsd"), DROP_IN):
        with running(executable, directory, f"{ZONE}:combined:export") as server:
            for target, reason, *_ in entries:
                found = answers(ask(server.port, query_name(str(target)), "TXT"))
                assert found == [reason] * bool(reason)


def test_we_read_its_dump(site, directory):
    (directory / "data").write_text(":3:text\n11.1/16\n!11.1.2.3\n12.0.0.0/23 :4:other\n")
    command = [program("rbldnsd"), *USER, "-w", directory, "-d", f"{ZONE}:ip4set:data"]
    site.write("dump", subprocess.run(command, capture_output=True, check=True).stdout)
    site.configure('[lists.dump]\nfiles = ["dump"]', zone='lists = ["dump"]')
    site.run("check")
    site.serve()
    assert site.lookup("11.1.2.3") == []
    assert site.lookup("11.1.2.4") == ["127.0.0.3"]
    assert site.lookup("12.0.1.1", "TXT") == ["other"]


@pytest.mark.skipif(os.geteuid() != 0, reason="chroot needs root")
def test_chroot_and_user(directory):
    (directory / "zones").mkdir()
    (directory / "zones/data").write_text("11.1.1.1\n", encoding="utf-16")
    flags = ["-r", directory, "-w", "zones", "-l", "/queries", "-c", "1"]
    with running(DROP_IN, directory, *flags, "z:ip4set:data") as server:
        assert os.readlink(f"/proc/{server.pid}/root") == str(directory)
        assert os.stat(f"/proc/{server.pid}/task/{server.pid}").st_uid != 0
        assert answers(ask(server.port, "1.1.1.11.z", tcp=True)) == ["127.0.0.2"]
        (directory / "zones/new").write_bytes(gzip.compress(b"11.1.1.2 caf\xe9\nbad\n11.1-3\n"))
        (directory / "zones/new").replace(directory / "zones/data")
        server.wait_for_log("2 entries")
        assert ask(server.port, "z", "AXFR", tcp=True).rcode() == dns.rcode.REFUSED
    assert "1.1.1.11.z A IN" in (directory / "queries").read_text()


@pytest.mark.skipif(os.geteuid() != 0, reason="chroot needs root")
def test_every_compression_is_read_in_a_chroot(directory):
    for name, pack in PACKERS.items():
        (directory / name).write_bytes(pack(b"11.1.1.1 caf\xe9\n"))
    with running(DROP_IN, directory, "-r", directory, *(f"{x}:ip4set:{x}" for x in PACKERS)) as it:
        for name in PACKERS:
            assert answers(ask(it.port, f"1.1.1.11.{name}")) == ["127.0.0.2"]
