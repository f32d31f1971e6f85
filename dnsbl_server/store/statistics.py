"""Counts of listings, now and in the past."""

from dnsbl_server.store import listings
from dnsbl_server.store.database import Reader

# Target.kind, read from a key.
KIND = (
    "CASE WHEN key < x'04' THEN 'asn'"
    " WHEN substr(key, -1) >= iif(key < x'06', x'20', x'40') THEN 'address' ELSE 'prefix' END"
)
KINDS = ("address", "prefix", "asn")


async def active_by_kind(reader: Reader, name: str, now: int) -> dict[str, int]:
    # Sums in one pass: GROUP BY would sort the whole list first.
    ((*counts,),) = await reader.rows(
        f"SELECT {', '.join('count(*) FILTER (WHERE kind = ?)' for _ in KINDS)}"
        f" FROM (SELECT {KIND} AS kind FROM listings WHERE list = ? AND {listings.ACTIVE})",
        (*KINDS, name, now),
    )
    return dict(zip(KINDS, counts, strict=True))


async def active_over_time(reader: Reader, name: str, instants: range) -> list[int]:
    """How many listings were active at each of these evenly spaced instants."""
    # A state lasts until it expires or the next one comes. Its ends become numbers of instants.
    rows = await reader.rows(
        "WITH states AS ("
        "  SELECT time, removed, min(coalesce(expires, :stop),"
        "   lead(time, 1, :stop) OVER (PARTITION BY key ORDER BY id), :stop) AS until"
        "  FROM history NOT INDEXED WHERE list = :list)"
        " SELECT (max(time, :start) - :start + :step - 1) / :step,"
        "  (until - :start + :step - 1) / :step, count(*)"
        " FROM states WHERE NOT removed AND until > :start GROUP BY 1, 2",
        {"list": name, "start": instants.start, "stop": instants.stop, "step": instants.step},
    )
    counts = [0] * len(instants)
    for first, beyond, count in rows:
        for index in range(first, beyond):
            counts[index] += count
    return counts


async def codes_in_use(reader: Reader, name: str, now: int) -> list[int]:
    rows = await reader.rows(
        f"SELECT DISTINCT code FROM listings WHERE list = ? AND {listings.ACTIVE}", (name, now)
    )
    return [code for (code,) in rows]
