"""Whether a new version of a list is fit to replace the one in service."""

from dnsbl_server.config.lists import DatasetSettings, ListSettings
from dnsbl_server.escalation.wording import number_of
from dnsbl_server.index.compiled import CompiledList
from dnsbl_server.lists.compiler import findings_of

# The size of a list smaller than this says nothing about the next version's.
LARGE = 100
# By how much the listed share of the IPv4 and of the IPv6 internet may always grow.
_GROWTH = {"IPv4": 0.02, "IPv6": 0.002}
_FIRST_SHARE = 0.5


def objection(settings: ListSettings, new: CompiledList, old: CompiledList | None) -> str | None:
    """Why not; None if it is. A download is held to more than a file that its owner edits."""
    if not settings.guard:
        return None
    if old is None and isinstance(settings, DatasetSettings):
        return None  # rbldnsd would start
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
    # Scripts written for rbldnsd empty a small list by truncating its file.
    fewest = LARGE if isinstance(settings, DatasetSettings) else 1
    if found.is_blank and not before.is_blank and new.entries < old.entries >= fewest:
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
