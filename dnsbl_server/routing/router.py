"""Answers routing questions from what is already known: the table, then past online lookups."""

from collections.abc import Collection
from pathlib import Path

from dnsbl_server.config.ingest import RoutingSettings
from dnsbl_server.routing.table import Route, RouteTable
from dnsbl_server.routing.tablefile import read_table
from dnsbl_server.store import Reader, routes
from dnsbl_server.targets import Network
from dnsbl_server.threads import in_background


class Router:
    """Never touches the network, so it can be asked inside a transaction."""

    def __init__(self, settings: RoutingSettings, table: RouteTable | None = None) -> None:
        self.settings = settings
        self.table = table or RouteTable.of([])
        self._version: object = None
        self._seen: object = None

    async def load_table(self, *, once_still: bool = False) -> bool:
        """Reads the table if its file has changed. A bad file raises once, and changes nothing."""
        path = self.settings.table
        if path is None or (version := _version_of(path)) == self._version:
            return False
        previous, self._seen = self._seen, version
        if once_still and version != previous:
            return False  # it may be half written
        self._version = version
        self.table = await in_background(read_table, path)
        return True

    async def find(
        self, reader: Reader, addresses: Collection[Network], now: int
    ) -> tuple[dict[Network, Route], list[Network]]:
        """The routes that are known, and the addresses that an online lookup should be made for."""
        found: dict[Network, Route] = {}
        if self.table:
            found = {address: r for address in addresses if (r := self.table.find(address))}
        if not self.settings.online:
            return found, []
        blocks = {a: routes.block_of(a) for a in addresses if a not in found}
        known = await routes.origins(reader, blocks.values())
        wanted = []
        for address, block in blocks.items():
            route, checked, due = known.get(block, (None, None, None))
            if route and Route(*route).network.contains(address):
                found[address] = Route(*route)
            if due is None and not is_fresh(checked, now):
                wanted.append(address)
        return found, wanted

    async def around(self, reader: Reader, asn: int) -> RouteTable | None:
        """A table with the AS's routes and those inside them, if any are known."""
        if asn in self.table.route_counts:
            return self.table
        known = [Route(*route) for route in await routes.announcements(reader, asn)]
        for network in [route.network for route in known if route.asn == asn]:
            seen = await routes.routes_seen_inside(reader, network)
            known += [Route(inner, origin) for inner, origin in seen if origin != asn]
            known += self.table.inside(network)
        table = RouteTable.of(known)
        return table if table.announced_by(asn) else None


def is_fresh(checked: int | None, now: int) -> bool:
    return checked is not None and abs(now - checked) < routes.FRESH_SECONDS


def _version_of(path: Path) -> object:
    try:
        status = path.stat()
    except OSError as error:
        return error.errno
    return status.st_ino, status.st_size, status.st_mtime_ns
