"""The series of rejections, bans and pauses."""

from prometheus_client.core import Metric

from dnsbl_server import categories
from dnsbl_server.metrics.family import family
from dnsbl_server.store import Reader, pauses, tallies


async def series(reader: Reader, now: int) -> list[Metric]:
    totals = await tallies.totals(reader)
    seen = {category: count for kind, category, count in totals if kind == tallies.SEEN}
    return [
        family(
            "rejections_total",
            "Rejections that the ingester has put on record.",
            "category",
            ((one, count) for one, count in seen.items() if one in categories.REJECTIONS),
        ),
        family(
            "bans_total",
            "Automatic bans, by the category of an address's or the rule of a network's.",
            "category",
            ((category, count) for kind, category, count in totals if kind == tallies.BAN),
        ),
        family(
            "banning_paused",
            "Causes of rejections that ban nobody now, as the fault may be ours.",
            "cause",
            dict.fromkeys((pause.cause, 1) for pause in await pauses.active(reader, now)),
        ),
    ]
