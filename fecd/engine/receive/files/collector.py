"""A collector gathers packets by generation, until each generation has full rank."""

from collections.abc import Generator, Iterator
from time import perf_counter
from typing import NamedTuple

import numpy as np

from fecd.codes.catalog import is_valid
from fecd.codes.generation import ABSENT, DAMAGED, INTACT, Generation
from fecd.engine.feedback.reporter import MOST_NEEDS
from fecd.engine.receive.events import GenerationDecoded
from fecd.engine.receive.files import missing
from fecd.engine.receive.files.buffer_pool import BufferPool, is_full
from fecd.engine.receive.files.generation_table import (
    DONE,
    MAX_OPEN,
    UNOPENED,
    Candidate,
    GenerationTable,
    join_payloads,
)
from fecd.engine.receive.files.shortfalls import Shortfalls
from fecd.engine.receive.transfer import IncomingTransfer, RepairJob
from fecd.kernels.arrays import Bytes
from fecd.wire.control import EVERYTHING, Need
from fecd.wire.packets import Packet, Packets

SILENCE = 0.25
"""Seconds without a packet after which whatever is held is worth a repair attempt."""


class Decoded(NamedTuple):
    """This is a generation of full rank. Whoever takes it must `close` it at once."""

    number: int
    held: Generation
    effort: GenerationDecoded
    repaired: int = 0
    """If a search finished the generation, it mended this many packets."""
    block: Bytes | None = None
    """The payloads are here, if they were not gathered in `held`."""

    def payloads(self) -> Bytes:
        return join_payloads(self.held) if self.block is None else self.block


class Harm(NamedTuple):
    """This counts a short generation's missing source packets, and its damaged packets."""

    missing: int
    damaged: int


class Collector:
    """A collector holds the open generations of a transfer's data, or those of its cross code."""

    def __init__(self, numbers: range, transfer: IncomingTransfer, *, of_blocks: bool) -> None:
        """If the generations are `of_blocks`, only their payloads are wanted."""
        self.numbers = numbers
        """The collector takes only the generations with these numbers."""
        self._decoding, self._counters = transfer.decoding, transfer.counters
        self._options = transfer.options
        self.table = GenerationTable()
        self._pool = BufferPool(transfer.memory)
        self.short = Shortfalls()
        self.useful = 0
        """This counts the packets that have been filed, but damaged ones only with repair."""
        self._packet_at = transfer.started
        self._of_blocks = of_blocks
        self._link_is_clean = False
        self._ranks: dict[int, int] = {}
        self._failed: set[int] = set()
        """These open generations have been counted as failed."""

    def accept_only(self, numbers: range) -> None:
        self.numbers = numbers

    def file(self, data: Bytes, packets: Packets, now: float) -> Iterator[list[Decoded]]:
        """Files packets, and yields the generations that reach full rank."""
        self._packet_at = now
        at = 0
        while at < len(packets):
            at, intact, damaged = self.table.file(data, packets, at, now)
            self.useful += intact + damaged * self._options.repair
            if at < len(packets):
                at += not (yield from self._make_room(Packet._make(packets[at].item()), now))
        if ready := self.table.ready():
            yield self._decode(ready)

    def _make_room(self, packet: Packet, now: float) -> Generator[list[Decoded], None, bool]:
        """Opens, enlarges or replaces a packet's generation, and says whether to file it again."""
        number, table = packet.generation, self.table
        if number not in self.numbers or not is_valid(packet.code, packet.k):
            self._counters.packets_invalid += 1
            return False
        if number in table.open:
            slot = table.slot(number)
            if (packet.code, packet.k, packet.width) == (slot["code"], slot["k"], slot["width"]):
                if slot["intact"] >= slot["goal"] and (decoded := self._decode([number])):
                    yield decoded
                    return True
                if is_full(table.held(number)):
                    self.judge(number, True, now)
                    self.short.note_overflow(number, int(slot["intact"]))
                return self._enlarge(number, now)
            # The majority decides what a generation is, in case its first packet was the odd one.
            if not table.outvoted(number):
                self._counters.packets_invalid += 1
                return False
            self.close(number, UNOPENED)
        has_slot = len(table.open) < MAX_OPEN and self.grow(number + 1, now)
        held = self._pool.take(packet.k, packet.width, now) if has_slot else None
        if held is None:
            self._counters.packets_refused += 1
            return False
        block = self._link_is_clean and self._pool.has_room_for_blocks(len(table.blocks), held)
        table.add(number, packet.code, held, now, block=block)
        return True

    def _enlarge(self, number: int, now: float) -> bool:
        held, code = self.table.held(number), self.table.census(number).code
        if (larger := self._pool.enlarge(held, now)) is None:
            self._counters.packets_refused += 1
            return False
        if number in self.table.open:
            self._pool.give_back(held)
        else:  # It was evicted to make the room.
            self.table.add(number, code, larger, now, block=False)
        self.table.replace(number, larger, now)
        return True

    def grow(self, length: int, now: float) -> bool:
        return self._pool.grow_table(self.table, length, self.numbers.stop, now)

    def skip(self, number: int, now: float) -> bool:
        """Takes a generation as done without decoding it, and says whether that is news."""
        if not self.grow(number + 1, now) or self.table.is_done(number):
            return False
        if number in self.table.open:
            self.close(number, UNOPENED)
        self.table.mark_done(number)
        return True

    def _decode(self, numbers: list[int]) -> list[Decoded]:
        """Tries to decode these generations, and returns those that have reached full rank."""
        decoded = []
        tries = self.table.prepare_decoding(numbers)
        self._link_is_clean = self._of_blocks and all(one.whole for one in tries)
        # Damaged rows teach the estimator, which only this thread may do.
        alone = any(one.damaged for one in tries)
        size = 0 if alone else sum(one.held.rows.size for one in tries if not one.whole)
        results = self._options.cores.map(self._try, tries, size)
        for one, (rank, seconds) in zip(tries, results, strict=True):
            if rank == one.held.k:
                if not one.whole:
                    self._counters.packets_filled_in += self._sources_lacking(one.number)
                effort = GenerationDecoded(one.spare, seconds)
                decoded.append(Decoded(one.number, one.held, effort, block=one.block))
            else:
                self.table.await_more(one.number)
                self._ranks[one.number] = rank
        return decoded

    def _sources_lacking(self, number: int) -> int:
        slot = self.table.slot(number)
        return int(slot["k"] - slot["sources"])

    def _try(self, one: Candidate) -> tuple[int, float]:
        """Returns the rank, and the seconds that decoding took."""
        started = perf_counter()
        rank = one.held.k if one.whole else self._decoding.decode(one.number, one.code, one.held)
        return rank, perf_counter() - started

    def close(self, number: int, mark: int) -> None:
        held = self.table.remove(number, mark)
        self._ranks.pop(number, None)
        self._decoding.close(number)
        self.short.clear(number)
        self._failed.discard(number)
        self._pool.give_back(held, reusable=mark == DONE and number not in self._decoding.running)

    def silent(self, now: float) -> bool:
        return now - self._packet_at > SILENCE

    def judge_rounds(self, next_serial: int, now: float, *, ended: bool) -> list[int]:
        """Returns the generations that have just been found to expect no more packets for now."""
        silent, table = self.silent(now), self.table
        over = table.rounds_over(next_serial) | (ended and silent)
        stalled: list[int] = table.slots["generation"][
            table.slots["fresh"] & (over | silent)
        ].tolist()
        for number in stalled:
            self.judge(number, bool(over[table.slot_of[number]]), now)
        return stalled

    def judge(self, number: int, over: bool, now: float) -> None:
        """Deals with a short generation that has stalled. Its round of packets may be `over`."""
        self.table.mark_judged(number)
        self._decoding.consider_search(number, self.table.census(number))
        if over:
            self.short.note_round(number, now, repairable=number in self._decoding.due)

    def take_search(self, job: RepairJob, now: float) -> Decoded | None:
        """Takes the result of a search, whose generation must still be open."""
        number, table = job.number, self.table
        slot = table.slot(number)
        if job.result.rank == job.held.k:
            absent = int(np.count_nonzero(table.held(number).state[: job.held.k] == ABSENT))
            unrepaired = self._sources_lacking(number) - job.result.repaired
            self._counters.packets_filled_in += max(absent, unrepaired)
            spare = int(slot["intact"] + slot["damaged"]) - job.held.k
            effort = GenerationDecoded(spare, job.seconds)
            return Decoded(number, job.held, effort, job.result.repaired)
        if table.open[number] is job.original:
            table.take_repaired_rows(number, job.held)
            self._decoding.count_repaired(number, job.result.repaired)
            self._ranks[number] = job.result.rank
        if slot["intact"] >= slot["goal"] and (decoded := self._decode([number])):
            return decoded[0]
        self.short.note_failed_repair(number, now)
        return None

    def needs(self, frontier: int, now: float) -> list[Need]:
        """Returns what to ask for, among the generations that the sender has been through."""
        if not self.grow(frontier, now):
            return []
        table = self.table
        needs: list[Need] = []
        for number in sorted(number for number in table.open if number < frontier):
            if table.slot(number)["fresh"]:
                self.judge(number, False, now)
            if len(needs) < MOST_NEEDS and not self._decoding.searching(number):
                needs.append(Need(number, 1, self._packets_wanted(number)))
        unheard = missing.runs(table.slot_of[:frontier] == UNOPENED, MOST_NEEDS - len(needs))
        return needs + [Need(run.start, min(len(run), EVERYTHING), EVERYTHING) for run in unheard]

    def _packets_wanted(self, number: int) -> int:
        return self._decoding.packets_wanted(self.table.census(number), self._ranks.get(number))

    def harm(self, number: int) -> Harm:
        held = self.table.held(number)
        return Harm(int(np.count_nonzero(held.state[: held.k] != INTACT)), held.count(DAMAGED))

    def has_failed(self, number: int) -> bool:
        return number in self._failed

    def mark_failed(self, number: int) -> None:
        self._failed.add(number)

    def trim(self) -> None:
        self._pool.trim()
