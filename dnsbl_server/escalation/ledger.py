"""The three ladders: what an infraction does to the standing and the listing of its target.

An address, a prefix and an AS each climb a ladder of ever longer bans. A target's *standing* is
its place on its ladder, and an *infraction* moves it up one rung:

    offence ──> address ──top──> prefix ──top, and most of the AS's prefixes too──> AS
                   └── many banned at once (a crowd) ──> a short ban of the prefix
                   └── several offenders in one /24 (neighbours) ──> a ban of that /24

A Ledger holds the standings and listings of the targets that one batch can affect. The caller fills
it from the store, feeds it offences, and writes back what it collected: `infractions`, `changes`
and the standings in `changed`. It does no I/O, so the same code bans, tries an offence out for
`explain`, and replays the record for `purge`.

`record` applies one infraction to one target, and is all that a replay needs. `offend` also works
out what follows for the prefix, and records that as an infraction of the prefix with its `cause`,
so that it can be taken back when the cause is. The step from prefix to AS needs routing data, so
the ledger only collects `topped_prefixes`.

Time is the log line's time, and lines may come out of order or long after the fact. A ban runs
from the line's time, or from the end of the running ban if that is later. A delisting restarts the
ladder, and forgives every line older than itself, whenever that line is read.

Two things stop a ban. A listing that a person made is left as it is while it runs, though the
ladder is climbed all the same. And a network with a good sender in it takes no infraction at all.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from dnsbl_server import categories
from dnsbl_server.escalation.policy import Place, Policy
from dnsbl_server.escalation.senders import MEMORY, Senders
from dnsbl_server.escalation.wording import name_ban
from dnsbl_server.model import CODES, LOCAL, Author, Change, Listing, outlasts
from dnsbl_server.targets import Kind, Network, Target
from dnsbl_server.times import LAST_INSTANT
from dnsbl_server.tuples import make

ACTOR = "monitor"
BAN = "ban"
LIFT = "lift"  # a safeguard ended a ban early
_SAFEGUARD = Author(ACTOR, "safeguard")

# Rules that no log line fires.
PREFIX = "prefix"  # an address reached the top of its ladder
CROWD = "crowd"  # many addresses of one prefix are banned at once
NEIGHBOURS = "neighbours"  # several addresses of one /24 have offended
ASN = "asn"  # a prefix reached the top of its ladder, and so have most in its AS
IMPORT = "import"  # a count taken over from another program
RESTART = "restart"  # the target was delisted

_NETWORK_REASONS = {
    PREFIX: "{} addresses in this network offended repeatedly",
    CROWD: "Many addresses in this network were banned at once",
    NEIGHBOURS: "Several addresses in this network sent abuse, and none sent good mail",
    ASN: "Most networks of this AS are banned (infraction {})",
}
# The category of an infraction that was recorded without one.
_CATEGORIES = {
    "reject": categories.UNKNOWN,
    "spam": categories.SPAM,
    "sasl": categories.LOGIN,
    "trap": categories.TRAP,
}


class Standing(NamedTuple):
    """A target's place on its ladder."""

    infractions: int = 0
    latest: int = 0  # the time of the newest infraction
    previous: int = 0  # the time of the one counted last: older, while an old log is read
    topped: int | None = None  # when it reached the top of the ladder
    since: int = 0  # an address's temporary ban, or a prefix's ban for a crowd
    until: int = 0
    delisted: int = 0  # what happened before this time is not on the ladder
    length: int = 0  # of an address's prefix; 0 too for an address that has never offended
    asn: int | None = None
    watched: int = 0  # how long an address has been free to send since its first infraction
    crowded: int = 0  # how often a network has been banned for its neighbours

    @property
    def place(self) -> Place:
        return Place(self.length, self.asn)

    def restarted(self, delisted: int = 0) -> "Standing":
        return Standing(delisted=delisted, length=self.length, asn=self.asn)


class Infraction(NamedTuple):
    target: Target
    time: int
    rule: str
    source: str
    detail: str = ""  # the log line, or the addresses of a crowd
    weight: int = 1  # 0 for one that is on record but does not count
    cause: Network | None = None  # the address or prefix that reached the top of its ladder
    digest: int | None = None  # these three recognise a log line that comes again
    run: int | None = None
    message: int | None = None
    category: str = ""
    spared: str = ""  # why it does not count
    name: str = ""  # the client's, if the mail server confirmed it


FRESH = Standing()


def prefix_of(address: Network, length: int) -> Network | None:
    """None where the route is no wider than an address."""
    prefix = address.widened(length)
    return prefix if prefix.kind == "prefix" else None


@lru_cache(maxsize=1024)
def _public_reason(kind: Kind, rule: str, category: str, count: int) -> str:
    if rule in _NETWORK_REASONS and kind != "address":
        return _NETWORK_REASONS[rule].format(count)
    category = category or _CATEGORIES.get(rule, categories.PATTERN)
    return f"{categories.reason_for(category)} (infraction {count})"


class Ledger:
    """The standings and listings of some targets, and what has been done to them."""

    def __init__(
        self,
        policy: Policy,
        now: int,
        standings: dict[Target, Standing],
        listings: dict[Target, Listing],
        is_allowed: Callable[[Network], bool] = lambda _: False,
    ) -> None:
        self.policy = policy
        self.now = now
        self.standings = standings
        self.listings = listings
        self.prefixes: dict[Network, Network] = {}  # of the addresses whose offences can affect one
        # For each prefix, the start and end of its addresses' temporary bans.
        self.crowds: dict[Network, dict[Network, tuple[int, int]]] = defaultdict(dict)
        self.neighbourhoods: dict[Network, Network] = {}  # of the addresses that have neighbours
        # For each neighbourhood, its addresses' last offence and their infractions.
        self.offenders: dict[Network, dict[Network, tuple[int, int]]] = defaultdict(dict)
        self.senders = Senders(frozenset(), counts_good_mail=False)
        self._is_allowed = is_allowed
        self.changed: set[Target] = set()
        self.infractions: list[Infraction] = []
        self.changes: list[Change] = []
        self.topped_prefixes: list[Infraction] = []

    def is_due(self, address: Network, time: int) -> bool:
        """Whether an offence is neither too close to the last one nor long forgotten."""
        profile = self.policy.profile
        if not (profile.spacing or profile.forget):
            return True
        old = self.standings.get(address, FRESH)
        previous = 0 if old.previous < old.delisted <= time else old.previous
        if min(abs(time - old.latest), abs(time - previous)) < profile.spacing:
            return False
        return not profile.forget or old.latest - time < profile.forget

    def is_forgiven(self, target: Target, time: int) -> bool:
        """Whether the target was delisted after then, by a clock that has not been put back."""
        return time < self.standings.get(target, FRESH).delisted <= self.now

    def is_listed(self, target: Target, time: int) -> bool:
        listing = self.listings.get(target)
        if listing is None or time < listing.since:
            return False
        return listing.expires is None or time < listing.expires

    def may_reach_top(self, address: Network, offences: int) -> bool:
        old, rungs = self.standings.get(address, FRESH), len(self.policy.profile.address_bans)
        if self.policy.profile.strong:
            rungs = min(rungs, len(self.policy.numbers.strong_bans))
        is_there_for_good = old.topped and not self.policy.profile.forget
        return old.infractions + offences > rungs and not is_there_for_good

    def is_permanent(self, prefix: Network, time: int) -> bool:
        """Whether the prefix is under a ban that is, or that stands for, a permanent one."""
        listing = self.listings.get(prefix)
        if listing is None or not listing.is_active(time):
            return False
        return listing.expires is None or self.standings.get(prefix, FRESH).topped is not None

    def offend(self, address: Network, infraction: Infraction, place: Place) -> bool:
        """Counts an offence against an address, and what follows against its networks.

        False if a delisting has forgiven it.
        """
        topped = self.record(infraction, place)
        if self.is_forgiven(address, infraction.time):
            return False
        if network := self.neighbourhoods.get(address):
            self._check_neighbours(network, address, infraction.time, infraction.source)
        if prefix := self.prefixes.get(address):
            if topped:
                self.charge(prefix, address, infraction.time, infraction.source)
            self.check_crowd(prefix, address, infraction.time, infraction.source)
        return True

    def charge(self, prefix: Network, address: Network, time: int, source: str) -> None:
        """Counts an address that reached the top of its ladder against its prefix."""
        if self.policy.numbers.prefixes and not self.senders.shield_in(prefix, time):
            infraction = Infraction(prefix, time, PREFIX, source, cause=address)
            if self.record(infraction, Place(0, self.standings[address].asn)):
                self.topped_prefixes.append(infraction)

    def check_crowd(self, prefix: Network, address: Network, time: int, source: str) -> None:
        numbers, standing, crowd = self.policy.numbers, self.standings[address], self.crowds[prefix]
        if standing.until <= time:
            crowd.pop(address, None)
            return
        crowd[address] = standing.since, standing.until
        most = self.policy.profile.crowd
        if len(crowd) <= most or not (numbers.prefixes and numbers.crowd_ban):
            return
        if self.standings.get(prefix, FRESH).until > time:
            return
        # Lines can come out of order, so the moment may be the start of another address's ban.
        overlapping = [
            (max(since, time), until, member)
            for member, (since, until) in crowd.items()
            if until > time and since < standing.until and not self._is_allowed(member)
            if not self.is_forgiven(prefix, since)
        ]
        if len(overlapping) <= most or self.senders.shield_in(prefix, time):
            return
        for moment in sorted({since for since, _, _ in overlapping}):
            members = [member for since, until, member in overlapping if since <= moment < until]
            if len(members) > most and not self.is_forgiven(prefix, moment):
                names = " ".join(map(str, sorted(members)[-most - 1 :]))
                self.record(
                    Infraction(prefix, moment, CROWD, source, names), Place(0, standing.asn)
                )
                return

    def _check_neighbours(self, network: Network, address: Network, time: int, source: str) -> None:
        offenders, window = self.offenders[network], self.policy.numbers.neighbour_window
        offenders[address] = self.standings[address].latest, self.standings[address].infractions
        if self.standings.get(network, FRESH).until > time or self.is_forgiven(network, time):
            return
        members = [
            member
            for member, (latest, _) in offenders.items()
            if time - window < latest <= time and not self._is_allowed(member)
            if not self.is_forgiven(network, latest)
        ]
        needed = self.policy.profile.neighbours
        is_enough = len(members) > 1 and sum(offenders[one][1] for one in members) >= needed
        if is_enough and not self.senders.shield_in(network, time):
            names = " ".join(map(str, sorted(sorted(members, key=offenders.__getitem__)[-needed:])))
            infraction = Infraction(network, time, NEIGHBOURS, source, names)
            self.record(infraction, Place(0, self.standings[address].asn))

    def lift(self, target: Target, time: int, why: str) -> bool:
        """Ends an automatic ban as a delisting would. What an older line shows ends it now."""
        old = self.listings.get(target)
        if old is None or old.actor != ACTOR or old.since - time > MEMORY:
            return False
        moment = time if time >= old.since else self.now
        if not old.is_active(moment):
            return False
        ended = self.listings[target] = old.ended(_SAFEGUARD, why, moment)
        self.changes.append(Change(LIFT, ended))
        self.record(Infraction(target, moment, RESTART, ""))
        if isinstance(target, Network):
            for crowd in self.crowds.values():
                crowd.pop(target, None)
            for offenders in self.offenders.values():
                offenders.pop(target, None)
        return True

    def record(self, infraction: Infraction, place: Place | None = None) -> bool:
        """Applies one infraction to its target alone. True if that took it to the top."""
        target, time, rule = infraction.target, infraction.time, infraction.rule
        old = self.standings.get(target, FRESH)
        is_forgiven = time < old.delisted <= self.now and rule not in (RESTART, IMPORT)
        # It keeps its weight, to count if the delisting is purged, but no cause can take it back.
        self.infractions.append(infraction._replace(cause=None) if is_forgiven else infraction)
        self.changed.add(target)
        length, asn = place or old.place
        if asn is None:
            asn = old.asn
        forget = self.policy.profile.forget
        if rule == RESTART:
            new = old.restarted(time)
        elif is_forgiven:
            new = old._replace(previous=time, length=length, asn=asn)
        elif rule == CROWD:
            listing = self._ban(infraction, 0, self.policy.numbers.crowd_ban)
            until = listing.expires if listing else None
            new = old._replace(since=time, until=until or LAST_INSTANT, asn=asn)
        elif rule == NEIGHBOURS and target.kind == "prefix":
            bans = self.policy.numbers.neighbour_bans
            earlier = 0 if forget and time - old.until >= forget else old.crowded
            listing = self._ban(infraction, 0, bans[min(earlier, len(bans) - 1)], renewal=True)
            until = listing.expires if listing else None
            new = old._replace(
                since=time, until=until or LAST_INSTANT, asn=asn, crowded=earlier + 1
            )
        elif rule == IMPORT:
            count = max(old.infractions, infraction.weight)
            top = count and self.policy.rung(target.kind, count) is None
            topped = old.topped or (time if top else None)
            new = old._replace(
                infractions=count, latest=time, previous=time, topped=topped, length=length, asn=asn
            )
        else:
            if forget and time - old.latest >= forget:
                old = old._replace(infractions=0, topped=None, watched=0)
            new = self._climb(infraction, old, length, asn)
        self.standings[target] = new
        return new.topped is not None and old.topped is None

    def _climb(
        self, infraction: Infraction, old: Standing, length: int, asn: int | None
    ) -> Standing:
        time, target, profile = infraction.time, infraction.target, self.policy.profile
        count, topped, since, until = old.infractions + 1, old.topped, old.since, old.until
        kind, watched, longest = target.kind, old.watched, None
        if profile.spam_factor and kind == "address":
            if old.infractions:
                last = self.listings.get(target)
                watched += max(0, time - max(old.latest, (last.expires or time) if last else 0))
            if infraction.category == categories.SPAM:
                longest = self.policy.longest_for_spam(count, watched)
        rung = None if topped else self.policy.rung(kind, count, infraction.category)
        listing = None
        if rung != 0:
            listing = self._ban(infraction, count, rung, longest, renewal=topped is not None)
        if rung is None:
            topped = topped or time
        if kind == "address" and listing and listing.actor == ACTOR:
            since, until = listing.since, (rung and listing.expires) or 0
        latest = time if time > old.latest else old.latest
        row = (count, latest, time, topped, since, until, old.delisted, length, asn, watched)
        return make(Standing, (*row, old.crowded))

    def _ban(
        self,
        infraction: Infraction,
        count: int,
        rung: int | None,
        longest: int | None = None,
        *,
        renewal: bool = False,
    ) -> Listing | None:
        """Returns the target's listing as it is afterwards, if it has one."""
        target, time, rule = infraction.target, infraction.time, infraction.rule
        length = rung or self.policy.profile.permanent or None
        if longest:
            length = min(length or longest, longest)
        old = self.listings.get(target)
        if old is None or old.removed:
            old, since, start = None, time, time
        elif old.expires is None or (old.actor != ACTOR and old.expires > self.now):
            return old
        elif length and time + length <= old.since and old.expires <= self.now:
            return old  # an old line must not bring a later, finished ban back to life
        else:
            since = time if old.expires <= time else min(time, old.since)
            # Past the top a ban is renewed. Adding to it would make 90 days into centuries.
            start = time if renewal else max(time, old.expires)
        expires = length and min(start + length, LAST_INSTANT)
        if old and not outlasts(expires, old.expires):
            return old
        kind = target.kind
        reason, source = _public_reason(kind, rule, infraction.category, count), infraction.source
        row = (LOCAL, target, CODES[kind], reason, ACTOR, source, since, expires, None, False)
        listing = self.listings[target] = make(Listing, row)
        self.changes.append(make(Change, (BAN, listing, rule, name_ban(length))))
        return listing
