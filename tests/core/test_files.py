import gzip

import pytest

from dnsbl_server import textfile
from dnsbl_server.atomic import replacing
from dnsbl_server.errors import DnsblError

TEXT = "# café\n\n192.0.2.1\n"


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_files_read_alike_however_they_were_saved(tmp_path, encoding, newline, zipped):
    data = TEXT.replace("\n", newline).encode(encoding)
    (path := tmp_path / "list").write_bytes(gzip.compress(data) if zipped else data)
    assert list(textfile.read_lines(path)) == [(1, "# café"), (2, ""), (3, "192.0.2.1")]


def test_a_crlf_across_two_blocks_is_one_line_end(tmp_path):
    lines = ["x" * 1023, *["y" * 1022] * 1100, "last"]
    (path := tmp_path / "list").write_bytes("\r\n".join(lines).encode())
    assert path.read_bytes()[2**20 - 1 : 2**20 + 1] == b"\r\n"
    assert list(textfile.read_lines(path)) == list(enumerate(lines, 1))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"a\nb\n" + b"x" * 70_000 + b"\n", "list:3: the line is longer"),
        (gzip.compress((b"x" * 99 + b"\n") * 30_000), "larger than the limit of 2,000,000"),
        (gzip.compress(b"192.0.2.1\n")[:-5], "cut short"),
    ],
    ids=["line", "bomb", "cut"],
)
def test_refusals(tmp_path, data, cause):
    (path := tmp_path / "list").write_bytes(data)
    with pytest.raises(DnsblError, match=cause):
        list(textfile.read_chunks(path, limit=2_000_000))


def test_a_failed_replacement_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "map").write_text("old")
    path.chmod(0o640)
    with pytest.raises(KeyError), replacing(path) as file:
        file.write(b"half")
        raise KeyError
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
    with replacing(path) as file:
        file.write(b"new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)
