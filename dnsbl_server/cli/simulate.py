"""dnsbl simulate"""

import asyncio
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Annotated, Any, cast

import typer

from dnsbl_server import categories
from dnsbl_server.bans.simulation import Outcome, Simulation, merge_logs
from dnsbl_server.cli.common import ConfigOption, JsonOption, one_of, print_json, print_table, say
from dnsbl_server.config import Config, find_config, load_config
from dnsbl_server.config.ingest import Profile
from dnsbl_server.config.zones import ZoneSettings
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.policy import PROFILES, Policy, policy_of
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.ingest.dry_run import dry_run_config
from dnsbl_server.ingest.importing import in_order, read_log
from dnsbl_server.maillog import programs
from dnsbl_server.maillog.parser import SKIP_REASONS, Observation
from dnsbl_server.routing.router import Router
from dnsbl_server.store import StoreError, duplicates, open_store
from dnsbl_server.text import printable
from dnsbl_server.times import format_instant

app = typer.Typer()

SHOWN = 3  # of each kind, so that the report fits one screen
SHOWN_IN_JSON = 100
MAX_REPLIES = 10_000
BATCH = 10_000


@dataclass
class _Traffic:
    """What the logs hold, from clients that could be banned."""

    lines: int = 0
    understood: int = 0
    first: int | None = None
    last: int | None = None
    accepted: int = 0
    rejections: Counter[str] = field(default_factory=Counter)
    unknown: Counter[str] = field(default_factory=Counter)
    skipped: Counter[str] = field(default_factory=Counter)

    def add(self, observations: Sequence[Observation], policy: Policy) -> None:
        for one in observations:
            self.first, self.last = (
                min(self.first or one.time, one.time),
                max(self.last or 0, one.time),
            )
            if policy.is_exempt(one.client):
                continue
            if one.category == categories.ACCEPTED:
                self.accepted += not one.authenticated
            elif one.category != categories.TAGGED:
                self.rejections[one.category] += 1
            if one.category == categories.UNKNOWN and (
                len(self.unknown) < MAX_REPLIES or one.cause in self.unknown
            ):
                self.unknown[one.cause] += 1


@app.command()
def simulate(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="Mail logs, packed or not, or - for stdin."),
    ],
    config: ConfigOption = None,
    profile: Annotated[
        str | None,
        typer.Option(metavar="NAME", callback=one_of([*PROFILES]), help="Try only this profile."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Say what each profile would have done to your mail. Changes nothing."""
    traffic, outcomes = _Traffic(), dict[str, Outcome]()
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="dnsbl-")))
        settings = _settings(config, scratch)
        paths = in_order(settings, [_rereadable(path, scratch) for path in logs])
        for name in [profile] if profile else PROFILES:
            tried = replace(settings, ingest=replace(settings.ingest, profile=cast(Profile, name)))
            outcomes[name] = asyncio.run(_try(tried, paths, _Traffic() if outcomes else traffic))
    if not (traffic.understood or traffic.skipped):
        raise DnsblError(
            f"none of {number_of(traffic.lines, 'line')} is from {programs.NAMES} in a known"
            " format; `dnsbl monitor --dry-run --why -i LOG` says what became of each"
        )
    report = _report(traffic, outcomes)
    if as_json:
        print_json(report)
    else:
        _print(report)


def _settings(named: Path | None, scratch: Path) -> Config:
    """The site's own if it has any, for its allowlist, its rules and its routing data."""
    if path := named or find_config():
        try:
            config = load_config(path)
            asyncio.run(_check_database(config))
        except DnsblError as error:
            if named:
                raise
            say(f"warning: {error}; going on without the configuration and the allowlist")
        else:
            say(f"using the settings and the allowlist of {config.path}")
            return replace(config, routing=replace(config.routing, online=False))
    zones = {"bl.invalid": ZoneSettings()}
    return Config(path=scratch / "dnsbl.toml", database=scratch / "none.db", zones=zones)


async def _check_database(config: Config) -> None:
    try:
        async with dry_run_config(config):
            pass
    except OSError as error:
        raise StoreError(f"{config.database}: {error.strerror}") from None


def _rereadable(path: Path, scratch: Path) -> Path:
    """Each profile reads the log afresh, which a pipe does not allow."""
    if str(path) != "-" and not path.is_fifo():
        return path
    with ExitStack() as stack:
        source = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
        copy = stack.enter_context(tempfile.NamedTemporaryFile(dir=scratch, delete=False))
        shutil.copyfileobj(source, copy)
        return Path(copy.name)


async def _try(config: Config, paths: Sequence[Path], traffic: _Traffic) -> Outcome:
    simulation = Simulation(policy_of(config), Router(config.routing))
    await simulation.router.load_table()
    # Every profile is judged on the accepted mail, whether or not it learns from it.
    reading = replace(config, escalation=replace(config.escalation, good_senders=True))
    async with dry_run_config(config) as scratch, open_store(scratch.database) as store:
        merged = merge_logs(_observations(reading, path, traffic) for path in paths)
        run = duplicates.new_import()
        while observations := list(islice(merged, BATCH)):
            traffic.add(observations, simulation.policy)
            async with store.write() as transaction:
                await simulation.record(transaction, run, [("log", one) for one in observations])
    return simulation.outcome


def _observations(config: Config, path: Path, traffic: _Traffic) -> Iterator[Observation]:
    with read_log(config, path) as batches:
        for batch in batches:
            traffic.lines += batch.lines
            traffic.understood += batch.understood
            traffic.skipped.update({why: count for why, (count, _) in batch.skipped.items()})
            yield from batch.observations


def _report(traffic: _Traffic, outcomes: dict[str, Outcome]) -> dict[str, Any]:
    return {
        "lines": traffic.lines,
        "first": traffic.first and format_instant(traffic.first),
        "last": traffic.last and format_instant(traffic.last),
        "accepted": traffic.accepted,
        "rejections": traffic.rejections.total(),
        "categories": dict(traffic.rejections.most_common()),
        "skipped": dict(traffic.skipped),
        "profiles": {name: _profile_report(outcome) for name, outcome in outcomes.items()},
        "unknown_replies": [
            {"reply": reply, "count": count}
            for reply, count in traffic.unknown.most_common(SHOWN_IN_JSON)
        ],
    }


def _profile_report(outcome: Outcome) -> dict[str, Any]:
    kinds = Counter(target.kind for target in outcome.bans)
    top = sorted(outcome.bans.items(), key=lambda pair: (-pair[1].preempted, -pair[1].bans))
    return {
        "preempted": outcome.preempted,
        "refused": outcome.refused.total(),
        "refused_from": [
            {"name": name or None, "address": str(client), "messages": count}
            for (name, client), count in outcome.refused.most_common()
        ],
        "banned": {kind: kinds[kind] for kind in ("address", "prefix", "asn")},
        "pauses": [
            {"cause": one.cause, "since": format_instant(one.since), "detail": one.detail}
            for one in outcome.pauses
        ],
        "top_bans": [
            {
                "target": str(target),
                "name": ban.name or None,
                "category": ban.category,
                "bans": ban.bans,
                "expires": ban.expires and format_instant(ban.expires),
                "preempted": ban.preempted,
                "refused": ban.refused,
            }
            for target, ban in top[:SHOWN_IN_JSON]
        ],
    }


def _print(report: dict[str, Any]) -> None:
    accepted, rejections, profiles = report["accepted"], report["rejections"], report["profiles"]
    span = f", {report['first'][:10]} to {report['last'][:10]}" if report["first"] else ""
    print(
        f"{number_of(accepted, 'accepted message')} and {number_of(rejections, 'rejection')}{span}"
    )
    if not accepted:
        print("warning: no accepted mail is in these logs, so the harm cannot be judged")
    for why, count in report["skipped"].items():
        print(f"warning: {number_of(count, 'line')} skipped: {SKIP_REASONS[why]}")
    print()
    print_table(
        ["profile", "accepted mail refused", "rejections pre-empted", "addresses", "networks"],
        (
            [
                name,
                _share(one["refused"], accepted),
                _share(one["preempted"], rejections),
                f"{one['banned']['address']:,}",
                f"{one['banned']['prefix'] + one['banned']['asn']:,}",
            ]
            for name, one in profiles.items()
        ),
    )
    _section(
        "Accepted mail that would have been refused, from:",
        [(name, _senders(one["refused_from"])) for name, one in profiles.items()],
    )
    _section(
        "The bans that would have pre-empted most:",
        [
            (name, [f"{b['target']} {b['category']} ({b['preempted']:,})" for b in top])
            for name, one in profiles.items()
            for top in [one["top_bans"][:SHOWN]]
        ],
        counts_rest=False,
    )
    for name, one in profiles.items():
        if pauses := one["pauses"]:
            first = f"{printable(pauses[0]['cause'])} on {pauses[0]['since'][:10]}"
            print(f"\n{name} would have paused {number_of(len(pauses), 'time')}, first for {first}")
    if unknown := report["unknown_replies"][:SHOWN]:
        print("\nReplies that no rule knows; give them a category under [ingest.replies]:")
        for one in unknown:
            print(f"{one['count']:8,}  {printable(one['reply'], 70)}")


def _share(count: int, total: int) -> str:
    return f"{count:,} ({count / total:.1%})" if total else f"{count:,}"


def _senders(refused: list[dict[str, Any]]) -> list[str]:
    names = Counter[str]()
    for one in refused:
        names[one["name"] or one["address"]] += one["messages"]
    return [f"{name} ({count:,})" for name, count in names.most_common()]


def _section(heading: str, rows: list[tuple[str, list[str]]], *, counts_rest: bool = True) -> None:
    """One line a profile: as many items as fit, and at least one."""
    print(f"\n{heading}")
    room = shutil.get_terminal_size().columns - len("  balanced  " + ", and 999 more" * counts_rest)
    for name, items in rows:
        shown = items[:SHOWN]
        while len(shown) > 1 and len(", ".join(shown)) > room:
            shown.pop()
        more = f", and {len(items) - len(shown):,} more" if counts_rest and items != shown else ""
        print(printable(f"  {name:8}  {', '.join(shown) or 'none'}{more}"))
