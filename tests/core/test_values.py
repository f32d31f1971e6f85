import ipaddress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnsbl_server import names, targets, times
from dnsbl_server.errors import InvalidValueError
from dnsbl_server.text import printable


@pytest.mark.parametrize(
    ("text", "normal", "kind"),
    [
        (" 192.0.2.1/32 ", "192.0.2.1", "address"),
        ("::FFFF:192.0.2.1", "192.0.2.1", "address"),
        ("::ffff:192.0.2.0/120", "192.0.2.0/24", "prefix"),
        ("*.12.168.192", "192.168.12.0/24", "prefix"),
        ("*.168.192", "192.168.0.0/16", "prefix"),
        ("*.10", "10.0.0.0/8", "prefix"),
        ("2001:DB8:0:0::/64", "2001:db8::/64", "address"),
        ("2001:db8::/48", "2001:db8::/48", "prefix"),
        ("as64500", "AS64500", "asn"),
    ],
)
def test_targets(text, normal, kind):
    target = targets.parse_target(text)
    assert (str(target), target.kind) == (normal, kind)
    assert targets.from_key(target.key) == target


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("192.0.2.1/24", "host bits set: write 192.0.2.0/24"),
        ("192.0.2.0/x", "0 to 32"),
        ("192.0.2.0/", "0 to 32"),
        ("192.0.2.0/33", "0 to 32"),
        ("192.0.02.1", "not an IP address"),
        ("192.0.2", "not an IP address"),
        ("192.0.2.1\0", "not an IP address"),
        ("*.1.2.0.192", "not a wildcard"),
        ("*.", "not a wildcard"),
        ("AS0", "an AS number"),
        ("AS4294967296", "an AS number"),
        ("0.0.0.0/0", "too wide"),
        ("::ffff:0:0/96", "too wide"),
        ("2000::/3", "too wide"),
    ],
)
def test_refused_targets(text, cause):
    with pytest.raises(InvalidValueError, match=cause):
        targets.check_width(targets.parse_target(text))


@given(st.lists(st.integers(0, 2**32 - 1), min_size=2, max_size=2).map(sorted))
def test_a_range_becomes_the_same_networks_as_in_the_standard_library(ends):
    expected = ipaddress.summarize_address_range(*map(ipaddress.IPv4Address, ends))
    assert list(targets.networks_between(4, *ends)) == [
        targets.parse_network(str(network)) for network in expected
    ]


def test_durations():
    spellings = ["90", "15m", "1h 30m", "2D", "1w"]
    assert list(map(times.parse_duration, spellings)) == [90, 900, 5400, 172800, 604800]
    assert times.format_duration(30 * times.HOUR + 5) == "1 day 6 hours"
    for bad in ("", "-1d", "6M", "1.5h", "2 days x", "²", "99999w", "True"):
        with pytest.raises(InvalidValueError):
            times.parse_duration(bad)


def test_instants():
    assert times.parse_instant("2027-01-15T09:00:00+01:00", 0) == 1_800_000_000
    assert times.parse_instant("2h", 10_000) == 2800
    assert times.format_instant(1_800_000_000) == "2027-01-15T08:00:00Z"
    assert times.format_instant(2**62) == "9999-12-31T23:59:59Z"


@given(st.lists(st.sampled_from([b"1", b"a", b"\1", b"\1\1", b"\1\1\1", b"192"]), max_size=8))
def test_flipped_names(labels):
    assert names.flipped(names.join_labels(labels)) == names.join_labels(labels[::-1])


def test_printable():
    assert printable("a\x1b[2J\r\nb\0\u202e\udcff") == "a?[2J  b???"
    assert printable("ééé", 5) == "éé"
