"""What this site's subtree holds, as far as the directory's messages and our own writes tell."""

import heapq
from collections.abc import Iterable

from dnsbl_server.federation import entries, statement
from dnsbl_server.formats.ldif import Attributes, LdapEntry
from dnsbl_server.targets import Target
from dnsbl_server.times import DAY

WRITTEN_AT = "modifyTimestamp"
# How long a withdrawn entry stays, and so how long a node may be away and still catch up.
WITHDRAWN_KEPT = 30 * DAY
# More than the writes between two of syncprov's checkpoints in deploy/ldap.
_IN_DOUBT = 200
# A fingerprint is an entry's digest, or one of these.
WITHDRAWN, _UNKNOWN = b"", b"unknown"


class Published:
    def __init__(self, now: int) -> None:
        self.fingerprints: dict[Target, bytes] = {}
        self.statement: str | None = None  # its text
        self.changed: set[Target] = set()
        self.spent: set[Target] = set()  # withdrawn long enough ago to be deleted
        self.misnamed: list[str] = []
        self._spent_before = now - WITHDRAWN_KEPT
        self._written: dict[Target, int] | None = {}

    def take(self, updates: Iterable[tuple[str, LdapEntry | None]]) -> None:
        for dn, entry in updates:
            if statement.is_statement(dn):
                texts = entry.attributes.get(statement.ATTRIBUTE, [""]) if entry else [None]
                self.statement = texts[0]
                continue
            try:
                target = entries.target_at(dn)
                self.changed.add(target)
                self.spent.discard(target)
                if entry:
                    self._take(target, entry.attributes)
                else:
                    self.fingerprints.pop(target, None)
            except ValueError:
                if entry:
                    self.misnamed.append(entry.dn)

    def doubt_the_latest(self) -> None:
        """Marks the entries written last to be written again. Call it once all have been read.

        When slapd is killed, it may keep its last few writes and never pass them on.
        """
        written, self._written = self._written or {}, None
        cutoff = min(heapq.nlargest(_IN_DOUBT, written.values()), default=0)
        for target, instant in written.items():
            if instant >= cutoff and target in self.fingerprints and target not in self.spent:
                self.fingerprints[target] = _UNKNOWN
        self.changed.clear()

    def _take(self, target: Target, attributes: Attributes) -> None:
        self.fingerprints[target] = statement.digest_of(target, attributes)
        withdrawn = entries.time_in(attributes, "dnsblWithdrawn")
        if withdrawn is not None and withdrawn < self._spent_before:
            self.spent.add(target)
        if self._written is not None:
            self._written[target] = entries.time_in(attributes, WRITTEN_AT) or 0
