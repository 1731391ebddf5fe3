"""A UDP relay on loopback that drops or holds fecd's packets by what their headers say.

Packets keep their order, so a held packet holds all that follow it. Replies pass unharmed.
"""

import select
import socket
import threading
from collections import Counter, deque
from collections.abc import Callable
from typing import NamedTuple, Self

from fecd.wire.header import HEADER, SEALED, Kind
from rig.daemons import MIB

_DATA_KINDS = (Kind.FILES, Kind.BYTES, Kind.DATAGRAMS)
_TURN, _PACKETS_PER_TURN = 0.002, 16
"""About 100 Mbit/s, so that a released queue does not overflow the receiver's socket."""
_BUFFER = 8 * MIB
"""Holds a whole small transfer, so that a busy machine loses nothing that no rule names."""
_SO_RCVBUFFORCE = 33
_LARGEST_DATAGRAM = 65535


class Packet(NamedTuple):
    transfer: int
    generation: int | None
    """None in notices and other control packets."""
    packet_index: int
    last: bool
    """It ends its generation's round."""
    round: int
    """Earlier rounds of its generation. Without feedback that is its pass, counted from 0."""
    kind: int = Kind.FILES


Rule = Callable[[Packet], bool]


def nothing(_: Packet) -> bool:
    return False


def everything(_: Packet) -> bool:
    return True


class Relay:
    """`to`, `drop` and `hold` may be changed while it runs. Without `to` every packet is lost."""

    def __init__(self, to: str | None, *, drop: Rule = nothing, hold: Rule = nothing) -> None:
        self.to, self.drop, self.hold = to, drop, hold
        self.seen: list[Packet] = []
        """Every packet passed on or dropped so far."""
        self.holding = False
        self._queue: deque[tuple[Packet, bytes]] = deque()
        self._rounds: Counter[tuple[int, int]] = Counter()
        self._front, self._back = open_socket(), open_socket()
        self._sender: tuple[str, int] | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self.address = f"127.0.0.1:{self._front.getsockname()[1]}"

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        self._front.close()
        self._back.close()

    def release(self) -> None:
        self.hold = nothing

    def _run(self) -> None:
        while not self._stopping.wait(_TURN):
            while _readable(self._front):
                datagram, self._sender = self._front.recvfrom(_LARGEST_DATAGRAM)
                self._queue.append((self._read_header(datagram), datagram))
            while self._sender and _readable(self._back):
                self._front.sendto(self._back.recv(_LARGEST_DATAGRAM), self._sender)
            self._forward_some()

    def _read_header(self, datagram: bytes) -> Packet:
        _, kind, _, left, k, _, transfer, generation, index, _, _ = HEADER.unpack_from(datagram)
        kind &= ~SEALED
        if kind not in _DATA_KINDS:
            return Packet(transfer, None, index, last=False, round=0, kind=kind)
        # A stream's source packets leave before `k` and `left` are known, and have 0 in both.
        last = k > 0 and left == 0
        earlier = self._rounds[transfer, generation]
        packet = Packet(transfer, generation, index, last, earlier, kind)
        self._rounds[transfer, generation] += last
        return packet

    def _forward_some(self) -> None:
        for _ in range(min(len(self._queue), _PACKETS_PER_TURN)):
            self.holding = self.hold(self._queue[0][0])
            if self.holding:
                return
            packet, datagram = self._queue.popleft()
            if self.to and not self.drop(packet):
                host, port = self.to.split(":")
                self._back.sendto(datagram, (host, int(port)))
            self.seen.append(packet)


def open_socket() -> socket.socket:
    sock = socket.socket(type=socket.SOCK_DGRAM)
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
    except PermissionError:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
    sock.bind(("127.0.0.1", 0))
    return sock


def _readable(sock: socket.socket) -> bool:
    return bool(select.select([sock], [], [], 0)[0])
