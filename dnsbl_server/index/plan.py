"""What a server is to serve: the configuration and the compiled list files."""

from dataclasses import dataclass, field
from functools import cached_property

from dnsbl_server.config import Config
from dnsbl_server.config.federation import directory_list, site_list
from dnsbl_server.index.compiled import CompiledList
from dnsbl_server.index.keys import Keys, keys_by_zone
from dnsbl_server.model import ALLOW, LOCAL


@dataclass(frozen=True, kw_only=True)
class ServerMode:
    """What the program that starts a server chooses for it, beyond the configuration."""

    uses_database: bool = True  # and the cache beside it
    default_ns: bool = True  # a zone without NS records names this server
    global_acls: tuple[str, ...] = ()  # names in config.lists
    authority: bool = False  # NS records go with every positive answer
    version: str | None = None


@dataclass(frozen=True)
class Plan:
    config: Config
    files: dict[str, CompiledList] = field(default_factory=dict)  # those that could be loaded
    mode: ServerMode = field(default_factory=ServerMode)

    def stored_name(self, name: str) -> str | None:
        """The stored list behind a name in a zone's `lists`; None for a list of files."""
        if name in self.config.directories:
            return directory_list(name)
        return None if name in self.config.lists else LOCAL

    @cached_property
    def stored_lists(self) -> set[str]:
        wanted = {ALLOW} if self.mode.uses_database else set()
        for zone in self.config.zones.values():
            if not zone.primary:
                wanted.update(filter(None, map(self.stored_name, zone.lists)))
                wanted.update(site_list(self.config, site) for site in zone.sites)
        return wanted

    @cached_property
    def keys(self) -> dict[str, Keys]:
        """Each zone's access keys."""
        return keys_by_zone(self.config, self.files, self.mode.global_acls)

    @cached_property
    def secondaries(self) -> set[str]:
        return {name for name, zone in self.config.zones.items() if zone.primary}
