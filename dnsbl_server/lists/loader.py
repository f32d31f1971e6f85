"""Loads a [lists.NAME]: from the cache if it is unchanged, else from its files or its URL.

A version of a list is what its files held at one moment. It is known by a stamp, made of the
files' sizes and times, which the compiled list carries with a digest of its settings. While both
match, the compiled list is current and nothing is read. Otherwise the files are compiled, and the
guards compare the result with the last good version, which stays in service if they object.

The file goes from the outside in: what the server and the commands call, then loading, then
versions, then the guards.
"""

import filecmp
import logging
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from dnsbl_server import __version__
from dnsbl_server.config import Config
from dnsbl_server.config.lists import ListSettings, label_of
from dnsbl_server.config.zones import lists_in_use
from dnsbl_server.errors import DnsblError
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.index.compiled import CompiledList, to_image
from dnsbl_server.lists.cache import FetchState, ListCache, digest, rung_alarm
from dnsbl_server.lists.compiler import compile_list, findings_of
from dnsbl_server.lists.files import ListFile
from dnsbl_server.times import MINUTE, format_instant

log = logging.getLogger(__name__)

LOOK_SECONDS = 10  # how often the schedule of a download is looked at
RETRY_SECONDS = 5 * MINUTE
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
    if settings.url:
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
    if settings.url and kept:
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
        if settings.url
        else fingerprint(settings, config.cache, now)
        for name, settings in config.lists.items()
    ]


def inspect(name: str, settings: ListSettings, cache: Path) -> tuple[CompiledList | None, str]:
    """The last good version if there is one, and why the newest is not that."""
    kept, paths, error = ListCache(cache, name), settings.files, ""
    if settings.url:
        state = kept.read_state(settings.url)
        paths, error = (kept.download,), state.error
        if not state.confirmed:
            return None, error or f"{label_of(settings.url)} has not been fetched yet"
    _, cached = _cached(kept, settings)
    if cached and is_current(cached, settings, paths):
        return cached, error
    try:
        return read_version(name, settings, paths, cached), error
    except DnsblError as refusal:
        return cached, str(refusal)


def trial_fetch(name: str, settings: ListSettings) -> CompiledList:
    """Fetches and compiles a list without keeping it."""
    from dnsbl_server.lists.fetch import fetch  # an HTTP client would slow every start

    assert settings.url
    with tempfile.NamedTemporaryFile() as draft:
        fetch(settings.url, draft, settings.max_size, {})
        draft.flush()
        return read_version(name, settings, [Path(draft.name)], None)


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
    try:
        return _keep(name, settings, read_version(name, settings, paths, previous), kept)
    except DnsblError as error:
        if not (cached and all(path.exists() for path in paths)):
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
    assert settings.url
    state, now = kept.read_state(settings.url), time.time()
    is_on_disk = bool(state.confirmed) and kept.download.exists()
    pause = min(settings.refresh, RETRY_SECONDS) if state.error else settings.refresh
    is_due = not 0 <= now - state.tried < pause or not (is_on_disk or state.error)
    # At the start, an old download is better than a wait.
    if (starting and not is_on_disk) or (is_due and not starting):
        state.tried, state.error = now, ""
        if not is_on_disk:
            state.confirmed, state.conditions = 0, {}
        kept.make_directory()
        try:
            if image := _download(name, settings, kept, state, previous):
                return image
        except (DnsblError, OSError) as error:
            state.error = str(error)
        finally:
            kept.write_state(state)
    # Also while fetches fail, so that the entries of the last download still expire.
    image = _load_files(name, settings, [kept.download], kept, previous) if is_on_disk else None
    if state.error and not image:
        raise DnsblError(state.error)
    return image


def _download(
    name: str,
    settings: ListSettings,
    kept: ListCache,
    state: FetchState,
    previous: CompiledList | None,
) -> bytes | None:
    """Replaces the last download only with one that is fit to be served."""
    from dnsbl_server.lists.fetch import fetch

    assert settings.url
    draft, image = kept.download.with_suffix(".draft"), None
    try:
        with draft.open("wb") as file:
            conditions = fetch(settings.url, file, settings.max_size, state.conditions)
        if conditions is not None:
            if not (state.confirmed and filecmp.cmp(draft, kept.download, shallow=False)):
                compiled = read_version(name, settings, [draft], previous)
                draft.replace(kept.download)
                compiled.notes["stamp"] = stamp(settings, [kept.download])
                image = _keep(name, settings, compiled, kept)
            state.conditions = conditions
    finally:
        draft.unlink(missing_ok=True)
    state.confirmed = state.tried
    return image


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
    label = label_of(settings.url) if settings.url else ""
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
    if settings.url and not new.entries:
        return "the download is empty"
    if old is None:
        return None
    before = findings_of(old)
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
        if not before and settings.url and share >= _FIRST_SHARE:
            return f"it lists {share:.0%} of the {family} internet"
    return None


def _cut_short(settings: ListSettings, new: CompiledList, old: CompiledList | None) -> str | None:
    found = findings_of(new)
    if found.cut_short and (not findings_of(old).cut_short if old else settings.url):
        return f"it is cut short ({found.cut_short})"
    if old is None or new.entries > old.entries:
        return None
    is_large = old.entries >= LARGE
    ends_badly = findings_of(old).is_terminated and not found.is_terminated
    if ends_badly and (settings.url or (is_large and new.entries < 0.9 * old.entries)):
        return "it is cut short: it ends in the middle of a line"
    if settings.url and is_large and new.entries < old.entries / 2:
        left = number_of(new.entries, "entry", "entries")
        return f"it seems cut short: {left}, down from {old.entries:,}"
    return None
