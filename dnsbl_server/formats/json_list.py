"""Lists as JSON: an object to a line, as Spamhaus publishes DROP, or an array of objects."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence

from dnsbl_server.errors import InvalidValueError
from dnsbl_server.formats.entries import Entry, Lines, Rows, content_of
from dnsbl_server.formats.fields import entries_of, field_name, fields_of, target_fields
from dnsbl_server.text import quoted

MAX_OBJECT_LINES, MAX_OBJECT_LENGTH = 200, 64 * 1024
_START = re.compile(r'\{|\[\s*([{"\]]|$)')
_BETWEEN = re.compile(r"[\s,\[\]]*")
_SPAMHAUS_FIELDS = ("sblid", "asname")


class CutShortError(InvalidValueError):
    """The end that the format promises is missing."""


def claims(head: Sequence[str]) -> bool:
    return any(_START.match(line.strip()) for line in content_of(head)[:2])


def read(lines: Lines) -> Rows:
    wants_metadata, number = False, 0
    for number, value in _values(lines):
        try:
            if isinstance(value, InvalidValueError):
                raise value
            fields = _fields(value)
            if fields.get("type", "").lower() == "metadata":
                wants_metadata = False
                continue
            wants_metadata = any(name in fields for name in _SPAMHAUS_FIELDS)
            if not (target := target_fields(fields)):
                raise InvalidValueError("the object has no field such as cidr, ip or asn")
            entries = entries_of(fields, target)
        except InvalidValueError as error:
            yield number, error
        else:
            yield from ((number, entry) for entry in entries)
    if wants_metadata:
        yield number, CutShortError("the metadata line that ends a Spamhaus list is missing")


def write(entries: Iterable[Entry]) -> Iterator[str]:
    separator = ""
    yield "["
    for entry in entries:
        yield f"{separator}\n{json.dumps(fields_of(entry))}"
        separator = ","
    yield "\n]\n"


def _fields(value: object) -> dict[str, str]:
    if not isinstance(value, dict):
        return {"target": value} if isinstance(value, str) else {}
    return {
        field_name(name): str(field).strip()
        for name, field in value.items()
        if isinstance(field, str | int)
    }


def _values(lines: Lines) -> Iterator[tuple[int, object]]:
    """What stands between the brackets and commas, so that no array is held whole."""
    decoder, text, start, open_arrays = json.JSONDecoder(), "", 0, 0
    for number, line in lines:
        is_too_long = number - start >= MAX_OBJECT_LINES or len(text) > MAX_OBJECT_LENGTH
        if text and (is_too_long or line.startswith("{")):
            yield start, _not_json(text)
            text = ""
        if not text and line.lstrip().startswith(("#", ";")):
            continue
        text, start, position = text + line + "\n", start if text else number, 0
        while gap := _BETWEEN.match(text, position):
            open_arrays += gap[0].count("[") - gap[0].count("]")
            position = gap.end()
            try:
                value, position = decoder.raw_decode(text, position)
            except (ValueError, RecursionError) as error:
                is_unfinished = getattr(error, "pos", 0) >= len(text)
                if not is_unfinished:
                    yield start, _not_json(text[position:])
                text = text[position:] if is_unfinished else ""
                break
            yield start, value
            start = number
    if text or open_arrays > 0:
        yield start, CutShortError("the JSON ends before it is complete")


def _not_json(text: str) -> InvalidValueError:
    return InvalidValueError(f"{quoted(text.strip())} is not JSON")
