"""Two pseudo-terminals stand in for serial ports that a cable joins."""

import contextlib
import os
import threading
import time
import tty
from pathlib import Path
from typing import Self

_STEP = 0.005
"""Bytes cross once in this many seconds."""
_BITS = 10
"""A byte has a start bit and a stop bit."""


class Plug:
    """A plug is one end's device, which has the same path each time that it is plugged in."""

    def __init__(self, path: Path, baud: int, lock: threading.Lock) -> None:
        self.path, self.baud, self._lock = path, baud, lock
        self.sent = 0
        """So many bytes have crossed from this end, or been lost on the way."""
        self._fds: tuple[int, ...] = ()
        self.plug_in()

    def address(self, scheme: str = "serial") -> str:
        return f"{scheme}:{self.path}?baud={self.baud}"

    def plug_in(self) -> None:
        with self._lock:
            self._fds = cable, device = os.openpty()
            os.set_blocking(cable, False)
            tty.setraw(device)
            self.path.symlink_to(os.ttyname(device))

    def pull(self) -> None:
        with self._lock:
            self.path.unlink(missing_ok=True)
            for fd in self._fds:
                os.close(fd)
            self._fds = ()

    def pass_on(self, other: "Plug", most: int) -> None:
        """Moves bytes to the other end, which loses those that it has no room for."""
        with self._lock, contextlib.suppress(BlockingIOError):
            data = os.read(self._fds[0], most) if self._fds else b""
            self.sent += len(data)
            if other._fds:
                os.write(other._fds[0], data)


class SerialCable:
    """Each direction carries no more than the baud allows. An idle line saves up nothing."""

    def __init__(self, directory: Path, baud: int) -> None:
        lock = threading.Lock()
        self.near, self.far = (Plug(directory / name, baud, lock) for name in ("near", "far"))
        self._baud = baud
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        self.near.pull()
        self.far.pull()

    def _run(self) -> None:
        began, slots = time.monotonic(), 0
        while not self._stopping.wait(_STEP):
            before, slots = slots, int((time.monotonic() - began) * self._baud / _BITS)
            self.near.pass_on(self.far, slots - before)
            self.far.pass_on(self.near, slots - before)
