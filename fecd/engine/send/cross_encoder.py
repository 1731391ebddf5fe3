"""Makes the cross rows of a transfer, span after span, within a fixed amount of memory.

A stripe's sums grow as its generations are sent. Where they do not all fit, the others' generations
are read again once the span is over, and finished rows wait in a scratch file.
"""

from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np

from fecd.codes.cross import CrossCode
from fecd.kernels.arrays import Slab, new_slab, stride_for
from fecd.wire.cross_layout import CrossLayout

_MEMORY = 224 << 20
"""Bytes of sums. They cover the default outage up to about 700 Mbit/s, and any pass of 2 GiB."""


class Scratch(Protocol):
    """Room on a disk. Its methods raise OSError."""

    def write(self, offset: int, data: memoryview) -> None: ...

    def read(self, offset: int, into: memoryview) -> None: ...


class CrossEncoder:
    """Has one span that is being added up, and at most one whose cross generations are owed."""

    def __init__(self, layout: CrossLayout, seed: int, scratch: Scratch | None) -> None:
        """Without `scratch` it keeps everything in memory."""
        self.layout, self._scratch = layout, scratch
        self._code = CrossCode(layout.checks, seed)
        self._stride = stride_for(layout.width)
        fitting = max(2, _MEMORY // (layout.checks * self._stride))
        self._most = fitting if scratch else 2 * layout.stripes
        self._at_once = layout.stripes if layout.stripes <= self._most else self._most - 1
        self._adding: dict[int, Slab] = {}
        self._finished: dict[int, Slab | None] = {}
        """By stripe, or None for one in the scratch file. One that has been lost is absent."""
        self._to_read: deque[tuple[int, deque[int]]] = deque()
        self._rereading: Slab | None = None
        self._owed, self._closed = range(0), False
        self.troubles: list[OSError | None] = []
        """Why stripes were lost: the scratch file's error, or None for a file that has changed."""

    @property
    def owes(self) -> bool:
        return bool(self._owed)

    def admit(self, generations: range) -> bool:
        """Whether these can be sent next. A span's end waits for the last one's cross rows."""
        span = self.layout.span_of(generations.start)
        if generations.stop < self.layout.span(span).stop:
            return True
        if admitted := not self._owed:
            self._owed, self._closed = self.layout.carriers(span), False
        return admitted

    def take(self, most: int) -> range:
        """The next cross generations, if they are ready. Load them before any that is admitted."""
        taken = self._owed[: most if self._closed and not self._to_read else 0]
        self._owed = self._owed[len(taken) :]
        return taken

    def add(self, generation: int, rows: Slab | None, k: int) -> None:
        """Each generation of a pass in turn, with None for one that could not be read."""
        layout = self.layout
        number, stripe = layout.span_of(generation), layout.stripe_of(generation)
        stripes = range(number * layout.stripes, (number + 1) * layout.stripes)
        if generation == layout.span(number).start:
            self._make_room()
            self._adding = {each: self._new_sums() for each in stripes[: self._at_once]}
        if stripe in self._adding and rows is None:
            del self._adding[stripe]
        elif stripe in self._adding and rows is not None:
            self._code.add(generation, rows, k, self._adding[stripe])
        if generation == layout.span(number)[-1]:
            for sums in self._adding.values():
                self._code.finish(sums)
            self._finished, self._adding, self._closed = dict(self._adding), {}, True
            rest = stripes[self._at_once :]
            self._to_read = deque((each, deque(layout.members(each).tolist())) for each in rest)

    def catch_up(self, read: Callable[[int], tuple[Slab | None, int]], most: int) -> None:
        """Add up to this many generations to the stripes that did not fit in memory."""
        for _ in range(most):
            if not self._to_read:
                return
            stripe, members = self._to_read[0]
            sums = self._rereading = (
                self._new_sums() if self._rereading is None else self._rereading
            )
            rows, k = read(generation := members.popleft())
            if rows is None:
                self.troubles.append(None)
            else:
                self._code.add(generation, rows, k, sums)
                if members:
                    continue
                self._code.finish(sums)
                self._put_away(stripe, sums)
            self._to_read.popleft()
            self._rereading = None

    def load(self, generation: int, rows: Slab) -> bool:
        """Put a cross generation's source rows in `rows`, unless its stripe has been lost."""
        layout = self.layout
        stripe, first = layout.carried_by(generation)
        if stripe not in self._finished:
            return False
        sums, last = self._finished[stripe], first + layout.cross_k == layout.checks
        if last:
            del self._finished[stripe]
        if sums is not None:
            np.take(sums, self._rows_from(first), 0, rows[: layout.cross_k], "clip")
            return True
        assert self._scratch is not None
        try:
            self._scratch.read(self._offset(stripe, first), rows[: layout.cross_k].data.cast("B"))
        except OSError as error:
            self.troubles.append(error)
            return False
        return True

    def _new_sums(self) -> Slab:
        return new_slab(self.layout.checks, self.layout.width)

    def _make_room(self) -> None:
        held = [(stripe, sums) for stripe, sums in self._finished.items() if sums is not None]
        room = self._most - self._at_once - (self._at_once < self.layout.stripes)
        for stripe, sums in held[room:]:
            self._put_away(stripe, sums)

    def _put_away(self, stripe: int, sums: Slab) -> None:
        assert self._scratch is not None
        self._finished[stripe] = None
        try:
            for first in range(0, self.layout.checks, self.layout.cross_k):
                rows = sums[self._rows_from(first)]
                self._scratch.write(self._offset(stripe, first), rows.data.cast("B"))
        except OSError as error:
            del self._finished[stripe]
            self.troubles.append(error)

    def _rows_from(self, first: int) -> np.typing.NDArray[np.int64]:
        return self._code.last_checks[first : first + self.layout.cross_k]

    def _offset(self, stripe: int, first: int) -> int:
        return (stripe % self.layout.stripes * self.layout.checks + first) * self._stride
