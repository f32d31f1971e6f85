"""Inserts many rows with each statement, which costs about half of what one at a time does."""

import sqlite3
from collections.abc import Sequence
from itertools import chain

from dnsbl_server.store.database import Transaction

_ROWS_PER_STATEMENT = 500

# sqlite3 binds a bytearray at once, but searches for a way to adapt each bytes value.
sqlite3.register_adapter(bytes, bytearray)


async def insert(transaction: Transaction, head: str, rows: Sequence[Sequence[object]]) -> None:
    """Runs `head`, such as `INSERT INTO t (a, b)`, with the rows as its values."""
    if not rows:
        return
    one = f"({','.join('?' * len(rows[0]))})"
    whole = len(rows) - len(rows) % _ROWS_PER_STATEMENT
    await transaction.execute_many(
        f"{head} VALUES {','.join([one] * _ROWS_PER_STATEMENT)}",
        (
            list(chain.from_iterable(rows[start : start + _ROWS_PER_STATEMENT]))
            for start in range(0, whole, _ROWS_PER_STATEMENT)
        ),
    )
    await transaction.execute_many(f"{head} VALUES {one}", rows[whole:])
