"""Takes over the bans, infractions and expiries of the RBL Updater Suite."""

from collections import Counter
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from dnsbl_server.admin import manual
from dnsbl_server.bans import ladders
from dnsbl_server.config import Config
from dnsbl_server.errors import DnsblError, InvalidValueError
from dnsbl_server.escalation.ledger import IMPORT, Infraction, Ledger
from dnsbl_server.escalation.policy import Place, Policy, policy_of
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.formats.rbl_updater import Row, read_dump
from dnsbl_server.model import LOCAL, Author
from dnsbl_server.routing.announced import networks_of
from dnsbl_server.store import Store, StoreError, Transaction, listings, routes, standings
from dnsbl_server.targets import Asn, Network, Target, check_width, parse_network, parse_target
from dnsbl_server.text import printable
from dnsbl_server.times import LAST_INSTANT

REASON = "Banned by the list that this one replaced"
MAX_WARNINGS = 20
_RECORDS_AT_ONCE = 5000


class _Record(NamedTuple):
    target: Target
    infractions: int
    expires: int | None  # 0 if it was never banned
    place: Place
    provider: str | None


async def import_dump(
    config: Config, store: Store, author: Author, path: Path, reason: str = ""
) -> list[str]:
    """All or nothing. Returns what to tell the user."""
    policy, records, skipped = policy_of(config), list[_Record](), []
    for row in read_dump(path):
        try:
            records.append(_record(policy, row))
        except InvalidValueError as error:
            skipped.append(f"warning: {path}:{row.line}: skipped: {error}")
        except (ValueError, KeyError, OverflowError) as error:
            raise DnsblError(f"{path}:{row.line}: not a row of {row.table} ({error})") from None
    messages = skipped[:MAX_WARNINGS]
    networks = {}
    for asn in (record.target for record in records if record.expires is None):
        if isinstance(asn, Asn):
            try:
                networks[asn] = await networks_of(config, store, asn)
            except StoreError:
                raise
            except DnsblError as error:
                networks[asn] = _own_prefixes(asn, records)
                messages.append(f"warning: {asn} covers only its banned prefixes for now: {error}")
    statuses = Counter[str]()
    async with store.write() as transaction:
        for start in range(0, len(records), _RECORDS_AT_ONCE):
            part = records[start : start + _RECORDS_AT_ONCE]
            await _take_counts(transaction, policy, author, part)
            requests = [
                manual.Request(record.target, reason or REASON, record.expires)
                for record in part
                if record.expires != 0
            ]
            for outcome in await manual.report(
                transaction, config, author, requests, action=IMPORT
            ):
                statuses[outcome.status] += outcome.listing.is_active(transaction.now)
        for asn, found in networks.items():
            await listings.set_as_networks(transaction, LOCAL, asn, found)
    kinds = Counter(record.target.kind for record in records)
    summary = (
        f"imported {number_of(kinds['address'], 'address')},"
        f" {number_of(kinds['prefix'], 'prefix')} and {number_of(kinds['asn'], 'AS')};"
        f" {statuses['listed'] + statuses['kept']:,} banned now"
    )
    extras = {
        "allowlisted": statuses["allowed"],
        "await approval": statuses["pending"],
        "rows skipped": len(skipped),
    }
    return [*messages, summary + "".join(f"; {n:,} {what}" for what, n in extras.items() if n)]


async def _take_counts(
    transaction: Transaction, policy: Policy, author: Author, records: list[_Record]
) -> None:
    now = transaction.now
    ledger = Ledger(policy, now, await standings.get(transaction, (r.target for r in records)), {})
    for target, count, _, place, _ in records:
        known = ledger.standings.get(target)
        if known is None or known.infractions < count:
            infraction = Infraction(target, now, IMPORT, author.source, weight=count)
            ledger.record(infraction, known.place if known else place)
    await ladders.close_ledger(transaction, ledger)
    providers = {
        target.number if isinstance(target, Asn) else place.asn: provider
        for target, _, _, place, provider in records
        if provider
    }
    await routes.note_systems(transaction, (routes.System(n, p) for n, p in providers.items() if n))


def _record(policy: Policy, row: Row) -> _Record:
    """InvalidValueError for what rbl_updater could hold but must not be listed."""
    values = row.values
    asn = int(values.get("asn") or 0) % 2**32 or None
    place = Place(0, asn)
    target: Target
    if row.table == "asn_blocklist":
        target, place = parse_target(f"AS{asn or 0}"), Place(0, None)
    else:
        target = _address(values["ip4"]) if "ip4" in values else parse_network(values["ip4_net"])
        check_width(target)
        if any(block.contains(target) or target.contains(block) for block in policy.exempt):
            raise InvalidValueError(f"{target} is in private or reserved address space")
        if target.kind == "address":
            place = _place(policy, target, values.get("ip4_net", ""), asn)
    expires = None if int(values["permaban"]) else _instant(values.get("ban_expiration", ""))
    count = min(max(int(values["infractions"]), 0), 2**31)
    return _Record(
        target, count, expires, place, printable(values.get("provider", ""), 128) or None
    )


def _address(number: str) -> Network:
    if not -(2**31) <= int(number) < 2**32:
        raise ValueError(f"{number} is not an IPv4 address")
    return Network.host(4, int(number) % 2**32)


def _place(policy: Policy, address: Network, prefix: str, asn: int | None) -> Place:
    try:
        network = parse_network(prefix)
        check_width(network)
    except InvalidValueError:
        return policy.place(address.version, None)
    route = (network, 0) if network.contains(address) else None
    return policy.place(address.version, route)._replace(asn=asn if route else None)


def _instant(text: str) -> int:
    """A DATETIME has no zone: it is in that of the database server, which is taken to be ours."""
    if text < "1970-01-03":
        return 0
    return LAST_INSTANT if text >= "9999" else int(datetime.fromisoformat(text).timestamp())


def _own_prefixes(asn: Asn, records: list[_Record]) -> list[Network]:
    return [
        target
        for target, _, expires, place, _ in records
        if isinstance(target, Network) and target.kind == "prefix"
        if place.asn == asn.number and expires is None
    ]
