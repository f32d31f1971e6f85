"""Lays out the answers for a block of addresses as rows, by the rules of wildcards.py."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, MutableSequence

from dnsbl_server.index.nodes import WILDCARD
from dnsbl_server.reverse import LABEL_BITS
from dnsbl_server.targets import BITS, Network
from dnsbl_server.zonegen import wildcards
from dnsbl_server.zonegen.rrsets import Content
from dnsbl_server.zonegen.wildcards import LABELS, Node, Row, Shape


class Steps:
    """The answers in one family: each content holds from its start up to the next start."""

    def __init__(self, version: int) -> None:
        self.starts: MutableSequence[int] = array("Q", [0]) if version == 4 else [0]
        self.contents: list[Content] = [b""]

    def step(self, start: int, content: Content) -> None:
        """Steps are added in order."""
        if self.starts[-1] == start:
            del self.starts[-1], self.contents[-1]
        if not self.contents or self.contents[-1] != content:
            self.starts.append(start)
            self.contents.append(content)

    def over(self, block: Network) -> tuple[int, int]:
        """The range of the steps that hold somewhere in the block."""
        low = bisect_right(self.starts, block.first) - 1
        return low, bisect_left(self.starts, block.first + block.size, low)

    def surrounded(self, version: int, block: Network | None, outside: Content) -> "Steps":
        """These answers within the block, and `outside` everywhere else."""
        steps = Steps(version)
        steps.step(0, outside)
        if block:
            for index in range(*self.over(block)):
                steps.step(max(self.starts[index], block.first), self.contents[index])
            steps.step(block.last + 1, outside)
        return steps


class Layout:
    """The answers of both families below some name, from which its rows are worked out."""

    def __init__(self, v4: Steps, v6: Steps) -> None:
        self.steps = {4: v4, 6: v6}
        self._wildcards: dict[bytes, Content] = {}

    def surrounded(self, node: Node, outside: Content) -> "Layout":
        return Layout(
            self.steps[4].surrounded(4, node.v4, outside),
            self.steps[6].surrounded(6, node.v6, outside),
        )

    def shape(self, node: Node) -> Shape:
        found = [self._only_content(block) for block in node.blocks]
        if found[0] is not None and found[0] == found[-1]:
            return Shape(found[0], True)
        return Shape((found[0] or b"") if node.is_address else self._wildcard(node), False)

    def rows(self, node: Node, above: Content = b"") -> Iterator[Row]:
        """All the rows at and below a name, in order."""
        if not (node.v4 and node.v6):
            (block,) = node.blocks
            return self._one_family(node.key, block, *self.steps[block.version].over(block), above)
        return self._both_families(node, above)

    def _both_families(self, node: Node, above: Content) -> Iterator[Row]:
        cover, uniform = self.shape(node)
        if uniform and node.key:
            yield from wildcards.uniform_rows(node, cover, above)
            return
        if node.is_address and cover:
            yield node.key, cover
        if wildcard := self._wildcard(node):
            yield node.key + WILDCARD, wildcard
        plain = node.v4 and self._only_content(node.v4) == wildcard  # so IPv4 needs no more rows
        for label in LABELS[6] if plain else sorted(node.labels):
            yield from self.rows(node.child(label), wildcard)

    def _one_family(
        self, key: bytes, block: Network, low: int, high: int, above: Content
    ) -> Iterator[Row]:
        """The same, in time that goes with the number of steps, not of children."""
        version, first, length = block
        starts, contents = self.steps[version].starts, self.steps[version].contents
        node = Node(key, block, None) if version == 4 else Node(key, None, block)
        if high - low == 1:
            yield from wildcards.uniform_rows(node, contents[low], above)
            return
        wildcard = self._wildcard(node) if all(contents[low:high]) else b""
        if wildcard:
            yield key + WILDCARD, wildcard
        length += LABEL_BITS[version]
        labels, shift = LABELS[version], BITS[version] - length
        size, end, suffix = 1 << shift, first + (len(labels) << shift), WILDCARD if shift else b""
        start = first
        while start < end:
            after = starts[low + 1] if low + 1 < high else end
            if after >= start + size:  # a run of uniform children
                stop = after >> shift << shift
                if contents[low] != wildcard:
                    for label in labels[start - first >> shift : stop - first >> shift]:
                        yield key + label + suffix, contents[low]
            else:
                stop = start + size
                through = bisect_left(starts, stop, low, high)
                if through - low == 3 and (lone := self._lone(version, low, length)):
                    yield key + labels[start - first >> shift] + lone, contents[low + 1]
                else:
                    below = key + labels[start - first >> shift]
                    child = Network(version, start, length)
                    yield from self._one_family(below, child, low, through, wildcard)
                low = through - 1
            start = stop
            if low + 1 < high and starts[low + 1] == start:
                low += 1

    def _lone(self, version: int, low: int, depth: int) -> bytes | None:
        """The labels below `depth` of a listing that has one name and no neighbour: most do."""
        steps = self.steps[version]
        if steps.contents[low] or steps.contents[low + 2]:
            return None
        first, end = steps.starts[low + 1], steps.starts[low + 2]
        bits, step, labels = (end - first).bit_length() - 1, LABEL_BITS[version], LABELS[version]
        if end - first != 1 << bits or bits % step or first % (1 << bits):
            return None
        shifts, mask = range(BITS[version] - depth - step, bits - 1, -step), len(labels) - 1
        name = b"".join([labels[first >> shift & mask] for shift in shifts])
        return name + WILDCARD if bits else name

    def _only_content(self, block: Network) -> Content | None:
        low, high = self.steps[block.version].over(block)
        return self.steps[block.version].contents[low] if high - low == 1 else None

    def _wildcard(self, node: Node) -> Content:
        if node.key not in self._wildcards:
            block = node.v4 if node.family == 4 else node.v6
            assert block
            steps = self.steps[block.version]
            if not node.key or not all(contents := steps.contents[slice(*steps.over(block))]):
                return b""
            if len(contents) == 1:
                return contents[0]
            children = ((label, self.shape(node.child(label))) for label in node.labels)
            self._wildcards[node.key] = wildcards.wildcard(node, children)
        return self._wildcards[node.key]
