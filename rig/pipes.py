"""Pipes to a process whose reads and writes fail, instead of blocking for ever."""

import io
import os
import select
from typing import IO, Any


class _TimedPipe(io.RawIOBase):
    """The descriptor stays a blocking one, since a test may hand it to another process."""

    def __init__(self, pipe: IO[bytes], peer: object, seconds: float) -> None:
        self._pipe, self._peer, self._seconds = pipe, peer, seconds

    def fileno(self) -> int:
        return self._pipe.fileno()

    def readable(self) -> bool:
        return self._pipe.readable()

    def writable(self) -> bool:
        return self._pipe.writable()

    def readinto(self, buffer: Any) -> int:
        self._wait(select.POLLIN, "output from")
        return os.readv(self.fileno(), [buffer])

    def write(self, data: Any) -> int:
        fd, rest = self.fileno(), memoryview(data).cast("B")
        size, blocking = len(rest), os.get_blocking(fd)
        os.set_blocking(fd, False)
        try:
            while rest:
                self._wait(select.POLLOUT, "room in the input of")
                rest = rest[os.write(fd, rest) :]
        finally:
            os.set_blocking(fd, blocking)
        return size

    def close(self) -> None:
        super().close()
        self._pipe.close()

    def _wait(self, event: int, what: str) -> None:
        poller = select.poll()
        poller.register(self, event)
        if not poller.poll(1000 * self._seconds):
            raise TimeoutError(f"waited {self._seconds:g} s for {what} {self._peer!r}")


def timed(pipe: IO[bytes], peer: object, seconds: float) -> Any:
    """Wrap an unused pipe so that it raises `TimeoutError` once nothing has moved for `seconds`.

    The error shows `peer`. Reads are buffered if the pipe's were, and writes go out at once.
    """
    raw = _TimedPipe(pipe, peer, seconds)
    return io.BufferedReader(raw) if isinstance(pipe, io.BufferedReader) else raw
