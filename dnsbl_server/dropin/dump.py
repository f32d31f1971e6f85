"""-d: the zones in BIND format."""

import time
from collections.abc import Iterator

from dnsbl_server.config import Config
from dnsbl_server.dropin.confine import confine
from dnsbl_server.index.catalog import build_catalog
from dnsbl_server.index.compiled import from_image
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.plan import Manner, Plan
from dnsbl_server.lists import loader
from dnsbl_server.transfers.zonefile import zone_file


def dump(config: Config, manner: Manner, directory: str | None) -> Iterator[str]:
    confine(None, directory, None)
    files = {
        name: from_image(image, verify=False)
        for name, settings in config.lists.items()
        if (image := loader.load(name, settings, None, None, starting=True))
    }
    now = int(time.time())
    catalog = build_catalog(Plan(config, files, manner), Mirror(), now)
    for zone in config.zones:
        yield from zone_file(config, catalog, zone, now)
