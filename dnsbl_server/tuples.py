"""Makes named tuples in half the usual time, for the places that make one for every line or row.

Nothing checks the values: give every field, in order.
"""

from collections.abc import Iterable
from itertools import repeat
from typing import Any, TypeVar

T = TypeVar("T", bound=tuple[Any, ...])

make = tuple.__new__  # make(Network, (4, first, 32))


def from_columns(kind: type[T], columns: Iterable[Iterable[Any]]) -> list[T]:
    return list(map(make, repeat(kind), zip(*columns, strict=True)))
