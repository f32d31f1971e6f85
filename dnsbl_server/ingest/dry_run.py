"""A dry run: the real ingester, on a database that is thrown away."""

import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path

from dnsbl_server.config import Config
from dnsbl_server.config.ingest import MapSettings
from dnsbl_server.config.notifications import NotificationSettings
from dnsbl_server.model import ALLOW, Change
from dnsbl_server.store import listings, names, open_store
from dnsbl_server.targets import Asn


@asynccontextmanager
async def dry_run_config(config: Config) -> AsyncIterator[Config]:
    """A configuration whose database holds only what is allowed, and which tells nobody."""
    from dnsbl_server.lists.cache import ListCache  # slow to import

    with tempfile.TemporaryDirectory(prefix="dnsbl-") as directory:
        scratch = replace(
            config,
            database=Path(directory) / "dry-run.db",
            maps=MapSettings(),
            notifications=NotificationSettings(),
        )
        if config.database.exists():
            await _copy_allowlist(config.database, scratch.database)
        # The lists from outside are only read, and some of them are allowlists.
        lists = ListCache(scratch.cache, "").directory
        lists.parent.mkdir(exist_ok=True)
        lists.symlink_to(ListCache(config.cache, "").directory)
        yield scratch


async def _copy_allowlist(real: Path, scratch: Path) -> None:
    async with (
        open_store(real) as source,
        source.read() as reader,
        open_store(scratch) as copy,
        copy.write() as transaction,
    ):
        await names.copy(reader, transaction)
        async for batch in listings.scan(reader, ALLOW, active_at=int(time.time())):
            await listings.apply(transaction, [Change("allow", listing) for listing in batch])
            for asn in (listing.target for listing in batch):
                if isinstance(asn, Asn):
                    networks = await listings.as_networks(reader, ALLOW, asn)
                    await listings.set_as_networks(transaction, ALLOW, asn, networks)
