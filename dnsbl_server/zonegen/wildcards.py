"""The tree of address names, and the rules that give each name its records.

1. A block gets a wildcard only if all of it is listed, so a hole is written out around.
2. A name that exists hides the wildcard above it (RFC 4592), so each such name has its own.
3. Names of up to four single digits belong to both families. IPv4 decides the wildcard there;
   the labels a to f, which only IPv6 has, are fenced off from it.

A key is a name as `names.flipped` gives it. Keys sort in the order in which the tree is walked.
"""

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from dnsbl_server.index.nodes import WILDCARD
from dnsbl_server.names import join_labels, split_labels
from dnsbl_server.reverse import LABEL_BITS, MAPPED, address_text, blocks_of
from dnsbl_server.targets import BITS, Network
from dnsbl_server.zonegen.rrsets import FENCE, Content

Row = tuple[bytes, Content]  # a key, and what stands there

LABELS = {
    4: [join_labels([b"%d" % number]) for number in range(256)],
    6: [join_labels([b"%x" % number]) for number in range(16)],
}
NUMBERS = {
    version: {label: number for number, label in enumerate(labels)}
    for version, labels in LABELS.items()
}
LETTERS = frozenset(LABELS[6][10:])


class Node(NamedTuple):
    """A name, and the block that it spells in each family."""

    key: bytes
    v4: Network | None
    v6: Network | None

    @property
    def blocks(self) -> list[Network]:
        return [block for block in (self.v4, self.v6) if block]

    @property
    def is_address(self) -> bool:
        block = self.v4 or self.v6
        return block is not None and block.is_host

    @property
    def family(self) -> int | None:
        """The family that decides the wildcard below this name; None if nothing is below it."""
        if self.v4 and self.v4.length < 32:
            return 4
        return 6 if self.v6 and self.v6.length < 128 else None

    @property
    def labels(self) -> list[bytes]:
        """Those of its children."""
        if self.family == 4:
            return [*LABELS[4], *LABELS[6][10:]] if self.v6 else LABELS[4]
        return LABELS[6] if self.family else []

    def child(self, label: bytes) -> "Node":
        key, v4, v6 = self
        return Node(key + label, v4 and _narrowed(v4, label), v6 and _narrowed(v6, label))


ROOT = Node(b"", Network(4, 0, 0), Network(6, 0, 0))


class Shape(NamedTuple):
    """All that a name's parent needs to know about it."""

    cover: Content  # its records if it is an address, else its wildcard's
    uniform: bool  # every address at or below it has just those records


UNLISTED = Shape(b"", True)


def wildcard(node: Node, children: Iterable[tuple[bytes, Shape]]) -> Content:
    """The records that most children have, if all are wholly listed. Stops reading at a hole."""
    if not node.key:
        return b""  # it would answer for every name in the zone
    votes, fenced = Counter[Content](), LETTERS if node.family == 4 else ()
    for label, shape in children:
        if label not in fenced:
            if not shape.cover:
                return b""
            votes[shape.cover] += 1
    return max(votes, key=lambda content: (votes[content], content), default=b"")


def uniform_rows(node: Node, content: Content, above: Content = b"") -> list[Row]:
    """The rows of a name whose addresses all have `content`, under the wildcard `above`."""
    if content == above:
        return []
    if not content:
        return [(node.key, FENCE)]
    rows = [(node.key, content)] if node.is_address else []
    return [*rows, (node.key + WILDCARD, content)] if node.family else rows


def key_around(block: Network) -> bytes:
    """The key of the lowest name that holds all of a block."""
    version, first, length = block
    step, labels, width = LABEL_BITS[version], LABELS[version], BITS[version]
    shifts = range(width - step, width - length - 1, -step)
    return b"".join([labels[first >> shift & len(labels) - 1] for shift in shifts])


@lru_cache(maxsize=1024)
def node_at(key: bytes) -> Node:
    if not key:
        return ROOT
    label = last_label(key)
    return node_at(key[: -len(label)]).child(label)


def last_label(key: bytes) -> bytes:
    return key[-2:] if key[-2] == 1 else key[-3:] if key[-3] == 2 else key[-4:]


def parent_of(node: Node) -> Node:
    return node_at(node.key[: -len(last_label(node.key))])


def mapped(block: Network) -> Network:
    return Network(6, MAPPED.first | block.first, MAPPED.length + block.length)


def subject_of(key: bytes) -> bytes:
    """What the TXT at a key quotes: the address, or the block that the wildcard stands for."""
    labels = split_labels(key)[::-1]
    if labels[0] != b"*":
        return address_text(blocks_of(labels)[0])
    blocks = blocks_of(labels[1:])
    return address_text(next(block for block in blocks if not block.is_host))


def _narrowed(block: Network, label: bytes) -> Network | None:
    version, first, length = block
    number, length = NUMBERS[version].get(label), length + LABEL_BITS[version]
    if number is None or length > BITS[version]:
        return None
    return Network(version, first | number << BITS[version] - length, length)
