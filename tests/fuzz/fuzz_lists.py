"""Fuzzes the list readers, and the C scanner against them. Takes libFuzzer's arguments."""

import random
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["dnsbl_server.formats", "dnsbl_server.lists"]):
    from dnsbl_server.lists.importable import read_importable
    from tests.support.lists import NOW, SAMPLES, compiled, compiled_by_python

from dnsbl_server.config.formats import FORMATS
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.compiled import from_image, to_image
from dnsbl_server.lists.table import Dialect, Grammar, Overlap, TableBuilder, odd_lines
from tests.support.datasets import TYPES, Generator

DIRECTORY = Path(tempfile.mkdtemp())
# The first byte is one of these, or else chooses a format.
IMPORT, SCANNER = 0x7F, 0x80


def outcome(compile_with, content, format):
    try:
        return to_image(compile_with(DIRECTORY, content, format=format))
    except DnsblError as error:
        return str(error)


def check_scanner(choice, chunk):
    """The C alone, which is many times faster. The sanitizers are the judge."""
    builder, grammar = TableBuilder(), Grammar(Dialect(choice & 3), 0, 0, 2, b"$")
    list(odd_lines([(1, chunk)], lambda chunk, offset: builder.scan(chunk, offset, grammar)))
    variables = [chunk, None, b""] * 3 + [None, chunk[:40] if choice & 16 else None]
    builder.build(list(Overlap)[len(chunk) % len(Overlap)], variables)


def check(data):
    if not data:
        return
    if data[0] & SCANNER:
        check_scanner(data[0], data[1:] + b"\n")
        return
    format, content = "auto" if data[0] == IMPORT else FORMATS[data[0] % len(FORMATS)], data[1:]
    image = outcome(compiled, content, format)
    assert image == outcome(compiled_by_python, content, format)
    if isinstance(image, bytes):
        assert to_image(from_image(image)) == image
    if data[0] == IMPORT:
        with suppress(DnsblError):
            read_importable(ListSettings(files=(DIRECTORY / "list0",)), NOW)


def seeds():
    for _, text, _ in SAMPLES.values():
        for first in (0, IMPORT, FORMATS.index("plain"), FORMATS.index("acl")):
            yield bytes([first]) + text.encode()
    for seed in range(5):
        for kind in TYPES:
            content = Generator(random.Random(seed)).files(kind)[0][:600]
            dialect = Dialect.NAMES if kind == "dnset" else seed % 3
            yield bytes([FORMATS.index(kind)]) + content
            yield bytes([SCANNER | seed << 2 | dialect]) + content


if __name__ == "__main__":
    corpus = DIRECTORY / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(seeds()):
        (corpus / str(number)).write_bytes(seed)
    atheris.Setup([*sys.argv, str(corpus)], check)
    atheris.Fuzz()
