"""Seeded random lists that are hard to write as records, and the addresses that show it."""

import ipaddress

from dnsbl_server.model import ALLOW, LOCAL, Change, Listing
from dnsbl_server.store import listings
from dnsbl_server.targets import BITS, Network, parse_address, parse_network

# The names of the first two IPv4 blocks are those of IPv6 prefixes too.
_AREAS = ["2.0.0.0/22", "2.0.1.0/28", "198.18.0.0/15", "198.18.5.0/24", "127.0.0.0/23"]
_AREAS6 = ["2000::/14", "2001:db8::/32", "2001:db8:0:10::/60", "2001:db8::/120", "200a::/16"]
_REASONS = ["spam", 'a "quoted" \\ reason; (é)', ""]


def random_network(rng, widest=0):
    """Networks gather in a few areas, so that they nest, touch and overlap."""
    area = parse_network(rng.choice(_AREAS + _AREAS6))
    width = BITS[area.version]
    near = rng.choice([0, 0, 1, 2, 3, 4, 8, 9, 16, -1, -2, -4, -7])
    length = width if rng.random() < 0.3 else min(width, max(area.length + near, widest))
    offset = rng.choice([0, area.size - 1, rng.randrange(area.size), rng.randrange(12)])
    return Network.host(area.version, area.first + offset).widened(length)


def change(target, *, into=LOCAL, code=2, reason="spam", expires=None, ttl=None, removed=False):
    target = parse_network(target) if isinstance(target, str) else target
    fields = 0x7F000000 + code, reason, "test", "test", 0, expires, ttl, removed
    return Change("report", Listing(into, target, *fields))


def random_changes(rng, count, earlier=()):
    """Listings, allowlist holes, and the end of some `earlier` ones."""
    changes = []
    for _ in range(count):
        if earlier and rng.random() < 0.4:
            ended = rng.choice(earlier).listing._replace(removed=True)
            changes.append(Change("delist", ended))
        elif rng.random() < 0.2:
            changes.append(change(random_network(rng, widest=20), into=ALLOW))
        else:
            options = {"code": rng.choice([2, 2, 3]), "reason": rng.choice(_REASONS)}
            changes.append(change(random_network(rng, 15), ttl=rng.choice([None, 60]), **options))
    return changes


async def commit(store, changes):
    async with store.write() as transaction:
        await listings.apply(transaction, changes)


def telling_addresses(rng, networks):
    """Both sides of each edge, a few inside, and the other family's reading of the same labels."""
    found = set(map(parse_address, ["127.0.0.1", "127.0.0.2", "2.0.0.1", "2004::1", "200a::1"]))
    for network in networks:
        inside = network.first + rng.randrange(network.size)
        for number in (network.first - 1, network.first, inside, network.last, network.last + 1):
            if 0 <= number < 1 << BITS[network.version]:
                found.add(Network.host(network.version, number))
    for address in sorted(found):
        if address.version == 6:
            digits = [address.first >> shift & 15 for shift in (124, 120, 116, 112)]
            found.add(Network.unpack(bytes(digits)))
        else:
            found.add(Network.host(6, 0xFFFF << 32 | address.first))
            top = sum((octet & 15) << 12 - 4 * at for at, octet in enumerate(address.packed))
            found.add(Network.host(6, top << 112 | rng.getrandbits(112)))
    return [ipaddress.ip_address(address.packed) for address in sorted(found)]
