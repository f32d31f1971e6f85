"""An entry as named fields: a row of a CSV file, or a JSON object."""

import re
from collections.abc import Collection, Mapping
from datetime import datetime

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats.entries import Entry, listable, parse_targets
from dnsbl_server.model import format_code, parse_code
from dnsbl_server.text import quoted
from dnsbl_server.times import LAST_INSTANT, format_instant

# Names as `field_name` leaves them. The first that a file has is the target: the narrowest kind,
# because a table of addresses often names the network and the AS of each as well.
_TARGETS = (
    *("target", "ip", "ipaddress", "ipaddr", "ipv4", "ipv6", "srcip", "sourceip", "dstip"),
    *("address", "cidr", "network", "prefix", "subnet", "netblock", "net", "range", "iprange"),
)
_BOUNDS = (
    *(("first", "last"), ("start", "end"), ("firstip", "lastip")),
    *(("startip", "endip"), ("ipstart", "ipend")),
)
_REASONS = ("reason", "txt", "sblid", "description", "asname")
_EXPIRIES = ("expires", "expiry")
_PERMANENT = ("", "never", "permanent")


def field_name(text: str) -> str:
    return re.sub(r"[\W_]+", "", text.lower())


def target_fields(names: Collection[str]) -> tuple[str, ...]:
    """The one or two fields that say what is listed; none if these are not an entry's fields."""
    choices = (*((name,) for name in _TARGETS), *_BOUNDS, ("asn",))
    return next((choice for choice in choices if all(name in names for name in choice)), ())


def entries_of(fields: Mapping[str, str], target: tuple[str, ...]) -> list[Entry]:
    spelling = "-".join(fields.get(name, "") for name in target)
    if target == ("asn",) and spelling.isdigit():
        spelling = f"AS{spelling}"
    reason = next(filter(None, map(fields.get, _REASONS)), "")
    code = parse_code(fields["code"]) if fields.get("code") else None
    expires = _parse_expiry(next(filter(None, map(fields.get, _EXPIRIES)), ""))
    return [Entry(one, reason, code, expires) for one in listable(parse_targets(spelling))]


def fields_of(entry: Entry) -> dict[str, str | None]:
    return {
        "target": str(entry.target),
        "code": None if entry.code is None else format_code(entry.code),
        "reason": entry.reason,
        "expires": None if entry.expires is None else format_instant(entry.expires),
    }


def _parse_expiry(text: str) -> int | None:
    if text.lower() in _PERMANENT:
        return None
    if re.fullmatch("[0-9]{10}", text):
        return int(text)
    try:
        return min(int(datetime.fromisoformat(text.upper()).timestamp()), LAST_INSTANT)
    except (ValueError, OverflowError):
        raise InvalidValueError(
            f"{quoted(text)} is not a time such as 2026-01-31 or 2026-01-31T08:00:00Z"
        ) from None
