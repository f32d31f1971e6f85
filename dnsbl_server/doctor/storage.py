"""Is there room for the database, and may the service write it and its cache?"""

import shlex
from collections.abc import Iterator
from contextlib import suppress

from dnsbl_server.config import Config
from dnsbl_server.doctor.result import Result, failed, warned
from dnsbl_server.store import disk

LOW_BYTES = 50 * 1024**2


def check(config: Config) -> Iterator[Result]:
    """Nothing, if all is well."""
    database = config.database
    if (account := disk.running_account(database)) is None:
        account = disk.service_account(database)
    room, needed = disk.free_bytes(database, account), LOW_BYTES
    with suppress(OSError):
        needed = max(needed, database.stat().st_size // 10)
    advice = "free some space there. [retention] keeps the database small; see `dnsbl prune`"
    if disk.is_full(database, account):
        detail = f"the disk of {database.parent} is full, so no ban or delisting can be saved"
        yield failed("disk", detail, advice)
    elif room is not None and room < needed:
        yield warned("disk", f"only {room // 1024**2} MB is free in {database.parent}", advice)
    if files := disk.unwritable(database, account):
        (path, owner), service = files[0], disk.name_of(account)
        detail = f"{path} belongs to {disk.name_of(owner)}, and {service} cannot write it"
        detail += f" (nor {len(files) - 1} more)" if len(files) > 1 else ""
        names = f"{shlex.quote(str(database))}*"
        if owner == account:
            advice = f"check that its disk is mounted for writing, and run `chmod -R u+w {names}`"
        elif path == database.parent:
            advice = f"if the service runs as {service}, give it that directory; else use sudo"
        else:
            advice = (
                f"if the service runs as {service}, run `sudo chown -hR {service}: {names}`"
                " and restart it"
            )
        # Someone who is not the service may well be unable to write.
        yield (warned if path == database.parent else failed)("permissions", detail, advice)
