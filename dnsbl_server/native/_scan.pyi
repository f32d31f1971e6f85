from collections.abc import Callable
from typing import final

@final
class Collector:
    """The entries of one dataset and their values. The value 0 is an exclusion."""

    def __init__(self, forced_code: int = 0, first: str = "", watched: str = "", /) -> None:
        """`scan` leaves a line whose text starts with a `first` word, or has a `watched` one."""

    def value(self, code: int, text: bytes, /) -> int:
        """The number of an answer. Its text ends at a NUL, or after 255 bytes."""

    def add(self, key: bytes, value: int, /) -> None:
        """Takes a `Network.key`."""

    def add_name(self, key: bytes, covers: int, value: int, /) -> None:
        """Takes a `flipped` name. `covers` is 1 for itself, 2 for its subdomains, 3 for both."""

    def scan(
        self, chunk: bytes, offset: int, grammar: tuple[int, int, int, int, bytes], /
    ) -> tuple[int, int, int]:
        """Takes lines until one is odd. Returns where that starts, and the numbers of lines and of
        entries taken. lists/table.py describes the grammar."""

    def answers(
        self, variables: tuple[bytes | None, ...] | None, /
    ) -> tuple[bytes, bytearray, set[int]]:
        """`answer_offsets`, `answers` and the codes in them. With `variables`, which are `$0` to
        `$9` and `$=`, the texts are rbldnsd templates."""

    def resolve(
        self,
        version: int,
        by_octet: bool,
        merge: Callable[[int, int], int],
        duplicates: list[tuple[int, int, int]] = ...,
        /,
    ) -> tuple[tuple[bytes, ...], tuple[bytes, ...], float, float]:
        """Uses up a family's networks. Returns the arrays of its hosts and of its steps, the share
        of the internet that the steps list, and the number of addresses listed. `merge` gets the
        earlier value first. The first 100 repeated networks go to `duplicates`: high and low 64
        bits, and prefix length."""

    def resolve_names(self, merge: Callable[[int, int], int], /) -> tuple[bytes, ...]:
        """Uses up the names, and returns their arrays."""
