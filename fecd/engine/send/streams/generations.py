"""This module sends a stream of bytes or datagrams in generations.

Each piece of input becomes a record that leaves at once, in a packet no longer than it needs. A
generation's repair packets follow when it is full, or when it has been open for `flush` seconds.

Bytes wait behind repair packets, for as long as it takes. Datagrams go before them, and both
datagrams and their repair packets are dropped when they are too old to be of use.
"""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.limits import DEFAULT_LIMITS, SendLimits
from fecd.engine.send.sender import TransferSender
from fecd.engine.send.streams.bursts import BurstFitter
from fecd.engine.send.streams.open_generations import OpenGenerations, Repairs
from fecd.engine.send.streams.stream_input import StreamInput, queue_capacity
from fecd.kernels.batch import Batch
from fecd.wire import record_batch
from fecd.wire.control import Notice
from fecd.wire.header import Kind
from fecd.wire.packets import finish_in_place
from fecd.wire.record import LAST
from fecd.wire.stream_pieces import PieceWriter

MAX_AGE = 0.25
"""A datagram may wait this many seconds, which is as long as a receiver waits for a lost one."""
_HELD = 0.005
"""A link that holds up a batch for this many seconds counts as congested.

Repair packets then go one by one, so that data never waits behind a batch of them.
"""
_CONGESTION = 1.0
"""A link stays congested until it has held up no batch for this many seconds."""


@dataclass(slots=True)
class _Leaving:
    """This is what the latest batch carries. It counts as sent unless the batch expires."""

    datagrams: int
    size: int


class StreamSender(TransferSender):
    """This sender sends bytes or datagrams as they come, and repair packets after them."""

    def __init__(
        self,
        kind: Kind,
        identity: TransferIdentity,
        coding: Coding,
        pacing: Pacing,
        counters: SendCounters,
        flush: float,
        limits: SendLimits = DEFAULT_LIMITS,
    ) -> None:
        super().__init__(identity, coding, pacing, counters, limits)
        self._kind = kind
        self._flush = flush
        self._perishable = kind == Kind.DATAGRAMS
        self._open = OpenGenerations(kind, identity, coding, pacing.overhead)
        capacity = int(queue_capacity(pacing.rate))
        framing = self._open.framing
        self._input = StreamInput(coding.packet_size - framing, framing, capacity)
        self._writer = PieceWriter(coding.packet_size - framing) if identity.compressed else None
        self._bursts = BurstFitter(coding, pacing, framing, flush)
        self._repairs: deque[tuple[float, Repairs]] = deque()
        """Repair packets wait here, oldest first, with the time at which they are dropped."""
        self._repair_life = max(MAX_AGE, flush) if self._perishable else math.inf
        self._flush_due = math.inf
        self._congested_until = -math.inf
        self._units_sent = 0
        self._leaving: _Leaving | None = None
        self._input_ended = False

    @property
    def full(self) -> bool:
        return self._input.full

    def limit_rate(self, rate: float) -> None:
        self.rate = rate
        self._input.capacity = int(queue_capacity(rate))

    def handle_bytes(self, data: bytes, now: float) -> None:
        """Takes in more of a byte stream. The caller holds back while the sender is `full`."""
        piece_size = self._bursts.piece_size(len(data), now, backlog=bool(self._input.arrivals))
        if self._writer:
            self._writer.record_size = piece_size
        for piece in self._writer.pieces(data) if self._writer else [data]:
            self._input.add_bytes(piece, piece_size)
        self.counters.source_bytes += len(data)

    def handle_datagrams(self, batch: Batch, now: float) -> None:
        """Queues a copy of the datagrams. Those that find the queue full are dropped."""
        stale = self._input.drop_stale(now - MAX_AGE)
        self.counters.datagrams_dropped += stale + self._input.add_datagrams(batch, now)

    def handle_end(self, now: float, *, whole: bool = True) -> None:
        """Ends the input. Unless the stream is `whole`, receivers learn that it was cut short."""
        if whole:
            self._input.add_end()
        self._input_ended = True
        if self._drained:
            self._notice_due = -math.inf

    def handle_held(self, seconds: float, now: float) -> None:
        """Notes that some of the latest batch has been waiting this long for the link."""
        if seconds >= _HELD or now < self._congested_until:
            self._congested_until = now + _CONGESTION

    def handle_expired(self, packets: int) -> None:
        """Counts the last so many packets of the latest batch as dropped before they left."""
        if self._leaving is None:
            return
        generations = self._open
        first = generations.count - packets
        lost = int(np.count_nonzero(generations.flags[first : generations.count] & LAST))
        self._leaving.datagrams -= lost
        self._leaving.size -= int((generations.since(first).sizes - generations.framing).sum())
        begun = self._input.drop_begun()
        generations.position += begun
        self.counters.datagrams_dropped += lost + begun
        self._close(repair_until=-math.inf)  # Repair would let receivers recover stale data.

    def poll_transmit(self, now: float) -> Batch | None:
        if self._leaving is not None:
            self.counters.datagrams_sent += self._leaving.datagrams
            self.counters.source_bytes += self._leaving.size
            self._leaving = None
        return super().poll_transmit(now)

    @property
    def _drained(self) -> bool:
        return not (self._input.arrivals or self._repairs or self._open.count)

    def _notice(self, now: float) -> Notice:
        return Notice(self._kind, ended=self._input_ended and self._drained, total=self._units_sent)

    def _data_due(self) -> float:
        closing = self._open.full or (self._input_ended and self._open.count)
        return -math.inf if self._input.arrivals or self._repairs or closing else self._flush_due

    def _poll_data(self, now: float, allowance: int) -> Batch | None:
        was_drained = self._drained
        if self._perishable:
            self.counters.datagrams_dropped += self._input.drop_stale(now - MAX_AGE)
        if self._closes(now):
            until = min(now, self._flush_due) + self._repair_life
            self._close(until if until >= now else -math.inf)
        while self._repairs and self._repairs[0][0] < now:
            self._repairs.popleft()
        batch = None
        if self._input.arrivals and (self._perishable or not self._repairs):
            batch = self._take_sources(now, allowance)
        elif self._repairs:
            batch = self._take_repairs(0 if now < self._congested_until else allowance)
        if batch is not None:
            finish_in_place(batch, self._serial)
            self._serial += len(batch.starts)
        if self._input_ended and self._drained and not was_drained:
            self._notice_due = -math.inf
        return batch

    def _closes(self, now: float) -> bool:
        if self._input.arrivals:
            # A backlog of bytes means a fast source, which will fill the generation soon enough.
            return self._open.full or (self._perishable and now >= self._flush_due)
        ended = self._input_ended and self._open.count > 0
        return ended or self._open.full or now >= self._flush_due

    def _close(self, repair_until: float) -> None:
        if repair_until > -math.inf and not (repairs := self._open.repairs()).spent:
            self._repairs.append((repair_until, repairs))
        self.counters.generations += self._open.close()
        self._flush_due = math.inf

    def _take_sources(self, now: float, allowance: int) -> Batch:
        generations, arrivals = self._open, self._input.arrivals
        first, number, position = generations.count, generations.records, generations.position
        cost = generations.framing + self._overhead
        total = 0
        if not first:
            self._flush_due = now + self._flush
        while arrivals and allowance >= 0 and not generations.full:
            count, size = generations.draft(arrivals[0], allowance)
            self._input.remove(count, size)
            total += size
            allowance -= size + count * cost
        batch = generations.since(first)
        record_batch.seal_records(self._sealer, self._kind, batch, number)
        self.counters.source_packets += len(batch.starts)
        self._units_sent = generations.records
        if self._perishable:
            begun = not generations.flags.item(generations.count - 1) & LAST
            self._units_sent = generations.position + begun
            self._leaving = _Leaving(datagrams=generations.position - position, size=total)
        return batch

    def _take_repairs(self, allowance: int) -> Batch:
        """Takes the newest repair packets, so that all generations get some when time is short."""
        _, repairs = self._repairs[-1]
        batch = repairs.take(allowance)
        if repairs.spent:
            self._repairs.pop()
        self.counters.repair_packets += len(batch.starts)
        return batch


def warm_up() -> None:
    """Calls each kernel of this sender once, with the types that real calls have."""
    coding = Coding("rlc", k=4, redundancy=1, packet_size=256, interleave=1)
    identity = TransferIdentity(0, b"")
    sender = StreamSender(Kind.DATAGRAMS, identity, coding, Pacing(math.inf), SendCounters(), 1)
    sender.handle_datagrams(Batch.of([b""] * 4), 0)
    while sender.poll_transmit(0):
        pass
    record_batch.warm_up()
