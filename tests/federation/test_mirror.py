"""Following a site whose key is not pinned, from a feed that the test scripts."""

from contextlib import asynccontextmanager
from functools import partial

import pytest

from dnsbl_server.federation import entries, mirror, syncrepl
from dnsbl_server.federation.connection import DirectoryError
from dnsbl_server.formats.ldif import LdapEntry
from tests.support.admins import active

LISTED = {"dnsblcode": ["127.0.0.2"], "dnsblsince": ["20260101000000Z"]}
WITHDRAWN = {"dnsblwithdrawn": ["20260102000000Z"]}


class Feed:
    def __init__(self, batches):
        self.is_complete, self._batches = False, list(batches)

    async def updates(self):
        if not self._batches:
            raise DirectoryError("the script has ended")
        self.is_complete = True
        found = {f"cn=192.0.2.{host},o=x": held for host, held in self._batches.pop(0).items()}
        return [(dn, held and LdapEntry(dn, held)) for dn, held in found.items()]


def test_a_missing_entry_stays_listed_for_a_while_but_a_withdrawn_one_does_not(site, monkeypatch):
    read = partial(entries.from_site, "site:north")
    source = mirror.Subtree("site:north", None, None, read, marks_withdrawals=True)

    def listed_after(*batches):
        @asynccontextmanager
        async def following(*_):
            yield Feed(batches)

        async def in_step(_):
            pass

        monkeypatch.setattr(syncrepl, "following", following)
        with pytest.raises(DirectoryError):
            site.in_store(lambda store: mirror.follow(source, store, in_step))
        return [int(target.rpartition(".")[2]) for target in active(site, "site:north")]

    assert listed_after(dict.fromkeys([1, 2, 3, 4], LISTED)) == [1, 2, 3, 4]
    assert listed_after({1: LISTED, 2: WITHDRAWN}, {}) == [1, 3, 4]
    assert listed_after({1: LISTED}, {3: WITHDRAWN}) == [1, 4]
    monkeypatch.setattr(mirror, "MISSING_KEPT_SECONDS", 0)
    assert listed_after({1: LISTED}, {}) == [1]
