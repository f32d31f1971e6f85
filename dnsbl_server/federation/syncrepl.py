"""Follows a subtree with RFC 4533's refreshAndPersist.

No cookie is kept: each connection reads the whole subtree first. That costs seconds, and in return
a directory that was restored, rebuilt or replaced cannot leave a stale listing behind.
"""

import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

from dnsbl_server.config.federation import LdapSettings
from dnsbl_server.federation.connection import DirectoryError, connected, in_thread, ldap
from dnsbl_server.formats.ldif import Entry
from dnsbl_server.textfile import decode

MAX_ENTRIES = 2_000_000
_BATCH = 2000
_QUIET_SECONDS = 0.5
_PAUSE_SECONDS = 0.005
_GATHER_SECONDS = 0.1

# An entry's DN in lower case, and what it now holds; None if it is gone.
Update = tuple[str, Entry | None]


class Search(NamedTuple):
    base: str
    object_class: str
    attributes: Sequence[str]
    whole_subtree: bool = False  # else only the entries directly below the base


class Feed(ldap.ldapobject.SimpleLDAPObject, ldap.syncrepl.SyncreplConsumer):  # type: ignore[misc]
    """The entries of a subtree, and then each change to them."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self.is_complete = False  # whether every entry has been handed out
        self._updates: list[Update] = []
        self._search = 0
        self._dns: dict[str, str] = {}  # by UUID, which is all that a deletion tells
        self._uuids: dict[str, str] = {}

    def begin(self, search: Search) -> None:
        self._search = self.syncrepl_search(
            search.base,
            ldap.SCOPE_SUBTREE if search.whole_subtree else ldap.SCOPE_ONELEVEL,
            mode="refreshAndPersist",
            filterstr=f"(objectClass={search.object_class})",
            attrlist=list(search.attributes),
        )

    async def updates(self) -> list[Update]:
        """What has arrived; nothing if the directory stays quiet for a moment."""
        return await in_thread(self._gather)

    def _gather(self) -> list[Update]:
        self._updates = []
        with suppress(ldap.TIMEOUT):
            self._poll(_QUIET_SECONDS)
            deadline = time.monotonic() + _GATHER_SECONDS
            while len(self._updates) < _BATCH and time.monotonic() < deadline:
                self._poll(_PAUSE_SECONDS)
        return self._updates

    def _poll(self, seconds: float) -> None:
        if not self.syncrepl_poll(msgid=self._search, timeout=seconds):
            raise DirectoryError("the directory ended the search")

    def syncrepl_entry(self, dn: str, attrs: dict[str, list[bytes]], uuid: str) -> None:
        attributes = {name.lower(): [*map(decode, values)] for name, values in attrs.items()}
        name = dn.lower()
        if self._dns.get(uuid, name) != name:
            self.syncrepl_delete([uuid])
        # Replication may put another entry in the place of one that it never reports as deleted.
        self._dns.pop(self._uuids.get(name, ""), None)
        self._dns[uuid], self._uuids[name] = name, uuid
        if len(self._dns) > MAX_ENTRIES:
            raise DirectoryError(
                f"the subtree holds more than the limit of {MAX_ENTRIES:,} entries"
            )
        self._updates.append((name, Entry(dn, attributes)))

    def syncrepl_delete(self, uuids: list[str]) -> None:
        for uuid in uuids:
            if name := self._dns.pop(uuid, None):
                del self._uuids[name]
                self._updates.append((name, None))

    def syncrepl_refreshdone(self) -> None:
        self.is_complete = True


@asynccontextmanager
async def following(settings: LdapSettings, search: Search) -> AsyncIterator[Feed]:
    feed: Any
    async with connected(settings, Feed) as feed:
        await in_thread(lambda: feed.begin(search))
        yield feed
