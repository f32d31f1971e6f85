"""What stands in for a target's oldest infractions once they are pruned.

A replay works a target's standing and listing out from all its infractions. A checkpoint is how
far it had got after the ones that are gone, so that it still ends in the same place.
"""

import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dnsbl_server.escalation.ledger import ACTOR, Standing
from dnsbl_server.model import LOCAL, Listing
from dnsbl_server.store.database import Reader, Transaction
from dnsbl_server.targets import Target, from_key


class Checkpoint(NamedTuple):
    target: Target
    after: int  # the id of the history row that came last before it
    time: int  # of the latest infraction that it stands for
    standing: Standing
    ban: Listing | None  # the automatic one that they had brought


async def get(reader: Reader, targets: Iterable[Target]) -> dict[Target, Checkpoint]:
    found = {}
    for key, after, time, standing, ban in await reader.rows_in(
        "SELECT key, after, time, standing, ban FROM checkpoints WHERE key IN ({keys})",
        (target.key for target in targets),
    ):
        target, listing = from_key(key), None
        if ban:
            code, reason, source, since, expires = json.loads(ban)
            listing = Listing(LOCAL, target, code, reason, ACTOR, source, since, expires)
        found[target] = Checkpoint(target, after, time, Standing(*json.loads(standing)), listing)
    return found


async def put(transaction: Transaction, checkpoints: Sequence[Checkpoint]) -> None:
    await transaction.insert(
        "INSERT OR REPLACE INTO checkpoints",
        [
            (
                target.key,
                after,
                time,
                _text(standing),
                ban and _text((ban.code, ban.reason, ban.source, ban.since, ban.expires)),
            )
            for target, after, time, standing, ban in checkpoints
        ],
    )


def _text(values: Sequence[object]) -> str:
    return json.dumps(values, separators=(",", ":"))
