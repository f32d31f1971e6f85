"""The packed snapshot of a long stored list, and its copy in the cache.

A listing costs about 300 bytes in the trie and 3 microseconds to put there. In a snapshot it costs
18 bytes, and a million load from the cache in a few hundredths of a second. A snapshot is a list's
own listings as they were at one position of the journal. It only ever loses entries: what changes
afterwards is dropped from it and put in the trie (live.py).

Each family has three parallel arrays, in the order of the keys: the keys as the store has them,
the expiries, and where each entry's answer starts in a run of bytes that the entries share.
Unlike a packed table (packed.py) it keeps nested networks apart, because when one expires the one
around it must show again. native/engine/snapshot.c searches the arrays.

The copy in the cache is believed only if its checksum is right, it names this list and this line
of history, and the journal still holds the very rows that it held when the copy was made. The
journal then tells what has changed since. Anything else, and the list is read from the store.
"""

import hashlib
import json
import logging
import struct
import sys
import time
import zlib
from array import array
from collections import Counter
from contextlib import suppress
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

from dnsbl_server.atomic import replacing
from dnsbl_server.errors import DnsblError
from dnsbl_server.store import Reader, entries, journal
from dnsbl_server.targets import BITS

log = logging.getLogger(__name__)

_FORMAT = f"dnsbl snapshot 1 {sys.byteorder}"
_ANSWER_HEAD = struct.Struct("=qII")  # TTL or -1, code, length of the text that follows
_REMEMBERED_ANSWERS = 20_000
_ABANDONED_SECONDS = 600


class Arrays(NamedTuple):
    keys: memoryview
    expiries: memoryview  # 8 bytes each
    answer_offsets: memoryview  # 4 bytes each
    answers: memoryview


class PackedList(NamedTuple):
    position: journal.Position
    mark: str  # journal.mark at that position
    codes: Counter[int]
    families: dict[int, Arrays]


class _Answers(dict[bytes, int]):
    """The offset of each answer, which is packed when it is first asked for."""

    def __init__(self) -> None:
        self.packed = bytearray()

    def __missing__(self, answer: bytes) -> int:
        code, ttl, text = entries.split_answer(answer)
        if len(self) > _REMEMBERED_ANSWERS:  # every listing may have a reason of its own
            self.clear()
        offset = self[answer] = len(self.packed)
        self.packed += _ANSWER_HEAD.pack(-1 if ttl is None else ttl, code, len(text)) + text
        return offset


async def pack(reader: Reader, name: str, now: int) -> PackedList:
    """Reads the list from the store. Raises ValueError for a damaged row."""
    codes, families = Counter[int](), {}
    for version in BITS:
        keys, expiries, offsets, answers = bytearray(), array("q"), array("I"), _Answers()
        async for columns in entries.columns(reader, name, version, now):
            try:
                keys += columns.keys
                expiries.fromlist(columns.expiries)
                offsets.fromlist(page := list(map(answers.__getitem__, columns.answers)))
            except (struct.error, OverflowError) as error:
                raise ValueError(error) from None
            for offset, count in Counter(page).items():
                codes[_ANSWER_HEAD.unpack_from(answers.packed, offset)[1]] += count
        families[version] = Arrays(
            *(memoryview(one).cast("B") for one in (keys, expiries, offsets, answers.packed))
        )
    position = await journal.position(reader, now)
    return PackedList(position, await journal.mark(reader, position), codes, families)


def save(directory: Path, name: str, packed: PackedList) -> None:
    """Never fails: without the copy the next start is only slower."""
    arrays = [one for family in packed.families.values() for one in family]
    head = {
        "format": _FORMAT,
        "list": name,
        "position": packed.position,
        "mark": packed.mark,
        "codes": list(packed.codes.items()),
        "sizes": [len(one) for one in arrays],
    }
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for draft in directory.glob(".*.tmp"):  # left by a process that was killed
            with suppress(FileNotFoundError):
                if time.time() - draft.stat().st_mtime > _ABANDONED_SECONDS:
                    draft.unlink()
        with replacing(_path(directory, name)) as file:
            checksum = 0
            for piece in (memoryview(json.dumps(head).encode() + b"\n"), *arrays):
                file.write(piece)
                checksum = zlib.crc32(piece, checksum)
            file.write(checksum.to_bytes(4))
    except (OSError, DnsblError) as error:
        log.warning("cannot keep list %s in the cache, so starts are slower: %s", name, error)


def load(directory: Path, name: str) -> PackedList | None:
    """The copy, if it is whole. It is read, not mapped: later damage cannot reach the answers."""
    with suppress(OSError, ValueError, TypeError, LookupError):
        data = _path(directory, name).read_bytes()
        content = memoryview(data)[:-4]
        if zlib.crc32(content) != int.from_bytes(data[-4:]):
            return None
        head = json.loads(line := data[: data.index(b"\n") + 1])
        if (head["format"], head["list"]) != (_FORMAT, name):
            return None
        bounds = pairwise(accumulate(head["sizes"], initial=len(line)))
        arrays, each = [content[start:end] for start, end in bounds], len(Arrays._fields)
        families = {4: Arrays(*arrays[:each]), 6: Arrays(*arrays[each:])}
        codes = Counter[int](dict(head["codes"]))
        return PackedList(journal.Position(*head["position"]), head["mark"], codes, families)
    return None


def _path(directory: Path, name: str) -> Path:
    return directory / f"{hashlib.sha256(name.encode()).hexdigest()[:16]}.snapshot"
