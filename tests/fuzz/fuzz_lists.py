"""Fuzzes the list readers, and the C scanner against them. Takes libFuzzer's arguments."""

import io
import random
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import atheris

with atheris.instrument_imports(
    include=["dnsbl_server.formats", "dnsbl_server.lists", "dnsbl_server.compression"]
):
    from dnsbl_server.config.formats import LIST_FORMATS
    from dnsbl_server.formats import module_of
    from dnsbl_server.lists import spf
    from dnsbl_server.lists.compiler import findings_of
    from dnsbl_server.lists.importable import read_importable
    from dnsbl_server.lists.schedule import FetchError
    from tests.support.lists import (
        CASES,
        NOW,
        PACKERS,
        SAMPLES,
        compiled,
        compiled_by_python,
        settings_of,
    )

    for name in LIST_FORMATS:  # they are otherwise imported later, and not instrumented
        module_of(name)

from dnsbl_server.config.formats import FORMATS
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.compiled import from_image, to_image
from dnsbl_server.lists.table import Dialect, Grammar, Overlap, TableBuilder, odd_lines
from tests.support.datasets import TYPES, Generator

DIRECTORY = Path(tempfile.mkdtemp())
# The first byte is one of these, or else chooses a format. The second chooses the settings.
IMPORT, SPF, SCANNER = 0x7F, 0x7E, 0x80
SETTINGS = [
    {},
    {"use": "allowlist"},
    {"use": "both"},
    {"routes": CASES / "routes.dat"},
    settings_of('columns = ["ip", "length", "reason"]'),
    settings_of("columns = { first = 1, last = 2, action = 3 }"),
    settings_of('columns = ["ip", "size"]\nat_least = { size = 2 }'),
    settings_of('where = { action = "block" }'),
    settings_of('rows = "data"'),
]


def outcome(compile_with, content, **settings):
    try:
        return to_image(compile_with(DIRECTORY, content, **settings))
    except DnsblError as error:
        return str(error)


def check_spf(record):
    """Every name has this record, and what comes of it must be a list without a bad line."""

    def ask(self, name, kind):
        return [SimpleNamespace(strings=[b"v=spf1 " + record])] if kind == "TXT" else []

    settings, file = ListSettings(spf=("a.test",), resolver=(("127.0.0.1", 9),)), io.BytesIO()
    with mock.patch.object(spf._Expansion, "_ask", ask), suppress(FetchError):
        spf.write_list(settings, file, None)
        assert not findings_of(compiled(DIRECTORY, file.getvalue())).bad_lines


def check_scanner(choice, chunk):
    """The C alone, which is many times faster. The sanitizers are the judge."""
    builder, grammar = TableBuilder(), Grammar(Dialect(choice & 3), 0, 0, 2, b"$")
    list(odd_lines([(1, chunk)], lambda chunk, offset: builder.scan(chunk, offset, grammar)))
    variables = [chunk, None, b""] * 3 + [None, chunk[:40] if choice & 16 else None]
    builder.build(list(Overlap)[len(chunk) % len(Overlap)], variables)


def check(data):
    if len(data) < 2:
        return
    if data[0] & SCANNER:
        check_scanner(data[0], data[1:] + b"\n")
        return
    if data[0] == SPF:
        check_spf(data[1:])
        return
    format, content = "auto" if data[0] == IMPORT else FORMATS[data[0] % len(FORMATS)], data[2:]
    settings = {"format": format, **SETTINGS[data[1] % len(SETTINGS)]}
    image = outcome(compiled, content, **settings)
    assert image == outcome(compiled_by_python, content, **settings)
    if isinstance(image, bytes):
        assert to_image(from_image(image)) == image
    if data[0] == IMPORT:
        with suppress(DnsblError):
            read_importable(ListSettings(files=(DIRECTORY / "list0",), **settings), NOW)


def seeds():
    for _, text, _ in SAMPLES.values():
        for first in (0, IMPORT, FORMATS.index("plain"), FORMATS.index("acl")):
            yield bytes([first, 0]) + text.encode()
    for number, path in enumerate(sorted(CASES.iterdir())):
        yield from (bytes([IMPORT, choice]) + path.read_bytes() for choice in (0, number))
    for pack in PACKERS.values():
        yield bytes([0, 0]) + pack(b"192.0.2.1\n")
    yield (
        bytes([SPF]) + b"-ip4:192.0.2.1 ip4:192.0.2.0/24 ip6:2001:db8::/32 a/24//64 include:b ~all"
    )
    for seed in range(5):
        for kind in TYPES:
            content = Generator(random.Random(seed)).files(kind)[0][:600]
            dialect = Dialect.NAMES if kind == "dnset" else seed % 3
            yield bytes([FORMATS.index(kind), 0]) + content
            yield bytes([SCANNER | seed << 2 | dialect]) + content


if __name__ == "__main__":
    corpus = DIRECTORY / "corpus"
    corpus.mkdir()
    for number, seed in enumerate(seeds()):
        (corpus / str(number)).write_bytes(seed)
    atheris.Setup([*sys.argv, str(corpus)], check)
    atheris.Fuzz()
