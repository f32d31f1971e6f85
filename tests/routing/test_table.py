import gzip

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnsbl_server.errors import DnsblError
from dnsbl_server.routing.announced import listable_networks
from dnsbl_server.routing.table import Route, RouteTable
from dnsbl_server.routing.tablefile import read_table
from dnsbl_server.targets import Network, parse_address, parse_network

TABLES = {
    "pyasn": "; a comment\n192.0.2.0/24\t64500\n198.18.0.0/15\t{65546}\n2001:db8::/32\t64501\n",
    "pfx2as": "0.0.0.0\t0\t1\n192.0.2.0\t24\t64500\n198.18.0.0\t15\t65546\n2001:db8::\t32\t64501\n",
    "iptoasn": "192.0.2.0\t192.0.2.255\t64500\tZZ\tEXAMPLE One\n"
    "192.0.3.0\t198.17.255.255\t0\tNone\tNot routed\n"
    "3323068416\t3323199487\t65546\tZZ\tB\n"
    "2001:db8::\t2001:db8:ffff:ffff:ffff:ffff:ffff:ffff\t64501\tZZ\tC\n",
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda t: gzip.compress(t.encode()),
        lambda t: t.replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_formats(tmp_path, name, encode):
    (path := tmp_path / "table").write_bytes(encode(TABLES[name]))
    table = read_table(path)
    for text, expected in {
        "192.0.2.255": Route(parse_network("192.0.2.0/24"), 64500),
        "198.19.0.1": Route(parse_network("198.18.0.0/15"), 65546),
        "2001:db8::1": Route(parse_network("2001:db8::/32"), 64501),
        "192.0.3.0": None,
        "32.1.13.184": None,
    }.items():
        address = parse_address(text)
        assert table.find(address) == read_table(path, around=address).find(address) == expected
    assert table.providers.get(64500) == ("EXAMPLE One" if name == "iptoasn" else None)


def test_a_bad_line_is_named_and_skipped_but_another_kind_of_file_is_refused(tmp_path, caplog):
    (path := tmp_path / "table").write_text(TABLES["pyasn"] + "192.0.2.1/24 1\n")
    assert len(read_table(path)) == 3
    assert "table:5: not a route: '192.0.2.1/24 1'" in caplog.text
    path.write_text("<html>\n")
    with pytest.raises(DnsblError, match="table:1: not a route"):
        read_table(path)


def test_leaked_private_routes_are_not_listed_with_an_as():
    table = RouteTable.of(Route(parse_network(n), 1) for n in ("10.1.0.0/16", "100.0.0.0/9"))
    assert listable_networks(table, 1) == [parse_network("100.0.0.0/10")]


BASE = parse_network("192.0.2.0/26")
ROUTES = st.dictionaries(
    st.builds(
        lambda n, length: Network.host(4, BASE.first + n).widened(length),
        st.integers(0, 63),
        st.integers(26, 32),
    ),
    st.integers(1, 3),
    max_size=20,
)


@given(ROUTES)
def test_against_a_naive_model(origins):
    table = RouteTable.of(Route(*pair) for pair in origins.items())
    reached = table.reached_through(1)
    for number in range(BASE.first - 1, BASE.last + 2):
        address = Network.host(4, number)
        covering = [pair for pair in origins.items() if pair[0].contains(address)]
        best = max(covering, key=lambda pair: pair[0].length, default=None)
        assert table.find(address) == best
        assert sum(network.contains(address) for network in reached) == bool(best and best[1] == 1)
