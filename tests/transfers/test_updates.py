"""DNS UPDATE against a running server."""

import itertools

import dns.query
import dns.tsig
import dns.update
import pytest

from dnsbl_server.model import ALLOW, LOCAL
from dnsbl_server.store import listings
from dnsbl_server.targets import parse_network
from tests.support.nameservers import KEY, OUR_KEY, SECRET, update
from tests.support.site import ZONE, query_name
from tests.support.zone_data import change, commit

_UNUSED = itertools.count(1)


def add(name, data="127.0.0.2", kind="A"):
    return "add", name, 60, kind, data


def listing_of(site, target):
    async def read(store):
        async with store.read() as reader:
            return await listings.get(reader, LOCAL, [parse_network(target)])

    return next((one for one in site.in_store(read).values() if not one.removed), None)


@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("25.12.168.192", "192.168.12.25"),
        ("*.13.168.192", "192.168.13.0/24"),
        ("*.0.0.2", "2.0.0.0/24"),
        ("*.11", "11.0.0.0/8"),
        (query_name("2001:db8::bad").upper() + ".", "2001:db8::bad"),
        (query_name("::ffff:c612:1") + ".", "198.18.0.1"),
        ("*.9.b.d.0.1.0.0.2", "2001:db9::/32"),
    ],
)
def test_adding_and_deleting(primary, name, target):
    address = target.partition("/")[0]
    assert update(primary.port, add(name, '"a b" "c"', "TXT"), add(name, "127.0.0.9")) == "NOERROR"
    listing = listing_of(primary, target)
    assert listing[2:6] == (0x7F000009, "a bc", "secondary", "update")
    assert (listing.expires, listing.ttl) == (None, 60)
    primary.wait_for(address, ["127.0.0.9"])
    assert update(primary.port, ("delete", name)) == "NOERROR"
    primary.wait_for(address, [])


def test_records_are_changed_one_at_a_time(primary):
    name, expires = "1.1.18.198", 4_000_000_000
    primary.in_store(lambda store: commit(store, [change("198.18.1.1", expires=expires)]))
    for step, expected in [
        (("delete", name, "A", "127.0.0.9"), (2, "spam", expires)),
        (("delete", name, "MX"), (2, "spam", expires)),
        (add(name, "worse", "TXT"), (2, "worse", expires)),
        (("delete", name, "TXT", "spam"), (2, "worse", expires)),
        (add(name, "127.0.0.5"), (5, "worse", None)),
        (("replace", name, 60, "A", "127.0.0.6"), (6, "worse", None)),
        (("delete", name, "TXT", '"worse http://x.test/l?q=198.18.1.1"'), (6, "", None)),
        (("delete", name, "A", "127.0.0.6"), None),
        (("delete", name), None),
    ]:
        assert update(primary.port, step) == "NOERROR"
        found = listing_of(primary, "198.18.1.1")
        assert (found and (found.code & 255, found.reason, found.expires)) == expected, step


@pytest.mark.parametrize(
    ("step", "rcode"),
    [
        (("present", "1.2.18.198"), "NOERROR"),
        (("present", "@", "SOA"), "NOERROR"),
        (("present", "1.2.18.198", "A", "127.0.0.2"), "NOERROR"),
        (("present", "1.2.18.198", "TXT", "spam"), "NOERROR"),
        (("absent", "2.2.18.198"), "NOERROR"),
        (("absent", "1.2.18.198", "MX"), "NOERROR"),
        (("present", "2.2.18.198"), "NXDOMAIN"),
        (("present", "2.2.18.198", "A"), "NXRRSET"),
        (("present", "1.2.18.198", "A", "127.0.0.3"), "NXRRSET"),
        (("present", "1.2.18.198", "A", "127.0.0.2", "127.0.0.3"), "NXRRSET"),
        (("absent", "1.2.18.198"), "YXDOMAIN"),
        (("absent", "1.2.18.198", "TXT"), "YXRRSET"),
        (("absent", "elsewhere.test."), "NOTZONE"),
        (add("elsewhere.test."), "NOTZONE"),
        (add("www"), "REFUSED"),
        (add("2.18.198"), "REFUSED"),
        (add("256.2.18.198"), "REFUSED"),
        (add("*"), "REFUSED"),
        (add("*.a"), "REFUSED"),
        (add("*.10.2.18.198"), "REFUSED"),
        (add("1.0.0.127"), "REFUSED"),
        (add("9.2.18.198"), "REFUSED"),
        (add("3.2.18.198", "10.0.0.1"), "REFUSED"),
        (add("3.2.18.198", "without an A", "TXT"), "REFUSED"),
        (add("1.2.18.198", r'"a\010b"', "TXT"), "REFUSED"),
        (add("1.2.18.198", r'"\255"', "TXT"), "REFUSED"),
        (add("1.2.18.198", "x" * 255, "TXT"), "REFUSED"),
        (add("1.2.18.198", "::1", "AAAA"), "REFUSED"),
        (("add", "3.2.18.198", 60, "A", "127.0.0.2", "127.0.0.3"), "REFUSED"),
        (("delete", "@", "NS"), "REFUSED"),
    ],
)
def test_an_update_is_made_whole_or_not_at_all(primary, step, rcode):
    there = [change("198.18.2.1"), change("198.18.2.9", into=ALLOW)]
    primary.in_store(lambda store: commit(store, there))
    number = next(_UNUSED)
    assert update(primary.port, add(f"{number}.3.18.198"), step) == rcode
    assert bool(listing_of(primary, f"198.18.3.{number}")) == (rcode == "NOERROR")


@pytest.mark.parametrize("key", [None, "powerless", "elsewhere", "other-zone"])
def test_only_a_key_with_the_right_may_update(primary, key):
    key = key and dns.tsig.Key(key, SECRET)
    assert update(primary.port, add("1.4.18.198"), key=key) == "REFUSED"
    assert update(primary.port, add("1.4.18.198"), key=key, zone="other.example.test") == "REFUSED"
    assert listing_of(primary, "198.18.4.1") is None


def test_a_repeated_update_does_not_undo_a_later_one(primary):
    message = dns.update.UpdateMessage(ZONE, keyring=KEY)
    message.add("1.5.18.198", 60, "A", "127.0.0.2")
    message.to_wire()
    message.want_tsig_sign = False
    for listed in (True, False):
        assert not dns.query.udp(message, "127.0.0.1", port=primary.port, timeout=30).rcode()
        assert bool(listing_of(primary, "198.18.5.1")) == listed
        update(primary.port, ("delete", "1.5.18.198"))


def test_the_accountability_rules_apply(site):
    site.configure(OUR_KEY + '[accountability]\nrequire_reason = true\nsecond_approval = ["wide"]')
    server = site.serve()
    host = add("1.0.18.198"), add("1.0.18.198", "spam", "TXT")
    wide = add("*.11"), add("*.11", "spam", "TXT")
    assert update(site.port, host[0]) == "REFUSED"
    assert update(site.port, *host, *wide) == "REFUSED"
    assert update(site.port, *host) == update(site.port, *wide) == "NOERROR"
    server.wait_for_log("1 not listed until `dnsbl approve 1`")
    assert listing_of(site, "198.18.0.1")
    assert not listing_of(site, "11.0.0.0/8")
