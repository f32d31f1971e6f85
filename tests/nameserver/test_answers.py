"""What a running server says, over UDP and TCP."""

import socket

import dns.flags
import dns.message
import dns.rcode
import pytest

from tests.support.site import ZONE, answers, query_name

MAPPED = "f.f.f.f" + ".0" * 20


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("tcp", [False, True])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("7.2.0.192", ["127.0.0.2"]),  # the most specific listing only
        ("8.2.0.192", ["127.0.0.3"]),
        ("7.100.51.198", ["127.0.0.2", "127.0.0.9"]),  # one A from each list
        ("200.2.0.192", "NXDOMAIN"),  # the allowlist beats the store
        ("200.100.51.198", "NXDOMAIN"),  # and files
        ("1.3.0.192", "NXDOMAIN"),
        (query_name("2001:db8::bad", "")[:-1], ["127.0.0.2"]),
        (query_name("2001:db8:d::1", "")[:-1].upper(), ["127.0.0.9"]),
        (query_name("2001:db8::bae", "")[:-1], "NXDOMAIN"),
        (f"7.0.2.0.0.0.0.c.{MAPPED}", ["127.0.0.2"]),
        ("2.0.0.127", ["127.0.0.2"]),
        ("4.0.0.127", ["127.0.0.4"]),
        ("9.0.0.127", ["127.0.0.9"]),
        ("1.0.0.127", "NXDOMAIN"),
        (f"2.0.0.0.0.0.f.7.{MAPPED}", ["127.0.0.2"]),
        (f"1.0.0.0.0.0.f.7.{MAPPED}", "NXDOMAIN"),
        ("*.12.168.192", ["127.0.0.3"]),
        ("*.1.1.10", ["127.0.0.3"]),  # two halves make a whole
        ("*.2.0.192", "NXDOMAIN"),  # it has a hole
        ("*.168.192", "NXDOMAIN"),
        ("192", []),
        ("100.51.198", []),
        ("101.51.198", "NXDOMAIN"),
        ("1.0.0.2", []),  # not listed as 2.0.0.1, but above 2001:db8::bad
        ("2.0.0.2", "NXDOMAIN"),
        (MAPPED, []),
        ("1.7.2.0.192", "NXDOMAIN"),
        ("07.2.0.192", "NXDOMAIN"),
        ("www", "NXDOMAIN"),
        ("ns", ["192.0.2.53"]),
    ],
)
def test_a_records(served, name, expected, tcp, host):
    response = served.ask(f"{name}.{ZONE}", tcp=tcp, host=host)
    assert response.flags & dns.flags.AA
    assert not response.flags & dns.flags.RA
    assert ("NXDOMAIN" if response.rcode() == dns.rcode.NXDOMAIN else answers(response)) == expected
    if not response.answer:
        (soa,) = response.authority
        assert (soa.name.to_text(), soa.rdtype, soa.ttl) == (f"{ZONE}.", 6, 10)


def test_txt_gives_the_reason_as_written_and_the_link(served):
    link = "https://example.org/lookup?q="
    assert served.lookup("192.0.2.7", "TXT") == [f'sent "spam" $1 {link}192.0.2.7']
    assert served.lookup("2001:db8::bad", "TXT") == [f'sent "spam" $1 {link}2001:db8::bad']
    assert served.lookup("192.0.2.8", "TXT", "other.test") == ["Listed by the administrator"]


def test_other_types_and_any(served):
    response = served.ask(query_name("192.0.2.7"), "AAAA")
    assert (response.rcode(), response.answer, len(response.authority)) == (0, [], 1)
    assert served.lookup("192.0.2.7", "ANY") == ["127.0.0.2"]
    assert [rrset.rdtype for rrset in served.ask(ZONE, "ANY").answer] == [6]


def test_apex(served):
    (soa,) = served.ask(ZONE, "SOA").answer[0]
    assert (str(soa.mname), str(soa.rname)) == (f"ns.{ZONE}.", r"first\.last.example.org.")
    response = served.ask(ZONE, "NS")
    assert answers(response) == [f"ns.{ZONE}.", "ns.example.org."]
    assert [str(rrset[0]) for rrset in response.additional] == ["192.0.2.53", "2001:db8::53"]
    assert answers(served.ask("ns.other.test")) == ["127.0.0.1"]


def test_what_is_not_ours_is_refused(served):
    for name, options in [("example.test", {}), (".", {}), (ZONE, {"rdclass": "CH"})]:
        response = served.ask(name, **options)
        assert (answers(response), response.flags & dns.flags.AA) == ("REFUSED", 0)
    assert answers(served.ask(ZONE, "AXFR", tcp=True)) == "REFUSED"


def test_the_question_keeps_its_case(served):
    response = served.ask("7.2.0.192.bL.eXample.TEST")
    assert (
        str(response.question[0].name)
        == str(response.answer[0].name)
        == "7.2.0.192.bL.eXample.TEST."
    )


@pytest.mark.parametrize("options", [{}, {"use_edns": 0, "payload": 4096}])
def test_truncation(served, options):
    name = query_name("203.0.113.9", "long.test")
    response = served.ask(name, "TXT", **options)
    assert response.flags & dns.flags.TC
    assert (len(response.question), response.answer, response.edns) == (1, [], 0 if options else -1)
    assert len(answers(served.ask(name, "TXT", tcp=True, **options))) == 6


def replies_to(served, packet):
    """Sends the packet, then an odd query whose reply must come after any to the packet."""
    marker = dns.message.make_query(ZONE, "A", "CH", id=0xFFFF).to_wire()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(10)
        sock.connect(("127.0.0.1", served.port))
        sock.send(packet)
        sock.send(marker)
        replies = []
        while (reply := sock.recv(4096))[:2] != marker[:2]:
            replies.append(dns.rcode.to_text(reply[3] & 0xF))
    return replies


QUESTION = b"\2bl\7example\4test\0\0\6\0\1"
OPT = b"\0\0\x29\x10\0\0\0\0\0\0\0"


@pytest.mark.parametrize(
    ("packet", "expected"),
    [
        (b"\0\1\0\0\0\1\0\0\0\0\0\0" + QUESTION, ["NOERROR"]),
        (b"\0\1\x80\0\0\1\0\0\0\0\0\0" + QUESTION, []),  # a reply
        (b"\0\1\0\0\0", []),
        (b"\0\1\0\0\0\0\0\0\0\0\0\0", ["FORMERR"]),
        (b"\0\1\0\0\0\2\0\0\0\0\0\0" + QUESTION * 2, ["FORMERR"]),
        (b"\0\1\0\0\0\1\0\0\0\0\0\0" + QUESTION[:-1], ["FORMERR"]),
        (b"\0\1\0\0\0\1\0\0\0\0\0\0" + QUESTION + b"x", ["FORMERR"]),
        (b"\0\1\0\0\0\1\0\0\0\0\0\0\xc0\x0c\0\1\0\1", ["FORMERR"]),  # a pointer to itself
        (b"\0\1\0\0\0\1\0\0\0\0\0\0" + b"\1a" * 120 + QUESTION, ["FORMERR"]),
        (b"\0\1\0\0\0\1\0\0\0\0\0\2" + QUESTION + OPT * 2, ["FORMERR"]),
        (b"\0\1\x10\0\0\1\0\0\0\0\0\0" + QUESTION, ["NOTIMP"]),
        (b"\0\1\x28\0\0\1\0\0\0\0\0\0" + QUESTION, ["REFUSED"]),  # UPDATE, with no keys
    ],
)
def test_odd_packets(served, packet, expected):
    assert replies_to(served, packet) == expected
