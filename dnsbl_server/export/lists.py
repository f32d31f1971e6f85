"""`export`: what a zone answers for addresses, in the formats that lists come in."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, groupby

from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError, UsageError
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.export.expiries import with_expiries
from dnsbl_server.formats import ldif_zone, module_of
from dnsbl_server.formats.entries import Entry
from dnsbl_server.formats.rbldnsd import writer
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.tracker import read_zone_table
from dnsbl_server.index.zone import Zone, ZoneTable
from dnsbl_server.lists.flatten import entries_of
from dnsbl_server.lists.loader import read_files
from dnsbl_server.names import to_wire
from dnsbl_server.store import open_store
from dnsbl_server.targets import Network


def narrowed(config: Config, zone: str, lists: Sequence[str]) -> Config:
    """The configuration with only that zone, and of its lists only these, if any are named."""
    settings = config.zones[zone]
    for name in lists:
        if name not in settings.lists:
            raise UsageError(f"{zone} has no list {name!r}; it has {', '.join(settings.lists)}")
    if lists:
        settings = replace(settings, lists=tuple(dict.fromkeys(lists)), sites=(), quorum=1)
    return replace(config, zones={zone: settings})


async def current_zone_table(config: Config) -> ZoneTable:
    files, errors = read_files(config)
    for name, error in errors.items():
        raise DnsblError(f"list {name}: {error}; nothing was exported")
    files = {name: with_expiries(compiled) for name, compiled in files.items()}
    async with open_store(config.database) as store:
        return await read_zone_table(Plan(config, files), store, int(time.time()))


def export(
    zone_table: ZoneTable, name: str, format: str, base: str, warn: Callable[[str], None]
) -> Iterator[str]:
    zone, now = zone_table.zones[to_wire(name)], int(time.time())
    if zone.wildcards:
        raise DnsblError(f"{name} is a secondary zone: export it at its primary")
    if zone.incomplete:
        raise DnsblError(f"a list of {name} is unavailable or has expired; nothing was exported")
    if zone.name_sources or len(zone_table.zones) > 1:
        warn("domain names and subzones are left out")
    lists = _lists_of(zone, now)
    if format in ("rbldnsd", "ldif"):
        lists = _noting_expiries(lists, warn)
    entries = chain.from_iterable(lists)
    if format == "rbldnsd":
        return writer.write(map(_first_answers, lists))
    if format == "ldif":
        return ldif_zone.write(_zone_entries(entries), name, base)
    pieces: Iterator[str] = module_of(format).write(entries)
    return pieces


def warn_of_expiries(
    zone_table: ZoneTable, name: str, now: int, warn: Callable[[str], None]
) -> None:
    """For a zone file, which is written from records, not from entries."""
    zone = zone_table.zones[to_wire(name)]
    deque(chain.from_iterable(_noting_expiries(_lists_of(zone, now), warn)), maxlen=0)


def _lists_of(zone: Zone, now: int) -> Iterator[Iterator[Entry]]:
    return (entries_of(source, zone.allowlist, now) for source in zone.address_sources)


def _first_answers(entries: Iterable[Entry]) -> Iterator[Entry]:
    return (next(same) for _, same in groupby(entries, lambda entry: entry.target))


def _zone_entries(entries: Iterable[Entry]) -> Iterator[ldif_zone.ZoneEntry]:
    for entry in entries:
        assert isinstance(entry.target, Network) and entry.code
        yield ldif_zone.ZoneEntry(entry.target, entry.code, entry.reason, entry.ttl)


def _noting_expiries(
    lists: Iterable[Iterable[Entry]], warn: Callable[[str], None]
) -> Iterator[Iterator[Entry]]:
    """Passes the lists on, and warns once they have all been read."""
    temporary = 0

    def counting(entries: Iterable[Entry]) -> Iterator[Entry]:
        nonlocal temporary
        for entry in entries:
            temporary += entry.expires is not None
            yield entry

    yield from map(counting, lists)
    if temporary:
        warn(
            f"this format has no place for an expiry: {number_of(temporary, 'temporary listing')}"
            " will not end in it; csv and json keep expiries"
        )
