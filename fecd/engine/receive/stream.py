"""One incoming stream: from packets to checked records.

An intact source packet is passed on as it arrives. A slab is built only when a generation has
holes and repair packets to fill them with.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from time import perf_counter

import numpy as np

from fecd.codes.catalog import is_valid
from fecd.codes.generation import DAMAGED, INTACT, Generation
from fecd.engine.receive.decoding import Holding
from fecd.engine.receive.events import GenerationDecoded
from fecd.engine.receive.options import STALE
from fecd.engine.receive.reassembly import ByteReassembly, DatagramReassembly
from fecd.engine.receive.transfer import IncomingTransfer, RepairJob
from fecd.engine.receive.unheard import UnheardGenerations
from fecd.kernels.arrays import Bytes
from fecd.wire.control import Notice
from fecd.wire.header import MAX_GENERATION_BYTES, Kind, Malformed
from fecd.wire.packets import Packet, Packets
from fecd.wire.record import open_record
from fecd.wire.sealing import BadCheck

_PAUSE = 0.005
"""Seconds without a repair packet after which the rest are not waited for."""
_REMEMBERED = 512
"""Closed generations whose stragglers are recognised."""
_BOOKKEEPING = 160
_LONG_FLUSH = 10
"""Deadlines for which a generation with no repair packet yet is kept."""
_BLINK = 0.25
"""A generation's wait runs on for this share of the deadline after the stream falls silent."""
_DORMANT = _LONG_FLUSH + 1
"""Deadlines of silence after which every wait that can end by itself has ended."""


@dataclass(slots=True)
class _Open:
    opened_at: float
    heard_at: float
    intact: dict[int, bytes] = field(default_factory=dict)
    damaged: dict[int, bytes] = field(default_factory=dict)
    sources: int = 0
    """Source packets passed on."""
    shape: tuple[int, int, int] | None = None
    """The code, K and width, which only repair packets tell."""
    last_unit: int = -1
    """The number of the latest record or datagram that came in a source packet."""
    left: int = 0
    size: int = 0
    unsearched: bool = False


class IncomingStream(IncomingTransfer):
    """Passes on a stream's records, and fills the holes among them until their deadline."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._reassembly = self._new_reassembly()
        self._deadline = self.options.deadline or self._reassembly.default_deadline
        self._open: dict[int, _Open] = {}
        self._closed: dict[int, bool] = {}
        """Whether each was given up."""
        self._data_at, self._batch_size = self.started, 0
        self._unheard = UnheardGenerations()
        self._generations_heard = self._units_heard = self._units_sent = self._latest_unit = 0

    def _new_reassembly(self) -> ByteReassembly | DatagramReassembly:
        kind = ByteReassembly if self.kind == Kind.BYTES else DatagramReassembly
        return kind(self.id, self.options, self.counters, self.losses, self.memory, self.events)

    def handle_packets(self, data: Bytes, packets: Packets, now: float) -> None:
        if self.finished:
            return
        self._discount_silence(now)
        self._data_at, self._batch_size = now, len(packets)
        view, touched = data.data, set()
        for packet in map(Packet._make, packets.tolist()):
            given_up = self._closed.get(packet.generation)
            if given_up is False:
                continue
            row = view[packet.start : packet.start + packet.width].tobytes()
            if given_up:  # a record needs nothing else of its generation
                if packet.state == INTACT and not packet.k:
                    self._pass_on(row, now)
                continue
            generation = self._file(packet, row, now)
            if generation is not None and generation.shape is not None:
                touched.add(packet.generation)
        for number in touched:
            if number in self._open:
                self._decode(number, now)
        self._deliver(now)

    def _discount_silence(self, now: float) -> None:
        """A sender whose link is down holds its packets, so the rest of a generation may come."""
        silence = now - self._last_sign(now)
        if silence > 0:
            for number in self._held():
                self._open[number].heard_at += silence
            self._data_at += silence

    def _held(self) -> set[int]:
        """Those that wait for the sender. Earlier bytes wait with them, and may be sent again."""
        numbers = {number for number, each in self._open.items() if self._interrupted(each)}
        return set(self._open) if numbers and self.kind == Kind.BYTES else numbers

    def _interrupted(self, generation: _Open) -> bool:
        """Whether it was still being sent when the last data came."""
        unfinished = generation.shape is None or generation.left > 0
        return unfinished and self._data_at - generation.heard_at <= self._deadline

    def _last_sign(self, now: float) -> float:
        """The time, but it stands still while a stream that has not ended is silent."""
        return now if self.ended else min(now, self.heard_at + _BLINK * self._deadline)

    def _file(self, packet: Packet, row: bytes, now: float) -> _Open | None:
        index, intact = packet.packet_index, packet.state == INTACT
        if not (intact or self.options.repair):
            return None
        generation = self._open.get(packet.generation)
        if generation is not None and index in generation.intact:
            return None
        if not self._agrees(packet, generation):
            self.counters.packets_invalid += 1
            return None
        if intact and not packet.k and not self._pass_on(row, now):
            return None
        size = len(row) + _BOOKKEEPING
        crowded = generation is not None and generation.size > 4 * MAX_GENERATION_BYTES
        if crowded or not self.memory.reserve(size, now):
            self.counters.packets_refused += 1
            return None
        generation = self._open.get(packet.generation)
        if generation is None:
            generation = self._open[packet.generation] = _Open(now, now)
            self._generations_heard += 1
            unseen = max(self.losses.sent - self.losses.heard, 0) + self._batch_size
            self._unheard.note(packet.generation, unseen, now, late=self.losses.late)
        generation.size += size
        generation.heard_at = now
        if intact:
            generation.intact[index] = row
            generation.damaged.pop(index, None)
            generation.sources += not packet.k
            if not packet.k:
                generation.last_unit = max(generation.last_unit, self._latest_unit)
        else:
            generation.damaged[index] = row
        if packet.k:
            generation.shape, generation.left = (packet.code, packet.k, packet.width), packet.left
        generation.unsearched = True
        return generation

    def _agrees(self, packet: Packet, generation: _Open | None) -> bool:
        if generation is None or generation.shape is None:
            return not packet.k or is_valid(packet.code, packet.k)
        _, k, width = generation.shape
        if not packet.k:
            return packet.packet_index < k and packet.width <= width
        room = len(generation.intact) + len(generation.damaged) < 3 * k + 256
        return room and (packet.code, packet.k, packet.width) == generation.shape

    def _pass_on(self, row: bytes, now: float) -> bool:
        try:
            record = open_record(self.opener, self.kind, row)
        except (BadCheck, Malformed):
            self._check_failed()
            return False
        self.proven, self.usable_at = True, now
        self._latest_unit = record.number if self.kind == Kind.BYTES else record.position
        self._units_heard = max(self._units_heard, self._latest_unit + 1)
        self._reassembly.handle_record(record, now)
        return True

    def _decode(self, number: int, now: float) -> None:
        generation = self._open[number]
        assert generation.shape is not None
        started, (code, k, _) = perf_counter(), generation.shape
        spare = len(generation.intact) + generation.left - k
        if generation.sources < k and len(generation.intact) > generation.sources:
            held = _slab_of(generation)
            self.decoding.decode(number, code, held)
            self._collect(generation, held, now)
        if generation.sources >= k:
            self.decoding.count_decoded(number, GenerationDecoded(spare, perf_counter() - started))
            self._close(number)

    def _collect(self, generation: _Open, held: Generation, now: float) -> None:
        """Pass on the source packets that decoding or repair has added."""
        for index in (held.state[: held.k] == INTACT).nonzero()[0].tolist():
            if index in generation.intact:
                continue
            row = held.rows[index, : held.width].tobytes()
            if self._pass_on(row, now):
                generation.intact[index] = row
                generation.sources += 1
                generation.size += len(row)
                self.memory.charge(len(row))
                generation.damaged.pop(index, None)

    def _close(self, number: int, *, given_up: bool = False) -> None:
        self.memory.charge(-self._open.pop(number).size)
        self.decoding.close(number)
        self._closed[number] = given_up
        if len(self._closed) > _REMEMBERED:
            del self._closed[next(iter(self._closed))]
        else:
            self.memory.charge(_BOOKKEEPING)

    def _deliver(self, now: float) -> None:
        if self.memory.over_budget and self.memory.held > 1 << 20:
            self._reassembly.expire(now)
        self._reassembly.flush()
        if self._reassembly.reached_end:
            self.conclude(now)

    def handle_notice(self, notice: Notice, now: float) -> None:
        if not self.finished:
            self._discount_silence(now)
            self.proven, self.usable_at = True, now
            self._units_sent = max(self._units_sent, notice.total)
            self.ended |= notice.ended
            self._reassembly.sequencer.expect(notice.total, now)

    def handle_tick(self, now: float) -> bool:
        if self.finished:
            return False
        hope_since, last_sign, held = math.inf, self._last_sign(now), self._held()
        for number, generation in list(self._open.items()):
            paused = now - generation.heard_at > _PAUSE
            if generation.unsearched and generation.shape and (paused or not generation.left):
                generation.unsearched = False
                counts = len(generation.intact), len(generation.damaged)
                self.decoding.consider_search(number, Holding(*generation.shape[:2], *counts))
            quiet = (last_sign if number in held else now) - generation.heard_at
            searching = self.decoding.searching(number)
            if quiet <= self._deadline or (searching and self.kind == Kind.BYTES):
                hope_since = min(hope_since, generation.opened_at)
            elif not self._may_continue(generation, quiet):
                self.counters.repairs_skipped += searching
                self.evict(number)
        before = now - self._deadline
        if self.kind == Kind.BYTES:
            # Bytes would rather be late than missing, so they wait while their generation lives.
            before = min(before, hope_since - self._deadline)
        self._count_unheard(self._unheard.give_up(before))
        self._reassembly.expire(before)
        self._deliver(now)
        waiting = self._reassembly.sequencer.hole_since is not None
        if self.ended and not waiting:
            self.conclude(now)
        # Once all that is left waits for the sender, only a packet can change anything.
        dormant = not self.ended and now - self.heard_at > _DORMANT * self._deadline
        dormant &= not self.decoding.backlog
        busy = waiting or bool(self._open) or self._unheard.pending
        return busy and not (self.finished or dormant)

    def _count_unheard(self, generations: int) -> None:
        if self.proven:
            self.decoding.count_failed(generations)

    def _may_continue(self, generation: _Open, quiet: float) -> bool:
        """A generation with no repair packet yet may just have a long flush timer."""
        return generation.shape is None and quiet < _LONG_FLUSH * self._deadline

    def _copy_generation(self, number: int) -> tuple[object, int, Generation]:
        generation = self._open[number]
        assert generation.shape is not None
        return generation, generation.shape[0], _slab_of(generation)

    def handle_repair(self, job: RepairJob, now: float) -> None:
        generation, held = self._open.get(job.number), job.held
        if generation is None or generation is not job.original:
            return
        spare = len(generation.intact) + len(generation.damaged) - held.k
        self.decoding.count_repaired(job.number, job.result.repaired)
        self._collect(generation, held, now)
        for row in range(held.k, held.used):
            index = int(held.index[row])
            if held.state[row] == INTACT and generation.damaged.pop(index, None):
                generation.intact[index] = held.rows[row, : held.width].tobytes()
        if generation.sources >= held.k:
            self.decoding.count_decoded(job.number, GenerationDecoded(spare, job.seconds))
            self._close(job.number)
        else:
            self._decode(job.number, now)
        self._deliver(now)

    def evictable(self, now: float) -> Iterator[tuple[int, float]]:
        return ((number, 0.0) for number, g in self._open.items() if now - g.heard_at > STALE)

    def evict(self, number: int) -> None:
        generation = self._open[number]
        k = generation.shape[1] if generation.shape else 0
        if not k:  # only repair packets tell, so judge by what came and by what followed it
            k = max([*generation.intact, *generation.damaged]) + 1
            k += self._reassembly.gave_up(generation.last_unit + 1)
        joined_in_it = self.losses.late and generation.opened_at - self.started < self._deadline
        joined_in_it &= 0 not in generation.intact and 0 not in generation.damaged
        if self.proven and generation.sources >= k:
            self.decoding.count_decoded(number)
        elif self.proven and not joined_in_it:
            self.decoding.count_failed(1, k - generation.sources, len(generation.damaged))
        self._close(number, given_up=True)

    def conclude(self, now: float) -> None:
        if self.finished:
            return
        self.finished = True
        self._reassembly.expire(math.inf)
        for number in list(self._open):
            self.evict(number)
        self._count_unheard(self._unheard.give_up(math.inf) + self._unheard_at_end())
        if self.proven:
            self._reassembly.finish()
        self._reassembly = self._new_reassembly()
        self._closed.clear()
        self.memory.charge(-self.memory.held)

    def _unheard_at_end(self) -> int:
        """No later generation tells how many were lost last, so this goes by their mean size."""
        units = min(self._units_sent - self._units_heard, self.losses.sent - self.losses.heard)
        if units <= 0:
            return 0
        return max(1, units * self._generations_heard // max(self._units_heard, 1))


def _slab_of(generation: _Open) -> Generation:
    """Source packets that do not fit the shape were not part of this generation."""
    assert generation.shape is not None
    _, k, width = generation.shape
    rows = generation.damaged | generation.intact
    indexes = [index for index in rows if len(rows[index]) <= width]
    repairs = [index for index in indexes if index >= k]
    order = [index for index in indexes if index < k]
    places = np.array(order + list(range(k, k + len(repairs))), np.int64)
    order += repairs
    held = Generation.empty(k, width, len(repairs))
    joined = b"".join([rows[index].ljust(width, b"\0") for index in order])
    held.rows[places, :width] = np.frombuffer(joined, np.uint8).reshape(-1, width)
    held.state[places] = [INTACT if index in generation.intact else DAMAGED for index in order]
    held.index[places], held.used = order, k + len(repairs)
    return held
