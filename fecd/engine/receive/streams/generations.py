"""This module turns the packets of a stream in generations into checked records.

An intact source packet is passed on as it arrives. A slab is built only when a generation has holes
and repair packets to fill them with.
"""

import math
from collections.abc import Iterator
from time import perf_counter

import numpy as np

from fecd.codes.catalog import is_valid
from fecd.codes.generation import INTACT, Generation
from fecd.engine.receive.decoding import Census
from fecd.engine.receive.events import GenerationDecoded
from fecd.engine.receive.options import STALE
from fecd.engine.receive.streams.held_packets import (
    Filing,
    Group,
    HeldPackets,
    group_packets,
    rows_as_packets,
)
from fecd.engine.receive.streams.limits import MODEST
from fecd.engine.receive.streams.reassembly import ByteReassembly, DatagramReassembly
from fecd.engine.receive.streams.record_runs import RecordRun, accepted_runs
from fecd.engine.receive.streams.stream_generation import GenerationShape, StreamGeneration
from fecd.engine.receive.streams.unfinished_generations import UnfinishedGenerations
from fecd.engine.receive.streams.unheard import UnheardGenerations
from fecd.engine.receive.traffic import packet_size
from fecd.engine.receive.transfer import IncomingGenerations, RepairJob
from fecd.kernels.arrays import Bytes, Indexes
from fecd.wire.control import Notice
from fecd.wire.header import Kind, Malformed
from fecd.wire.keyring import Keyring
from fecd.wire.packets import Packet, Packets
from fecd.wire.record import open_record
from fecd.wire.record_batch import Records, open_records
from fecd.wire.sealing import KEY_SIZE, BadCheck, Opener

_FEW = 3
"""Up to this many packets are quicker one by one than through the kernels."""
_LONG_FLUSH = 10
"""A generation that has had no repair packet yet is kept for this many deadlines."""
_BLINK = 0.25
"""A generation's wait runs on for this share of the deadline after the stream falls silent."""
_DORMANT = _LONG_FLUSH + 1
"""After this many deadlines of silence, every wait that can end by itself has ended."""


class IncomingStream(IncomingGenerations):
    """This transfer passes on records, and fills the holes among them until their deadline."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._of_bytes = self.kind == Kind.BYTES
        self._reassembly = self._new_reassembly()
        self._deadline = self.options.deadline or self._reassembly.default_deadline
        self._open = UnfinishedGenerations(self.memory)
        self._closed = self._open.closed
        self._data_at = self.started
        self._batch_size = 0
        self._unheard = UnheardGenerations()
        self._units_heard = self._units_sent = 0

    def _new_reassembly(self) -> ByteReassembly | DatagramReassembly:
        kind = ByteReassembly if self._of_bytes else DatagramReassembly
        return kind(self.id, self.options, self.counters, self.losses, self.memory, self.events)

    def handle_packets(self, data: Bytes, packets: Packets, now: float) -> None:
        if self.finished:
            return
        self._discount_silence(now)
        self._data_at = now
        self._batch_size = len(packets)
        taken = 0
        if len(packets) <= _FEW:
            for packet in map(Packet._make, packets.tolist()):
                if not self._take_alone(data, packet, now):
                    break
                taken += 1
        if taken < len(packets):
            self._take_together(data, packets[taken:] if taken else packets, now)
        self._deliver(now)

    def _take_alone(self, data: Bytes, packet: Packet, now: float) -> bool:
        """Takes a genuine source packet that is its generation's latest. Says whether it did."""
        number = packet.generation
        generation = self._open.get(number)
        if packet.k or packet.state != INTACT or number in self._closed:
            return False
        if generation and (generation.shape or packet.packet_index <= generation.packets.highest):
            return False
        row = data.data[packet.start : packet.start + packet.width].tobytes()
        try:
            record = open_record(self.opener, self.kind, row)
        except (BadCheck, Malformed):
            return False
        generation = generation or StreamGeneration(now, now)
        if not generation.packets.has_room(1, len(row)):
            self._open.make_room(generation, number, 1, len(row), now)
            if number in self._closed or not generation.packets.has_room(1, len(row)):
                return False
        if number not in self._open:
            self._begin(number, generation, now)
        end = self._pass_on_run(RecordRun.of(record), now)
        generation.packets.append_source(packet.packet_index, row, unit=end - 1)
        generation.hear(now)
        return True

    def _take_together(self, data: Bytes, packets: Packets, now: float) -> None:
        groups, order = group_packets(packets, damaged_too=self.options.repair)
        if not (groups := [group for group in groups if self._closed.get(group.generation, True)]):
            return
        records = open_records(self.opener, self.kind, data, packets)
        touched = set()
        for group in groups:
            chosen = order[group.first : group.end]
            generation = self._file(group, data, packets, chosen, records, now)
            if generation is not None and generation.shape is not None:
                touched.add(group.generation)
        self._pass_on(records, now)
        for number in touched:
            if number in self._open:
                self._decode(number, now)

    def _discount_silence(self, now: float) -> None:
        """Keeps a silence from ageing generations.

        A sender whose link is down holds its packets, so the rest of a generation may still come.
        """
        silence = now - self._last_sign(now)
        if silence > 0:
            for number in self._held():
                self._open[number].heard_at += silence
            self._data_at += silence

    def _held(self) -> set[int]:
        return self._open.interrupted(self._data_at, self._deadline, of_bytes=self._of_bytes)

    def _last_sign(self, now: float) -> float:
        """Returns the time, which stands still while a stream that has not ended is silent."""
        return now if self.ended else min(now, self.heard_at + _BLINK * self._deadline)

    def _file(
        self,
        group: Group,
        data: Bytes,
        packets: Packets,
        chosen: Indexes,
        records: Records,
        now: float,
    ) -> StreamGeneration | None:
        """Keeps a group's packets. Returns its generation, if that has gained one or is whole."""
        number = group.generation
        shape = GenerationShape(group.code, group.k, group.width)
        generation = self._open.get(number) or StreamGeneration(now, now)
        if group.k and not (
            shape == generation.shape if generation.shape else is_valid(shape.code, shape.k)
        ):
            self.counters.packets_invalid += len(chosen) * (number not in self._closed)
            return None
        if 0 < group.k <= generation.packets.sources:  # It is whole, so these are only to spare.
            generation.shape, generation.left = shape, group.left + len(chosen)
            return generation
        if number not in self._closed:
            self._open.make_room(generation, number, len(chosen), group.size, now)
        if given_up := number in self._closed:  # A record is of use without its generation.
            generation = StreamGeneration(now, now)
        held = generation.packets
        filing = self._keep(generation, data, packets, chosen, records)
        self.counters.packets_invalid += filing.invalid
        self.counters.packets_refused += filing.refused * (not given_up)
        if not filing.filed:
            self.memory.charge(-held.size * (number not in self._open))
            return None
        if number not in self._open:
            self._begin(number, generation, now)
        if group.k:
            generation.shape, generation.left = shape, group.left
        generation.hear(now)
        return generation

    def _begin(self, number: int, generation: StreamGeneration, now: float) -> None:
        self._open.begin(number, generation)
        unseen = max(self.losses.sent - self.losses.heard, 0) + self._batch_size
        self._unheard.note(number, unseen, now, late=self.losses.late)

    def _keep(
        self,
        generation: StreamGeneration,
        data: Bytes,
        packets: Packets,
        chosen: Indexes,
        records: Records,
    ) -> Filing:
        shape = (generation.shape.k, generation.shape.width) if generation.shape else (0, 0)
        filing = generation.packets.file(
            data, packets, chosen, records.table, shape, by_position=not self._of_bytes
        )
        if filing.false:
            self._count_rejected(filing.false)
        return filing

    def _pass_on(self, records: Records, now: float) -> None:
        for run in accepted_runs(records, of_bytes=self._of_bytes):
            self._pass_on_run(run, now)

    def _pass_on_run(self, run: RecordRun, now: float) -> int:
        """Returns the number that follows the run's last record or datagram."""
        self.proven = True
        self.usable_at = now
        end = self._reassembly.handle_run(run, now)
        self._units_heard = max(self._units_heard, end)
        return end

    def _decode(self, number: int, now: float) -> None:
        generation = self._open[number]
        assert generation.shape is not None
        started = perf_counter()
        code, k, width = generation.shape
        packets = generation.packets
        spare = packets.intact + generation.left - k
        if packets.sources < k and packets.intact > packets.sources:
            held, sources = packets.slab(k, width), packets.sources
            self.decoding.decode(number, code, held)
            self._collect(generation, held, now)
            self.counters.packets_filled_in += packets.sources - sources
        if packets.sources >= k:
            self.decoding.count_decoded(number, GenerationDecoded(spare, perf_counter() - started))
            self._close(number)

    def _collect(self, generation: StreamGeneration, held: Generation, now: float) -> None:
        """Keeps the packets that decoding or repair has added, and passes on their records."""
        if count := len(rows := generation.packets.news_in(held)):
            data, packets = held.rows.reshape(-1), rows_as_packets(held, rows)
            self.memory.charge(generation.packets.growth(count, count * held.width))
            generation.packets.grow(count, count * held.width)
            records = open_records(self.opener, self.kind, data, packets)
            self._keep(generation, data, packets, np.arange(count), records)
            self._pass_on(records, now)

    def _close(self, number: int, *, given_up: bool = False) -> None:
        self._open.close(number, given_up=given_up)
        self.decoding.close(number)

    def _deliver(self, now: float) -> None:
        if self.memory.over_budget and self.memory.held > MODEST:
            self._reassembly.expire(now)
        self._reassembly.flush()
        if self._reassembly.reached_end:
            self.conclude(now)

    def handle_notice(self, notice: Notice, now: float) -> None:
        if not self.finished:
            self._discount_silence(now)
            self.proven = True
            self.usable_at = now
            self._units_sent = max(self._units_sent, notice.total)
            self.ended |= notice.ended
            self._reassembly.handle_notice(notice.total, now)

    def handle_tick(self, now: float) -> bool:
        if self.finished:
            return False
        last_sign, held = self._last_sign(now), self._held()
        hope_since = math.inf
        for number, generation in list(self._open.items()):
            if shape := generation.take_search(now):
                packets = generation.packets
                census = Census(shape.code, shape.k, packets.intact, packets.damaged)
                self.decoding.consider_search(number, census)
            quiet = (last_sign if number in held else now) - generation.heard_at
            searching = self.decoding.searching(number)
            if quiet <= self._deadline or (searching and self._of_bytes):
                hope_since = min(hope_since, generation.opened_at)
            elif not self._may_continue(generation, quiet):
                self.counters.repairs_skipped += searching
                self.evict(number)
        before = now - self._deadline
        if self._of_bytes:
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

    def _may_continue(self, generation: StreamGeneration, quiet: float) -> bool:
        """Says whether the generation may only have a long flush timer, and be open still."""
        return generation.shape is None and quiet < _LONG_FLUSH * self._deadline

    def _copy_generation(self, number: int) -> tuple[object, int, Generation]:
        generation = self._open[number]
        assert generation.shape is not None
        code, k, width = generation.shape
        return generation, code, generation.packets.slab(k, width)

    def handle_repair(self, job: RepairJob, now: float) -> None:
        generation, held = self._open.get(job.number), job.held
        if generation is None or generation is not job.original:
            return
        spare = generation.packets.count - held.k
        self.decoding.count_repaired(job.number, job.result.repaired)
        lacking = held.k - generation.packets.sources
        self._collect(generation, held, now)
        gained = lacking - max(0, held.k - generation.packets.sources)
        self.counters.packets_filled_in += max(gained - job.result.repaired, 0)
        if job.result.repaired:
            self.counters.bytes_repaired += gained * packet_size(self.losses)
        if generation.packets.sources >= held.k:
            self.decoding.count_decoded(job.number, GenerationDecoded(spare, job.seconds))
            self._close(job.number)
        else:
            self._decode(job.number, now)
        self._deliver(now)

    def evictable(self, now: float) -> Iterator[tuple[int, float]]:
        return ((number, 0.0) for number, g in self._open.items() if now - g.heard_at > STALE)

    def evict(self, number: int) -> None:
        generation = self._open[number]
        packets = generation.packets
        if generation.shape:
            k = generation.shape.k
        else:  # Only repair packets tell K, so judge it by what came and by what followed.
            k = packets.highest + 1
            k += self._reassembly.gave_up(packets.last_unit + 1)
        joined_in_it = self.losses.late and generation.opened_at - self.started < self._deadline
        joined_in_it &= not packets.has(0)
        if self.proven and packets.sources >= k:
            self.decoding.count_decoded(number)
        elif self.proven and not joined_in_it:
            self.decoding.count_failed(1, k - packets.sources, packets.damaged)
        self._close(number, given_up=True)

    def conclude(self, now: float) -> None:
        if self.finished:
            return
        self.finished = True
        self._reassembly.expire(math.inf)
        for number in list(self._open):
            self.evict(number)
        lost = min(self._units_sent - self._units_heard, self.losses.sent - self.losses.heard)
        last = self._unheard.estimate_last(lost, self._units_heard)
        self._count_unheard(self._unheard.give_up(math.inf) + last)
        if self.proven:
            self._reassembly.finish()
        self._reassembly = self._new_reassembly()
        self._closed.clear()
        self.memory.charge(-self.memory.held)


def warm_up() -> None:
    """Calls each kernel of this transfer once, with the types that real calls have."""
    data = np.zeros(1, np.uint8)
    packets = rows_as_packets(Generation.empty(1, 1, 0), np.zeros(0, np.int64))
    kept = HeldPackets()
    _, order = group_packets(packets, damaged_too=True)
    for key in (None, bytes(KEY_SIZE)):
        records = open_records(Opener(Keyring.of(key), b""), Kind.BYTES, data, packets)
    kept.file(data, packets, order, records.table, (0, 0), by_position=False)
    kept.news_in(kept.slab(1, 1))
    accepted_runs(records, of_bytes=True)
