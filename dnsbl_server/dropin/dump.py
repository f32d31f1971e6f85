"""-d: the zones in BIND format."""

import time
from collections.abc import Iterator

from dnsbl_server.config import Config
from dnsbl_server.dropin.confine import confine
from dnsbl_server.index.compiled import from_image
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.plan import Plan, ServerMode
from dnsbl_server.index.zone_table import build_zone_table
from dnsbl_server.lists import loader
from dnsbl_server.zonegen.zonefile import zone_file


def dump(config: Config, mode: ServerMode, directory: str | None) -> Iterator[str]:
    confine(None, directory, None)
    files = {
        name: from_image(image, verify=False)
        for name, settings in config.lists.items()
        if (image := loader.load(name, settings, None, None, starting=True))
    }
    now = int(time.time())
    zone_table = build_zone_table(Plan(config, files, mode), Mirror(), now)
    for zone in config.zones:
        yield from zone_file(config, zone_table, zone, now)
