"""What an incoming transfer leaves to the store: short generations' packets, and cross rows.

The store keeps them on disk, and rebuilds the missing blocks from them when it is asked to.
"""

import math
from collections import Counter, deque
from itertools import chain

import numpy as np
from numpy.typing import NDArray

from fecd.codes.generation import INTACT, Generation
from fecd.engine.receive.events import Event, RebuildDue, RowsHeld, RowSource
from fecd.engine.receive.files.collector import Collector, Decoded
from fecd.engine.receive.files.generation_table import DONE, UNOPENED
from fecd.engine.receive.files.missing import absent
from fecd.kernels.arrays import Bytes
from fecd.wire.control import Sizes
from fecd.wire.packets import Packets

_ASK_EVERY = 0.25
_MOST_NOTED = 1 << 16
"""Sizes, and generations set aside. Beyond that they only cost a little exactness."""


class Rebuilding:
    """For a transfer that has a cross code, or whose generations come again."""

    def __init__(
        self, source: RowSource, data: Collector, cross: Collector, events: deque[Event]
    ) -> None:
        self._source, self._data, self.cross, self._events = source, data, cross, events
        self.layout = source.layout
        self.set_aside: dict[int, tuple[int, int]] = {}
        """Closed generations that the cross code may yet rebuild, each with its `harm`."""
        self._lacking: Counter[int] = Counter()
        """Packets, in the generations of each span that were set aside."""
        self._kept: dict[int, int] = {}
        """The intact packets that each open generation had when the store last got them."""
        self._sizes: dict[int, int] = {}
        self._ask_at = -math.inf
        self.asking = self._new_cross_rows = False
        self._cross_rows_stored = self._changed = self.layout is not None
        """An earlier run may have stored some."""

    @property
    def settled(self) -> bool:
        """Whether the store has done what it can with all that has arrived."""
        return not (self.asking or self._changed)

    def handle_packets(self, data: Bytes, packets: Packets, now: float) -> None:
        """Of cross generations. Those of a stripe that lacks nothing are dropped unread."""
        layout, cross = self.layout, self.cross
        if layout is None or not (
            cross.grow(layout.end, now) and self._data.grow(layout.total, now)
        ):
            return
        for number in set(packets["generation"].tolist()):
            if number in cross.numbers and cross.table.slot_of[number] == UNOPENED:
                members = layout.members(layout.carried_by(number)[0])
                if (self._data.table.slot_of[members] == DONE).all():
                    cross.table.slot_of[number] = DONE
        for decoded in chain.from_iterable(cross.file(data, packets, now)):
            self.take(decoded)

    def take(self, decoded: Decoded) -> None:
        """A whole cross generation."""
        number, held = decoded.number, decoded.held
        self._hand_over(number, self.cross.table.holding(number).code, held, np.arange(held.k))
        self.cross.close(number, DONE)
        self._kept.pop(number, None)

    def drop_cross_code(self) -> None:
        self.layout, self._source = None, self._source._replace(layout=None)
        self.cross.numbers = range(0)
        for number in list(self.cross.table.open):
            self.cross.close(number, UNOPENED)

    def handle_sizes(self, sizes: Sizes) -> None:
        marks, layout = self._data.table.slot_of, self.layout
        for number, k in sizes.entries if layout and len(self._sizes) < _MOST_NOTED else ():
            if layout and 0 < k <= layout.k and (number >= len(marks) or marks[number] != DONE):
                self._sizes[number] = k

    def keep(self, collector: Collector, number: int) -> None:
        """Give the store an open generation's intact packets, if it has gained some."""
        code, _, intact, _ = collector.table.holding(number)
        if intact and intact != self._kept.get(number):
            held, self._kept[number] = collector.table.held(number), intact
            self._hand_over(number, code, held, np.flatnonzero(held.state[: held.used] == INTACT))

    def _hand_over(self, number: int, code: int, held: Generation, rows: NDArray[np.int64]) -> None:
        indexes = np.where(rows < held.k, rows, held.index[rows])
        packets = held.rows[rows, : held.width]
        self._events.append(RowsHeld(self._source, number, code, held.k, indexes, packets))
        self._changed = True
        self._new_cross_rows |= number in self.cross.numbers

    def may_rebuild(self, number: int) -> bool:
        """Unless its span lacks more than the cross code has."""
        layout = self.layout
        if layout is None or len(self.set_aside) >= _MOST_NOTED:
            return False
        return self._lacking[layout.span_of(number)] <= layout.stripes * layout.checks

    def put_away(self, collector: Collector, number: int) -> None:
        """Close a short generation, whose packets the store keeps."""
        self.keep(collector, number)
        if collector is self._data and self.layout and number not in self.set_aside:
            _, k, intact, _ = collector.table.holding(number)
            self.set_aside[number] = collector.harm(number)
            self._lacking[self.layout.span_of(number)] += max(1, k - intact)
        collector.close(number, UNOPENED)
        self._kept.pop(number, None)

    def note_done(self, number: int) -> None:
        for noted in (self.set_aside, self._kept, self._sizes):
            noted.pop(number, None)
        self._changed |= self._cross_rows_stored

    def note_lost(self) -> None:
        """Blocks have gone from the store, so cross rows that were dropped are wanted after all."""
        marks = self.cross.table.slot_of
        marks[marks == DONE] = UNOPENED
        self._changed |= self._cross_rows_stored

    def ask(self, total: int, now: float, *, quiet: bool) -> None:
        """While `quiet`, no more packets are expected and no search is pending."""
        stored = self._cross_rows_stored or self._new_cross_rows
        if not self.asking and (self._changed if quiet else stored and now >= self._ask_at):
            missing = absent(self._data.table.slot_of, total)
            self._events.append(RebuildDue(self._source, missing, dict(self._sizes), quiet))
            self.asking, self._ask_at = True, now + _ASK_EVERY
            self._cross_rows_stored, self._new_cross_rows = stored, False
            self._changed = not quiet

    def handle_answer(self, *, cross_rows_stored: bool) -> None:
        self.asking, self._cross_rows_stored = False, cross_rows_stored
