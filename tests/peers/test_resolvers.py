"""dig, and Unbound with strict name minimisation, in front of real processes."""

import re
import subprocess
import time

import pytest

from tests.support.nameservers import strict_unbound
from tests.support.processes import Process, program, wait_until
from tests.support.site import DNSBL, ZONE, Site, answers, ask, query_name

REJECT = (
    "{time} mx postfix/smtpd[1]: NOQUEUE: reject: RCPT from unknown[{address}]: 554 5.7.1"
    " <b@example.org>: Relay access denied; from=<a@example.net> to=<b@example.org>"
    " proto=SMTP helo=<[198.51.100.7]>\n"
)


def dig(port, *arguments, prefix=(), server="127.0.0.1"):
    command = [*prefix, program("dig"), f"@{server}", "-p", str(port), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("served"))
    site.run("report", "192.0.2.1", "198.18.0.0/15", "2001:db8::bad", "2001:db8:1::/48")
    site.serve()
    yield site
    site.close()


PLAIN, EDNS = "+noedns +noad +norec", "+nocookie +noad +norec +noednsneg"


@pytest.mark.parametrize(
    ("options", "status", "flags", "answer", "edns"),
    [
        (f"{PLAIN} soa", "NOERROR", "qr aa", 1, None),
        (f"{PLAIN} type1000", "NOERROR", "qr aa", 0, None),
        (f"{PLAIN} +cd soa", "NOERROR", "qr aa cd", 1, None),
        (f"{PLAIN} +ad soa", "NOERROR", "qr aa", 1, None),
        (f"{PLAIN} +zflag soa", "NOERROR", "qr aa", 1, None),
        (f"{PLAIN} +rec soa", "NOERROR", "qr aa rd", 1, None),
        (f"{PLAIN} +opcode=15 +header-only", "NOTIMP", "qr", 0, None),
        (f"{PLAIN} +tcp soa", "NOERROR", "qr aa", 1, None),
        (f"{EDNS} +edns=0 soa", "NOERROR", "qr aa", 1, ""),
        (f"{EDNS} +edns=1 soa", "BADVERS", "qr", 0, ""),
        (f"{EDNS} +edns=0 +ednsopt=100 soa", "NOERROR", "qr aa", 1, ""),
        (f"{EDNS} +edns=0 +ednsflags=0x40 soa", "NOERROR", "qr aa", 1, ""),
        (f"{EDNS} +edns=1 +ednsflags=0x40 soa", "BADVERS", "qr", 0, ""),
        (f"{EDNS} +edns=1 +ednsopt=100 soa", "BADVERS", "qr", 0, ""),
        (f"{EDNS} +dnssec +bufsize=512 +ignore dnskey", "NOERROR", "qr aa", 0, " do"),
        (f"{EDNS} +edns=0 +dnssec soa", "NOERROR", "qr aa", 1, " do"),
        (f"{EDNS} +edns=1 +dnssec soa", "BADVERS", "qr", 0, " do"),
        (f"{EDNS} +cookie +nsid +expire +subnet=0.0.0.0/0 soa", "NOERROR", "qr aa", 1, ""),
    ],
)
def test_rfc_8906_section_8(served, options, status, flags, answer, edns):
    output = dig(served.port, ZONE, *options.split())
    assert f"status: {status}," in output
    assert f";; flags: {flags}; QUERY" in output
    assert f"ANSWER: {answer}," in output
    assert not re.search("MBZ|OPT=100|WARNING: Message", output)
    expected = [] if edns is None else [f"version: 0, flags:{edns}; udp: 1232"]
    assert re.findall("; EDNS: (.*)", output) == expected


def test_a_rejected_spammer_is_answered_as_listed(site):
    log = site.write("mail.log", "")
    site.configure('[ingest]\nlogs = ["mail.log"]')
    site.serve()
    site.start("monitor").wait_for_log("ready")
    name = query_name("192.0.2.25")
    assert "NXDOMAIN" in dig(site.port, name)
    with log.open("a") as file:
        file.write(REJECT.format(time=time.strftime("%b %e %T"), address="192.0.2.25"))
    wait_until(lambda: dig(site.port, "+short", name) == "127.0.0.2\n")
    assert dig(site.port, "+short", "+tcp", name, "TXT").startswith('"')
    assert "NXDOMAIN" in dig(site.port, query_name("198.51.100.7"))


def test_unbound_with_strict_minimisation_loses_no_listing(served, tmp_path):
    settings = f"""
        server:
            module-config: "iterator"
            local-zone: "test." nodefault
            use-caps-for-id: yes
        stub-zone:
            name: "{ZONE}"
            stub-addr: 127.0.0.1@{served.port}
    """
    with strict_unbound(tmp_path, served.port, settings) as port:
        for address, codes in [
            ("2.0.0.1", []),  # first, so that a wrong NXDOMAIN would hide all of 2001::/16
            ("192.0.3.1", []),
            ("192.0.2.2", []),
            ("192.0.2.1", ["127.0.0.2"]),
            ("198.19.7.7", ["127.0.0.3"]),
            ("2001:db8::bad", ["127.0.0.2"]),
            ("2001:db8:1::5", ["127.0.0.3"]),
            ("::ffff:c000:201", ["127.0.0.2"]),
            ("127.0.0.1", []),
            ("127.0.0.2", ["127.0.0.2"]),
        ]:
            assert answers(ask(port, query_name(address))) == codes, address


def test_on_a_wildcard_socket_replies_leave_from_the_address_that_was_asked(site, tmp_path):
    site.configure(server='listen = ["0.0.0.0:53", "[::]:53"]')
    set_up = "ip link set lo up && ip addr add 2001:db8::53/128 dev lo nodad && exec $0 serve"
    command = [program("unshare"), "--net", "sh", "-c", set_up, DNSBL]
    with Process(command, tmp_path / "log", cwd=site.directory) as server:
        server.wait_for_log("ready")
        inside = [program("nsenter"), "--net", "--target", str(server.pid)]
        # dig connects its socket, so it never sees a reply from any other address.
        for asked, source in [("127.0.0.53", "127.0.0.1"), ("2001:db8::53", "::1")]:
            for odd, status in [([], "NOERROR"), (["+edns=1", "+noednsneg"], "BADVERS")]:
                output = dig(53, "-b", source, ZONE, "SOA", *odd, prefix=inside, server=asked)
                assert f"status: {status}" in output


def test_a_really_full_disk(site, tmp_path):
    site.write("big.txt", "".join(f"198.18.{n >> 8}.{n & 255}\n" for n in range(20_000)))
    (site.directory / "small").mkdir()
    site.config.write_text('database = "small/dnsbl.db"\n' + site.config.read_text())
    set_up = "mount -t tmpfs -o size=2m small small && $0 report 192.0.2.1 && exec $0 serve"
    command = [program("unshare"), "--mount", "sh", "-c", set_up, DNSBL]
    with Process(command, tmp_path / "log", cwd=site.directory) as server:
        server.wait_for_log("ready")
        inside = [program("nsenter"), "--mount", "--wd", "--target", str(server.pid)]
        result = subprocess.run(
            [*inside, DNSBL, "import", "big.txt"], capture_output=True, text=True
        )
        assert result.returncode == 1
        said = re.search(r"disk is full.*; the first ([\d,]+) of 20,000 entries", result.stderr)
        assert said, result.stderr
        count = int(said[1].replace(",", ""))
        last, following = (f"198.18.{n >> 8}.{n & 255}" for n in (count - 1, count))
        site.wait_for(last, ["127.0.0.2"])
        assert (site.lookup("192.0.2.1"), site.lookup(following)) == (["127.0.0.2"], [])
