"""This module measures a transfer's recovery rate and goodput while the transfer is under way.

A generation *fails* only when nothing more can come, which may take minutes. It is *missed* much
sooner: once the sender has been through it, and neither feedback nor the cross code is about to
make it good. If a later pass brings it after all, it has been both missed and decoded.

The measures are taken once a second, and decide nothing.
"""

from typing import Any

import numpy as np

from fecd.engine.receive.files.collector import Decoded
from fecd.engine.receive.files.generation_table import DONE, GenerationTable
from fecd.engine.receive.files.held_generations import HeldGenerations
from fecd.engine.receive.files.promises import Promises
from fecd.engine.receive.loss_counter import LossCounter
from fecd.engine.receive.traffic import packet_size
from fecd.engine.receive.transfer import FEW_PACKETS, IncomingTransfer
from fecd.kernels.crc import CRC_SIZE

_LEAST_USABLE = 0.1
"""A link starves a transfer if less than this share of the packets is of use."""
_PROMISING = 0.5
"""Without feedback, packets count as goodput before they decode only if this share is of use."""
_STARVED_AFTER = 4
"""After this many such measures in a row, no promise is believed. An outage makes only one."""
_SETTLED_AFTER = 3
"""After this many measures without a packet or a search, nothing is left that could change."""


class RecoveryMeter:
    """A meter counts the bytes that one transfer has gathered, decoded, repaired and missed."""

    def __init__(self, transfer: IncomingTransfer, promises: Promises) -> None:
        self._transfer, self._promises, self._counters = transfer, promises, transfer.counters
        self._judged = 0
        """Each generation below this is done, or has been counted, or was never due here."""
        self._missed_below = 0
        """The latest generation to be missed is below this."""
        self._frontier: int | None = None
        """The sender had been through the generations below this at the last measure."""
        self._joining = True
        self._overdue = self._wasted = 0
        """These bytes were missed, by generations and by packets. The larger figure counts."""
        self._decoded = 0
        self._advance = 0
        """These bytes have been counted as gathered, and are not decoded yet."""
        self._packets = np.zeros(3, np.int64)
        """These many packets had been sent, heard and heard intact at the last measure."""
        self._starved = self._quiet = 0
        self._promising = True
        self._heard_at: float | None = None

    def note_rejected(self, decoded: Decoded) -> None:
        """Counts a block that has failed its check, if no notice will show that it is missed."""
        if not (self._transfer.proven or self._transfer.distrust):
            self._counters.bytes_missed += decoded.held.k * decoded.held.width

    def note_decoded(self, size: int, decoded: Decoded | None = None) -> None:
        """Counts a block that was `decoded` here, before its generation is closed, or rebuilt."""
        if decoded and (decoded.repaired or self._transfer.decoding.was_repaired(decoded.number)):
            self._counters.bytes_repaired += size
        repaid = min(size, self._advance)
        self._advance -= repaid
        self._decoded += size
        self._counters.bytes_decoded += size
        self._counters.bytes_gathered += size - repaid

    def measure(
        self, held: HeldGenerations, cross: LossCounter, *, busy: bool, hopeful: bool
    ) -> None:
        """Counts what has become due. If `hopeful`, unfinished generations add to the goodput."""
        transfer, promises, table = self._transfer, self._promises, held.data.table
        heard, self._heard_at = transfer.heard_at != self._heard_at, transfer.heard_at
        self._quiet = 0 if heard or busy else self._quiet + 1
        if self._quiet > _SETTLED_AFTER:
            return
        if heard:
            self._watch_link(cross)
        due = self._find_due(table)
        if self._starved >= _STARVED_AFTER or (promises.ended and not busy):
            self._judge(held, due)
        elif not self.will_ask:
            self._judge(held, self._first_covered(held, due))
        self._gather(table, hopeful=hopeful and transfer.proven and self._promising)

    def conclude(self, held: HeldGenerations) -> None:
        """Counts all that was sent and is lacking, whatever was promised."""
        due = self._find_due(held.data.table)
        self._judge(held, self._frontier or due)

    @property
    def will_ask(self) -> bool:
        """Says whether this receiver asks for what it lacks, so that a short round is the plan."""
        promises = self._promises
        gives_feedback = self._transfer.options.identity is not None
        return promises.queued or (gives_feedback and promises.polled and not promises.ended)

    def _watch_link(self, cross: LossCounter) -> None:
        """Notices a link that brings only notices and ruined packets, however long a window is."""
        transfer, notice = self._transfer, self._promises.notice
        both = transfer.losses, cross
        totals = np.array([(each.sent, each.heard, each.intact) for each in both]).sum(axis=0)
        sent, heard, intact = (totals - self._packets).tolist()
        usable, self._packets = heard if transfer.decoding.repair_helps else intact, totals
        if sent:
            self._promising = usable >= sent * (_LEAST_USABLE if self.will_ask else _PROMISING)
        only_polls = not sent and notice is not None and notice.frontier == notice.total
        if usable < _LEAST_USABLE * sent or (only_polls and self.will_ask):
            self._starved += 1
        elif sent:
            self._starved = 0
        if self._starved >= _STARVED_AFTER:
            self._count(wasted=max(0, sent - usable) * packet_size(transfer.losses))

    def _find_due(self, table: GenerationTable) -> int:
        """Returns the generation below which all were sent a measure ago, stragglers included."""
        notice, before, losses = self._promises.notice, self._frontier, self._transfer.losses
        if notice is None:
            is_over = self._quiet > 1 and losses.heard >= FEW_PACKETS and not losses.late
            # If blocks were refused, what is open is only the packets that followed them.
            return max(table.open, default=-1) + 1 if is_over and not self._transfer.rejected else 0
        self._frontier = notice.total if self._promises.ended else notice.frontier
        if self._joining and losses.late:
            # The window in which a receiver joins was not all sent for it to hear.
            self._judged = max(self._judged, self._frontier)
            self._joining = before in (None, self._frontier)
        return before or 0

    def _first_covered(self, held: HeldGenerations, due: int) -> int:
        """Returns the first generation whose span the cross code may yet mend, or else `due`."""
        rebuilding, table = held.rebuilding, held.data.table
        if rebuilding is None or (layout := rebuilding.layout) is None or due <= self._judged:
            return due
        # A span's cross packets go out beside the next span, so only the last two can expect any.
        last = layout.span_of(due - 1)
        for number in range(max(layout.span_of(self._judged), last - 1), last + 1):
            span = layout.span(number)
            lacking = range(max(span.start, self._judged), min(span.stop, due))
            slots = _slots_of(table, lacking)
            unheard = _not_done(table, lacking) - len(slots) - _set_aside(held, lacking)
            packets = int((slots["k"] - slots["intact"]).clip(min=1).sum())
            packets += min(max(0, unheard) * layout.k, self._packets_lost)
            given_up = self._missed_below > span.start
            if not given_up and rebuilding.may_rebuild(span.start, also_lacking=packets):
                return lacking.start
        return due

    def _judge(self, held: HeldGenerations, due: int) -> None:
        """Counts the generations below `due` that are lacking, up to any that awaits a search."""
        transfer, notice, table = self._transfer, self._promises.notice, held.data.table
        searches = (*transfer.decoding.due, *transfer.decoding.running)
        due = min((number for number in searches if self._judged <= number < due), default=due)
        if due <= self._judged or self._promises.relieved:
            return
        numbers, self._judged = range(self._judged, due), due
        slots = _slots_of(table, numbers)
        size = int((slots["k"] * (slots["width"] - CRC_SIZE)).sum())
        if notice is not None:
            # A sender passes over the files that have changed, so no more is missed than was lost.
            closed = _not_done(table, numbers) - len(slots)
            usual = max(notice.size // notice.total, packet_size(transfer.losses))
            aside = _set_aside(held, numbers)
            lost = self._packets_lost * packet_size(transfer.losses)
            if transfer.opener.compressed:  # A packet stands for as much as the others gave.
                each = self._decoded // max(1, transfer.losses.heard)
                size, lost = len(slots) * usual, max(lost, self._packets_lost * each)
            size += aside * usual + min(max(0, closed - aside) * usual, lost)
        if size:
            self._missed_below = due
            self._count(overdue=size)

    def _count(self, *, overdue: int = 0, wasted: int = 0) -> None:
        if self._promises.optional or self._promises.relieved:
            return
        before = max(self._overdue, self._wasted)
        self._overdue += overdue
        self._wasted += wasted
        self._counters.bytes_missed += max(self._overdue, self._wasted) - before

    def _gather(self, table: GenerationTable, *, hopeful: bool) -> None:
        """Counts packets as they come, since a window's generations all decode at its end."""
        slots = _slots_of(table, range(self._judged, len(table.slot_of)))
        packets = slots["intact"] + slots["damaged"] * self._transfer.decoding.repair_helps
        waiting = int((np.minimum(packets, slots["k"]) * (slots["width"] - CRC_SIZE)).sum())
        if hopeful and waiting > self._advance:
            self._counters.bytes_gathered += waiting - self._advance
        self._advance = waiting if hopeful else min(waiting, self._advance)

    @property
    def _packets_lost(self) -> int:
        return self._transfer.losses.sent - self._transfer.losses.heard


def _slots_of(table: GenerationTable, numbers: range) -> Any:
    """Returns the slots of the open generations among these."""
    slots = table.slots
    within = (numbers.start <= slots["generation"]) & (slots["generation"] < numbers.stop)
    return slots[within & (slots["k"] > 0)]


def _not_done(table: GenerationTable, numbers: range) -> int:
    return len(numbers) - int(np.count_nonzero(table.slot_of[numbers.start : numbers.stop] == DONE))


def _set_aside(held: HeldGenerations, numbers: range) -> int:
    """Counts the generations among these whose packets wait on disk for the cross code."""
    return sum(number in numbers for number in held.rebuilding.set_aside) if held.rebuilding else 0
