"""The allowlists that the zones take from files, URLs and SPF records, for the ingester."""

import time
from typing import TYPE_CHECKING

from dnsbl_server.config import Config
from dnsbl_server.config.zones import allowlists_in_use
from dnsbl_server.model import LOCAL
from dnsbl_server.targets import Network
from dnsbl_server.threads import in_background

if TYPE_CHECKING:
    from dnsbl_server.index.packed import PackedTable


class OutsideAllowlists:
    """It never fetches: the server does that. A list that cannot be read keeps its last version.

    One that has never loaded is passed over here: its zones give no answers until it has.
    """

    def __init__(self, config: Config) -> None:
        self._config, self._names = config, allowlists_in_use(config, LOCAL)
        self._tables: dict[str, list[PackedTable]] = {}
        self._stamp: object = None

    def allow(self, client: Network) -> bool:
        if not self._tables:
            return False
        return any(table.lookup(client) for tables in self._tables.values() for table in tables)

    async def refresh(self) -> None:
        if not self._names:
            return
        # Slow to import, and most sites have no such list.
        from dnsbl_server.index.allowlist import tables_of
        from dnsbl_server.lists import loader

        config = self._config
        if (stamp := loader.files_stamp(config, time.time())) != self._stamp:
            for name in self._names:
                compiled, _ = await in_background(
                    loader.inspect, name, config.lists[name], config.cache
                )
                if compiled:
                    self._tables[name] = list(tables_of(compiled, "addresses"))
            self._stamp = stamp
