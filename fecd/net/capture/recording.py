"""Reads a recording from a file or a pipe, and says what is wrong with one that it cannot."""

import os
import select
import stat
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecd.errors import UsageError
from fecd.kernels.arrays import Indexes
from fecd.kernels.batch import Batch
from fecd.net.capture.file_formats import Corrupt, RecordedFrame, RecordingParser
from fecd.net.capture.links import BY_DATA_LINK, CapturedLink
from fecd.text import reason

_STDIN = 0
_CHUNK_BYTES = 1 << 20
"""This many bytes are read at once, which makes a call's overhead small and fits the cache."""
_DECOMPRESSORS = {
    b"\x1f\x8b": "zcat",
    b"\x28\xb5\x2f\xfd": "zstdcat",
    b"\x04\x22\x4d\x18": "lz4cat",
    b"\xfd7zXZ": "xzcat",
    b"BZh": "bzcat",
    b"PK\x03\x04": "unzip -p",
}
"""These are the commands that unpack each compressed format, by its magic number."""
_MAGIC_SIZE = max(map(len, _DECOMPRESSORS))
_KNOWN_LINKS = "Ethernet, 802.11, Linux's cooked frames, loopback and raw IP"


class Chunk(NamedTuple):
    """A chunk has consecutive frames, with their lengths on the link and their times in seconds."""

    frames: Batch
    lengths: Indexes
    times: NDArray[np.float64]
    links: dict[CapturedLink, list[int]]
    """This has the places of each link's frames."""


class Recording:
    """A file is checked at once. A pipe is not touched before the first `read`, which may block.

    The frames of links that fecd cannot read are counted and passed over.
    """

    def __init__(self, path: str) -> None:
        self._path, self.name = path, "standard input" if path == "-" else path
        self._fd = _STDIN if path == "-" else None
        try:
            mode = os.stat(_STDIN if path == "-" else path).st_mode
        except OSError as error:
            raise UsageError(f"cannot read {self.name}: {reason(error)}") from None
        if stat.S_ISDIR(mode):
            raise UsageError(f"{self.name} is a directory, and --pcap takes one recording")
        if path == "-" and os.isatty(_STDIN):
            raise UsageError("--pcap - reads a recording from standard input, which is a terminal")
        self.is_file = stat.S_ISREG(mode)
        self.rewind()
        if self.is_file:
            self.read()
            self.rewind()

    def rewind(self) -> None:
        """Starts again, which only a file can."""
        self.frames, self.ended = 0, False
        self.flaw: str | None = None
        """This says what ended the reading early, if anything did."""
        self.partly_read = False
        """If True, the recording has more after its flaw."""
        self._parser, self._offset, self._start = RecordingParser(), 0, b""

    @property
    def has_wifi(self) -> bool:
        known = self._parser.link_types & BY_DATA_LINK.keys()
        return any(BY_DATA_LINK[link].aggregates for link in known)

    @property
    def unknown_links(self) -> str | None:
        """Describes the links so far whose frames are passed over, if there are any."""
        if not (unknown := sorted(self._parser.link_types - BY_DATA_LINK.keys())):
            return None
        numbers = ", ".join(map(str, unknown[:8]))
        return f"{self.name} has frames of link type {numbers}; fecd reads {_KNOWN_LINKS}"

    def read(self) -> Chunk:
        """Returns the next frames. From a pipe, it returns those that have come."""
        frames: list[RecordedFrame] = []
        while not (frames or self.ended):
            frames = self._read_some()
        readable = self._parser.link_types & BY_DATA_LINK.keys()
        settled = self.ended or not self._parser.may_add_interfaces
        if settled and not readable and (unknown := self.unknown_links):
            raise UsageError(unknown)
        return _chunk([frame for frame in frames if frame.interface.link_type in readable])

    def _read_some(self) -> list[RecordedFrame]:
        parser, data, corruption = self._parser, self._next_bytes(), None
        self._offset += len(data)
        self._start += data[: _MAGIC_SIZE - len(self._start)]
        try:
            parser.feed(data)
        except Corrupt as error:
            corruption = error
        frames = parser.take()
        self.frames += len(frames)
        self.ended, self.partly_read = bool(corruption or not data), bool(corruption)
        if self.ended and not parser.recognised:
            raise UsageError(f"{self.name} {self._describe_start(corruption)}")
        if corruption:
            self.flaw = f"{self.name} cannot be read beyond frame {self.frames}: {corruption}"
        elif self.ended and parser.is_midway:
            self.flaw = f"{self.name} is cut off after {self.frames} frames"
        return frames

    def _next_bytes(self) -> bytes:
        try:
            if self._fd is None:
                self._fd = os.open(self._path, os.O_RDONLY)
            if self.is_file:
                return os.pread(self._fd, _CHUNK_BYTES, self._offset)
            select.select([self._fd], [], [])  # standard input may have been made non-blocking
            return os.read(self._fd, _CHUNK_BYTES)
        except OSError as error:
            raise UsageError(f"cannot read {self.name}: {reason(error)}") from None

    def _describe_start(self, corruption: Corrupt | None) -> str:
        for magic, command in _DECOMPRESSORS.items():
            if self._start.startswith(magic):
                return f"is compressed; unpack it first, with {command}"
        if corruption:
            return f"is not pcap or pcapng ({corruption})"
        return "is cut off within its header" if self._start else "is empty"


def _chunk(frames: list[RecordedFrame]) -> Chunk:
    places: dict[tuple[int, int], list[int]] = {}
    for place, frame in enumerate(frames):
        places.setdefault((frame.interface.number, frame.interface.link_type), []).append(place)
    return Chunk(
        Batch.of([frame.data for frame in frames]),
        np.array([frame.length for frame in frames], np.int64),
        np.array([frame.time for frame in frames], np.float64),
        {CapturedLink(number, BY_DATA_LINK[kind]): each for (number, kind), each in places.items()},
    )
