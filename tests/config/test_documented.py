"""docs/configuration.md leads to every setting."""

import dataclasses
import re
import typing
from pathlib import Path

import pytest

from dnsbl_server.config import Config

DOCS = Path(__file__).parents[2] / "docs"


def settings_in(kind):
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        for field in dataclasses.fields(kind):
            if "derived" not in field.metadata:
                yield from list(settings_in(field.type)) or [field.name]
    for argument in typing.get_args(kind):
        yield from settings_in(argument)


TABLES = {x.name: names for x in dataclasses.fields(Config) if (names := set(settings_in(x.type)))}


@pytest.mark.parametrize("table", TABLES)
def test_each_setting_is_on_a_page_that_its_tables_row_names(table):
    index = (DOCS / "configuration.md").read_text()
    (row,) = re.findall(rf"^\| [^|]*`\[{table}[].].*", index, re.MULTILINE)
    pages = re.findall(r"\(([\w-]+\.md)\)", row) or ["configuration.md"]
    text = "".join((DOCS / page).read_text() for page in pages)
    assert {name for name in TABLES[table] if not re.search(rf"`([\w.]+\.)?{name}`", text)} == set()
