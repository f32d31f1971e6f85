"""A real table of the internet's routes, from Debian's python3-pyasn."""

import gzip
import ipaddress
import random
from pathlib import Path

from dnsbl_server.routing.announced import listable_networks
from dnsbl_server.routing.tablefile import read_table
from dnsbl_server.targets import Network, parse_address

PATH = Path("/usr/lib/python3/dist-packages/data/ipasn6_20151101.dat.gz")


def test_lookups_and_the_largest_as_agree_with_the_file():
    with gzip.open(PATH, "rt") as file:
        origins = dict(line.split() for line in file if line[0] != ";")
    table, chance = read_table(PATH), random.Random(1)
    assert len(table) == len(origins) == 606_138 + 27_693

    def expected(address):
        around = (
            str(ipaddress.ip_network((str(address), n), False))
            for n in range(address.length, 7, -1)
        )
        return next((int(origins[cidr]) for cidr in around if cidr in origins), None)

    def near(network):
        return Network.host(network.version, chance.randint(network.first, network.last))

    ((largest, _),) = table.route_counts.most_common(1)
    networks = listable_networks(table, largest)
    addresses = [near(Network(4, 0, 0)) for _ in range(300)]
    addresses += map(near, chance.sample(table.announced_by(largest), 300))
    addresses += map(near, chance.sample([r.network for r in table.inside(Network(6, 0, 0))], 50))
    for address in addresses:
        route, origin = table.find(address), expected(address)
        assert (route and route.asn) == origin
        assert any(network.contains(address) for network in networks) == (origin == largest)
    known = parse_address("8.8.8.8")
    assert read_table(PATH, around=known).find(known) == table.find(known)
