"""The schema's versions. The files in schema/N take a database from version N-1 to N.

A released version's files never change: a change to the schema is a new directory.
"""

import sqlite3
from collections.abc import Iterator
from functools import cache
from pathlib import Path

APPLICATION_ID = int.from_bytes(b"DNSB")
SCHEMA = Path(__file__).with_name("schema")


@cache
def latest_version() -> int:
    return max(int(directory.name) for directory in SCHEMA.iterdir())


def statements_after(version: int) -> Iterator[str]:
    """One statement at a time, because running a script would commit the open transaction."""
    for step in range(version + 1, latest_version() + 1):
        for path in sorted((SCHEMA / str(step)).glob("*.sql")):
            statement = ""
            for line in path.read_text(encoding="utf-8").splitlines(keepends=True):
                statement += line
                if sqlite3.complete_statement(statement):
                    yield statement
                    statement = ""
        yield f"PRAGMA user_version = {step}"
    yield f"PRAGMA application_id = {APPLICATION_ID}"
