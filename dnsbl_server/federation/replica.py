"""What a subtree lists, kept up to date from its entries' changes."""

from collections.abc import Sequence

from dnsbl_server.federation.entries import Shared
from dnsbl_server.targets import Target


class Replica:
    """An entry may list several targets, and several entries may list one."""

    def __init__(self) -> None:
        self._by_entry: dict[str, Sequence[Shared]] = {}
        self._by_target: dict[Target, tuple[Shared, ...]] = {}

    def __len__(self) -> int:
        return len(self._by_target)

    def put(self, dn: str, listed: Sequence[Shared]) -> list[Target]:
        """Says what the entry lists now. Returns the targets that may have changed."""
        before = self._by_entry.pop(dn, ())
        for old in before:
            target = old.listing.target
            rest = tuple(other for other in self._by_target.pop(target, ()) if other is not old)
            if rest:
                self._by_target[target] = rest
        if listed:
            self._by_entry[dn] = tuple(listed)
        for new in listed:
            self._by_target[new.listing.target] = (
                *self._by_target.get(new.listing.target, ()),
                new,
            )
        return [shared.listing.target for shared in (*before, *listed)]

    def get(self, target: Target) -> Shared | None:
        """Of several entries the same one wins at every site, whichever came first."""
        candidates = self._by_target.get(target, ())
        if len(candidates) > 1:
            return min(candidates, key=lambda one: (one.listing.code, repr(one.listing)))
        return candidates[0] if candidates else None

    def targets(self) -> list[Target]:
        return list(self._by_target)
