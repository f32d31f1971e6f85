"""Is an address listed, in which zones, and by what? The same rules as the nameserver's, read from
the store for one address, so that it is quick however long the lists are."""

from dataclasses import replace
from typing import NamedTuple

from dnsbl_server.config import Config
from dnsbl_server.config.federation import site_list
from dnsbl_server.index.live import LiveList
from dnsbl_server.index.mirror import Mirror
from dnsbl_server.index.nodes import Nodes
from dnsbl_server.index.plan import Plan
from dnsbl_server.index.protocol import FOREVER
from dnsbl_server.index.zone import Zone
from dnsbl_server.index.zone_table import SITES, build_zone_table
from dnsbl_server.model import ALLOW, LOOPBACK, NEVER_LISTED, Listing
from dnsbl_server.names import join_labels, suffixes, to_wire
from dnsbl_server.records import TXT, A, txt_text
from dnsbl_server.reverse import labels_of
from dnsbl_server.store import Reader, entries, listings, zones
from dnsbl_server.targets import Network


class Finding(NamedTuple):
    """One A record of the answer."""

    list: str  # a name in the zone's `lists`; else `sites`, `test` or, on a secondary, `primary`
    code: int
    text: str  # the reason, without the link to the lookup page
    expires: int | None = None  # None if it is permanent, or its list does not say
    # For a stored list: every active listing around the address, the one that answers first.
    listings: tuple[Listing, ...] = ()


class ZoneVerdict(NamedTuple):
    zone: str
    findings: list[Finding]  # empty if the address is not listed
    overruled: list[Finding]  # what the allowlist keeps out of the answer
    sites: dict[str, Listing]  # the trusted sites that list it, whether or not they are enough
    quorum: int
    incomplete: bool  # a list is unavailable, so that "not listed" is not certain
    allowlists: list[str]  # those in its `allowlists` that hold the address


class Verdict(NamedTuple):
    address: Network
    allowed_by: Listing | None
    zones: list[ZoneVerdict]

    @property
    def is_listed(self) -> bool:
        return any(zone.findings for zone in self.zones)

    @property
    def allowlists(self) -> list[str]:
        return list(dict.fromkeys(name for zone in self.zones for name in zone.allowlists))


def plan_of(config: Config) -> Plan:
    """With the lists from files as a running server has them."""
    if not config.lists:
        return Plan(config)
    from dnsbl_server.lists.loader import read_files  # slow to import, with every format

    return Plan(config, read_files(config)[0])


async def verdict_on(reader: Reader, plan: Plan, address: Network, now: int) -> Verdict:
    """`address` is a single one."""
    around = [address.widened(length).key for length in range(address.length + 1)]
    mirror, covering = Mirror(states=await zones.states(reader)), {}
    for name in plan.stored_lists:
        mirror.lists[name] = LiveList()
        mirror.lists[name].add(await entries.entries_at(reader, name, around, now))
        if LOOPBACK.contains(address) and await entries.uses_code(reader, name, address.first, now):
            mirror.lists[name].codes[address.first] += 1  # which makes it a test entry
        covering[name] = await listings.covering(reader, name, address, now)
    for name in plan.secondaries:
        mirror.secondaries[name] = await _nodes_near(
            reader, name, join_labels(label.encode() for label in labels_of(address))
        )
    zone_table, verdicts = build_zone_table(plan, mirror, now), []
    for name, settings in plan.config.zones.items():
        zone = zone_table.zones[to_wire(name)]
        sites = {
            site: found[0]
            for site in settings.sites
            if (found := covering.get(site_list(plan.config, site)))
        }
        behind = {one: covering.get(plan.stored_name(one) or "", []) for one in settings.lists}
        behind[SITES] = list(sites.values())
        findings = _findings(zone, address, behind, now)
        unchecked = _findings(replace(zone, allowlist=None), address, behind, now)
        overruled = [finding for finding in unchecked if finding not in findings]
        allowing = zone.allowlist.allowed_by(address, now) if zone.allowlist else []
        outside = [one for one in allowing if one in settings.allowlists]
        verdicts.append(
            ZoneVerdict(name, findings, overruled, sites, settings.quorum, zone.incomplete, outside)
        )
    return Verdict(address, next(iter(covering[ALLOW]), None), verdicts)


def _findings(
    zone: Zone, address: Network, behind: dict[str, list[Listing]], now: int
) -> list[Finding]:
    if zone.wildcards and address != NEVER_LISTED:
        node = zone.nodes.match(join_labels(label.encode() for label in labels_of(address))) or ()
        text = b"; ".join(txt_text(record) for record in node if record.type == TXT)
        return [
            Finding("primary", int.from_bytes(record.rdata), text.decode(errors="replace"))
            for record in node
            if record.type == A
        ]
    return [
        Finding(
            answer.source,
            answer.code,
            zone.text(answer, str(address).encode(), linked=False).decode(errors="replace"),
            None if answer.expires == FOREVER else answer.expires,
            tuple(behind.get(answer.source, ())),
        )
        for answer in zone.lookup(address, now)
    ]


async def _nodes_near(reader: Reader, zone: str, name: bytes) -> Nodes:
    """As much of a secondary zone as decides the answer for one name."""
    ancestors = list(suffixes(name))
    held = await zones.records_at(reader, zone, [*ancestors, *(b"\x01*" + a for a in ancestors)])
    nodes = Nodes((owner, record) for owner, records in held.items() for record in records)
    for ancestor in ancestors:
        if await zones.has_name_under(reader, zone, ancestor):
            nodes.make_exist(ancestor)
            break
    return nodes
