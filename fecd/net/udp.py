"""These UDP sockets move batches, by the fastest way that the system offers.

`FECD_SOCKETS` caps the choice: `offload`, `batched` (no segmentation offload) or `portable`.
"""

import contextlib
import errno
import fcntl
import functools
import os
import select
import socket
import struct
import termios

import numpy as np

from fecd.errors import UsageError
from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch
from fecd.net import dialled, mmsg
from fecd.net.address import Address
from fecd.net.sockets import LINUX

_SO_MEMINFO, _MEMINFO = 55, struct.Struct("II24xI")
"""This option of Linux tells a socket's queued bytes, their limit, and the drops so far."""
_IP_RECVERR, _IPV6_RECVERR = 11, 25
_CMSGHDR = struct.Struct("qii")
_ONE_BY_ONE = 128
"""Where each datagram takes a system call, a batch has at most this many."""
_NO_OFFLOAD = (errno.EINVAL, errno.EIO, errno.EMSGSIZE, errno.ENOPROTOOPT, errno.EOPNOTSUPP)


class UdpSocket:
    """This socket is portable, and makes one system call for each datagram."""

    def __init__(self, sock: socket.socket) -> None:
        self._origins: dict[int, Address] = {}
        """This has the sender of each datagram of the last batch, by the datagram's offset."""
        self._train = 1.0
        """Recent messages from the kernel have held this many datagrams each, on average."""
        self._wants_refusals = False
        self.bulk = False
        """If True, batches are large. That is quicker in all, but delays their first datagram."""
        self.filled_batch = False
        """If True, the last `receive` stopped for want of room, so more may be waiting."""
        self.handed_in: Batch | None = None
        """Another socket at the same port took these for this one. `receive` gives them next."""
        self._adopt(sock)

    def _adopt(self, sock: socket.socket) -> None:
        self.socket, self.fd = sock, sock.fileno()
        self.address = Address.of(sock.getsockname())
        self._drops_seen, self._refuses = 0, False

    def replace(self, sock: socket.socket) -> None:
        """Carries on with another socket, and so with another `fd`."""
        self.close()
        self._adopt(sock)
        self.restore_features()

    def close(self) -> None:
        self.socket.close()
        self.fd = -1

    def refuse_when_full(self) -> None:
        """Has a send fail with ENOBUFS where the interface's queue would drop it without a word.

        The same option makes an error of each ICMP message, and uvloop stops watching a socket
        that has an error. So this is only for a socket that is never read.
        """
        self._wants_refusals = LINUX
        self.restore_features()

    def restore_features(self) -> None:
        """Tries again what a send has had to turn off. Call it now and then."""
        if self._wants_refusals and not self._refuses:
            self._set_refusing(True)

    def _set_refusing(self, wanted: bool) -> None:
        """Turns the reporting of errors on or off. Off also discards those that have come."""
        self._refuses = wanted
        with contextlib.suppress(OSError):
            self.socket.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, wanted)
            if self.socket.family == socket.AF_INET6:
                self.socket.setsockopt(socket.IPPROTO_IPV6, _IPV6_RECVERR, wanted)
            self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)

    def send(self, batch: Batch, to: Address) -> int:
        """Sends the first packets of a batch and says how many. Raises OSError if it sent none."""
        try:
            sent = self._send(batch, to)
        except OSError as error:
            if not self._refuses or error.errno in (errno.EAGAIN, errno.ENOBUFS):
                raise
            # It may be the answer to an earlier packet, such as from a port where nobody listens.
            self._set_refusing(False)
            return self._send(batch, to)
        if self._refuses and sent < len(batch.starts) and self._poll() & select.POLLERR:
            self._set_refusing(False)
        return sent

    def _send(self, batch: Batch, to: Address) -> int:
        view, sent = batch.data.data, 0
        for start, size in zip(batch.starts.tolist(), batch.sizes.tolist(), strict=True):
            try:
                dialled.send_to(self.socket, view[start : start + size], to)
            except OSError:
                if not sent:
                    raise
                break
            sent += 1
        return sent

    def send_all(self, batch: Batch, to: Address) -> dict[int, OSError]:
        """Tries each packet once. Returns the errors, by the positions of the packets not sent."""
        at, errors = 0, {}
        while at < len(batch.starts):
            try:
                at += self.send(batch.part(at) if at else batch, to)
            except OSError as error:
                errors[at] = error
                at += 1
        return errors

    def receive(self) -> Batch:
        """Returns some waiting datagrams, if any. They are valid until any socket's next call."""
        batch, self.handed_in = self.handed_in, None
        return self._receive() if batch is None else batch

    def _receive(self) -> Batch:
        data, starts, sizes = _receive_buffers()
        self._origins.clear()
        self.filled_batch = False
        with contextlib.suppress(OSError):
            start = 0
            while len(self._origins) < _ONE_BY_ONE and start + mmsg.SLOT <= len(data):
                slot = data.data[start : start + mmsg.SLOT]
                size, controls, _, name = self.socket.recvmsg_into([slot], dialled.CONTROL_SPACE)
                starts[len(self._origins)], sizes[len(self._origins)] = start, size
                self._origins[start] = dialled.origin_of(name, controls)
                start += size + 1
            self.filled_batch = True
        return Batch(data, starts, sizes).part(0, len(self._origins))

    def origin(self, offset: int) -> Address:
        """Returns the sender of the datagram that covers this offset of the last batch."""
        return self._origins[max(start for start in self._origins if start <= offset)]

    def by_origin(self, batch: Batch) -> list[tuple[Address, Batch]]:
        """Splits the last batch into runs from one sender each."""
        runs, first = [], 0
        origins = self._origins_of(batch)
        for end in range(1, len(origins) + 1):
            if end == len(origins) or origins[end] != origins[first]:
                runs.append((origins[first], batch.part(first, end)))
                first = end
        return runs

    def _origins_of(self, batch: Batch) -> list[Address]:
        return [self._origins[start] for start in batch.starts.tolist()]

    def new_drops(self) -> int:
        """Returns how many datagrams the kernel has dropped since the last call.

        It drops them for a full buffer or a bad checksum. It counts a train as one, so with offload
        this is an estimate.
        """
        if (memory := self._memory()) is None:
            return 0
        before, self._drops_seen = self._drops_seen, memory[2]
        return round((self._drops_seen - before) % (1 << 32) * self._train)

    @property
    def half_full(self) -> bool:
        queued, limit, _ = self._memory() or (0, 0, 0)
        return 2 * queued > limit

    @property
    def has_waiting(self) -> bool:
        return bool(self._poll() & select.POLLIN)

    @property
    def still_sending(self) -> bool:
        """Says whether the kernel holds packets yet, as it does while it asks for a neighbour."""
        return self.send_queue_size > 0

    @property
    def send_queue_size(self) -> int:
        """Returns the bytes of the kernel's memory that are taken by packets yet to leave."""
        try:
            return int.from_bytes(fcntl.ioctl(self.fd, termios.TIOCOUTQ, bytes(4)), "little")
        except (OSError, ValueError):
            return 0

    def _poll(self) -> int:
        poll = select.poll()
        poll.register(self.fd, select.POLLIN)
        return sum(events for _, events in poll.poll(0))

    def _memory(self) -> tuple[int, ...] | None:
        if LINUX:
            with contextlib.suppress(OSError, struct.error):  # qemu-user gives only four bytes
                info = self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
                return _MEMINFO.unpack(info)
        return None


class BatchedSocket(UdpSocket):
    """This socket moves many datagrams a call, and whole trains of them with `offload`."""

    def __init__(self, sock: socket.socket, *, offload: bool) -> None:
        self._out, self._in = _messages()
        self._messages, self._offload = 0, offload
        super().__init__(sock)

    def _adopt(self, sock: socket.socket) -> None:
        super()._adopt(sock)
        try:
            # Old kernels ignore the request for a train, and would send it as one datagram.
            sock.getsockopt(socket.IPPROTO_UDP, mmsg.UDP_SEGMENT)
            sock.setsockopt(socket.IPPROTO_UDP, mmsg.UDP_GRO, self._offload)
        except OSError:
            self._offload = False
        self._trains, self._queue_was_full = self._offload, False
        self._test_path = False

    def restore_features(self) -> None:
        super().restore_features()
        self._trains = self._offload and not self._queue_was_full
        self._queue_was_full, self._test_path = False, self._trains

    def _send(self, batch: Batch, to: Address) -> int:
        if self._test_path and len(batch.sizes) > 1 and batch.sizes[0] == batch.sizes[1]:
            # An IPv4 router fragments trains without a word, but names its MTU to a lone packet.
            batch, self._test_path = batch.part(0, 1), False
        headers, extras, _, controls = self._out
        data, starts, sizes = batch
        name, source = _packed(to)
        sent = mmsg.send(
            self.fd, data, starts, sizes, name, source, self._trains, headers, extras, controls
        )
        if self._trains and -sent in _NO_OFFLOAD:
            # Trains are refused without a UDP checksum, and by some devices and tunnels.
            sent = mmsg.send(
                self.fd, data, starts, sizes, name, source, False, headers, extras, controls
            )
            self._trains = sent < 0
        if -sent == errno.ENOBUFS and self._wants_refusals:
            # A queue with room for part of a train drops the rest, and reports success.
            self._trains, self._queue_was_full = False, True
        if sent < 0:
            raise OSError(-sent, os.strerror(-sent))
        return sent

    def _receive(self) -> Batch:
        data, starts, sizes = _receive_buffers()
        headers, extras, names, controls = self._in
        most, enough = mmsg.BULK_BATCH if self.bulk else mmsg.PROMPT_BATCH
        count, self._messages, self.filled_batch = mmsg.receive(
            self.fd, data, starts, sizes, headers, extras, names.ravel(), controls, most, enough
        )
        if count:
            self._train += (count / self._messages - self._train) / 4
        return Batch(data, starts[:count], sizes[:count])

    def origin(self, offset: int) -> Address:
        return _unpacked(self._in.names[self._message_at(offset)].tobytes())

    def _origins_of(self, batch: Batch) -> list[Address]:
        names = self._in.names[self._message_at(batch.starts)]
        return [_unpacked(name.tobytes()) for name in names]

    def _message_at(self, offsets: int | Indexes) -> Indexes:
        starts = self._in.extras["base"][: self._messages]
        return np.asarray(starts.searchsorted(offsets, "right") - 1)

    def by_origin(self, batch: Batch) -> list[tuple[Address, Batch]]:
        names = self._in.names
        if self._messages and names[: self._messages].tobytes() == bytes(names[0]) * self._messages:
            return [(self.origin(0), batch)]
        return super().by_origin(batch)


def wrap(sock: socket.socket) -> UdpSocket:
    mode = os.environ.get("FECD_SOCKETS") or "offload"
    if mode not in ("offload", "batched", "portable"):
        raise UsageError(f"FECD_SOCKETS={mode}: choose offload, batched or portable")
    if mode == "portable" or not LINUX:
        return UdpSocket(sock)
    return BatchedSocket(sock, offload=mode == "offload")


def warm_up() -> None:
    """Loads the kernels, by calling them on a descriptor that does not exist."""
    if LINUX:
        headers, extras, names, controls = mmsg.Messages.new()
        name, source = _packed(Address("127.0.0.1", 0))
        data, starts, sizes = Batch.of([])
        mmsg.send(-1, data, starts, sizes, name, source, False, headers, extras, controls)
        data, starts, sizes = _receive_buffers()
        most, enough = mmsg.PROMPT_BATCH
        mmsg.receive(
            -1, data, starts, sizes, headers, extras, names.ravel(), controls, most, enough
        )


@functools.cache
def _messages() -> tuple[mmsg.Messages, mmsg.Messages]:
    """Returns the message tables for sending and for receiving, which all sockets share."""
    return mmsg.Messages.new(), mmsg.Messages.new()


@functools.cache
def _receive_buffers() -> Batch:
    indexes = np.empty((2, mmsg.MOST_DATAGRAMS), np.int64)
    return Batch(np.empty(mmsg.BUFFER, np.uint8), indexes[0], indexes[1])


@functools.lru_cache(maxsize=1024)
def _packed(address: Address) -> tuple[Bytes, Bytes]:
    """Gives the kernel's form of the address, and the control message for its source, if any."""
    source = bytearray()
    if address.local is not None:
        level, kind, info = dialled.source_control(address)
        source += _CMSGHDR.pack(socket.CMSG_LEN(len(info)), level, kind) + info
    return np.frombuffer(bytearray(address.pack()), np.uint8), np.frombuffer(source, np.uint8)


@functools.lru_cache(maxsize=1024)
def _unpacked(row: bytes) -> Address:
    size, info = row[mmsg.NAME_SIZE], row[mmsg.NAME_SIZE + 1 :]
    return dialled.with_local(Address.unpack(row), info[:size])
