"""Turns batches of frames into batches of the packets that a socket on a clean link would get."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Bytes, Indexes, Slab
from fecd.kernels.batch import Batch
from fecd.net.address import Address
from fecd.net.capture.flows import DOUBTFUL, FOREIGN, OURS, FlowTable, Wanted, source_of
from fecd.net.capture.fragments import Reassembler
from fecd.net.capture.frames import KEY_SIZE, READING, FrameParser, Readings
from fecd.net.capture.links import RAW_IP, CapturedLink, Framing
from fecd.net.capture.trains import TrainSplitter

_PATIENCE = 64
"""A doubtful datagram waits for this many more, among which a new flow would have shown."""
_LONGEST_WAIT = 2.0
"""After this many seconds a doubtful datagram is of no more use."""


class FrameCounts(Protocol):
    """An `Extractor` adds to these counters."""

    frames_rescued: int
    frames_ignored: int
    frames_truncated: int


@dataclass
class Uncounted:
    """These counters serve an `Extractor` whose counts are no daemon's metrics."""

    frames_rescued: int = 0
    frames_ignored: int = 0
    frames_truncated: int = 0


class Extracted(NamedTuple):
    """These are packets in their order of arrival, with what is known of each."""

    packets: Batch
    frames: Indexes
    """This has each packet's frame number, or 0 if it was held over from an earlier batch."""
    keys: Slab
    """This has the key of each packet's flow, or zeros if that is not known."""

    def origin(self, offset: int) -> Address | None:
        """Returns the sender of the packet that covers this offset, if that is known for sure."""
        starts, sizes = self.packets.starts, self.packets.sizes
        key = self.keys[((starts <= offset) & (offset < starts + sizes)).argmax()]
        return source_of(key) if key.any() else None


class _Datagrams(NamedTuple):
    data: Bytes
    readings: Readings
    keys: Slab

    def select(self, chosen: NDArray[np.bool_]) -> "_Datagrams":
        return _Datagrams(self.data, self.readings[chosen], self.keys[chosen])

    def copy(self) -> "_Datagrams":
        """Returns the same datagrams in a buffer of their own."""
        readings = self.readings.copy()
        readings["size"][readings["cut"]] = 0
        payloads = Batch.of(Batch(self.data, readings["start"], readings["size"]).datagrams())
        readings["start"] = payloads.starts
        return _Datagrams(payloads.data, readings, self.keys)

    @classmethod
    def join(cls, parts: Sequence["_Datagrams"]) -> Self:
        """Joins several sets of datagrams, in the order of their frames."""
        offset, moved = 0, []
        for part in parts:
            moved.append(part.readings.copy())
            moved[-1]["start"] += offset
            offset += len(part.data)
        readings, keys = np.concatenate(moved), np.concatenate([part.keys for part in parts])
        order = np.argsort(readings["frame"], kind="stable")
        return cls(np.concatenate([part.data for part in parts]), readings[order], keys[order])


class Extractor:
    """This finds the wanted packets. A datagram that may be another flow's waits for a few more."""

    def __init__(self, framing: Framing | None, wanted: Wanted, counters: FrameCounts) -> None:
        """Without a `framing`, each call of `extract` must say which links its frames are of."""
        self.wanted, self._counters = wanted, counters
        self._parser, self._joined_parser = framing and FrameParser(framing), FrameParser(RAW_IP)
        self._link_parsers: dict[CapturedLink, FrameParser] = {}
        self._flows, self._trains, self._fragments = FlowTable(), TrainSplitter(), Reassembler()
        self._held: _Datagrams | None = None
        self._held_numbers, self._held_at = np.empty(0, np.int64), 0.0
        """These are the held datagrams' numbers in order of arrival, and their batch's time."""

    def extract(
        self,
        frames: Batch,
        lengths: Indexes,
        now: float,
        *,
        last: bool = False,
        links: Mapping[CapturedLink, list[int]] | None = None,
    ) -> Extracted:
        """Returns the packets, perhaps in the frames' buffer. `lengths` are those on the link."""
        if self._parser:
            readings, keys = self._parser.parse(frames, lengths)
            found = _Datagrams(frames.data, readings, keys)
        else:
            found = self._parse_links(frames, lengths, links or {})
        with_datagrams = int(np.count_nonzero(np.bincount(found.readings["frame"])))
        self._counters.frames_ignored += len(lengths) - with_datagrams
        if found.readings["fragment"].any():
            found = self._join_fragments(found)
        numbers = self._flows.datagrams + np.arange(len(found.readings))
        self._flows.learn(found.readings, found.keys)
        if self._held is not None and now - self._held_at < _LONGEST_WAIT:
            found = _Datagrams.join([self._held, _compact(found)])
            numbers = np.concatenate([self._held_numbers, numbers])
        ripe = len(numbers) if last else numbers.searchsorted(self._flows.datagrams - _PATIENCE)
        verdicts, true_keys = self._flows.judge(found.readings, found.keys, self.wanted, int(ripe))
        self._hold(found, verdicts == DOUBTFUL, numbers, now)
        ours, cut = verdicts == OURS, found.readings["cut"]
        self._counters.frames_ignored += int(np.count_nonzero(verdicts == FOREIGN))
        self._counters.frames_truncated += int(np.count_nonzero(ours & cut))
        taken = ours & ~cut
        readings, keys, true_keys = found.readings[taken], found.keys[taken], true_keys[taken]
        hit = (readings["cost"] > 0) | ((keys != true_keys).any(axis=1) & true_keys.any(axis=1))
        self._counters.frames_rescued += int(np.count_nonzero(hit))
        packets, owners = self._trains.split(found.data, readings)
        return Extracted(packets, readings["frame"][owners], true_keys[owners])

    def _parse_links(
        self, frames: Batch, lengths: Indexes, links: Mapping[CapturedLink, list[int]]
    ) -> _Datagrams:
        readings, keys = [np.empty(0, READING)], [np.empty((0, KEY_SIZE), np.uint8)]
        for link, places in links.items():
            if link not in self._link_parsers:
                self._link_parsers[link] = FrameParser(link.framing)
            own = Batch(frames.data, frames.starts[places], frames.sizes[places])
            found, found_keys = self._link_parsers[link].parse(own, lengths[places])
            found["frame"] = np.array(places)[found["frame"]]
            readings.append(found)
            keys.append(found_keys)
        joined = np.concatenate(readings)
        order = np.argsort(joined["frame"], kind="stable")
        return _Datagrams(frames.data, joined[order], np.concatenate(keys)[order])

    def _hold(
        self, found: _Datagrams, doubtful: NDArray[np.bool_], numbers: Indexes, now: float
    ) -> None:
        self._held = None
        if doubtful.any():
            self._held = found.select(doubtful).copy()
            self._held.readings["frame"] = 0
            self._held_numbers, self._held_at = numbers[doubtful], now

    def _join_fragments(self, found: _Datagrams) -> _Datagrams:
        fragment, view = found.readings["fragment"], found.data.data
        packets, frames = [], []
        pieces = found.readings[fragment][["frame", "ip_at", "start", "size"]]
        for frame, ip_at, start, size in pieces.tolist():
            header, payload = view[ip_at:start].tobytes(), view[start : start + size].tobytes()
            if packet := self._fragments.add(header, payload):
                packets.append(packet)
                frames.append(frame)
        whole = Batch.of(packets)
        readings, keys = self._joined_parser.parse(whole, whole.sizes)
        joined = _Datagrams(whole.data, readings, keys)
        joined.readings["frame"] = np.array(frames, np.int64)[joined.readings["frame"]]
        joined = joined.select(~joined.readings["fragment"])
        return _Datagrams.join([found.select(~fragment).copy(), joined])


def _compact(found: _Datagrams) -> _Datagrams:
    """Returns the datagrams without the gaps that make up most of a socket's buffer."""
    return found.copy() if len(found.data) > 2 * found.readings["size"].sum() else found


def warm_up() -> None:
    nothing = Batch.of([])
    Extractor(RAW_IP, Wanted.of(0), Uncounted()).extract(nothing, nothing.sizes, 0.0)
