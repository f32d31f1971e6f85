import pytest

from dnsbl_server.federation import entries
from dnsbl_server.federation.entries import Shared
from dnsbl_server.federation.mirror import Replica
from dnsbl_server.federation.published import WITHDRAWN, WITHDRAWN_KEPT, Published
from dnsbl_server.federation.statement import digest_of
from dnsbl_server.formats.ldif import LdapEntry
from dnsbl_server.model import Listing
from dnsbl_server.targets import parse_target

NOW = 1_800_000_000


def shared(target, code=0x7F000002, networks=()):
    listing = Listing("site:a", parse_target(target), code, "caf\xe9", "alice", "ldap", 5, NOW, 60)
    return Shared(listing, frozenset(map(parse_target, networks)))


def entry(name, attributes):
    return LdapEntry(f"cn={name},ou=a,o=dnsbl", {key.lower(): v for key, v in attributes.items()})


@pytest.mark.parametrize(
    "original", [shared("2001:db8::/64"), shared("AS64500", networks=["203.0.113.0/24"])]
)
def test_a_listing_arrives_as_it_was_published(original):
    published = entry(original.listing.target, entries.site_attributes(original))
    assert entries.from_site("site:a", published) == [original]


@pytest.mark.parametrize(
    ("name", "changes", "complaint"),
    [
        ("0.0.0.0/0", {}, "too wide"),
        ("AS64500", {"dnsblNetwork": ["::/0"]}, "too wide"),
        ("127.0.0.1", {}, "never listed"),
        ("203.0.113.9/32", {}, "must be named cn=203.0.113.9"),
        ("203.0.113.9", {"dnsblCode": ["203.0.113.1"]}, "not a return code"),
        ("203.0.113.9", {"dnsblExpires": ["soon"]}, "not a time"),
        ("203.0.113.9", {"dnsblTTL": ["4294967296"]}, "not a TTL"),
    ],
)
def test_another_site_cannot_list_what_we_could_not(name, changes, complaint):
    attributes = entries.site_attributes(shared("203.0.113.9")) | changes
    with pytest.raises(ValueError, match=complaint):
        entries.from_site("site:a", entry(name, attributes))


def test_a_target_stays_listed_while_any_entry_lists_it():
    first, second = shared("203.0.113.9", 0x7F000002), shared("203.0.113.9", 0x7F000005)
    replica, target = Replica(), first.listing.target
    replica.put("two", [second])
    replica.put("one", [first])
    assert replica.get(target) == first
    assert replica.put("one", []) == [target]
    assert replica.get(target) == second
    replica.put("two", [shared("203.0.113.10")])
    assert (replica.get(target), len(replica)) == (None, 1)


def test_only_the_latest_writes_are_doubted_and_only_old_withdrawals_are_spent():
    attributes = entries.site_attributes(shared("198.18.0.0"))
    found = [
        entry(f"198.18.0.{n}", attributes | {"modifyTimestamp": [f"{2000 + n}0101000000Z"]})
        for n in range(210)
    ]
    found.append(entry("203.0.113.1", entries.withdrawn_attributes("", NOW - WITHDRAWN_KEPT - 1)))
    found.append(entry("203.0.113.2", entries.withdrawn_attributes("bob", NOW - WITHDRAWN_KEPT)))
    published = Published(NOW)
    published.take((one.dn, one) for one in found)
    published.doubt_the_latest()
    marks = list(published.fingerprints.values())
    believed = [mark == digest_of(one, attributes) for one, mark in published.fingerprints.items()]
    assert believed[:210] == [True] * 10 + [False] * 200
    assert marks[210:] == [WITHDRAWN] * 2
    assert published.spent == {parse_target("203.0.113.1")}
