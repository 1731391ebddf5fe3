"""Limits how long datagrams wait in the kernel, which bounds its queues only by size."""

import contextlib
import fcntl
import math
import socket
import struct
import time

from fecd.kernels.batch import Batch
from fecd.net.sockets import LINUX
from fecd.net.udp import UdpSocket

_FIRST_WINDOW = 4096
"""This many bytes may be queued before the link has shown its speed."""
_GROWTH = 2
"""A queue that has emptied may next hold this many times what it took."""
_SAMPLES = 4
"""The speed of a queue that stays busy is measured this many times within the limit."""
_SIOCGSTAMPNS, _TIMESPEC = 0x8907, struct.Struct("qq")
_PEEK_SHARE = 0.1
"""Datagrams that are surely younger than this share of the limit need no look at their stamps."""


class SendQueueLimit:
    """This keeps a socket's queue in the kernel to what its link sends in `limit` seconds.

    Nothing can be taken back from there, so the rest must wait with the caller. Send only what
    `admit` returns, and then call `note_sent`. A queue that is not charged to the socket, as in a
    modem or in netem's delay line, cannot be seen.
    """

    def __init__(self, sock: UdpSocket, limit: float) -> None:
        self.socket, self._limit = sock, limit
        self._window: float = _FIRST_WINDOW
        self._queued = 0.0
        """The kernel holds this many bytes of payload."""
        self._charge = 0
        """The kernel charges the socket this many bytes for them, with its own records."""
        self._drained, self._sampled_at = 0.0, -math.inf
        self._admitted: list[int] = []

    def admit(self, batch: Batch, now: float) -> Batch | None:
        """Returns as many packets as would leave in time. An empty queue takes at least one."""
        if self._charge:
            charge = self.socket.send_queue_size
            self._note_level(self._queued * min(charge / self._charge, 1), charge, now)
        room, sizes = self._window - self._queued, batch.sizes.tolist()
        self._admitted = sizes
        if sum(sizes) <= room:
            return batch
        count = max(int(batch.sizes.cumsum().searchsorted(room, "right")), not self._charge)
        return batch.part(0, count) if count else None

    def note_sent(self, packets: int, now: float) -> None:
        """Notes that the socket took this many of those that were admitted last."""
        if not self._charge:
            self._drained, self._sampled_at = 0.0, now
        self._queued += sum(self._admitted[:packets])
        charge = self.socket.send_queue_size
        self._note_level(min(self._queued, charge), charge, now)

    def _note_level(self, queued: float, charge: int, now: float) -> None:
        self._drained += self._queued - queued
        self._queued, self._charge = queued, charge
        elapsed = now - self._sampled_at
        if not charge:  # the link had time to spare, so it is at least this fast
            scale = self._limit / max(elapsed, self._limit / _GROWTH)
            self._window = max(self._window, self._drained * scale)
        elif elapsed >= self._limit / _SAMPLES:
            self._window = self._drained * self._limit / elapsed
            self._drained, self._sampled_at = 0.0, now


class ReceiveQueueLimit:
    """This tells when what waits in a socket is older than `limit` seconds, as after a stall."""

    def __init__(self, sock: UdpSocket, limit: float) -> None:
        self._socket, self._limit = sock, limit
        self._came_after = -math.inf
        """Whatever waits came later than this."""
        if LINUX:
            with contextlib.suppress(OSError):
                self._latest_stamp()  # the first request has the kernel start to stamp

    def next_is_stale(self, now: float) -> bool:
        """Says whether the first datagram of the next batch is too old. Ask before `receive`."""
        if not LINUX or now - self._came_after < _PEEK_SHARE * self._limit:
            return False
        try:
            self._socket.socket.recv(1, socket.MSG_PEEK)
            age = max(time.time() - self._latest_stamp(), 0.0)
        except OSError:
            return False
        self._came_after = now - age
        return age > self._limit

    def _latest_stamp(self) -> float:
        raw = fcntl.ioctl(self._socket.fd, _SIOCGSTAMPNS, bytes(_TIMESPEC.size))
        seconds, nanoseconds = _TIMESPEC.unpack(raw)
        return float(seconds + nanoseconds / 1e9)
