"""The numbers in force: a profile, with [escalation] laid over it."""

from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from dnsbl_server import categories
from dnsbl_server.config import Config
from dnsbl_server.config.escalation import EscalationSettings
from dnsbl_server.config.federation import directory_list, site_list
from dnsbl_server.model import LOCAL, LOOPBACK
from dnsbl_server.targets import Kind, Network, parse_network
from dnsbl_server.times import DAY, HOUR, MINUTE

_RESERVED = ("0.0.0.0/8", "224.0.0.0/3", "::/96", "ff00::/8")
# NAT64 (RFC 6052, RFC 8215) and Teredo (RFC 4380): one /64 holds any number of strangers.
_TRANSLATED = ("64:ff9b::/96", "64:ff9b:1::/48", "2001::/32")
NEVER_CLIENTS = (LOOPBACK, *map(parse_network, _RESERVED + _TRANSLATED))
PRIVATE = tuple(
    map(
        parse_network,
        [
            *("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "169.254.0.0/16"),
            *("100.64.0.0/10", "fe80::/10", "fc00::/7"),
        ],
    )
)


class Profile(NamedTuple):
    """The settings of [escalation] that depend on the profile. The defaults are `classic`."""

    count_temporary: bool = True
    count_own: bool = True
    spacing: int = 0
    forget: int = 0  # 0 is never
    permanent: int = 0  # 0 is for ever
    address_bans: tuple[int, ...] = (HOUR, 6 * HOUR, 12 * HOUR)
    crowd: int = 5
    offences: tuple[str, ...] | None = None  # None counts every rejection that has no excuse
    strong: tuple[str, ...] = ()  # the categories that have the ladder `strong_bans`
    count_while_banned: bool = True
    spam_factor: int = 0
    neighbours: int = 0
    good_senders: bool = False
    providers: bool = False
    spare_logins: bool = False
    pause: bool = False


_CAUTIOUS = Profile(
    count_temporary=False, count_own=False, spacing=10 * MINUTE, forget=90 * DAY, permanent=90 * DAY
)
PROFILES = {
    "balanced": _CAUTIOUS._replace(
        address_bans=(HOUR, 2 * HOUR, DAY, 30 * DAY),
        # An announced prefix can be a /16 of strangers, and these bans overlap for longer.
        crowd=24,
        offences=categories.ABUSE,
        strong=(categories.RELAY, categories.BLOCKLIST, categories.TRAP),
        count_while_banned=False,
        spam_factor=2,
        neighbours=3,
        good_senders=True,
        providers=True,
        spare_logins=True,
        pause=True,
    ),
    "cautious": _CAUTIOUS,
    "classic": Profile(),
}


class Place(NamedTuple):
    """Where an address stands: the length of its prefix, and its AS."""

    length: int
    asn: int | None  # None without routing data; 0 if several ASes announce the prefix


@dataclass(frozen=True)
class Policy:
    numbers: EscalationSettings
    profile: Profile
    config: Config

    @cached_property
    def stored_lists(self) -> list[str]:
        """Those that the zones answer from."""
        config = self.config
        sites = {site_list(config, site) for zone in config.zones.values() for site in zone.sites}
        return sorted({LOCAL, *sites, *map(directory_list, config.directories)})

    @cached_property
    def learns_senders(self) -> bool:
        """Whether accepted mail has to be read."""
        return self.profile.good_senders or self.profile.providers or self.profile.pause

    @property
    def exempt(self) -> tuple[Network, ...]:
        """The clients that never offend, apart from the allowlist."""
        return NEVER_CLIENTS if self.numbers.count_private else NEVER_CLIENTS + PRIVATE

    @cached_property
    def _exempt_edges(self) -> list[tuple[int, int]]:
        return sorted((n.version, edge) for n in self.exempt for edge in (n.first, n.last + 1))

    def is_exempt(self, client: Network) -> bool:
        return bisect_right(self._exempt_edges, client) % 2 == 1

    def subject(self, client: Network) -> Network:
        """What is banned for a client's offence."""
        return client if client.version == 4 else client.widened(self.numbers.ipv6_address)

    def widest(self, version: int) -> int:
        return self.numbers.ipv4_widest if version == 4 else self.numbers.ipv6_widest

    def place(self, version: int, route: tuple[Network, int] | None) -> Place:
        if route is None:
            numbers = self.numbers
            return Place(numbers.ipv4_unrouted if version == 4 else numbers.ipv6_unrouted, None)
        return Place(max(route[0].length, self.widest(version)), route[1])

    def neighbourhood(self, address: Network, length: int) -> Network:
        """The /24 or /48 of an address, or its prefix of that length if that is narrower."""
        return address.widened(max(length, self.place(address.version, None).length))

    def prefixes_in(self, route: Network) -> list[Network]:
        """The prefixes that an announced route is judged as."""
        length = max(route.length, self.widest(route.version))
        step = route._replace(length=length).size
        return [Network(route.version, n, length) for n in range(route.first, route.last + 1, step)]

    def rung(self, kind: Kind, infractions: int, category: str = "") -> int | None:
        """The ban for that infraction, in seconds: 0 is none, and None the top of the ladder."""
        numbers = self.numbers
        if kind != "prefix":
            bans = self.profile.address_bans if kind == "address" else numbers.as_bans
            if category in self.profile.strong:
                bans = numbers.strong_bans
            return bans[infractions - 1] if infractions <= len(bans) else None
        if infractions >= numbers.prefix_permanent:
            return None
        if infractions > numbers.prefix_first:
            return numbers.prefix_next_ban
        return numbers.prefix_first_ban if infractions == numbers.prefix_first else 0

    def longest_for_spam(self, infractions: int, watched: int) -> int:
        """The longest ban for spam from a client that has been free to send for that long.

        A mailing list can start with a run of spam, and its good mail cannot be seen while it is
        banned. So a ban is kept in proportion to the time in which no good mail came.
        """
        return max(HOUR << min(infractions - 1, 20), self.profile.spam_factor * watched)

    def is_majority(self, permanent: int, prefixes: int) -> bool:
        return permanent * 100 > prefixes * self.numbers.as_percent


def policy_of(config: Config) -> Policy:
    given = {name: getattr(config.escalation, name) for name in Profile._fields}
    changes = {name: value for name, value in given.items() if value is not None}
    profile = PROFILES[config.ingest.profile]._replace(**changes)
    if profile.offences is not None and config.escalation.count_own:
        profile = profile._replace(offences=(*profile.offences, categories.OWN_LIST))
    return Policy(config.escalation, profile, config)
