from typing import final

@final
class Occupancy:
    """How many entries lie in each block that a query name can spell. Keys are store keys."""

    def add(self, key: bytes, /) -> None: ...
    def remove(self, key: bytes, /) -> None: ...
    def holds(self, key: bytes, /) -> bool: ...

@final
class Snapshot:
    """One family of a packed list: see index/snapshot.py. Keys are store keys of that family."""

    def __init__(
        self,
        version: int,
        keys: memoryview,
        expiries: memoryview,
        answer_offsets: memoryview,
        answers: memoryview,
        /,
    ) -> None: ...
    def lookup(self, key: bytes, now: int, /) -> tuple[int, bytes, int | None, int, int] | None:
        """The fields of a Hit, for the narrowest active entry that covers the whole block."""

    def touches(self, key: bytes, /) -> bool:
        """Whether an entry, expired or not, lies in or around the block."""

    def keys_inside(self, key: bytes, /) -> bytes:
        """The keys of the narrower entries in the block, end to end. Some may have been dropped."""

    def drop(self, key: bytes, /) -> int | None:
        """Takes out that very entry, and returns its code; None if it is not there."""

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

    def serve(
        self,
        sockets: tuple[int, ...],
        queues: tuple[XdpQueue, ...],
        loop: int,
        timeout: float,
        room: int,
        /,
    ) -> list[tuple[int, bytes, bytes, bytes]]:
        """Answers on blocking UDP sockets and AF_XDP queues, until the descriptor `loop` is
        readable, the time-out (none if negative) is over, or there is something to log or an odd
        packet. Returns up to `room` odd packets, each as the descriptor that it came from, itself,
        its client's address and the way back."""

@final
class XdpQueue:
    """An AF_XDP socket on one queue of a card. Any one process at a time can serve it."""

    def __init__(self, interface: int, queue: int, /) -> None: ...
    def fileno(self) -> int: ...
    def send(self, reply: bytes, way_back: bytes, /) -> None: ...
    def close(self) -> None: ...

def answer_frame(engine: Engine, frame: bytes, now: int, /) -> bytes | None:
    """As Engine.answer, for a whole Ethernet frame."""

def bpf(command: int, attributes: bytes, /) -> int:
    """The system call."""

def send(fd: int, reply: bytes, way_back: bytes, /) -> None: ...
