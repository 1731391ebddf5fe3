"""On Linux, the port of `fecd.bind` does two things that asyncio's transports cannot.

It answers from the address that was dialled, and keeps its clients' queues apart.
"""

import asyncio
import contextlib
import socket

from fecd.net import dialled
from fecd.net.address import Address
from fecd.net.replies import ReplySockets
from fecd.net.sockets import open_beside
from fecd.net.udp import UdpSocket

_LONGEST_DATAGRAM = 65535
"""UDP's length field allows no more bytes than this."""
_LONG_QUEUE = 128 << 10
"""A queue is long above this many bytes, as the kernel counts: a third of a small usual socket."""
_TIDY_EVERY = 1.0
"""Sockets that are no longer needed are closed once in this many seconds."""


class AnsweringPort:
    """This port has the methods of an asyncio-dgram server, with an `Address` for each client."""

    def __init__(self, sock: socket.socket) -> None:
        sock.setblocking(False)
        dialled.ask_for_destinations(sock)
        self._socket, self._loop = sock, asyncio.get_running_loop()
        self.sockname = sock.getsockname()
        self._replies = ReplySockets(UdpSocket(sock), lambda to: UdpSocket(open_beside(sock, to)))
        self._received: asyncio.Queue[tuple[bytes, Address]] = asyncio.Queue()
        self._loop.add_reader(sock, self._read)
        self._tidy()

    async def recv(self) -> tuple[bytes, Address]:
        return await self._received.get()

    async def send(self, data: bytes, addr: Address) -> None:
        """Sends without waiting, and raises OSError if the client's queue is full."""
        dialled.send_to(self._replies.for_host(addr).socket, data, addr)

    def has_long_queue(self, to: Address) -> bool:
        return self._replies.for_host(to).send_queue_size > _LONG_QUEUE

    def close(self) -> None:
        self._timer.cancel()
        self._loop.remove_reader(self._socket)
        self._replies.close()
        self._socket.close()

    def _read(self) -> None:
        with contextlib.suppress(OSError):
            data, controls, _, name = self._socket.recvmsg(_LONGEST_DATAGRAM, dialled.CONTROL_SPACE)
            self._received.put_nowait((data, dialled.origin_of(name, controls)))

    def _tidy(self) -> None:
        self._replies.release_idle_hosts()
        self._timer = self._loop.call_later(_TIDY_EVERY, self._tidy)
