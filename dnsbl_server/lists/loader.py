"""Loads a [lists.NAME]."""

import logging
from pathlib import Path

from dnsbl_server.config import Config
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.index.compiled import CompiledList, Part, from_image, to_image
from dnsbl_server.index.packing import small_table
from dnsbl_server.index.protocol import Hit
from dnsbl_server.model import CODES
from dnsbl_server.targets import parse_network
from dnsbl_server.textfile import read_lines

log = logging.getLogger(__name__)


def fingerprint(settings: ListSettings, cache: Path | None, now: float) -> object:
    """A cheap value that changes whenever `load` has to be called again."""
    stats = [path.stat() if path.exists() else None for path in settings.files]
    return [s and (s.st_ino, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for s in stats]


def load(
    name: str,
    settings: ListSettings,
    cache: Path | None,
    previous: CompiledList | None,
    *,
    starting: bool,
) -> bytes | None:
    """The image of the list; None if `previous` is still current. Raises DnsblError."""
    code = settings.code or CODES["address"]
    networks = {
        parse_network(line): (Hit(code, f"Listed in {name}".encode()),)
        for path in settings.files
        for _, line in read_lines(path)
        if line.strip() and not line.startswith("#")
    }
    log.info("list %s: %d entries", name, len(networks))
    modified = int(max(path.stat().st_mtime for path in settings.files))
    parts = (Part("addresses", small_table(networks)),)
    return to_image(CompiledList(parts, len(networks), modified, (code,)))


def read_files(config: Config) -> tuple[dict[str, CompiledList], dict[str, str]]:
    """For a command that looks once: the lists that the zones use, and why any is missing."""
    used = {name for zone in config.zones.values() for name in zone.lists} & config.lists.keys()
    images = {n: load(n, config.lists[n], config.cache, None, starting=True) for n in used}
    return {name: from_image(image) for name, image in images.items() if image}, {}
