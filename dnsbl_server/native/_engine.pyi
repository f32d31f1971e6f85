from typing import final

@final
class Occupancy:
    """How many entries lie in each block that a query name can spell. Keys are store keys."""

    def add(self, key: bytes, /) -> None: ...
    def remove(self, key: bytes, /) -> None: ...
    def holds(self, key: bytes, /) -> bool: ...

@final
class Engine:
    """Answers ordinary queries. nameserver/fastpath.py describes what `load` takes."""

    def __init__(self, counters: memoryview, /) -> None: ...
    def load(
        self,
        zones: tuple[object, ...],
        acls: tuple[object, ...],
        rate_limit: int,
        exempt: tuple[object, ...],
        log: list[tuple[bytes, bytes]] | None,
        /,
    ) -> None: ...
    def answer(self, packet: bytes, client: bytes, now: int, tcp: bool, /) -> bytes | None:
        """The reply; empty for none; None if the packet is for the Python responder."""

    def answer_stream(self, data: bytearray, client: bytes, /) -> tuple[int, bytes]:
        """Answers length-prefixed queries up to an odd or unfinished one, or until there is plenty
        to send. Returns the number of bytes consumed, and the length-prefixed replies."""

    def serve(self, fd: int, room: int, may_wait: bool, /) -> list[tuple[bytes, bytes, bytes]]:
        """Answers what waits on a UDP socket. Returns up to `room` odd packets, each with its
        client's address and the way back. With `may_wait`, a busy socket is read for up to 4 ms,
        blocking if it is a blocking one; give it a receive time-out."""

def send(fd: int, reply: bytes, way_back: bytes, /) -> None: ...
