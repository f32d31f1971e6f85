"""`export`: what a zone answers for addresses, in the formats that lists come in."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, groupby

from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError, UsageError
from dnsbl_server.formats import csv_list, json_list, ldif_zone, plain
from dnsbl_server.formats.entries import Entry
from dnsbl_server.formats.rbldnsd import writer
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.view import read_catalog
from dnsbl_server.index.zone import Catalog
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


async def current_catalog(config: Config) -> Catalog:
    files, errors = read_files(config)
    for name, error in errors.items():
        raise DnsblError(f"list {name}: {error}; nothing was exported")
    async with open_store(config.database) as store:
        return await read_catalog(Plan(config, files), store, int(time.time()))


def export(
    catalog: Catalog, name: str, format: str, base: str, warn: Callable[[str], None]
) -> Iterator[str]:
    zone, now = catalog.zones[to_wire(name)], int(time.time())
    if zone.wildcards:
        raise DnsblError(f"{name} is a secondary zone: export it at its primary")
    if zone.incomplete:
        raise DnsblError(f"a list of {name} is unavailable or has expired; nothing was exported")
    if zone.name_sources or len(catalog.zones) > 1:
        warn("domain names and subzones are left out")
    lists = [entries_of(source, zone.allowlist, now) for source in zone.address_sources]
    entries = chain.from_iterable(lists)
    if format == "rbldnsd":
        return writer.write(map(_first_answers, lists))
    if format == "ldif":
        return ldif_zone.write(_zone_entries(entries, warn), name, base)
    if format == "plain":
        return plain.write(_first_answers(entries))
    return {"csv": csv_list.write, "json": json_list.write}[format](entries)


def _first_answers(entries: Iterable[Entry]) -> Iterator[Entry]:
    return (next(same) for _, same in groupby(entries, lambda entry: entry.target))


def _zone_entries(
    entries: Iterable[Entry], warn: Callable[[str], None]
) -> Iterator[ldif_zone.ZoneEntry]:
    temporary = 0
    for target, reason, code, expires, ttl, _ in entries:
        assert isinstance(target, Network) and code
        temporary += expires is not None
        yield ldif_zone.ZoneEntry(target, code, reason, ttl)
    if temporary:
        warn(f"LDIF has no place for an expiry: {temporary} temporary listings lose theirs")
