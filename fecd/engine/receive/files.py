"""One incoming transfer of files: from packets to checked blocks."""

from collections.abc import Iterable, Iterator, Sequence
from time import perf_counter

import numpy as np

from fecd.codes.catalog import is_valid
from fecd.codes.generation import DAMAGED, INTACT, Generation
from fecd.engine.feedback.congestion import Totals
from fecd.engine.feedback.reporter import MOST_NEEDS, ReceiverIdentity, Reporter
from fecd.engine.receive import missing
from fecd.engine.receive.buffer_pool import BufferPool, is_full
from fecd.engine.receive.events import (
    BlockDecoded,
    ContentAnnounced,
    GenerationDecoded,
    JoinedLate,
    Lacking,
    Origin,
    Run,
    TransferFailed,
)
from fecd.engine.receive.futile_parts import FutileParts
from fecd.engine.receive.generation_table import (
    DONE,
    MAX_OPEN,
    UNOPENED,
    GenerationTable,
    join_payloads,
)
from fecd.engine.receive.options import STALE
from fecd.engine.receive.shortfalls import Shortfalls
from fecd.engine.receive.transfer import FEW_PACKETS, IncomingTransfer, RepairJob
from fecd.kernels.arrays import Bytes
from fecd.wire.block import Block, open_block
from fecd.wire.control import EVERYTHING, Need, Notice, Outlook
from fecd.wire.header import Malformed
from fecd.wire.packets import Packet, Packets
from fecd.wire.sealing import BadCheck, session_time

_UNANNOUNCED = 1 << 16
"""Generations believed in before a notice or a block has given the total."""
SILENCE = 0.25
"""Seconds without a packet after which whatever is held is worth a repair attempt."""
_MOST_LABELS, _LABEL_SIZE = 1024, 640
_NOTICE_WAIT = 2.0
"""Seconds to wait for a notice, which tells whether more packets will come for what is short."""


class IncomingFiles(IncomingTransfer):
    """Collects each generation's packets until they give a block that passes its check."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.total: int | None = None
        self.notice: Notice | None = None
        self.outlook: Outlook | None = None
        self.relieved = False
        """Another transfer of the same content may yet bring what this one lacks."""
        self.awaiting_store = self.delivered = self._reported = False
        self.done = self._failures_counted = self._data_decoded = 0
        self.useful = 0
        """Packets filed so far, and steps of the store towards delivery."""
        self.futile = FutileParts()
        self._packet_at = self.started
        self._reporter: Reporter | None = None
        self._hold_nothing()

    def _hold_nothing(self) -> None:
        self._generations, self._pool = GenerationTable(), BufferPool(self.memory)
        self.parts: dict[int, Notice] = {}
        """A notice about each part, by its first generation."""
        self._ranks: dict[int, int] = {}
        self._failed: set[int] = set()
        """Open generations that have been counted as failed."""
        self._short = Shortfalls()
        self.decoding.due.clear()
        self.memory.charge(-self.memory.held)

    @property
    def complete(self) -> bool:
        return self.finished or self.done == self.total

    @property
    def busy(self) -> bool:
        """Whether it may get further without another packet."""
        return bool(self.decoding.backlog or self.awaiting_store)

    @property
    def progress(self) -> float:
        """The share of its packets that is here."""
        held = float(self._generations.fills().clip(max=1).sum())
        return (self.done + held) / self.total if self.total else 0.0

    @property
    def origin(self) -> Origin:
        notice = self.notice
        return Origin(self.started, self.outlook, (notice.files, notice.size) if notice else None)

    @property
    def waits_for_answer(self) -> bool:
        """Whether its sender goes on until this receiver confirms, or says that it has failed."""
        carousel = self.outlook is not None and self.outlook.replaces
        return self._reporter is not None and not carousel

    @property
    def only_directories_left(self) -> bool:
        return self.notice is not None and self._data_decoded >= self.notice.size

    def handle_packets(self, data: Bytes, packets: Packets, now: float) -> None:
        if self.complete:
            return
        self._packet_at, at = now, 0
        futile = self.futile.cover(packets, self._generations)
        while at < len(packets):
            at, intact, damaged = self._generations.file(data, packets, at, now)
            useful = 0 if futile else intact + (damaged if self.options.repair else 0)
            self.useful += useful
            if useful and not (self.rejected and not self.proven):
                self.usable_at, self._reported = now, False
            if at < len(packets) and not self._make_room(Packet._make(packets[at].item()), now):
                at += 1
        for number in self._generations.ready():
            self._decode(number)

    def _make_room(self, packet: Packet, now: float) -> bool:
        """Open, enlarge or replace the generation of a packet that could not be filed."""
        number, table = packet.generation, self._generations
        if number >= (self.total or _UNANNOUNCED) or not is_valid(packet.code, packet.k):
            self.counters.packets_invalid += 1
            return False
        if number in table.open:
            slot = table.slot(number)
            if (packet.code, packet.k, packet.width) == (slot["code"], slot["k"], slot["width"]):
                if slot["intact"] >= slot["goal"] and self._decode(number):
                    return True
                if is_full(table.held(number)):
                    self._judge(number, True, now)
                    self._short.note_overflow(number, int(slot["intact"]))
                return self._put(packet, self._pool.enlarge(table.held(number), now), now)
            # The majority decides what a generation is, in case its first packet was the odd one.
            slot["conflicts"] += 1
            if slot["conflicts"] < slot["intact"] + slot["damaged"]:
                self.counters.packets_invalid += 1
                return False
            self._close(number, UNOPENED)
        has_slot = len(table.open) < MAX_OPEN and self._grow_table(number + 1, now)
        held = self._pool.take(packet.k, packet.width, now) if has_slot else None
        return self._put(packet, held, now)

    def _put(self, packet: Packet, held: Generation | None, now: float) -> bool:
        if held is None:
            self.counters.packets_refused += 1
            return False
        if replaced := self._generations.open.get(packet.generation):
            self._pool.give_back(replaced)
        self._generations.put(packet.generation, packet.code, held, now)
        return True

    def _grow_table(self, length: int, now: float) -> bool:
        return self._pool.grow_table(self._generations, length, self.total or _UNANNOUNCED, now)

    def _decode(self, number: int) -> bool:
        """Says whether the generation had full rank, and so is closed."""
        started = perf_counter()
        held, slot = self._generations.held(number), self._generations.slot(number)
        spare = int(slot["intact"] + slot["left"]) - held.k
        if slot["sources"] < held.k:
            rank = self.decoding.decode(number, int(slot["code"]), held)
            if rank < held.k:
                self._generations.recount(number)
                self._ranks[number], slot["goal"] = rank, slot["intact"] + 1
                return False
        if block := self._check(number, held):
            self._pass_on(block, GenerationDecoded(spare, perf_counter() - started))
        return True

    def _check(self, number: int, held: Generation) -> Block | None:
        """The block of a generation of full rank. One that fails its check starts afresh."""
        try:
            block = open_block(self.opener, number, join_payloads(held).data)
            if self._learn(block.head.content, block.head.total):
                return block
        except (BadCheck, Malformed):
            pass
        self._close(number, UNOPENED)
        self._check_failed()
        return None

    def _pass_on(self, block: Block, effort: GenerationDecoded) -> None:
        number = block.head.generation
        self.decoding.count_decoded(number, effort)
        self._close(number, DONE)
        self.done += 1
        self._data_decoded += block.head.part.data_in(number)
        self.counters.bytes_decoded += len(block.data)
        self.events.append(BlockDecoded(block, self._sent_at))

    @property
    def _sent_at(self) -> int | None:
        return session_time(self.opener.session) if self.opener.keyed else None

    def _learn(self, content: bytes, total: int, *, polled: bool = False) -> bool:
        """Says whether this agrees with what was known."""
        if self.content is None:
            self.content, self.total = content, total
            self.proven = self.awaiting_store = True
            run = Run(self.id, self._sent_at or 0, polled or not self.losses.late)
            self.events.append(ContentAnnounced(content, run))
        return (content, total) == (self.content, self.total)

    def _close(self, number: int, mark: int) -> None:
        held = self._generations.remove(number, mark)
        self._ranks.pop(number, None)
        self.decoding.close(number)
        self._short.clear(number)
        if number in self._failed:
            self._failed.remove(number)
            self._failures_counted -= mark == DONE
        self._pool.give_back(held, reusable=mark == DONE and number not in self.decoding.running)

    def handle_stored(self, generations: Iterable[int], now: float) -> None:
        """These need no decoding."""
        table, total = self._generations, 0 if self.finished else self.total or 0
        for number in sorted(generations, reverse=True):
            if number < total and self._grow_table(number + 1, now):
                if number in table.open:
                    self._close(number, UNOPENED)
                self.done += int(table.slot_of[number] != DONE)
                table.slot_of[number] = DONE

    def handle_lost(self, generations: Sequence[int] | None) -> None:
        """The store has none of these, or none at all, whatever was decoded before."""
        marks = self._generations.slot_of
        lost = np.flatnonzero(marks == DONE)
        lost = lost if generations is None else np.intersect1d(lost, generations)
        if len(lost):
            marks[lost] = UNOPENED
            self.done -= len(lost)
            self._data_decoded, self._reported = 0, False

    def handle_outcome(self, delivered: bool) -> None:
        """The store has all of this content, or will take no more of it."""
        self.finished, self.delivered = True, delivered
        self._hold_nothing()

    def handle_notice(self, notice: Notice, now: float) -> None:
        if not self._learn(notice.content, notice.total, polled=notice.share > 0):
            return
        if self.notice is None and self.losses.late and not self.finished:
            self.events.append(JoinedLate(notice))
        self.notice = notice
        self.ended |= notice.ended
        new = notice.part_first not in self.parts and len(self.parts) < _MOST_LABELS
        if new and not self.finished and self.memory.reserve(_LABEL_SIZE, now):
            self.parts[notice.part_first] = notice._replace(acknowledged=())

    def handle_tick(self, now: float) -> bool:
        if self.finished:
            return False
        silent, table = now - self._packet_at > SILENCE, self._generations
        over = table.rounds_over(self.losses.next_serial) | (self.ended and silent)
        for number in table.slots["generation"][table.slots["fresh"] & (over | silent)].tolist():
            self._judge(number, bool(over[table.slot_of[number]]), now)
        if self.notice is not None or now - self.started > _NOTICE_WAIT:
            for number in self._short.hopeless(now, repeated=self._repeated):
                self._count_failure(number)
        if not silent:
            return True
        self.trim()
        if self.ended and not (self.busy or self.relieved):
            self._report_missing()
        return self._short.pending or (self.ended and not (self._reported or self.complete))

    @property
    def _repeated(self) -> bool:
        """Whether its generations come round again. Only then does a sender outlast its pass."""
        if self.outlook is not None and self.outlook.repeats:
            return True
        notice = self.notice
        return notice is not None and notice.frontier == notice.total and not notice.ended

    def _judge(self, number: int, over: bool, now: float) -> None:
        """No more packets are expected for now, and the generation is short of rank."""
        self._generations.slot(number)["fresh"] = False
        self.decoding.consider_search(number, self._generations.holding(number))
        if over:
            self._short.note_round(number, now, repairable=number in self.decoding.due)

    def _count_failure(self, number: int, *, final: bool = False) -> None:
        """With feedback a short round is the plan, and more packets are on their way."""
        more_to_come = self.relieved or (self.notice is not None and self.notice.share > 0)
        stray = not self.proven and self.losses.heard < FEW_PACKETS
        if not (number in self._failed or stray or (more_to_come and not final)):
            self._failed.add(number)
            self._failures_counted += 1
            held = self._generations.held(number)
            lacking = int(np.count_nonzero(held.state[: held.k] != INTACT))
            self.decoding.count_failed(1, lacking, held.count(DAMAGED))

    def _copy_generation(self, number: int) -> tuple[object, int, Generation]:
        held = self._generations.held(number)
        return held, self._generations.holding(number).code, held.copy()

    def handle_repair(self, job: RepairJob, now: float) -> None:
        number, table = job.number, self._generations
        if number not in table.open:
            return
        slot = table.slot(number)
        if job.result.rank == job.held.k:
            spare = int(slot["intact"] + slot["damaged"]) - job.held.k
            if block := self._check(number, job.held):
                self.usable_at = self.usable_at if number in self.futile else now
                self.decoding.count_repaired(number, job.result.repaired)
                self._pass_on(block, GenerationDecoded(spare, job.seconds))
            return
        if table.open[number] is job.original:
            table.take_repaired_rows(number, job.held)
            self.decoding.count_repaired(number, job.result.repaired)
            self._ranks[number] = job.result.rank
        if not (slot["intact"] >= slot["goal"] and self._decode(number)):
            self._short.note_failed_repair(number, now)

    def answer(
        self, identity: ReceiverIdentity, notice: Notice, poll: int, now: float
    ) -> bytes | None:
        """The packet that answers a sender's poll, if it is this receiver's turn."""
        losses, key = self.losses, self.options.key
        self._reporter = self._reporter or Reporter(identity, self.id, self.opener.session, key)
        useless = 0 if self.options.repair else losses.heard - losses.intact
        totals = Totals(losses.sent, losses.heard - useless, losses.gaps + useless, now)
        if not self._reporter.handle_poll(notice, poll, totals, finished=self.finished):
            return None
        outcome = self.delivered if self.finished else None
        return self._reporter.report(outcome, self.useful, self._needs(notice.frontier, now))

    def owes_confirmation(self, now: float) -> bool:
        """Also while it has had no notice, since the first might be a poll."""
        awaited = self._reporter is not None and self._reporter.awaited(now) and not self.ended
        return self.finished and (awaited or (not self.notice and now - self.heard_at < STALE))

    def _needs(self, frontier: int, now: float) -> list[Need]:
        """What to ask for among the generations that the sender has been through."""
        if self.finished or self.awaiting_store or not self._grow_table(frontier, now):
            return []
        table = self._generations
        needs: list[Need] = []
        for number in sorted(number for number in table.open if number < frontier):
            if table.slot(number)["fresh"]:
                self._judge(number, False, now)
            if len(needs) < MOST_NEEDS and not self.decoding.searching(number):
                holding, rank = table.holding(number), self._ranks.get(number)
                needs.append(Need(number, 1, self.decoding.packets_wanted(holding, rank)))
        unheard = missing.runs(table.slot_of[:frontier] == UNOPENED, MOST_NEEDS - len(needs))
        return needs + [Need(run.start, min(len(run), EVERYTHING), EVERYTHING) for run in unheard]

    def evictable(self, now: float) -> Iterator[tuple[int, float]]:
        return self._generations.idle(now - STALE)

    def evict(self, number: int) -> None:
        if not self._repeated:
            self._count_failure(number)
        self._close(number, UNOPENED)

    def trim(self) -> None:
        self._pool.trim()

    def conclude(self, now: float) -> None:
        if not (self.finished or self.relieved):
            if self.complete:
                self._fail(Lacking())
            self._report_missing()
        self.finished = True
        self._hold_nothing()

    def _report_missing(self) -> None:
        stray = not self.proven and (self.rejected or self.losses.heard < FEW_PACKETS)
        if self._reported or self.complete or stray:
            return
        self._reported, table = True, self._generations
        total = self.total or max(table.open, default=0) + 1
        lacking = missing.lacking(table.slot_of, total, self.parts)
        seen_all = self.ended and not self.losses.late
        if self.outlook is not None and self.outlook.replaces:
            short = total - self.done if seen_all else len(table.open)
            lacking = lacking._replace(uncounted=max(0, short - self._failures_counted))
            self._short = Shortfalls()
        else:
            for number in list(table.open):
                self._count_failure(number, final=True)
            unheard = max(0, total - self.done - self._failures_counted) if seen_all else 0
            self.decoding.count_failed(unheard)
            self._failures_counted += unheard
        self._fail(lacking)

    def _fail(self, lacking: Lacking) -> None:
        who = self.id, self.content, self.notice
        self.events.append(TransferFailed(*who, self.ended, self.losses.late, self.origin, lacking))
