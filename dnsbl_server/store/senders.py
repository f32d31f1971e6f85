"""What each client's mail has been like, in a table of bounded size."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields
from operator import attrgetter

from dnsbl_server.escalation.senders import GOOD_MESSAGES, Sender
from dnsbl_server.store.database import Reader, Transaction
from dnsbl_server.store.standings import rows_within
from dnsbl_server.targets import Network, key_range, network_from_key

MAX_SENDERS = 200_000
_FIELDS = [field.name for field in fields(Sender)]
_COLUMNS = ", ".join(_FIELDS)
_values = attrgetter(*_FIELDS)


async def get(reader: Reader, addresses: Iterable[Network]) -> dict[Network, Sender]:
    wanted = {address.key: address for address in addresses}
    rows = await reader.rows_in(
        f"SELECT key, {_COLUMNS} FROM senders WHERE key IN ({{keys}})", sorted(wanted)
    )
    return {wanted[key]: Sender(*values) for key, *values in rows}


async def known_inside(reader: Reader, networks: Collection[Network]) -> dict[Network, Sender]:
    """The clients in these networks that have had mail accepted, offended or have a name."""
    rows = await rows_within(
        reader,
        f"SELECT key, {_COLUMNS} FROM ranges CROSS JOIN senders ON key BETWEEN low AND high"
        " WHERE good > 0 OR convicted OR name != ''",
        networks,
    )
    return {network_from_key(key): Sender(*values) for key, *values in rows}


async def put(transaction: Transaction, senders: Mapping[Network, Sender]) -> None:
    await transaction.insert(
        f"INSERT OR REPLACE INTO senders (key, {_COLUMNS})",
        sorted((address.key, *_values(sender)) for address, sender in senders.items()),
    )


async def trim(transaction: Transaction) -> None:
    """Strangers go first, so that a botnet cannot push the good senders out."""
    excess = await transaction.value("SELECT count(*) FROM senders") - MAX_SENDERS
    if excess > 0:
        await transaction.execute(
            "DELETE FROM senders WHERE key IN"
            " (SELECT key FROM senders ORDER BY min(max(good - bad, 0), ?), seen LIMIT ?)",
            (GOOD_MESSAGES, excess),
        )


async def forget(transaction: Transaction, network: Network) -> None:
    await transaction.execute("DELETE FROM senders WHERE key BETWEEN ? AND ?", key_range(network))
