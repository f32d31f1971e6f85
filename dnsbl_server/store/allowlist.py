"""The allowlist in memory, for asking about many targets at once."""

from collections.abc import Iterable

from dnsbl_server.model import ALLOW
from dnsbl_server.store.database import Reader
from dnsbl_server.store.listings import ACTIVE
from dnsbl_server.targets import Asn, Target, from_key


class Allowlist:
    def __init__(self, entries: Iterable[tuple[Target, Target]]) -> None:
        """Takes each allowed target with the entry that allows it: itself, or its AS."""
        self._entries = dict(entries)
        self._lengths: dict[int, set[int]] = {4: set(), 6: set()}
        for target in self._entries:
            if not isinstance(target, Asn):
                self._lengths[target.version].add(target.length)

    def targets(self) -> Iterable[Target]:
        return self._entries.keys()

    def entry_for(self, target: Target) -> Target | None:
        """An entry that covers all of the target."""
        if isinstance(target, Asn):
            return self._entries.get(target)
        for length in self._lengths[target.version]:
            if entry := self._entries.get(target.widened(length)):
                return entry
        return None


async def load(reader: Reader, now: int) -> Allowlist:
    rows = await reader.rows(
        f"WITH active AS (SELECT key FROM listings WHERE list = ? AND {ACTIVE})"
        " SELECT key, asn FROM as_networks WHERE list = ? AND asn IN active"
        " UNION ALL SELECT key, key FROM active",
        (ALLOW, now, ALLOW),
    )
    return Allowlist((from_key(key), from_key(entry)) for key, entry in rows)
