"""Loads a [lists.NAME]: from the cache if it is unchanged, else from its files or its source.

A version of a list is what its files held at one moment. It is known by a stamp, made of the
files' sizes and times, which the compiled list carries with a digest of its settings. While both
match, the compiled list is current and nothing is read. Otherwise the files are compiled, and the
guards compare the result with the last good version, which stays in service if they object.

The file goes from the outside in: what the server and the commands call, then loading, then
versions, then the guards.
"""

import filecmp
import logging
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from dnsbl_server import __version__
from dnsbl_server.config import Config
from dnsbl_server.config.lists import ListSettings
from dnsbl_server.config.zones import lists_in_use
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.index.compiled import CompiledList, to_image
from dnsbl_server.lists import downloads
from dnsbl_server.lists.cache import ListCache, digest, rung_alarm
from dnsbl_server.lists.compiler import compile_list, findings_of
from dnsbl_server.lists.files import ListFile
from dnsbl_server.lists.schedule import FetchState
from dnsbl_server.times import format_instant

log = logging.getLogger(__name__)

LOOK_SECONDS = 10  # how often the schedule of a download is looked at
LOGGED_PROBLEMS = 10
READ_ATTEMPTS = 3
PAUSE_SECONDS = 0.3
# The size of a list smaller than this says nothing about the next version's.
LARGE = 100
# By how much the listed share of the IPv4 and of the IPv6 internet may always grow.
_GROWTH = {"IPv4": 0.02, "IPv6": 0.002}
_FIRST_SHARE = 0.5


def fingerprint(settings: ListSettings, cache: Path | None, now: float) -> object:
    """A cheap value that changes whenever `load` has to be called again."""
    if settings.source:
        return now // min(settings.refresh, LOOK_SECONDS)
    return stamp(settings, settings.files), cache and rung_alarm(cache, settings, now)


def load(
    name: str,
    settings: ListSettings,
    cache: Path | None,
    previous: CompiledList | None,
    *,
    starting: bool,
) -> bytes | None:
    """The image of the list; None if `previous` is still current. Raises DnsblError."""
    kept = ListCache(cache, name) if cache else None
    if settings.source and kept:
        return _load_download(name, settings, kept, previous, starting)
    return _load_files(name, settings, settings.files, kept, previous)


def read_files(config: Config) -> tuple[dict[str, CompiledList], dict[str, str]]:
    """For a command that looks once: the lists that the zones use, and why any is missing.

    Gives what a running server has, as far as the cache tells. Never fetches, and writes nothing.
    """
    lists, errors = {}, {}
    for name in lists_in_use(config):
        compiled, error = inspect(name, config.lists[name], config.cache)
        if compiled:
            lists[name] = compiled
        else:
            errors[name] = error
    return lists, errors


def files_stamp(config: Config, now: float) -> object:
    """A cheap value that changes whenever `read_files` may give something else."""
    return [
        stamp(settings, [ListCache(config.cache, name).download])
        if settings.source
        else fingerprint(settings, config.cache, now)
        for name, settings in config.lists.items()
    ]


def inspect(name: str, settings: ListSettings, cache: Path) -> tuple[CompiledList | None, str]:
    """The last good version if there is one, and why the newest is not that."""
    kept, paths, error = ListCache(cache, name), settings.files, ""
    if settings.source:
        state = kept.read_state(settings.source)
        paths, error = (kept.download,), state.problem(settings.refresh)
        if not state.confirmed:
            return None, error or f"{settings.source_label} has not been fetched yet"
    _, cached = _cached(kept, settings)
    if cached and is_current(cached, settings, paths):
        return cached, error
    try:
        return read_version(name, settings, paths, cached), error
    except DnsblError as refusal:
        return cached, str(refusal)


def preview(
    name: str, settings: ListSettings, cache: Path, good: CompiledList | None, error: str
) -> tuple[CompiledList | None, str]:
    """As `inspect`, which gave `good` and `error`, with a download that the server has not taken.

    Fetches one if there is no good version and it is due. The server finds it in the cache.
    """
    kept, now = ListCache(cache, name), time.time()
    try:
        state = kept.read_state(settings.source)
        if not good and state.is_due(settings.refresh, now, has_copy=kept.has_copy(state)):
            with kept.locked():
                state = kept.read_state(settings.source)
                if state.is_due(settings.refresh, now, has_copy=kept.has_copy(state)):
                    downloads.download(settings, kept, state, now)
        if not kept.has_new(state):
            return good, state.problem(settings.refresh) or error
    except DnsblError as failure:
        return good, str(failure)
    try:
        compiled = read_version(name, settings, [kept.new], good)
    except DnsblError as refusal:
        state.error = str(refusal)
        return good, state.problem(settings.refresh)
    has_failed_since = state.received != state.tried
    return compiled, state.problem(settings.refresh) if has_failed_since else state.shortfall


def _cached(
    kept: ListCache | None, settings: ListSettings
) -> tuple[bytes, CompiledList] | tuple[None, None]:
    found = kept.read_image() if kept else None
    return found if found and is_made_with(found[1], settings) else (None, None)


def _load_files(
    name: str,
    settings: ListSettings,
    paths: Sequence[Path],
    kept: ListCache | None,
    previous: CompiledList | None,
) -> bytes | None:
    if previous and is_current(previous, settings, paths):
        return None
    image, cached = (None, None) if previous else _cached(kept, settings)
    if cached and is_current(cached, settings, paths):
        _announce(name, cached)
        return image
    # Losing an allowlist loses mail, so a restart does not excuse a version of one.
    is_allowlist = settings.use != "blocklist"
    try:
        old = previous or (cached if is_allowlist else None)
        return _keep(name, settings, read_version(name, settings, paths, old), kept)
    except DnsblError as error:
        if not (cached and (is_allowlist or all(path.exists() for path in paths))):
            raise
        log.error("list %s: %s; the last good list stays", name, error)
        return image


def _load_download(
    name: str,
    settings: ListSettings,
    kept: ListCache,
    previous: CompiledList | None,
    starting: bool,
) -> bytes | None:
    now, image = time.time(), None

    def is_due(state: FetchState) -> bool:
        # At the start, an old download is better than a wait.
        has_copy = kept.has_copy(state)
        is_spared = starting and (has_copy or _is_unjudged(settings, kept, state))
        return not is_spared and state.is_due(settings.refresh, now, has_copy=has_copy)

    state = kept.read_state(settings.source)
    if is_due(state) or _is_unjudged(settings, kept, state):
        try:
            with kept.locked():
                if is_due(state := kept.read_state(settings.source)):
                    downloads.download(settings, kept, state, now)
                if _is_unjudged(settings, kept, state):
                    image = _judge(name, settings, kept, state, previous)
        except (DnsblError, OSError) as error:
            state.error = str(error)
    # Also while fetches fail, so that the entries of the last download still expire.
    if not image and kept.has_copy(state):
        image = _load_files(name, settings, [kept.download], kept, previous)
    if not image and (state.error or not previous):
        state.error = state.error or "the last fetch was interrupted"
        raise DnsblError(state.problem(settings.refresh))
    return image


def _is_unjudged(settings: ListSettings, kept: ListCache, state: FetchState) -> bool:
    return kept.has_new(state) and state.judged_with != _identity(settings)


def _judge(
    name: str,
    settings: ListSettings,
    kept: ListCache,
    state: FetchState,
    previous: CompiledList | None,
) -> bytes | None:
    """Replaces the last download only with one that is fit to be served."""
    has_copy, compiled = kept.has_copy(state), None
    if not (has_copy and filecmp.cmp(kept.new, kept.download, shallow=False)):
        if has_copy and not previous:
            with suppress(DnsblError):
                previous = read_version(name, settings, [kept.download], None)
        try:
            compiled = read_version(name, settings, [kept.new], previous)
        except DnsblError as error:
            state.error, state.judged_with = str(error), _identity(settings)
            kept.write_state(state)
            return None
        kept.new.replace(kept.download)
    kept.new.unlink(missing_ok=True)
    downloads.accept(state)
    kept.write_state(state)
    if not compiled:
        return None
    for remark in state.remarks[:LOGGED_PROBLEMS]:
        log.warning("list %s: %s", name, remark)
    compiled.notes["stamp"] = stamp(settings, [kept.download])
    return _keep(name, settings, compiled, kept)


def _keep(
    name: str, settings: ListSettings, compiled: CompiledList, kept: ListCache | None
) -> bytes:
    image = to_image(compiled)
    _announce(name, compiled)
    if kept:
        kept.write_image(image)
        if expiry := findings_of(compiled).next_expiry:
            kept.set_alarm(settings, expiry)
    return image


def _announce(name: str, compiled: CompiledList) -> None:
    for message in findings_of(compiled).report(LOGGED_PROBLEMS):
        log.warning("list %s: %s", name, message)
    log.info("list %s: %s", name, number_of(compiled.entries, "entry", "entries"))
    if compiled.has_expired(time.time()):
        when = format_instant(compiled.expires or 0)
        log.error("list %s: its $TIMESTAMP expired at %s; its zones give SERVFAIL", name, when)


def stamp(settings: ListSettings, paths: Sequence[Path]) -> list[list[int] | None]:
    """Changes whenever one of the files does."""
    return [_stamp(path) for path in (*paths, *filter(None, [settings.routes]))]


def read_version(
    name: str, settings: ListSettings, paths: Sequence[Path], old: CompiledList | None
) -> CompiledList:
    """Raises DnsblError if the files cannot be read, or are not fit to replace `old`."""
    label = settings.source_label
    whole = label or ", ".join(map(str, paths))
    for _ in range(READ_ATTEMPTS):
        before, modified = stamp(settings, paths), max(map(_modified, paths), default=0)
        files = [
            ListFile(path, settings.max_size, label=label, unzip=settings.unzip) for path in paths
        ]
        try:
            compiled = compile_list(name, settings, files, int(time.time()), modified)
        except MemoryError:
            raise DnsblError(f"{whole}: there is not enough memory to compile it") from None
        if stamp(settings, paths) == before:
            if reason := objection(settings, compiled, old):
                raise DnsblError(f"{whole} is refused: {reason}")
            compiled.notes.update(settings=_identity(settings), stamp=before)
            return compiled
        time.sleep(PAUSE_SECONDS)
    raise DnsblError(f"{whole}: it keeps changing while it is read")


def is_made_with(compiled: CompiledList, settings: ListSettings) -> bool:
    return compiled.notes.get("settings") == _identity(settings)


def is_current(compiled: CompiledList, settings: ListSettings, paths: Sequence[Path]) -> bool:
    if not is_made_with(compiled, settings) or compiled.notes["stamp"] != stamp(settings, paths):
        return False
    expiry = findings_of(compiled).next_expiry
    return expiry is None or time.time() < expiry


def _identity(settings: ListSettings) -> str:
    return digest((__version__, settings))


def _modified(path: Path) -> int:
    try:
        return path.stat().st_mtime_ns // 10**9
    except OSError:
        return 0


def _stamp(path: Path) -> list[int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return [status.st_ino, status.st_size, status.st_ctime_ns, status.st_mtime_ns]


def objection(settings: ListSettings, new: CompiledList, old: CompiledList | None) -> str | None:
    """Why `new` may not replace `old`, if so. A download is held to more than a local file."""
    if not settings.guard or (old is None and not settings.guard_first):
        return None
    return (
        _not_a_list(settings, new, old)
        or _too_wide(settings, new, old)
        or _cut_short(settings, new, old)
    )


def _not_a_list(settings: ListSettings, new: CompiledList, old: CompiledList | None) -> str | None:
    found = findings_of(new)
    if not new.entries and (found.bad_lines or found.titles):
        return f"nothing in it is an entry ({found.report()[0]})"
    if settings.url and not _rows(new):
        return "the download is empty"
    if old is None:
        return None
    before = findings_of(old)
    keys = [[text for text in one.layout if text.startswith("rows of")] for one in (before, found)]
    if settings.url and keys[0] and set(keys[0]).isdisjoint(keys[1]) and new.entries < 3:
        return f"it seems to be a reply of another kind, without the {keys[0][0]}"
    has_shrunk = new.entries < old.entries >= settings.fewest_guarded
    if found.is_blank and not before.is_blank and has_shrunk:
        return "a file is empty (to empty one on purpose, leave a comment in it)"
    if found.bad_lines > max(new.entries, 2 * before.bad_lines, 10):
        return f"most of its lines are bad, from {found.problems[0]}"
    return None


def _too_wide(settings: ListSettings, new: CompiledList, old: CompiledList | None) -> str | None:
    found, before = findings_of(new), old and findings_of(old)
    if before and len(found.too_wide) > 2 * len(before.too_wide):
        return found.too_wide[-1]
    for index, (family, growth) in enumerate(_GROWTH.items()):
        share, earlier = found.shares[index], before.shares[index] if before else 0
        if before and share > earlier + max(growth, earlier / 4):
            return f"it lists {share:.1%} of the {family} internet, up from {earlier:.1%}"
        if (
            not before
            and (settings.source or settings.use != "blocklist")
            and share >= _FIRST_SHARE
        ):
            return f"it lists {share:.0%} of the {family} internet"
    return None


def _cut_short(settings: ListSettings, new: CompiledList, old: CompiledList | None) -> str | None:
    found = findings_of(new)
    if found.cut_short and (not findings_of(old).cut_short if old else settings.url):
        return f"it is cut short ({found.cut_short})"
    if old is None or _rows(new) > _rows(old):
        return None
    is_large = _rows(old) >= LARGE
    ends_badly = findings_of(old).is_terminated and not found.is_terminated
    if ends_badly and (settings.url or (is_large and _rows(new) < 0.9 * _rows(old))):
        return "it is cut short: it ends in the middle of a line"
    is_held_to_size = settings.source or settings.use != "blocklist"
    if is_held_to_size and is_large and _rows(new) < _rows(old) / 2:
        left = number_of(new.entries, "entry", "entries")
        return f"it seems cut short: {left}, down from {old.entries:,}"
    return None


def _rows(compiled: CompiledList) -> int:
    """With those that were left out, since few rows above a score say nothing about the file."""
    return compiled.entries + sum(findings_of(compiled).left_out.values())
