"""Makes the cross rows of a transfer, span after span, within a fixed amount of memory.

A stripe's sums grow as its generations are sent. If not all of a span's stripes fit in memory, the
generations of the others are read again once the span is over, and finished rows wait in a scratch
file.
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
"""The sums take at most this many bytes.

That covers the default outage up to about 700 Mbit/s, and any pass of 2 GiB.
"""


class Scratch(Protocol):
    """This is temporary room on a disk. Its methods raise OSError."""

    def write(self, offset: int, data: memoryview) -> None: ...

    def read(self, offset: int, into: memoryview) -> None: ...


class CrossEncoder:
    """The encoder adds up one span, while it owes the cross generations of at most one."""

    def __init__(self, layout: CrossLayout, seed: int, scratch: Scratch | None) -> None:
        """Without `scratch`, the encoder keeps everything in memory."""
        self.layout = layout
        self._scratch = scratch
        self._code = CrossCode(layout.checks, seed)
        self._stride = stride_for(layout.width)
        fitting = max(2, _MEMORY // (layout.checks * self._stride))
        self._most = fitting if scratch else 2 * layout.stripes
        self._at_once = layout.stripes if layout.stripes <= self._most else self._most - 1
        self._span = range(0)
        self._adding: dict[int, Slab] = {}
        self._locks = [threading.Lock() for _ in range(self._at_once)]
        self._finished: dict[int, Slab | None] = {}
        """This has each finished stripe's rows, or None if they are in the scratch file.

        A stripe that has been lost is absent.
        """
        self._to_read: deque[tuple[int, deque[int]]] = deque()
        self._rereading: Slab | None = None
        self._owed = range(0)
        self._closed = False
        self.troubles: list[OSError | None] = []
        """Each lost stripe adds the scratch file's error here, or None if a file has changed."""

    @property
    def owes(self) -> bool:
        return bool(self._owed)

    def admit(self, generations: range) -> bool:
        """Says whether these generations can be sent next.

        The end of a span must wait until the cross generations of the span before it are taken.
        """
        span = self.layout.span_of(generations.start)
        if generations.stop < self.layout.span(span).stop:
            return True
        if admitted := not self._owed:
            self._owed = self.layout.carriers(span)
            self._closed = False
        return admitted

    def take(self, most: int) -> range:
        """Returns the next cross generations, if they are ready.

        The caller must load them before it builds any generation that is admitted afterwards.
        """
        taken = self._owed[: most if self._closed and not self._to_read else 0]
        self._owed = self._owed[len(taken) :]
        return taken

    def open(self, generation: int) -> None:
        """Begins a generation. Call it in order, and only once the span before it is closed."""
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
        """Adds a generation's rows, between its `open` and its `close`. Any thread may call it."""
        stripe = self.layout.stripe_of(generation)
        if (sums := self._adding.get(stripe)) is not None:
            with self._locks[stripe % len(self._locks)]:
                self._code.add(generation, rows, k, sums)

    def close(self, generation: int, *, added: bool) -> None:
        """Ends a generation, in the order of `open`. If it was not `added`, its stripe is lost."""
        if not added:
            self._adding.pop(self.layout.stripe_of(generation), None)
        if self.ends_span(generation):
            for sums in self._adding.values():
                self._code.finish(sums)
            self._finished = dict(self._adding)
            self._adding = {}
            self._closed = True
            members, rest = self.layout.members, self._stripes[self._at_once :]
            self._to_read = deque((each, deque(members(each).tolist())) for each in rest)

    def catch_up(self, read: Callable[[int], tuple[Slab | None, int]], most: int) -> None:
        """Adds up to `most` generations to the stripes that did not fit in memory."""
        for _ in range(most):
            if not self._to_read:
                return
            stripe, members = self._to_read[0]
            if self._rereading is None:
                self._rereading = self._new_sums()
            sums = self._rereading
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
        """Puts a cross generation's source rows in `rows`. Returns False if its stripe is lost."""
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
