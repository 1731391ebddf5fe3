"""Makes the cross rows of a transfer, span after span, within a fixed amount of memory.

A stripe's sums grow as its generations are sent. Where they do not all fit, the others' generations
are read again once the span is over, and finished rows wait in a scratch file.
"""

import threading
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
        self._span = range(0)
        self._adding: dict[int, Slab] = {}
        self._locks = [threading.Lock() for _ in range(self._at_once)]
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

    def open(self, generation: int) -> None:
        """Each generation of a pass in turn, once all of the span before it is closed."""
        if generation in self._span and generation != self._span.start:
            return
        number = self.layout.span_of(generation)
        self._span = self.layout.span(number)
        if generation == self._span.start:
            self._make_room()
            self._adding = {each: self._new_sums() for each in self._stripes[: self._at_once]}

    @property
    def _stripes(self) -> range:
        first = self.layout.span_of(self._span.start) * self.layout.stripes
        return range(first, first + self.layout.stripes)

    def ends_span(self, generation: int) -> bool:
        return generation == self._span.stop - 1

    def add(self, generation: int, rows: Slab, k: int) -> None:
        """Between its `open` and its `close`, from any thread."""
        stripe = self.layout.stripe_of(generation)
        if (sums := self._adding.get(stripe)) is not None:
            with self._locks[stripe % len(self._locks)]:
                self._code.add(generation, rows, k, sums)

    def close(self, generation: int, *, added: bool) -> None:
        """In the order of `open`. One that could not be read costs its stripe."""
        if not added:
            self._adding.pop(self.layout.stripe_of(generation), None)
        if self.ends_span(generation):
            for sums in self._adding.values():
                self._code.finish(sums)
            self._finished, self._adding, self._closed = dict(self._adding), {}, True
            members, rest = self.layout.members, self._stripes[self._at_once :]
            self._to_read = deque((each, deque(members(each).tolist())) for each in rest)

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
