"""Transfers out of a running server, and who is refused."""

import asyncio
import shutil
import socket
import time
from unittest import mock

import dns.flags
import dns.message
import dns.opcode
import dns.query
import dns.rcode
import dns.tsig
import pytest

from dnsbl_server.config import load_config
from dnsbl_server.store import health
from dnsbl_server.targets import Network
from dnsbl_server.transfers.probe import check_peers
from tests.support.nameservers import (
    KEY,
    OUR_KEY,
    SECRET,
    serial_at,
    signed_soa,
    transfer,
    transfer_messages,
    transfer_query,
    update,
)
from tests.support.processes import wait_until
from tests.support.site import ZONE, answers, query_name
from tests.support.zone_data import change, commit


def serial_in(lines):
    return int(lines[0].split()[6])


def exchange(port, packet):
    """Over UDP, with no check of the signature."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(30)
        sock.sendto(packet, ("127.0.0.1", port))
        return dns.message.from_wire(sock.recv(65535), keyring=False)


def stored(site, read):
    async def work(store):
        async with store.read() as reader:
            return await read(reader)

    return site.in_store(work)


def test_an_ixfr_holds_only_what_changed(primary):
    update(primary.port, ("add", "1.0.18.198", 60, "A", "127.0.0.2"))
    update(primary.port, ("add", "2.0.18.198", 60, "A", "127.0.0.2"))
    first = transfer(primary.port)
    update(primary.port, ("add", "1.0.18.198", 60, "A", "127.0.0.4"))
    update(primary.port, ("add", "3.0.18.198", 60, "A", "127.0.0.2"))
    update(primary.port, ("delete", "3.0.18.198"))
    latest = transfer(primary.port)[0]
    lines = [line for line in transfer(primary.port, serial_in(first)) if ".f.f." not in line]
    owner = f"1.0.18.198.{ZONE}. 60 IN A"
    assert lines == [latest, first[0], f"{owner} 127.0.0.2", latest, f"{owner} 127.0.0.4", latest]
    wait_until(lambda: serial_at(primary.port) == serial_in([latest]))


def test_an_unknown_serial_gets_the_zone_and_a_current_one_the_soa(primary):
    whole = transfer(primary.port)
    assert transfer(primary.port, serial_in(whole) - 10**6) == whole
    assert transfer(primary.port, serial_in(whole)) == whole[:1]
    assert transfer(primary.port, serial_in(whole) + 5) == whole[:1]


def test_udp_gets_only_the_soa(primary):
    reply = dns.query.udp(transfer_query(1 << 30), "127.0.0.1", port=primary.port, timeout=30)
    assert [rrset.rdtype.name for rrset in reply.answer] == ["SOA"]
    assert exchange(primary.port, transfer_query().to_wire()).rcode() == dns.rcode.FORMERR


@pytest.mark.parametrize(
    ("key", "options", "rcode", "logged"),
    [
        (None, {}, "REFUSED", "(no key): it is not signed"),
        ("powerless", {}, "REFUSED", "(key powerless): the key may not transfer this zone"),
        ("other-zone", {}, "REFUSED", "(key other-zone): the key may not transfer this zone"),
        ("elsewhere", {}, "REFUSED", "(key elsewhere): the key is not for this address"),
        ("secondary", {"zone": "ours.not"}, "NOTAUTH", "there is no such zone"),
        (None, {"zone": "other.example.test"}, "REFUSED", "other.example.test from 127.0.0.1"),
    ],
)
def test_refusals(primary, key, options, rcode, logged):
    key = key and dns.tsig.Key(key, SECRET)
    assert transfer(primary.port, key=key, **options) == rcode
    assert transfer(primary.port, 1, key=key, **options) == rcode
    primary.server.wait_for_log(logged)


@pytest.mark.parametrize(
    ("key", "zone"),
    [("elsewhere", ZONE), ("other-zone", "other.example.test"), (None, "other.example.test")],
)
def test_those_who_are_let_in(primary, key, zone):
    key = key and dns.tsig.Key(key, SECRET)
    lines = transfer(primary.port, source="127.0.0.9", key=key, zone=zone)
    assert f"2.0.0.127.{zone}. 300 IN A 127.0.0.2" in lines


@pytest.mark.parametrize(
    ("key", "error"),
    [
        (dns.tsig.Key("unknown", SECRET), "BADKEY"),
        (dns.tsig.Key("secondary", SECRET, "hmac-sha512"), "BADKEY"),
        (dns.tsig.Key("secondary", b"another secret"), "BADSIG"),
    ],
)
def test_a_bad_key_or_signature_gets_an_unsigned_error(primary, key, error):
    reply = exchange(primary.port, transfer_query(1, key).to_wire())
    assert (reply.rcode(), reply.answer, reply.mac) == (dns.rcode.NOTAUTH, [], b"")
    assert reply.tsig_error == dns.rcode.from_text(error)
    primary.server.wait_for_log(f"from 127.0.0.1 (key {key.name.to_text(True)}): {error}")


def test_a_bad_time_gets_a_signed_error_with_ours(primary):
    query, now = transfer_query(1), int(time.time())
    with mock.patch("time.time", return_value=now - 1000):
        packet = query.to_wire()
    reply = exchange(primary.port, packet)
    (signature,) = reply.tsig
    assert (reply.rcode(), signature.error) == (dns.rcode.NOTAUTH, dns.rcode.BADTIME)
    assert signature.time_signed == now - 1000
    assert now <= int.from_bytes(signature.other) <= time.time()
    reply.tsig = None
    expected, _ = dns.tsig.sign(reply.to_wire(), KEY, signature, now - 1000, query.mac)
    assert signature.mac == expected.mac
    primary.server.wait_for_log("BADTIME, the clocks differ by")


@pytest.mark.parametrize(("kept", "error"), [(16, dns.rcode.BADTRUNC), (15, None), (0, None)])
def test_a_shortened_mac_is_not_accepted(primary, kept, error):
    query = transfer_query(1)
    query.to_wire()
    query.tsig = dns.rrset.from_rdata(KEY.name, 0, query.tsig[0].replace(mac=query.mac[:kept]))
    query.want_tsig_sign = False
    reply = exchange(primary.port, query.to_wire())
    assert reply.rcode() == (dns.rcode.NOTAUTH if error else dns.rcode.FORMERR)
    assert reply.tsig_error == error


def test_a_signed_query_gets_a_signed_answer_that_fits(primary):
    address = "2001:db8:1111:2222:3333:4444:5555:6666"
    name = query_name(address)
    update(primary.port, ("add", f"{name}.", 60, "A", "127.0.0.2"))
    update(primary.port, ("add", f"{name}.", 60, "TXT", "x" * 254))
    primary.wait_for(address, ["127.0.0.2"])
    for kind, edns, truncated in [("A", -1, False), ("TXT", -1, True), ("TXT", 0, False)]:
        query = dns.message.make_query(name, kind, use_edns=edns)
        query.use_tsig(dns.tsig.Key("long", SECRET, "hmac-sha512"))
        reply = dns.query.udp(query, "127.0.0.1", port=primary.port, timeout=30)
        assert reply.had_tsig
        assert bool(reply.flags & dns.flags.TC) == truncated
        assert answers(reply) == ([] if truncated else primary.lookup(address, kind))


def test_a_secret_file_is_read_afresh(primary):
    key, zone = dns.tsig.Key("other-zone", b"the next secret"), "other.example.test"
    primary.write("secret", "dGhlIG5leHQgc2VjcmV0")
    assert len(transfer(primary.port, key=key, zone=zone)) > 2
    primary.write("secret", "")
    assert exchange(primary.port, transfer_query(1, key).to_wire()).tsig_error == dns.rcode.BADKEY
    primary.server.wait_for_log("the key other-zone cannot be used")
    primary.write("secret", SECRET)


def test_transfers_are_counted(primary):
    def count(outcome):
        rows = stored(primary, health.counts)
        return sum(row.count for row in rows if row[:3] == (ZONE, "axfr", outcome))

    before = count("ok"), count("refused")
    transfer(primary.port), transfer(primary.port, key=None)
    wait_until(lambda: count("ok") > before[0] and count("refused") > before[1])


def test_a_stalled_transfer_stays_a_snapshot_and_holds_nothing_up(site):
    site.configure(OUR_KEY + "[transfers]\nipv4_mapped = false")
    hosts = [change(Network.host(4, 0x0B000000 + 3 * n), reason="x" * 250) for n in range(6000)]
    site.in_store(lambda store: commit(store, hosts))
    site.serve()
    wait_until(lambda: transfer(site.port, 0) != "SERVFAIL")
    messages = transfer_messages(site.port, transfer_query())
    rrsets = next(messages).answer
    steps = ("add", "1.0.0.99", 60, "A", "127.0.0.2"), ("delete", "0.0.0.11")
    assert update(site.port, *steps) == "NOERROR"
    site.wait_for("99.0.0.1", ["127.0.0.2"])
    wait_until(lambda: len(transfer(site.port, rrsets[0][0].serial)) == 8)
    while rrsets[-1].rdtype.name != "SOA":
        rrsets += next(messages).answer
    assert rrsets[-1] == rrsets[0]
    tops = [rrset.name.labels[-5] for rrset in rrsets if len(rrset.name) == 8]
    assert (tops.count(b"11"), tops.count(b"99")) == (12000, 0)


def test_notify_is_signed_and_repeated_until_it_is_answered(site):
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.settimeout(30)
        site.configure(OUR_KEY, zone=f'notify = ["127.0.0.1:{sock.getsockname()[1]}"]')
        server = site.serve()
        sock.recv(65535)
        packet, sender = sock.recvfrom(65535)
        notify = dns.message.from_wire(packet, keyring=KEY)
        assert (notify.opcode(), notify.had_tsig) == (dns.opcode.NOTIFY, True)
        assert notify.answer[0][0].serial == serial_at(site.port)
        sock.sendto(dns.message.make_response(notify).to_wire(), sender)
        wait_until(lambda: (ZONE, "notify", "ok", 1) in stored(site, health.counts))
        assert "failed: no reply" in server.log
    (peer,) = asyncio.run(check_peers(load_config(site.config)))
    assert peer.problem.startswith("Connection refused: check that it runs")


def test_a_zone_past_the_limit_is_served_but_not_transferred(site):
    site.configure(OUR_KEY + "[transfers]\nmax_names = 50")
    site.in_store(lambda store: commit(store, [change("198.18.0.0/25")]))
    site.serve().wait_for_log("it is not transferred: as records it needs more than 50 names")
    assert transfer(site.port) == answers(signed_soa(site.port)) == "SERVFAIL"
    assert site.lookup("198.18.0.1") == ["127.0.0.2"]
    assert "max_names" in wait_until(lambda: stored(site, health.problems))[ZONE]


def test_without_keys_nothing_is_transferred(site):
    site.serve()
    assert transfer(site.port, key=None) == "REFUSED"
    assert update(site.port, ("add", "1.0.18.198", 60, "A", "127.0.0.2"), key=None) == "REFUSED"


@pytest.mark.parametrize(
    ("rdtype", "edns", "opcode", "rcode"),
    [
        ("SOA", 1, "QUERY", "BADVERS"),
        ("AXFR", 1, "QUERY", "BADVERS"),
        ("SOA", 1, "NOTIFY", "BADVERS"),
        ("SOA", 0, "STATUS", "NOTIMP"),
        (None, 0, "STATUS", "NOTIMP"),
        ("MAILB", 0, "QUERY", "NOTIMP"),
        (None, 0, "QUERY", "FORMERR"),
    ],
)
def test_an_error_in_reply_to_a_signed_query_is_signed(primary, rdtype, edns, opcode, rcode):
    query = dns.message.make_query(ZONE, rdtype or "A", use_edns=edns)
    query.question = query.question if rdtype else []
    query.set_opcode(dns.opcode.from_text(opcode))
    query.use_tsig(KEY)
    reply = next(transfer_messages(primary.port, query))  # which verifies the signature
    assert (reply.rcode(), reply.edns, reply.answer) == (dns.rcode.from_text(rcode), 0, [])


@pytest.mark.parametrize("rdtype", ["SOA", "AXFR"])
@pytest.mark.parametrize("dnssec", [True, False])
def test_a_signed_reply_echoes_the_do_bit(primary, rdtype, dnssec):
    transfer(primary.port)  # from now on the transfer process answers for the SOA itself
    query = dns.message.make_query(ZONE, rdtype, use_edns=0, want_dnssec=dnssec)
    query.use_tsig(KEY)
    reply = next(transfer_messages(primary.port, query))
    assert reply.answer and reply.ednsflags == (dns.flags.DO if dnssec else 0)


def test_a_transfer_right_after_the_cache_is_deleted_succeeds(primary):
    before = transfer(primary.port)
    shutil.rmtree(primary.directory / "dnsbl.db.cache" / "zones")
    assert transfer(primary.port)[1:-1] == before[1:-1]
