"""rspamd's IP map and AS map, which say what a zone says in DNS."""

import sys
import time
from bisect import bisect_right
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from dnsbl_server.atomic import replacing
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.tracker import read_zone_table
from dnsbl_server.index.zone import Zone, ZoneTable
from dnsbl_server.lists.loader import read_files
from dnsbl_server.model import ALLOW, LOCAL
from dnsbl_server.names import to_wire
from dnsbl_server.store import Store, bans, listings, open_store
from dnsbl_server.targets import Asn, Network, networks_between

Spans = dict[int, list[tuple[int, int]]]  # by family, in order, none touching the next


class Maps(NamedTuple):
    ip: bytes
    asn: bytes


async def export_maps(
    config: Config, zone: str, ip_path: Path | None, asn_path: Path | None
) -> None:
    """Without a path, the IP map goes to stdout and the AS map nowhere."""
    files, problems = read_files(config)
    for name in problems.keys() & {*config.zones[zone].lists, *config.zones[zone].allowlists}:
        raise DnsblError(problems[name])
    now = int(time.time())
    async with open_store(config.database) as store:
        zone_table = await read_zone_table(Plan(config, files), store, now)
        maps = await make_maps(config, zone, zone_table, store, now)
    if ip_path is None:
        sys.stdout.buffer.write(maps.ip)
    write_maps(maps, ip_path, asn_path)


async def make_maps(
    config: Config, name: str, zone_table: ZoneTable, store: Store, now: int
) -> Maps:
    zone = zone_table.zones[to_wire(name)]
    if config.zones[name].primary:
        raise DnsblError(f"{name} is a secondary zone: make its maps on its primary")
    if zone.incomplete:
        raise DnsblError(f"a list of {name} cannot be read, so its maps would be incomplete")
    spans = {version: _listed(zone, version, now) for version in (4, 6)}
    systems = await _whole_systems(store, spans, now) if LOCAL in config.zones[name].lists else []
    networks = (
        network
        for version, stretches in spans.items()
        for first, last in stretches
        for network in networks_between(version, first, last)
    )
    return Maps(_lines(networks), _lines(asn.number for asn in systems))


def write_maps(maps: Maps, ip_path: Path | None, asn_path: Path | None) -> None:
    """A map that would not change is left alone, so that rspamd does not load it again."""
    for path, content in ((ip_path, maps.ip), (asn_path, maps.asn)):
        if path is None:
            continue
        with suppress(OSError):
            if path.is_file() and path.read_bytes() == content:
                continue
        with replacing(path) as file:
            file.write(content)


def _listed(zone: Zone, version: int, now: int) -> list[tuple[int, int]]:
    spans: list[tuple[int, int]] = []
    for first, last, answers in zone.spans(Network(version, 0, 0), now):
        if any(answer.source != "test" for answer in answers):
            if spans and spans[-1][1] + 1 == first:
                first = spans.pop()[0]
            spans.append((first, last))
    return spans


async def _whole_systems(store: Store, spans: Spans, now: int) -> list[Asn]:
    """An AS map cannot make an exception, so an AS with a hole is in the IP map alone."""

    def is_listed(network: Network) -> bool:
        stretches = spans[network.version]
        index = bisect_right(stretches, network.first, key=lambda span: span[0])
        return index > 0 and stretches[index - 1][1] >= network.last

    async with store.read() as reader:
        banned = await bans.active_systems(reader, LOCAL, now)
        return [
            asn
            for asn in sorted(banned - await bans.active_systems(reader, ALLOW, now))
            if (networks := await listings.as_networks(reader, LOCAL, asn))
            and all(map(is_listed, networks))
        ]


def _lines(entries: Iterable[object]) -> bytes:
    return "".join(f"{entry}\n" for entry in entries).encode()
