"""One incoming stream with a sliding window: its order, its deadlines and its events."""

import heapq
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import InitVar, dataclass
from typing import cast

import numpy as np

from fecd.engine.receive import events
from fecd.engine.receive.loss_counter import LossCounter
from fecd.engine.receive.options import STALE
from fecd.engine.receive.streams.early_packets import Early
from fecd.engine.receive.streams.equations import System
from fecd.engine.receive.streams.window_datagrams import DatagramJoiner
from fecd.engine.receive.streams.window_decoder import Numbered, StreamTerms, WindowDecoder
from fecd.engine.receive.transfer import IncomingTransfer, RepairJob
from fecd.kernels.arrays import Bytes
from fecd.repair.estimator import ChannelEstimator
from fecd.wire.header import Kind
from fecd.wire.packets import Packets
from fecd.wire.sealing import Opener
from fecd.wire.window_control import Ending, WindowNotice
from fecd.wire.window_record import PREFIXES

_BYTES_DEADLINE = 2.0
"""Seconds. It outlasts what a sender repeats after its link was down."""
_LONGEST_PAUSE = 1.0
"""Seconds of one silence that count against a byte stream's holes. Its link may be down."""
_JOINING = 256
"""Packets after a late join whose holes no window can fill, as it reaches back before the join."""
_JUST_BEGUN = 64
"""A stream that is joined within this many packets may yet be recovered from its start."""
_POSITIONS_KEPT = 256
"""Notices whose positions are remembered, which is a minute's worth while data flows."""
_SEARCHES, _SEARCH_AFTER = 8, 16
"""Searches in the time of one budget, or sooner once so many repair packets have come."""
_BOOKKEEPING = 1024
"""Bytes that Python and numpy spend on a waiting run of pieces."""
_MODEST = 1 << 20
"""Bytes that a stream may keep even when memory is short."""
_SEARCH = 0
"""A window has one search at a time, which goes by this in place of a generation's number."""


@dataclass(eq=False)
class IncomingWindow(IncomingTransfer):
    """It exists only once a notice of it has proved genuine."""

    notice: WindowNotice
    proof: InitVar[Opener]
    link: InitVar[ChannelEstimator]
    early: InitVar[list[Early]]

    def __post_init__(self, proof: Opener, link: ChannelEstimator, early: list[Early]) -> None:
        super().__post_init__()
        notice, options = self.notice, self.options
        self.opener, self.proven = proof, True
        terms = StreamTerms(self.id, proof, notice.packet_size, PREFIXES[self.kind], notice.latency)
        repairs = LossCounter(notice.repairs * self.losses.late, self.counters, newcomer=True)
        self._decoder = WindowDecoder(
            terms, (self.losses, repairs), self.counters, link, self._reserve, repair=options.repair
        )
        self._of_bytes = self.kind == Kind.BYTES
        self._ordered = self._of_bytes or options.ordered
        self._deadline = options.deadline or max(notice.latency, _BYTES_DEADLINE * self._of_bytes)
        self._joiner = None if self._of_bytes else DatagramJoiner()
        self._waiting: list[tuple[int, Numbered]] = []
        """A heap of runs that wait for their turn."""
        self._offset = self._joiner_size = 0
        self._joined_at = self._decoder.holes.top if self.losses.late else None
        """The first packet of a stream that was joined late, until some of it has gone out."""
        self._before_joining = self._joined_at or 0
        """Packets below this number were sent before this receiver listened, so none is lost."""
        self._may_catch_up = 0 < self._before_joining < _JUST_BEGUN
        """True until one of those packets is given up, if they are awaited at all."""
        if self._may_catch_up:
            self._decoder.holes.reach_back(self.started)
        self._positions: deque[tuple[int, int]] = deque(maxlen=_POSITIONS_KEPT)
        """The source packets and the bytes that had been sent at each recent notice."""
        self._paused, self._packet_at, self._search_due = 0.0, self.started, -math.inf
        self._data_at = self.started
        for each in early:
            self.handle_packets(each.data, each.packets, self.started)

    def _reserve(self, size: int) -> bool:
        if size > 0:
            return self.memory.reserve(size, self._packet_at)
        self.memory.charge(size)
        return True

    def _clock(self, now: float) -> float:
        """The time by which holes age. For bytes it stands still in a long silence."""
        if not self._of_bytes or self.ended:
            return now - self._paused
        return min(now, self._packet_at + _LONGEST_PAUSE) - self._paused

    def _hear(self, now: float) -> float:
        clock = self._clock(now)
        self._paused, self._packet_at = now - clock, now
        return clock

    def handle_packets(self, data: Bytes, packets: Packets, now: float) -> None:
        if self.finished:
            return
        decoder, self._data_at = self._decoder, now
        unmendable, found = (
            decoder.unmendable,
            decoder.handle_packets(data, packets, self._hear(now)),
        )
        self.counters.packets_corrected += decoder.corrected
        decoder.corrected = 0
        if decoder.unmendable > unmendable and self.options.repair:
            self.events.append(events.Obstacle.UNREPAIRABLE_CODE)
        self._deliver(found, now)

    def handle_window_notice(self, notice: WindowNotice, now: float) -> None:
        if self.finished or (notice.sources, notice.ending) < (
            self.notice.sources,
            self.notice.ending,
        ):
            return
        self._decoder.expect(notice.sources, self._hear(now))
        self._decoder.repair_losses.note_serial(notice.repairs)
        self.notice, self.usable_at, self.ended = notice, now, bool(notice.ending)
        if self._joiner is not None:
            self._joiner.note_position(notice.sources, notice.position)
        elif not self._positions or self._positions[-1][0] < notice.sources:
            self._positions.append((notice.sources, notice.position))
        self._deliver([], now)

    def settle_losses(self, *, final: bool = False) -> None:
        super().settle_losses(final=final)
        self._decoder.repair_losses.settle(final=final)

    def _deliver(self, found: list[Numbered], now: float) -> None:
        self.rejected = self._decoder.rejected
        for numbered in found:
            self.usable_at = now
            if self._joiner is not None:
                self._joiner.note(numbered)
            if self._ordered:
                self._hold(numbered)
            else:
                self._pass_on(numbered)
        crowded = self.memory.over_budget and self.memory.held > _MODEST
        if crowded and self._joiner is not None and self._joiner.size > _MODEST:
            self._count_lost(self._joiner.drop_all())
        self._expire(math.inf if crowded else self._clock(now) - self._deadline, now)
        if self.ended and not self._decoder.holes:
            self.conclude(now)

    def _hold(self, numbered: Numbered) -> None:
        for start, end in numbered.runs():
            run = (
                numbered.chosen(np.arange(start, end))
                if end - start < len(numbered.numbers)
                else numbered
            )
            heapq.heappush(self._waiting, (int(run.numbers[0]), run))
            self.memory.charge(len(run.pieces.batch.data) + _BOOKKEEPING)

    def _take_below(self, end: int) -> Iterator[Numbered]:
        while self._waiting and self._waiting[0][0] < end:
            run = heapq.heappop(self._waiting)[1]
            self.memory.charge(-len(run.pieces.batch.data) - _BOOKKEEPING)
            yield run

    def _expire(self, before: float, now: float) -> None:
        decoder = self._decoder
        if self._may_catch_up and decoder.holes.floor >= self._before_joining:
            self._may_catch_up, self._joined_at = False, None
        given_up_to = None
        while hole := decoder.give_up(before):
            given_up_to, self._may_catch_up = hole.stop, False
            for run in self._take_below(hole.start):
                if not self._spoilt_by_joining(hole.start):
                    self._pass_on(run)
            datagrams = 0 if self._joiner is None else self._joiner.give_up(hole)
            if hole.stop > self._before_joining:
                self.counters.packets_missing += len(hole)
                self.counters.packets_beyond_repair += decoder.equations.count_damaged(hole)
                self._count_lost(datagrams)
        settled = self.ended or self.finished or now - self.started > self._deadline
        if (settled and not decoder.holes) or not self._spoilt_by_joining(decoder.holes.floor):
            for run in self._take_below(decoder.holes.floor):
                self._pass_on(run)
        if self._joiner is not None:
            self._count_lost(self._joiner.sweep(decoder.holes.floor))
            self.memory.charge(self._joiner.size - self._joiner_size)
            self._joiner_size = self._joiner.size
        elif self._joined_at is not None:
            if settled and not decoder.holes and self.notice.sources == decoder.holes.top:
                self._say_joined(self.notice.position)
        elif given_up_to is not None:
            # No bytes may follow the hole for a long time, but a notice tells where it ends.
            self._reach(max(dict(self._positions).get(given_up_to, 0), self._offset))

    def _spoilt_by_joining(self, hole_at: int) -> bool:
        """An output that stops at a gap starts after the last hole that came of joining late."""
        joining = self._joined_at is not None and hole_at < self._joined_at + _JOINING
        return joining and self._of_bytes and not self.options.past_gaps

    def _count_lost(self, datagrams: int) -> None:
        if datagrams:
            self.counters.datagrams_lost += datagrams
            self.counters.stream_gaps += 1
            self.events.append(events.DatagramsLost(datagrams))

    def _pass_on(self, run: Numbered) -> None:
        if self._joiner is not None:
            batch, offset = self._joiner.join(run).batch, 0
        else:
            batch, offset = run.pieces.batch, int(run.pieces.prefixes[0])
            self._reach(offset)
            self._offset += len(batch.data)
        if len(batch.starts):
            self.counters.bytes_decoded += len(batch.data)
            self.events.append(events.StreamData(self.id, self.kind, batch, offset))

    def _reach(self, offset: int) -> None:
        """Say what is missing of the bytes before this offset."""
        if self._joined_at is not None:
            self._say_joined(offset)
        elif offset != self._offset:
            self.counters.stream_gaps += 1
            self.events.append(events.StreamGap(self.id, self._offset, offset - self._offset))
        self._joined_at, self._offset = None, offset

    def _say_joined(self, offset: int) -> None:
        if offset > self._offset:
            self._offset = offset
            self.events.append(events.StreamJoined(self.id, offset))

    def handle_tick(self, now: float) -> bool:
        if self.finished:
            return False
        decoder = self._decoder
        unsearched = decoder.equations.unsearched if decoder.has_damage else 0
        if unsearched and (now >= self._search_due or unsearched >= _SEARCH_AFTER):
            self.decoding.due[_SEARCH] = None
        self._deliver([], now)
        if decoder.holes:  # unless they wait for a sender that is silent
            return not self.finished and (
                self._clock(now) < self._clock(now + 1) or bool(unsearched)
            )
        return not self.finished and bool(self._waiting or unsearched)

    def poll_repair(self) -> RepairJob | None:
        if self.finished or self.decoding.next_search() is None:
            return None
        self.decoding.close(_SEARCH)
        self._search_due = self._packet_at + self.notice.latency / _SEARCHES
        if (system := self._decoder.equations.searchable(self._decoder.holes.floor)) is None:
            return None
        self.decoding.running.add(_SEARCH)
        return RepairJob(self, _SEARCH, system, system.code, system.held)

    def handle_repair(self, job: RepairJob, now: float) -> None:
        if not self.finished:
            self.counters.packets_repaired += job.result.repaired
            found = self._decoder.handle_search(cast(System, job.original), self._clock(now))
            self._deliver(found, now)

    def evictable(self, now: float) -> Iterator[tuple[int, float]]:
        idle = now - self._data_at > STALE and self.memory.held > 0
        return iter([(_SEARCH, 0.0)] * idle)

    def evict(self, number: int) -> None:
        self._decoder.release()

    def conclude(self, now: float) -> None:
        if self.finished:
            return
        self.finished = True
        self._expire(math.inf, now)
        if self._joiner is not None:
            self._count_lost(self._joiner.drop_all())
        elif self.notice.position > self._offset:
            self._reach(self.notice.position)
        self.events.append(
            events.StreamEnded(self.id, self.kind, self.notice.ending == Ending.WHOLE)
        )
        self.decoding.close(_SEARCH)
        self._decoder.release()
        self._joiner = None
        self.memory.charge(-self.memory.held)
