"""Decides what a sliding window sends next: a source packet, a repair packet, or its *tail*.

Repair packets are earned by source packets, so their share is exact. The tail is a few more of
them, for the last packets of a source that has fallen silent.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from fecd.codes.ring import Reserve
from fecd.engine.send.coding import Pacing
from fecd.engine.send.streams.piece_queue import PieceQueue
from fecd.engine.send.streams.window_encoder import WindowEncoder
from fecd.kernels.arrays import Indexes
from fecd.kernels.batch import Batch
from fecd.kernels.crc import CRC_SIZE
from fecd.wire.sealing import Sealer
from fecd.wire.short import SOURCE_HEADER
from fecd.wire.window_record import (
    BYTES_PREFIX,
    FIRST,
    TAG_SHIFT,
    TAGS,
    piece_size,
    seal_size,
)

_BYTES_WINDOW = 128
"""Bytes would rather be late than missing, so their window has at least this many packets."""
_LONGEST_TAIL = 32
_BINARY_SPARES = 2
"""A binary sum of several rows lacks any one of them half the time."""
_TAIL_ENDS = 0.9
"""The share of the budget by which the tail has left."""
_GIVE_WAY = 0.005
"""Seconds that a datagram may wait behind repair packets, or an eighth of the budget if less."""
_QUEUE_SECONDS, _QUEUE_BYTES = 0.1, (256 << 10, 8 << 20)
"""A byte stream's queue holds this much time at the sending rate, within these sizes."""
_PACKETS_BETWEEN = 3
"""Full packets' worth of time that may pass between two pieces of a datagram."""
_ROUNDING = 1e-9


class WindowProtection(NamedTuple):
    """How many repair packets go ahead of any request."""

    redundancy: float
    binary: bool
    silence: float
    """Seconds without a source packet after which the tail begins."""
    least_tail: int


class WindowCounts(Protocol):
    """The counters that a window adds to."""

    source_packets: int
    repair_packets: int
    source_bytes: int
    datagrams_sent: int
    datagrams_dropped: int


class WindowTerms(NamedTuple):
    """What a window has settled before its first packet."""

    transfer: int
    sealer: Sealer
    packet_size: int
    prefix: int
    latency: float
    pacing: Pacing


class WindowStream:
    """A queue of input, and the encoder behind it. Its owner paces it and sends its notices."""

    def __init__(
        self,
        terms: WindowTerms,
        protection: WindowProtection,
        counters: WindowCounts,
        reserve: Reserve,
    ) -> None:
        self._terms, self.protection, self._counters = terms, protection, counters
        self.encoder = WindowEncoder(
            terms.transfer, terms.sealer, terms.packet_size, terms.prefix, reserve
        )
        keyed, self.of_bytes = terms.sealer.keyed, terms.prefix == BYTES_PREFIX
        self.queue = PieceQueue(piece_size(terms.packet_size, terms.prefix, keyed), reserve)
        framing = SOURCE_HEADER + terms.prefix + seal_size(keyed) + CRC_SIZE
        self._overhead = framing + terms.pacing.overhead
        low, high = _QUEUE_BYTES
        paced = min(max(terms.pacing.rate / 8 * _QUEUE_SECONDS, low), high)
        self._capacity = paced if self.of_bytes else high
        self.position = self._taken_in = 0
        """Bytes or datagrams that have left, and bytes that have come."""
        self.acknowledged = 0
        """Source packets below this need no tail."""
        self.kept_for = 0.0
        """Seconds for which source packets are held for requests, whatever the window."""
        self.too_sparse, self.starved_at = False, -math.inf
        """Why packets left the window unprotected: too little redundancy, or no room for it."""
        self._credit = 0.0
        self._newest_at = self._tail_due = math.inf
        self._tail_left, self._tail_spacing = -1, 0.0
        """Less than none until the tail has begun."""

    @property
    def full(self) -> bool:
        return self.queue.size >= self._capacity

    @property
    def idle(self) -> bool:
        return self.due() == math.inf

    @property
    def in_tail(self) -> bool:
        return self._tail_left >= 0

    def handle_bytes(self, data: bytes, now: float) -> None:
        """The caller holds back while `full`."""
        self.queue.add_bytes(data, self._taken_in, now)
        self._taken_in += len(data)

    def handle_datagrams(self, batch: Batch, flows: Indexes, now: float) -> None:
        if self.full or not self.queue.add_datagrams(batch, flows, now):
            self._counters.datagrams_dropped += len(batch.starts)

    def drop_datagrams(self, before: float) -> None:
        """One that has begun to leave is finished, unless more than the rate has held it up."""
        if self.queue.waiting_since < before:
            paced = _PACKETS_BETWEEN * 8 * self._terms.packet_size / self._terms.pacing.rate
            stalled = self._newest_at + paced < before
            self._counters.datagrams_dropped += self.queue.drop_datagrams(before, begun_too=stalled)

    def flush(self, now: float) -> None:
        """No more input will come, so the tail need not wait for it."""
        self.protection = self.protection._replace(silence=0.0)
        if self._tail_due < math.inf:
            self._tail_due, self._tail_spacing = now, 0.0

    def due(self) -> float:
        """When `poll` next has something to do."""
        if self.queue or self._credit >= 1:
            return -math.inf
        return self._tail_due if self.acknowledged < self.encoder.sources else math.inf

    def poll(self, now: float, allowance: int) -> Batch | None:
        """Packets worth `allowance` bytes on the wire, and one more."""
        batch = None
        if self._credit >= 1 and not self._holds_up_data(now):
            batch = self._earned_repairs(now, allowance)
        if batch is None and self.queue:
            return self._sources(now, allowance)
        if batch is None and now >= self.due():
            return self._tail(now, allowance)
        return batch

    def _holds_up_data(self, now: float) -> bool:
        """Whether datagrams wait for the link or the rate, so that repair must give way."""
        patience = min(_GIVE_WAY, self._terms.latency / 8)
        return not self.of_bytes and now - self.queue.waiting_since > patience

    def _window(self, now: float) -> int:
        least = _BYTES_WINDOW if self.of_bytes else 0
        return self.encoder.window_since(now - self._terms.latency, now, least)

    def _sources(self, now: float, allowance: int) -> Batch:
        encoder, counters, window = self.encoder, self._counters, self._window(now)
        first = min(window, encoder.first_since(now - self.kept_for))
        encoder.keep_from(first, self.queue.next_pieces, now)
        if self._credit >= 1 and encoder.covered < window < encoder.sources:
            self.starved_at = now
        pieces = self.queue.take(encoder.room, allowance, self._overhead)
        count, size = len(pieces.prefixes), sum(pieces.batch.sizes.tolist())
        if self.of_bytes:
            self.position += size
        else:
            begun = np.cumsum(pieces.prefixes & FIRST)
            tags = (begun + (self.position - 1)) % TAGS
            pieces = pieces._replace(prefixes=pieces.prefixes | tags << TAG_SHIFT)
            self.position += int(begun[-1])
            counters.datagrams_sent += int(begun[-1])
        counters.source_packets += count
        counters.source_bytes += size
        batch = encoder.source_packets(pieces, now)
        if now - self._newest_at > self.protection.silence > 0 and not self.of_bytes:
            self._credit = 0.0  # a tail has taken its place, or was not needed
        self._credit += count * self.protection.redundancy + _ROUNDING
        self._newest_at, self._tail_left = now, -1
        self._tail_due = now + self.protection.silence if self.protection.least_tail else math.inf
        return batch

    def _earned_repairs(self, now: float, allowance: int) -> Batch | None:
        first = self._window(now)
        # Credit that had to give way is forfeit once its packets have left the window.
        self._credit = min(
            self._credit, (self.encoder.sources - first) * self.protection.redundancy + 1
        )
        if first == self.encoder.sources:
            self._credit = 0.0
            return None
        skips = first > self.encoder.covered
        self.too_sparse = skips and (self.encoder.sources - first) * self.protection.redundancy < 1
        batch = self._repairs(first, int(self._credit), allowance)
        self._credit -= len(batch.starts)
        return batch

    def _tail(self, now: float, allowance: int) -> Batch | None:
        first = max(self._window(now), self.acknowledged)
        packets, protection = self.encoder.sources - first, self.protection
        if packets <= 0:
            self._tail_due = math.inf
            return None
        if not self.in_tail:
            earned = min(round(packets * protection.redundancy), _LONGEST_TAIL)
            self._tail_left = max(protection.least_tail, earned)
            self._tail_left += _BINARY_SPARES * (protection.binary and packets > 1)
            ends = self._newest_at + _TAIL_ENDS * self._terms.latency
            self._tail_spacing = max(ends - now, 0) / self._tail_left if protection.silence else 0
            self._tail_due, self._credit = now, 0.0
        behind = (now - self._tail_due) / self._tail_spacing if self._tail_spacing else math.inf
        batch = self._repairs(first, int(min(behind + 1, self._tail_left)), allowance)
        self._tail_left -= len(batch.starts)
        self._tail_due += len(batch.starts) * self._tail_spacing if self._tail_left else math.inf
        return batch

    def _repairs(self, first: int, wanted: int, allowance: int) -> Batch:
        affordable = 1 + max(allowance, 0) // (self._terms.packet_size + self._overhead)
        count = min(wanted, affordable)
        self._counters.repair_packets += count
        return self.encoder.repair_packets(first, count, binary=self.protection.binary)
