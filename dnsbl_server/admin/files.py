"""What the lists from files say of an address, which no command can change."""

import time
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.store import Store
from dnsbl_server.targets import Network, Target


class InFiles(NamedTuple):
    lists: tuple[str, ...] = ()  # those that get it listed
    allowlists: tuple[str, ...] = ()
    is_exempt: bool = False  # the allowlists keep it out of every zone that would list it


NOWHERE = InFiles()
Found = Mapping[Target, InFiles]


async def look_up(config: Config, store: Store, targets: Iterable[Target]) -> Found:
    """For the single addresses among the targets. This can be slow: hold no transaction."""
    addresses = [target for target in targets if isinstance(target, Network) and target.is_host]
    if not (addresses and config.lists):
        return {}
    # Slow to import, and most sites have no files.
    from dnsbl_server.explain.verdict import plan_of, verdict_on

    plan, found = plan_of(config), dict[Target, InFiles]()
    async with store.read() as reader:
        for address in addresses:
            verdict = await verdict_on(reader, plan, address, int(time.time()))
            names = {finding.list for zone in verdict.zones for finding in zone.findings}
            found[address] = InFiles(
                tuple(sorted(names & config.lists.keys())),
                tuple(verdict.allowlists),
                bool(verdict.allowlists) and not verdict.is_listed,
            )
    return found


async def allowlist_notes(
    config: Config, store: Store, targets: Iterable[Target]
) -> Mapping[Target, list[str]]:
    """Reads no file unless a zone has allowlists."""
    if not any(zone.allowlists for zone in config.zones.values()):
        return {}
    return {
        target: [f"warning: {note}" for note in notes_on(target, in_files)]
        for target, in_files in (await look_up(config, store, targets)).items()
    }


def notes_on(target: Target, in_files: InFiles) -> list[str]:
    return [
        f"{target} is in the allowlist {name}, so no zone that has it lists the address"
        for name in in_files.allowlists
    ]
