"""Brings the published rows of one tree of a zone in line with a new layout for one name.

The result is what laying out the whole zone would give, at the cost of the rows below that name.
"""

from collections.abc import Generator, Iterable, Iterator
from itertools import chain, islice

from dnsbl_server.index.nodes import WILDCARD
from dnsbl_server.store.published import Draft
from dnsbl_server.zonegen import wildcards
from dnsbl_server.zonegen.layout import Layout
from dnsbl_server.zonegen.rrsets import FENCE, Content
from dnsbl_server.zonegen.wildcards import UNLISTED, Node, Row, Shape

_ROWS_PER_BATCH = 1000
_PAST_ANY_LABEL = b"\xff"


class Differ:
    """Its generators yield between batches, so that a caller can let other work in."""

    def __init__(self, draft: Draft, tree: bytes) -> None:
        self._draft, self._tree = draft, tree

    def replace(self, key: bytes, rows: Iterable[Row]) -> Generator[None, None, None]:
        """Makes these, in order, all the rows at and below a key."""
        remaining, start, last = iter(rows), key, False
        while not last:
            new = dict(islice(remaining, _ROWS_PER_BATCH))
            last = len(new) < _ROWS_PER_BATCH
            end = key + _PAST_ANY_LABEL if last else next(reversed(new)) + b"\0"
            while old := self._draft.rows(self._tree, start, end, _ROWS_PER_BATCH):
                both = [(at, content, new.pop(at, b"")) for at, content in old]
                self._draft.write(
                    self._tree, [(at, was, now) for at, was, now in both if was != now]
                )
                if len(old) < _ROWS_PER_BATCH:
                    break
                start = old[-1][0] + b"\0"
                yield
            self._draft.write(self._tree, [(at, b"", content) for at, content in new.items()])
            start = end
            yield

    def apply_layout(self, key: bytes, layout: Layout) -> Generator[None, None, None]:
        """Rewrites the rows below the key, then the wildcards above it that this affects.

        `layout` need only be right at and below the key.
        """
        node = target = wildcards.node_at(key)
        if not key:
            yield from self.replace(key, layout.rows(node))
            return
        while (parent := wildcards.parent_of(node)).key and self._shape(parent, b"").uniform:
            node = parent  # nothing is written below it yet
        above = self._content(parent.key + WILDCARD)
        was = self._shape(node, above)
        if node != target:
            layout = layout.surrounded(target, was.cover)
        yield from self.replace(node.key, layout.rows(node, above))
        shape = layout.shape(node)
        while node.key and shape != was:
            label, node = wildcards.last_label(node.key), wildcards.parent_of(node)
            was = Shape(self._content(node.key if node.is_address else node.key + WILDCARD), False)
            yield from self._settle(node, label, shape)
            shape = self._shape(node, b"")

    def _settle(self, node: Node, changed: bytes, shape: Shape) -> Generator[None, None, None]:
        """Chooses a name's wildcard again after one of its children took a new shape."""
        old, children = self._content(node.key + WILDCARD), {changed: shape}

        def siblings() -> Iterator[tuple[bytes, Shape]]:
            for label in node.labels:
                if label != changed:
                    children[label] = self._shape(node.child(label), old)
                    yield label, children[label]

        others = siblings()
        new = wildcards.wildcard(node, chain([(changed, shape)], others))
        if new == old:
            children = {changed: shape}
        else:
            children.update(list(others))
            self._draft.write(self._tree, [(node.key + WILDCARD, old, new)])
        for label, (cover, uniform) in children.items():
            if uniform:
                child = node.child(label)
                yield from self.replace(child.key, wildcards.uniform_rows(child, cover, new))

    def _shape(self, node: Node, above: Content) -> Shape:
        """As the stored rows have it. A uniform name has two at most, so three rows settle it."""
        rows = self._draft.rows(self._tree, node.key, node.key + _PAST_ANY_LABEL, 3)
        if not rows:
            return Shape(above, True)
        key, content = rows[0]
        if content == FENCE and key == node.key:
            return UNLISTED
        if key != (node.key if node.is_address else node.key + WILDCARD):
            return Shape(b"", False)
        return Shape(content, rows == wildcards.uniform_rows(node, content))

    def _content(self, key: bytes) -> Content:
        rows = self._draft.rows(self._tree, key, key + b"\0", 1)
        return rows[0][1] if rows else b""
