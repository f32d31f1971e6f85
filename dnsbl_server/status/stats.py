"""The figures that `dnsbl stats` shows, as tables of plain values."""

from collections import Counter
from collections.abc import Iterable

from dnsbl_server import categories
from dnsbl_server.config import Config
from dnsbl_server.config.values import Endpoint
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.plan import Plan
from dnsbl_server.status import snapshot
from dnsbl_server.store import open_store, standings, tallies
from dnsbl_server.store.standings import Rank
from dnsbl_server.store.tallies import Tally
from dnsbl_server.times import DAY, format_instant

Table = list[dict[str, object]]
_WAIT_SECONDS = 15
_NO_QUERIES = {"answered": 0, "refused": 0, "rate_limited": 0}


async def gather(config: Config, top: int, days: int, now: int) -> dict[str, Table]:
    async with open_store(config.database) as store, store.read() as reader:
        stored = await snapshot.stored(reader, Plan(config), now)
        prefixes = await standings.top_prefixes(reader, top)
        systems = await standings.top_systems(reader, top)
        counted = await tallies.by_day(reader, now - (days - 1) * DAY)
    return {
        "waiting": [
            {"kind": kind, "requests": count, "oldest": format_instant(oldest)}
            for kind, count, oldest in stored.waiting
        ],
        "days": _by_day(counted),
        "categories": _by_category(counted),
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


def _by_day(counted: list[Tally]) -> Table:
    table: Table = []
    for day in sorted({tally.day for tally in counted}):
        rejections, bans = _sums(tally for tally in counted if tally.day == day)
        table.append(
            {
                "day": format_instant(day).partition("T")[0],
                "rejections": rejections.total(),
                "by_this_list": rejections[categories.OWN_LIST],
                "bans": bans.total(),
                "bans_by_category": dict(bans.most_common()),
            }
        )
    return table


def _by_category(counted: list[Tally]) -> Table:
    rejections, bans = _sums(counted)
    return [
        {"category": category, "rejections": rejections[category], "bans": bans[category]}
        for category, _ in (rejections + bans).most_common()
    ]


def _sums(counted: Iterable[Tally]) -> tuple[Counter[str], Counter[str]]:
    """The rejections and the bans, by category."""
    rejections, bans = Counter[str](), Counter[str]()
    for _, kind, category, count in counted:
        if kind == tallies.BAN:
            bans[category] += count
        elif kind == tallies.SEEN and category in categories.REJECTIONS:
            rejections[category] += count
    return rejections, bans


def from_server(metrics: Endpoint) -> dict[str, Table]:
    """The running server's counts since it started. Only it has them."""
    from http.client import HTTPConnection, HTTPException

    from prometheus_client.parser import text_string_to_metric_families

    connection = HTTPConnection(*metrics.reachable, timeout=_WAIT_SECONDS)
    queries = Counter[tuple[str, str]]()
    keys: dict[str, dict[str, object]] = {}
    try:
        connection.request("GET", "/metrics")
        for family in text_string_to_metric_families(connection.getresponse().read().decode()):
            for _, labels, value, *_ in family.samples:
                if family.name == "dnsbl_queries":
                    queries[labels["zone"], labels["rcode"]] = int(value)
                elif family.name == "dnsbl_access_key_queries":
                    row = keys.setdefault(labels["key"], {"key": labels["key"], **_NO_QUERIES})
                    row[labels["outcome"]] = int(value)
    except (OSError, HTTPException, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise DnsblError(f"no query counts from {metrics}: {cause}") from None
    finally:
        connection.close()
    return {
        "queries": [
            {"zone": zone, "rcode": rcode, "count": n} for (zone, rcode), n in (+queries).items()
        ],
        "access_keys": list(keys.values()),
    }
