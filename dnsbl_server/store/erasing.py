"""Finds what is held about one mail or IP address, and the record of each erasure."""

import re
from collections.abc import AsyncIterator
from typing import NamedTuple

from dnsbl_server.model import Author
from dnsbl_server.store import journal, retention
from dnsbl_server.store.database import Reader, Row, Store, Transaction
from dnsbl_server.store.retention import ERASED, Sweep
from dnsbl_server.targets import Network, key_range
from dnsbl_server.text import printable


class Mention(NamedTuple):
    """How an address is found in text."""

    pattern: re.Pattern[str]
    needles: list[str]  # lower-case ASCII that every match holds, for SQLite to search for first


class Column(NamedTuple):
    table: str
    key: str  # the columns that name a row
    name: str


LINES = Column("infractions", "id", "detail")
SESSIONS = Column("sources", "name", "sessions")
REQUESTERS = Column("requests", "id", "actor")
FORGET_LINES = Sweep("infractions", "id", retention.HOLDS_LINE, retention.FORGET_LINES)
FORGET_REQUESTERS = Sweep("requests", "id", retention.HOLDS_REQUESTER, retention.FORGET_REQUESTERS)
FORGET_SESSIONS = retention.SESSIONS._replace(condition="1")


async def mentions(store: Store, column: Column, mention: Mention) -> list[Row]:
    """The keys of the rows whose text in that column mentions the address."""
    holds = "".join(f" AND instr(lower({column.name}), ?)" for _ in mention.needles)
    async with store.read() as reader:
        return [
            tuple(key)
            async for rows in reader.batches(
                f"SELECT {column.name}, {column.key} FROM {column.table}"
                f" WHERE typeof({column.name}) = 'text'{holds}",
                mention.needles,
            )
            for text, *key in rows
            if mention.pattern.search(text)
        ]


async def text_columns(reader: Reader) -> AsyncIterator[Column]:
    """All of them, so that no table can be forgotten here."""
    for (table,) in await reader.rows(
        "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%'"
    ):
        columns = await reader.rows("SELECT name, type, pk FROM pragma_table_info(?)", (table,))
        key = ", ".join(f'"{name}"' for name, _, is_key in columns if is_key) or "rowid"
        for name, kind, _ in columns:
            if kind == "TEXT":
                yield Column(table, key, f'"{name}"')


async def redact(
    transaction: Transaction, column: Column, keys: list[Row], mention: Mention
) -> None:
    table, names, name = column
    for key in keys:
        row = f"({names}) = ({', '.join('?' * len(key))})"
        if text := await transaction.value(f"SELECT {name} FROM {table} WHERE {row}", key):
            redacted = mention.pattern.sub(ERASED, text)
            await transaction.execute(
                f"UPDATE OR REPLACE {table} SET {name} = ? WHERE {row}", (redacted, *key)
            )
    if table == "listings":  # whose reasons are being served
        await journal.append(transaction, keys)


async def lines_of(reader: Reader, client: Network) -> list[Row]:
    return await reader.rows(
        f"SELECT id FROM infractions WHERE key BETWEEN ? AND ? AND {retention.HOLDS_LINE}",
        key_range(client),
    )


async def requests_about(reader: Reader, client: Network) -> list[Row]:
    return await reader.rows(
        "SELECT DISTINCT id FROM requests JOIN request_items ON request = id"
        f" WHERE key BETWEEN ? AND ? AND {retention.HOLDS_REQUESTER}",
        key_range(client),
    )


async def forget_lookups(transaction: Transaction, client: Network) -> None:
    await transaction.execute(
        "DELETE FROM origins WHERE address BETWEEN ? AND ?", key_range(client)
    )


async def record(
    transaction: Transaction, client: Network | None, author: Author, reason: str, detail: str
) -> None:
    """An address that the history does not name is not written into it now."""
    await transaction.execute(
        "INSERT INTO erasures"
        " VALUES (NULL, ?, (SELECT key FROM history WHERE key = ?), ?, ?, ?, ?)",
        (transaction.now, client and client.key, *map(printable, (*author, reason)), detail),
    )
