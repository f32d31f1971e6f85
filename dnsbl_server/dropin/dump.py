"""Loads the files without serving them: -d writes the zones in BIND format, -D checks them."""

import time
from collections.abc import Iterator

from dnsbl_server.config import Config
from dnsbl_server.dropin.confine import confine
from dnsbl_server.dropin.options import Options
from dnsbl_server.errors import DnsblError
from dnsbl_server.index.compiled import CompiledList, from_image
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.plan import Plan, ServerMode
from dnsbl_server.index.zone_table import build_zone_table
from dnsbl_server.lists import loader
from dnsbl_server.zonegen.zonefile import zone_file


def _load(config: Config) -> dict[str, CompiledList]:
    return {
        name: from_image(image, verify=False)
        for name, settings in config.lists.items()
        if (image := loader.load(name, settings, None, None, starting=True))
    }


def dry_run(options: Options, config: Config, mode: ServerMode) -> Iterator[str]:
    """Fails where the server would not start, or would give SERVFAIL. Bad lines are only logged."""
    confine(options.value("r"), options.value("w"), None)
    for name, compiled in _load(config).items():
        if compiled.has_expired(time.time()):
            raise DnsblError(f"{name} would not be served: its $TIMESTAMP has expired")
    yield "zones loaded successfully\n"


def dump(options: Options, config: Config, mode: ServerMode) -> Iterator[str]:
    confine(None, options.value("w"), None)
    files = _load(config)
    now = int(time.time())
    zone_table = build_zone_table(Plan(config, files, mode), Mirror(), now)
    for zone in config.zones:
        yield from zone_file(config, zone_table, zone, now)
