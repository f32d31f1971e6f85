import bz2
import gzip
import io
import lzma
import random
import zipfile

import pytest
import zstandard

from dnsbl_server.compression import compression_of, unpacked_blocks
from dnsbl_server.errors import DnsblError
from tests.support.lists import PACKERS, zipped

TEXT = b"".join(b"line %d\n" % x for x in random.Random(1).sample(range(10**9), 30_000))


def unpacked(data, step=2**30):
    stream = io.BytesIO(data)
    return list(unpacked_blocks("file", lambda size: stream.read(min(size, step)), block_bytes=999))


@pytest.mark.parametrize("kind", PACKERS)
@pytest.mark.parametrize("step", [7, 2**30])
def test_each_kind_is_unpacked_in_blocks(kind, step):
    packed = PACKERS[kind](TEXT)
    blocks = unpacked(packed, step)
    assert (compression_of(packed), b"".join(blocks)) == (kind, TEXT)
    assert all(0 < len(block) <= 999 for block in blocks)


@pytest.mark.parametrize("text", [b"", b"x", b"BZh9 is how this line starts\n", TEXT], ids=len)
def test_anything_else_passes_through(text):
    assert b"".join(unpacked(text, 3000)) == text


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zstandard.compress])
def test_joined_and_padded_streams_are_one_file(pack):
    data = pack(b"one\n") + pack(b"") + bytes(4) + pack(b"x" * 600_000) + bytes(512)
    assert b"".join(unpacked(data)) == b"one\n" + b"x" * 600_000


@pytest.mark.parametrize("kind", PACKERS)
def test_a_cut_is_never_taken_for_the_end(kind):
    packed = PACKERS[kind](TEXT[:5000])
    for length in (10, len(packed) // 2, len(packed) - 1):
        with pytest.raises(DnsblError, match=f"file: the {kind} data is damaged or cut short"):
            unpacked(packed[:length])


@pytest.mark.parametrize("kind", PACKERS)
@pytest.mark.parametrize(
    ("unit", "count"), [(b"x", 17 * 2**20), (b"\n", 300_000), (b"\r", 300_000)]
)
def test_a_bomb_is_stopped(kind, unit, count):
    with pytest.raises(DnsblError, match=f"unpacks to more than .* the limit for {kind}"):
        unpacked(PACKERS[kind](unit * count))


def test_a_zip_may_have_notes_beside_its_file():
    members = {"README.txt": b"no", "__MACOSX/._l": b"no", "d/": b"", "d/list": b"yes"}
    assert unpacked(zipped(members)) == [b"yes"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (zipped({"block": b"", "allow": b""}), r"holds 2 \('block', 'allow'\)"),
        (zipped({}), "holds 0"),
        (zipped({"[Content_Types].xml": b"", "xl/workbook.xml": b""}), "spreadsheet"),
        (zipped({"list": b"x"}, zipfile.ZIP_BZIP2), "not deflated"),
    ],
    ids=["two", "none", "xlsx", "method"],
)
def test_an_unclear_zip_is_refused(data, cause):
    with pytest.raises(DnsblError, match=cause):
        unpacked(data)
