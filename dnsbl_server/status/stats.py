"""The figures that `dnsbl stats` shows, as tables of plain values."""

from collections import Counter
from collections.abc import Iterable
from http.client import HTTPConnection, HTTPException

from prometheus_client.parser import text_string_to_metric_families

from dnsbl_server.config import Config
from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.plan import Plan
from dnsbl_server.status import snapshot
from dnsbl_server.store import open_store, standings
from dnsbl_server.store.standings import Rank
from dnsbl_server.times import format_instant

Table = list[dict[str, object]]
_WAIT_SECONDS = 15


async def gather(config: Config, top: int, now: int) -> dict[str, Table]:
    async with open_store(config.database) as store, store.read() as reader:
        stored = await snapshot.stored(reader, Plan(config), now)
        prefixes = await standings.top_prefixes(reader, top)
        systems = await standings.top_systems(reader, top)
    return {
        "listings": [{"list": name, **kinds} for name, kinds in stored.listings.items()],
        "lists": [
            {
                "list": one.name,
                "entries": one.entries,
                "updated": one.updated and format_instant(one.updated),
                "problem": one.problem or None,
            }
            for one in snapshot.file_lists_on_disk(config, now)
        ],
        "sources": [
            {
                "source": one.name,
                "followed": one.is_alive(now),
                "lines": one.lines,
                "offences": one.offences,
                "last_line": one.last_line and format_instant(one.last_line),
            }
            for one in stored.sources
        ],
        "transfers": [count._asdict() for count in stored.transfers],
        "top_prefixes": _ranking(prefixes),
        "top_ases": _ranking(systems),
    }


def _ranking(ranks: Iterable[Rank]) -> Table:
    return [rank._asdict() | {"target": str(rank.target)} for rank in ranks]


def queries(metrics: Endpoint) -> Table:
    """The running server's counts since it started. Only it has them."""
    connection = HTTPConnection(*metrics.reachable, timeout=_WAIT_SECONDS)
    counts = Counter[tuple[str, str]]()
    try:
        connection.request("GET", "/metrics")
        for family in text_string_to_metric_families(connection.getresponse().read().decode()):
            for sample in family.samples if family.name == "dnsbl_queries" else ():
                counts[sample.labels["zone"], sample.labels["rcode"]] = int(sample.value)
    except (OSError, HTTPException, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DnsblError(f"no query counts from {metrics}: {cause}") from None
    finally:
        connection.close()
    return [{"zone": zone, "rcode": rcode, "count": n} for (zone, rcode), n in (+counts).items()]
