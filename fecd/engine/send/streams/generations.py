"""The sender of a byte stream or of datagrams, in generations.

Each piece of input becomes a record that leaves at once, in a packet no longer than it needs. A
generation's repair packets follow when it is full, or when it has been open for `flush` seconds.

Bytes wait behind repair packets, for as long as it takes. Datagrams go before them, and both are
dropped when they are too old to be of use.
"""

import math
from collections import deque

import numpy as np

from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.limits import SendLimits
from fecd.engine.send.sender import Sender
from fecd.engine.send.streams.open_generations import OpenGenerations, Repairs
from fecd.engine.send.streams.stream_input import StreamInput
from fecd.kernels.batch import Batch
from fecd.wire import record_batch
from fecd.wire.control import Notice
from fecd.wire.header import Kind
from fecd.wire.packets import finish_in_place
from fecd.wire.record import LAST

MAX_AGE = 0.25
"""Seconds for which a datagram may wait: as long as a receiver waits for a lost one."""
_HELD, _CONGESTION = 0.005, 1.0
"""Seconds. A link that holds up a batch for the first is congested, until it has held up none for
the second. Repair packets then go one by one, so that data never waits behind a batch of them."""
_QUEUE_SECONDS = 0.1
_QUEUE_BYTES = (256 << 10, 8 << 20)
"""The queue holds this much time at the sending rate, within these sizes."""


class StreamSender(Sender):
    """Sends bytes or datagrams as they come, and repair packets after them."""

    def __init__(
        self,
        kind: Kind,
        identity: TransferIdentity,
        coding: Coding,
        pacing: Pacing,
        counters: SendCounters,
        flush: float,
        limits: SendLimits | None = None,
    ) -> None:
        super().__init__(identity, coding, pacing, counters, limits)
        self._kind, self._flush = kind, flush
        self._perishable = kind == Kind.DATAGRAMS
        self._open = OpenGenerations(kind, identity, coding, pacing.overhead)
        low, high = _QUEUE_BYTES
        capacity = int(min(max(pacing.rate / 8 * _QUEUE_SECONDS, low), high))
        framing = self._open.framing
        self._input = StreamInput(coding.packet_size - framing, framing, capacity)
        self._repairs: deque[tuple[float, Repairs]] = deque()
        """Each with the time at which it is dropped, oldest first."""
        self._repair_life = max(MAX_AGE, flush) if self._perishable else math.inf
        self._flush_due = math.inf
        self._congested_until = -math.inf
        self._units_sent = 0
        self._leaving = self._leaving_bytes = self._leaving_packets = 0
        """Datagrams that end in the latest batch. They count as sent unless that expires."""
        self._input_ended = False

    @property
    def full(self) -> bool:
        return self._input.full

    def handle_bytes(self, data: bytes, now: float) -> None:
        """Take in more of a byte stream. The caller holds back while `full`."""
        self._input.add_bytes(data)
        self.counters.source_bytes += len(data)

    def handle_datagrams(self, batch: Batch, now: float) -> None:
        """The batch is copied. What finds the queue full is dropped."""
        stale = self._input.drop_stale(now - MAX_AGE)
        self.counters.datagrams_dropped += stale + self._input.add_datagrams(batch, now)

    def handle_end(self, now: float, *, whole: bool = True) -> None:
        """No more input. Unless the stream is `whole`, receivers learn that it was cut short."""
        if whole:
            self._input.add_end()
        self._input_ended = True

    def handle_held(self, seconds: float, now: float) -> None:
        """Some of the latest batch has waited this long for the link, and still waits."""
        if seconds >= _HELD or now < self._congested_until:
            self._congested_until = now + _CONGESTION

    def handle_expired(self, packets: int) -> None:
        """The last so many packets of the latest batch never left this host."""
        if not self._leaving_packets:
            return
        generations = self._open
        first = generations.count - packets
        lost = int(np.count_nonzero(generations.flags[first : generations.count] & LAST))
        self._leaving -= lost
        self._leaving_bytes -= int((generations.since(first).sizes - generations.framing).sum())
        begun = self._input.drop_begun()
        generations.position += begun
        self.counters.datagrams_dropped += lost + begun
        self._close(repair_until=-math.inf)  # or receivers would recover what is stale

    def poll_transmit(self, now: float) -> Batch | None:
        if self._leaving_packets:
            self.counters.datagrams_sent += self._leaving
            self.counters.source_bytes += self._leaving_bytes
            self._leaving_packets = 0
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
        was_drained, waiting = self._drained, self._input.arrivals
        if self._perishable:
            self.counters.datagrams_dropped += self._input.drop_stale(now - MAX_AGE)
        if self._closes(now):
            until = min(now, self._flush_due) + self._repair_life
            self._close(until if until >= now else -math.inf)
        while self._repairs and self._repairs[0][0] < now:
            self._repairs.popleft()
        batch = None
        if waiting and (self._perishable or not self._repairs):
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
        total, cost = 0, generations.framing + self._overhead
        if not first:
            self._flush_due = now + self._flush
        while arrivals and allowance >= 0 and not generations.full:
            count, size = generations.draft(arrivals[0], allowance)
            self._input.remove(count, size)
            total, allowance = total + size, allowance - size - count * cost
        batch = generations.since(first)
        record_batch.seal_records(self._sealer, self._kind, batch, number)
        self.counters.source_packets += len(batch.starts)
        self._units_sent = generations.records
        if self._perishable:
            begun = not generations.flags.item(generations.count - 1) & LAST
            self._units_sent = generations.position + begun
            self._leaving, self._leaving_bytes = generations.position - position, total
            self._leaving_packets = len(batch.starts)
        return batch

    def _take_repairs(self, allowance: int) -> Batch:
        """The newest go first, so that where not all fit, every generation gets some in time."""
        _, repairs = self._repairs[-1]
        batch = repairs.take(allowance)
        if repairs.spent:
            self._repairs.pop()
        self.counters.repair_packets += len(batch.starts)
        return batch


def warm_up() -> None:
    """Call each of these kernels once, with the types that real calls have."""
    setup = Coding("rlc", 4, 1, 256, 1), Pacing(math.inf), SendCounters()
    sender = StreamSender(Kind.DATAGRAMS, TransferIdentity(0, b""), *setup, flush=1)
    sender.handle_datagrams(Batch.of([b""] * 4), 0)
    while sender.poll_transmit(0):
        pass
    record_batch.warm_up()
