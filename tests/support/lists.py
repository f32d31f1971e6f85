"""Compiles lists in memory, with and without the C scanner."""

from unittest import mock

from dnsbl_server.config.lists import ListSettings
from dnsbl_server.index.protocol import SUBJECT
from dnsbl_server.lists.compiler import compile_list
from dnsbl_server.lists.files import ListFile
from dnsbl_server.lists.table import TableBuilder
from dnsbl_server.model import format_code
from dnsbl_server.names import to_wire
from dnsbl_server.targets import parse_address

NOW = 1_800_000_000


def compiled(directory, *contents, **settings):
    paths = [directory / f"list{index}" for index in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    settings = ListSettings(files=tuple(paths), **settings)
    files = [ListFile(path, settings.max_size, label=path.name) for path in paths]
    return compile_list("demo", settings, files, NOW)


def compiled_by_python(directory, *contents, **settings):
    with mock.patch.object(TableBuilder, "scan", lambda self, chunk, offset, grammar: (offset, 0)):
        return compiled(directory, *contents, **settings)


def said(compiled, subject):
    """The answers for an address or a name, each as `CODE text`."""
    hits = []
    for part in compiled.parts:
        if part.kind == "names":
            hits += part.table.lookup_name(to_wire(subject))[1]
        elif part.kind != "records" and subject[-1] not in "ghijklmnopqrstuvwxyz":
            hits += part.table.lookup(parse_address(subject))
    texts = [hit.text.replace(SUBJECT, subject.encode()).decode("utf-8", "replace") for hit in hits]
    return [
        f"{format_code(hit.code)} {text}".strip() for hit, text in zip(hits, texts, strict=True)
    ]
