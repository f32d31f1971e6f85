"""Follows a subtree with RFC 4533's refreshAndPersist.

No cookie is kept: each connection reads the whole subtree first. That costs seconds, and in return
a directory that was restored, rebuilt or replaced cannot leave a stale listing behind.
"""

import re
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

from dnsbl_server.config.federation import LdapSettings
from dnsbl_server.federation.connection import DirectoryError, connected, ldap
from dnsbl_server.formats.ldif import LdapEntry
from dnsbl_server.textfile import decode
from dnsbl_server.threads import in_background

MAX_ENTRIES = 2_000_000
_BATCH = 2000
QUIET_SECONDS = 30
_NO_WAIT = 0.0001  # python-ldap fails on a timeout of 0
# In a steady stream, changes are collected for a while, so that each is not its own transaction.
_STREAM_GAP_SECONDS = 0.02
_STREAM_LENGTH = 3  # one change and the statement that signs it are no stream
_COLLECT_SECONDS = 0.2
_LENGTH = rb"(?:[\x00-\x7f]|\x81.|\x82..|\x83...|\x84....)"
_SYNC_STATE = re.compile(
    rb"\x30%b\x0a%b([\x00-\x03])\x04%b(.{16})" % (_LENGTH, _LENGTH, _LENGTH), re.DOTALL
)

# An entry's DN in lower case, and what it now holds; None if it is gone.
Update = tuple[str, LdapEntry | None]


class Search(NamedTuple):
    base: str
    object_classes: Sequence[str]
    attributes: Sequence[str]
    whole_subtree: bool = False  # else only the entries directly below the base


class SyncStateControl(ldap.controls.ResponseControl):  # type: ignore[misc]
    """Stands in for python-ldap's class of this name, whose decoding takes most of a first sync.

    The value is SEQUENCE { state ENUMERATED, entryUUID OCTET STRING (16), cookie OPTIONAL }.
    """

    cookie = None

    def decodeControlValue(self, value: bytes) -> None:
        match = _SYNC_STATE.match(value)
        if not match:
            raise DirectoryError("the directory sent a sync state that cannot be read")
        self.state = ldap.syncrepl.SyncStateControl.opnames[match[1][0]]
        self.entryUUID = match[2].hex()


_CONTROLS = {ldap.syncrepl.SyncStateControl.controlType: SyncStateControl}


class Feed(ldap.ldapobject.SimpleLDAPObject, ldap.syncrepl.SyncreplConsumer):  # type: ignore[misc]
    """The entries of a subtree, and then each change to them."""

    def __init__(self, url: str) -> None:
        super().__init__(url)
        self.is_complete = False  # whether every entry has been handed out
        self._updates: list[Update] = []
        self._search = 0
        self._is_behind = False
        self._streak = 0  # how many times in a row a change was there at once
        self._dns: dict[str, str] = {}  # by UUID, which is all that a deletion tells
        self._uuids: dict[str, str] = {}

    def begin(self, search: Search) -> None:
        classes = "".join(f"(objectClass={name})" for name in search.object_classes)
        self._search = self.syncrepl_search(
            search.base,
            ldap.SCOPE_SUBTREE if search.whole_subtree else ldap.SCOPE_ONELEVEL,
            mode="refreshAndPersist",
            filterstr=f"(|{classes})",
            attrlist=list(search.attributes),
        )

    async def updates(self, seconds: float = QUIET_SECONDS) -> list[Update]:
        """What has arrived; nothing if the directory stays quiet for that long."""
        return await in_background(self._gather, seconds)

    def _gather(self, seconds: float) -> list[Update]:
        self._updates, start = [], time.monotonic()
        was_behind, self._is_behind = self._is_behind, False
        with suppress(ldap.TIMEOUT):
            self._poll(seconds)
            self._streak = self._streak + 1 if time.monotonic() - start < _STREAM_GAP_SECONDS else 0
            if self._streak >= _STREAM_LENGTH and self.is_complete and not was_behind:
                time.sleep(_COLLECT_SECONDS)
            while len(self._updates) < _BATCH:
                self._poll(_NO_WAIT if self.is_complete else _COLLECT_SECONDS)
            self._is_behind = True
        return self._updates

    def _poll(self, seconds: float) -> None:
        if not self.syncrepl_poll(msgid=self._search, timeout=seconds):
            raise DirectoryError("the directory ended the search")

    def result4(self, *arguments: Any, **options: Any) -> Any:
        return super().result4(*arguments, **options | {"resp_ctrl_classes": _CONTROLS})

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
        self._updates.append((name, LdapEntry(dn, attributes)))

    def syncrepl_delete(self, uuids: list[str]) -> None:
        for uuid in uuids:
            if name := self._dns.pop(uuid.replace("-", ""), None):
                del self._uuids[name]
                self._updates.append((name, None))

    def syncrepl_refreshdone(self) -> None:
        self.is_complete = True


@asynccontextmanager
async def following(settings: LdapSettings, search: Search) -> AsyncIterator[Feed]:
    feed: Any
    async with connected(settings, Feed) as feed:
        await in_background(lambda: feed.begin(search))
        yield feed
