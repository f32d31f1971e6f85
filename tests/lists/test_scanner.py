"""The C scanner against the Python readers, and its tables against a naive model."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from dnsbl_server.index.compiled import to_image
from dnsbl_server.index.protocol import Hit
from dnsbl_server.lists.table import EXCLUDED, Overlap, TableBuilder
from dnsbl_server.native._scan import Collector
from dnsbl_server.targets import BITS, Network
from tests.support.datasets import TYPES, Generator
from tests.support.lists import compiled, compiled_by_python


@pytest.mark.parametrize("format", [*TYPES, "plain"])
def test_c_and_python_read_alike(tmp_path, format):
    for seed in range(20):
        kind = format if format != "plain" else ("ip4trie", "ip6trie")[seed % 2]
        files = Generator(random.Random(seed)).files(kind)
        assert to_image(compiled(tmp_path, *files, format=format)) == to_image(
            compiled_by_python(tmp_path, *files, format=format)
        )


@st.composite
def networks(draw):
    version = draw(st.sampled_from([4, 6]))
    width = BITS[version]
    address = draw(st.sampled_from([0, 1, 255, 256, 1 << width - 1, (1 << width) - 1]))
    length = draw(st.sampled_from([0, 1, 8, 9, *(width - x for x in (9, 8, 7, 1, 0, 0))]))
    return Network.host(version, address).widened(length)


def naive(entries, overlap, address):
    by_octet = overlap is Overlap.ALL_BY_OCTET and address.version == 4
    covering = [
        (max(1, -(-network.length // 8)) if by_octet else network.length, code)
        for network, code in entries
        if network.contains(address)
    ]
    codes = [code for level, code in covering if level == max(covering)[0]]
    if overlap is Overlap.FIRST or (overlap is Overlap.ALL_BY_OCTET and not by_octet):
        codes = codes[:1]
    if overlap is Overlap.LAST:
        codes = codes[-1:]
    if EXCLUDED in codes:
        return set()
    return set(codes[:1] if overlap is Overlap.FIRST_OR_EXCLUSION else codes)


@given(st.lists(st.tuples(networks(), st.integers(0, 3)), max_size=12), st.sampled_from(Overlap))
def test_overlaps_are_settled_as_the_model_says(entries, overlap):
    builder = TableBuilder()
    for network, code in entries:
        builder.collector.add(network.key, code and builder.collector.value(code, b""))
    table = builder.build(overlap).table
    for network, _ in entries:
        for near in (network.first - 1, network.first, network.last, network.last + 1):
            address = Network.host(network.version, near % (1 << BITS[network.version]))
            assert {hit.code for hit in table.lookup(address)} == naive(entries, overlap, address)


@pytest.mark.parametrize("texts", [1, 255, 256, 70_000])
def test_unsorted_addresses_keep_their_own_texts(tmp_path, texts):
    numbers = random.Random(texts).sample(range(2**32), max(texts, 1000))
    hosts = [(Network.host(4, x), f"t{index % texts}") for index, x in enumerate(numbers)]
    table = compiled(tmp_path, "".join(f"{x} {text}\n" for x, text in hosts)).parts[0].table
    for host, text in hosts[:500] + hosts[-500:]:
        assert table.lookup(host) == (Hit(0x7F000002, text.encode()),)
    width = {1: 0, 255: 1, 256: 2, 70_000: 4}[texts]
    assert len(table.arrays.host_low) + len(table.arrays.host_values) == (2 + width) * len(hosts)


@pytest.mark.parametrize(
    "misuse",
    [
        lambda collector: collector.add(b"\4\1\2\3\4\x21", 1),
        lambda collector: collector.add(b"\4\1\2\3\4\x08", 1),
        lambda collector: collector.add(b"", 1),
        lambda collector: collector.add_name(b"x" * 255, 1, 1),
        lambda collector: collector.scan(b"192.0.2.1", 0, (0, 0, 0, 2, b"")),
        lambda collector: collector.scan(b"\n", 2, (0, 0, 0, 2, b"")),
    ],
)
def test_the_collector_checks_its_arguments(misuse):
    with pytest.raises(ValueError):
        misuse(Collector())
