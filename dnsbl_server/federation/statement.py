"""A site's signed statement of what it lists, and the digests that it is made of.

Whoever runs a directory node can write anything anywhere, and a node may be behind or half
filled. So a site does not rely on the directory: after every change, and at least once in its
interval, it signs the time, a rising serial and the digests of all its listings.

Each listing falls into one of 128 buckets, by its name. A bucket's digest is SHA-256 over the
sorted digests of its entries. A follower takes a bucket's entries only while its own digest of
them is the signed one. That one test catches an entry that is forged, altered, replayed or
missing, and such a fault holds up only its own bucket. The entries carry no signatures, so they
are as older releases expect them, and a new key rewrites nothing but the statement.

docs/shared-lists.md has the format, which is public.
"""

import base64
import json
from collections.abc import Sequence
from hashlib import sha256
from typing import NamedTuple

from dnsbl_server.config.federation import MAX_KEYS
from dnsbl_server.federation import keys
from dnsbl_server.federation.entries import SITE_ATTRIBUTES
from dnsbl_server.formats.ldif import Attributes
from dnsbl_server.targets import Target
from dnsbl_server.text import quoted

# The entry is of a class in core.schema, so every directory takes it and no older release reads it.
RDN, CLASS, ATTRIBUTE = "cn=statement", "applicationProcess", "description"
BUCKETS = 128
_FORMAT = "dnsbl-statement-1"
_SIGNATURES = " signatures="
_DIGEST_BYTES = 32
_MAX_CHARACTERS = 65536
_SIGNED_ATTRIBUTES = frozenset(name.lower() for name in SITE_ATTRIBUTES)


def is_statement(dn: str) -> bool:
    return dn.partition(",")[0].lower() == RDN


def bucket_of(target: Target) -> int:
    return sha256(str(target).encode()).digest()[0] % BUCKETS


def digest_of(target: Target, attributes: Attributes | None) -> bytes:
    """Equal for entries that say the same. Empty for a withdrawn entry, as for none at all."""
    named = {name.lower(): values for name, values in (attributes or {}).items()}
    if attributes is None or "dnsblwithdrawn" in named:
        return b""
    pairs = sorted((name, one) for name in _SIGNED_ATTRIBUTES & named.keys() for one in named[name])
    return sha256(json.dumps([str(target), pairs], separators=(",", ":")).encode()).digest()


class Contents:
    """The digests of a site's listings. Only the buckets that change are hashed again."""

    def __init__(self) -> None:
        self._entries: list[dict[Target, bytes]] = [{} for _ in range(BUCKETS)]
        self._digests: dict[int, bytes] = {}
        self.changes = 0  # how many there have been

    def __len__(self) -> int:
        return sum(map(len, self._entries))

    def put(self, target: Target, digest: bytes) -> int:
        """Returns the target's bucket. An empty digest takes it out."""
        bucket = bucket_of(target)
        if self._entries[bucket].pop(target, b"") != digest:
            self._digests.pop(bucket, None)
            self.changes += 1
        if digest:
            self._entries[bucket][target] = digest
        return bucket

    def digests(self) -> tuple[bytes, ...]:
        for bucket, held in enumerate(self._entries):
            if bucket not in self._digests:
                self._digests[bucket] = sha256(b"".join(sorted(held.values()))).digest()
        return tuple(self._digests[bucket] for bucket in range(BUCKETS))


class Statement(NamedTuple):
    site: str
    serial: int  # the time in milliseconds, or one more than the last if that is later
    time: int
    interval: int  # the next statement is due within this many seconds
    entries: int
    buckets: tuple[bytes, ...]

    def signed(self, signers: Sequence[keys.SigningKey]) -> str:
        fields = self._asdict() | {"buckets": _encode(b"".join(self.buckets))}
        body = " ".join([_FORMAT, *(f"{name}={value}" for name, value in fields.items())])
        return body + _SIGNATURES + ",".join(_encode(key.sign(body.encode())) for key in signers)


def verify(text: str, site: str, public_keys: Sequence[str]) -> tuple[Statement, str]:
    """The statement, and the key that proves it. Raises ValueError, which says what is wrong."""
    body, _, listed = text[:_MAX_CHARACTERS].partition(_SIGNATURES)
    try:
        signatures = [base64.b64decode(one) for one in listed.split(",")[:MAX_KEYS]]
    except ValueError:
        signatures = []
    proofs = (key for key in public_keys for one in signatures if keys.verifies(key, one, body))
    if (key := next(proofs, None)) is None:
        raise ValueError("its statement is not signed with a key in public_keys")
    found = _parse(body)
    if found.site != site:
        raise ValueError(f"its statement is that of the site {quoted(found.site)}")
    return found, key


def _parse(body: str) -> Statement:
    """Fields that a later release adds are passed over."""
    head, *words = body.split(" ")
    try:
        fields = dict(word.split("=", 1) for word in words)
        serial, time, interval, entries = (
            int(fields[name]) for name in ("serial", "time", "interval", "entries")
        )
        site, joined = fields["site"], base64.b64decode(fields["buckets"])
        in_range = all(0 <= number < 2**60 for number in (serial, time, interval - 1, entries))
        if head != _FORMAT or len(joined) != BUCKETS * _DIGEST_BYTES or not in_range:
            raise ValueError
    except (KeyError, ValueError):
        raise ValueError("its statement is in a format that this release cannot read") from None
    buckets = (joined[at : at + _DIGEST_BYTES] for at in range(0, len(joined), _DIGEST_BYTES))
    return Statement(site, serial, time, interval, entries, tuple(buckets))


def _encode(data: bytes) -> str:
    return base64.b64encode(data).decode()
