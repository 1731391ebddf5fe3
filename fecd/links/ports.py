"""A port is one opening of standard input and output, a serial device or a TCP connection."""

import asyncio
import contextlib
import errno
import fcntl
import os
import select
import socket
import stat
import sys
import termios
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Protocol, TypeVar

import serial

from fecd.errors import FecdError
from fecd.links.address import Endpoint, SerialDevice, TcpServer
from fecd.text import printable
from fecd.threads import THREADS

Result = TypeVar("Result")

_STDIN, _STDOUT = 0, 1
_CHUNK = 256 << 10
"""A read takes at most this many bytes, which is some milliseconds of work for a deframer."""
_PIPE_SIZE = 4096
"""An output pipe is shrunk to this many bytes. The usual size holds seven minutes of 1200 baud."""
_DRAIN_INTERVAL = 0.01
"""The kernel's queue is looked at once in this many seconds, since nothing tells of its end."""
_CONNECT_PATIENCE = 5.0
"""A server has this many seconds to answer, in which Linux asks three times."""
_DEAD_PEER = 30
"""A connection ends once its server has acknowledged nothing for this many seconds."""


class Port(Protocol):
    """Each coroutine raises `OSError` once the port has gone. One task reads, and one writes."""

    async def read(self) -> bytes:
        """Waits for some bytes. Only standard input has an end, at which it returns none."""

    async def write(self, data: bytes) -> None:
        """Returns once the kernel has taken all of the bytes."""

    async def drain(self) -> None:
        """Returns once all that was written has left the kernel."""

    def queued(self) -> int:
        """Returns how many of the written bytes the kernel still holds."""

    def close(self) -> None: ...


async def open_port(endpoint: Endpoint) -> Port:
    """Raises `OSError` if a later try may work, and `FecdError` if none will."""
    if isinstance(endpoint, SerialDevice):
        return _SerialPort(endpoint)
    if isinstance(endpoint, TcpServer):
        return _TcpPort(await _connect(endpoint))
    return _StandardPort()


class _StandardPort:
    """This port is standard input and output. It uses a thread, since they may be files."""

    def __init__(self) -> None:
        self._put = THREADS.in_order("link")
        self._shrunk = False

    async def read(self) -> bytes:
        return await self._in_thread(_read_input)

    async def write(self, data: bytes) -> None:
        if sys.platform == "linux" and not self._shrunk:
            self._shrunk = True
            with contextlib.suppress(OSError):  # It may be no pipe.
                fcntl.fcntl(_STDOUT, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
        await self._in_thread(partial(_write_output, data))

    async def drain(self) -> None:
        if stat.S_ISREG(os.fstat(_STDOUT).st_mode):
            await self._in_thread(partial(os.fsync, _STDOUT))
        while self.queued():
            await asyncio.sleep(_DRAIN_INTERVAL)

    def queued(self) -> int:
        if not stat.S_ISFIFO(os.fstat(_STDOUT).st_mode):
            return 0
        closing = select.poll()
        closing.register(_STDOUT, select.POLLERR)
        closed, unread = closing.poll(0), _ask_count(_STDOUT, termios.FIONREAD)
        if closed and unread:
            raise OSError(errno.EPIPE, os.strerror(errno.EPIPE))
        return unread

    def close(self) -> None:
        """The streams stay open until the process ends."""

    async def _in_thread(self, work: Callable[[], Result]) -> Result:
        future: Future[Result] = Future()
        future.set_running_or_notify_cancel()

        def run() -> None:
            try:
                future.set_result(work())
            except OSError as error:
                future.set_exception(error)

        self._put(run)
        return await asyncio.wrap_future(future)


def _read_input() -> bytes:
    select.select([_STDIN], [], [])  # Another process may have made the stream non-blocking.
    return os.read(_STDIN, _CHUNK)


def _write_output(data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        select.select([], [_STDOUT], [])
        rest = rest[os.write(_STDOUT, rest) :]


class _Descriptor:
    """The event loop reads and writes a descriptor that does not block."""

    def __init__(self, fd: int, at_end: str) -> None:
        self._fd = fd
        self._at_end = at_end
        self._loop = asyncio.get_running_loop()
        self._readable, self._writable = asyncio.Event(), asyncio.Event()
        self._released = False

    async def read(self) -> bytes:
        while True:
            await self._wait(self._readable, self._loop.add_reader, self._loop.remove_reader)
            with contextlib.suppress(BlockingIOError):
                if data := os.read(self._fd, _CHUNK):
                    return data
                raise OSError(errno.EIO, self._at_end)

    async def write(self, data: bytes) -> None:
        while data:
            await self._wait(self._writable, self._loop.add_writer, self._loop.remove_writer)
            with contextlib.suppress(BlockingIOError):
                data = data[os.write(self._fd, data) :]

    def release(self) -> None:
        """Fails whatever waits, so that the descriptor can be closed."""
        self._loop.remove_reader(self._fd)
        self._loop.remove_writer(self._fd)
        self._released = True
        self._readable.set()
        self._writable.set()

    def check(self) -> None:
        if self._released:
            raise OSError(errno.EIO, self._at_end)

    async def _wait(
        self,
        ready: asyncio.Event,
        watch: Callable[[int, Callable[[], None]], object],
        unwatch: Callable[[int], object],
    ) -> None:
        def wake() -> None:
            unwatch(self._fd)  # After a hang-up uvloop takes no other watcher while this one stays.
            ready.set()

        self.check()
        ready.clear()
        watch(self._fd, wake)
        try:
            await ready.wait()
        finally:
            if not self._released:
                unwatch(self._fd)
        self.check()


class _SerialPort:
    """The port has eight bits, no parity, one stop bit and no flow control."""

    def __init__(self, device: SerialDevice) -> None:
        path = printable(device.path)
        if not stat.S_ISCHR(os.stat(device.path).st_mode):
            raise FecdError(f"{path} is not a serial port")
        try:
            self._serial = serial.Serial(device.path, device.baud, exclusive=True)
        except serial.SerialException as error:
            raise _cause_of(error, path) from None
        except termios.error as error:
            raise OSError(*error.args) from None
        except ValueError:
            raise FecdError(f"{path} cannot run at {device.baud} baud") from None
        self._descriptor = _Descriptor(self._serial.fileno(), "the port has gone")
        self.read, self.write = self._descriptor.read, self._descriptor.write

    async def drain(self) -> None:
        while self.queued():
            await asyncio.sleep(_DRAIN_INTERVAL)
        try:
            await asyncio.to_thread(self._serial.flush)  # The device has a small queue of its own.
        except termios.error as error:
            raise OSError(*error.args) from None

    def queued(self) -> int:
        self._descriptor.check()
        return self._serial.out_waiting

    def close(self) -> None:
        self._descriptor.release()
        self._serial.close()


def _cause_of(error: serial.SerialException, path: str) -> Exception:
    """Recovers the system's error, which pyserial words with its own arguments."""
    cause = error.__context__
    number = cause.args[0] if isinstance(cause, OSError | termios.error) else errno.EIO
    if number == errno.ENOTTY:
        return FecdError(f"{path} is not a serial port")
    in_use = number == errno.EWOULDBLOCK
    return OSError(number, "another program has it open" if in_use else os.strerror(number))


class _TcpPort:
    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._descriptor = _Descriptor(sock.fileno(), "the server closed the connection")
        self.read, self.write = self._descriptor.read, self._descriptor.write
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        if sys.platform == "linux":
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _DEAD_PEER // 3)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, _DEAD_PEER // 3)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000 * _DEAD_PEER)

    async def drain(self) -> None:
        while self.queued():
            if number := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(number, os.strerror(number))
            await asyncio.sleep(_DRAIN_INTERVAL)

    def queued(self) -> int:
        self._descriptor.check()
        return _ask_count(self._socket.fileno(), termios.TIOCOUTQ) if sys.platform == "linux" else 0

    def close(self) -> None:
        self._descriptor.release()
        self._socket.close()


async def _connect(server: TcpServer) -> socket.socket:
    """Tries each address of the host. The name is looked up anew, since it may have moved."""
    loop = asyncio.get_running_loop()
    failure = OSError(errno.ETIMEDOUT, "it does not answer")
    try:
        found = await loop.getaddrinfo(server.host, server.port, type=socket.SOCK_STREAM)
    except UnicodeError:
        raise FecdError(f"{server.host!r} is not a host's name") from None
    for family, kind, _, _, address in found:
        with contextlib.ExitStack() as cleanup:
            sock = cleanup.enter_context(socket.socket(family, kind))
            sock.setblocking(False)
            try:
                await asyncio.wait_for(loop.sock_connect(sock, address), _CONNECT_PATIENCE)
            except OSError as error:
                failure = OSError(error.errno, os.strerror(error.errno)) if error.errno else failure
            else:
                cleanup.pop_all()
                return sock
    raise failure


def _ask_count(fd: int, request: int) -> int:
    return int.from_bytes(fcntl.ioctl(fd, request, bytes(4)), sys.byteorder)
