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

from dnsbl_server.config.lists import FORMATS
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.compiled import from_image, to_image
from tests.support.datasets import TYPES, Generator

DIRECTORY = Path(tempfile.mkdtemp())
IMPORT = 0x80  # in the first byte, whose other bits choose the format


def outcome(compile_with, content, format):
    try:
        return to_image(compile_with(DIRECTORY, content, format=format))
    except DnsblError as error:
        return str(error)


def check(data):
    if not data:
        return
    format, content = FORMATS[(data[0] & ~IMPORT) % len(FORMATS)], data[1:]
    image = outcome(compiled, content, format)
    assert image == outcome(compiled_by_python, content, format)
    if isinstance(image, bytes):
        assert to_image(from_image(image)) == image
    if data[0] == IMPORT:
        with suppress(DnsblError):
            read_importable(DIRECTORY / "list0", format, NOW)


def seeds():
    for _, text, _ in SAMPLES.values():
        for first in (0, IMPORT, FORMATS.index("plain"), FORMATS.index("acl")):
            yield bytes([first]) + text.encode()
    for seed in range(5):
        for kind in TYPES:
            yield bytes([FORMATS.index(kind)]) + Generator(random.Random(seed)).files(kind)[0][:600]


if __name__ == "__main__":
    corpus = DIRECTORY / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(seeds()):
        (corpus / str(number)).write_bytes(seed)
    atheris.Setup([*sys.argv, str(corpus)], check)
    atheris.Fuzz()
