def lines_with(words: tuple[bytes, ...], text: bytes, /) -> tuple[bytes, int]:
    """The lines that hold one of the words, and the number of line ends in the whole text.

    There may be 256 words, each of at least 6 bytes.
    """

def line_ends(text: bytes, /) -> int:
    """The number of LFs, several times as fast as `bytes.count`."""
