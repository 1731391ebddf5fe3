"""A byte stream that arrives at a directory becomes a file there."""

import os
import time
from pathlib import Path
from typing import BinaryIO

from fecd.io.store import Outcome
from fecd.io.unpack import FileDelivered, FileFailed
from fecd.text import reason


class StreamFile:
    """It is `NAME.partial` until it has ended whole."""

    def __init__(self, root: Path, transfer: int) -> None:
        started = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self._path = root / f"stream-{started}-{transfer:08x}"
        self._unfinished = self._path.with_suffix(".partial")
        self._size = 0
        self._failed = False

    def write(self, data: bytes) -> list[Outcome]:
        if self._failed:
            return []
        try:
            with self._open() as file:
                file.write(data)
        except OSError as error:
            return self._fail(error)
        self._size += len(data)
        return []

    def finish(self) -> list[Outcome]:
        if self._failed:
            return []
        try:
            with self._open() as file:
                os.fsync(file.fileno())
            self._unfinished.rename(self._path)
        except OSError as error:
            return self._fail(error)
        return [FileDelivered(os.fsencode(self._path.name), self._size, written=True)]

    def _open(self) -> BinaryIO:
        flags = os.O_WRONLY | os.O_APPEND | os.O_NOFOLLOW
        if not self._size:
            flags |= os.O_CREAT | os.O_EXCL
        return open(os.open(self._unfinished, flags, 0o666), "ab")

    def _fail(self, error: OSError) -> list[Outcome]:
        self._failed = True
        return [FileFailed(os.fsencode(self._path.name), reason(error), for_good=True)]
