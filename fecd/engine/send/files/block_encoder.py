"""Builds the windows of a file transfer: reads their blocks in order, and has them coded.

Reading and all bookkeeping are done by the caller's thread. The coding of several generations at a
time is a *job*, which another core may take.
"""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import NamedTuple

from fecd.cores import Cores
from fecd.engine.send.coding import Coding, TransferIdentity
from fecd.engine.send.files.block_coder import BlockCoder, Reading, Workspace
from fecd.engine.send.files.content import Content
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.interleave import Window
from fecd.engine.send.files.layout import Layout
from fecd.kernels.arrays import Bytes, Slab
from fecd.wire.block import block_overhead, packets_for
from fecd.wire.header import AGAIN, Kind

_JOB_BYTES = 2 << 20
"""Enough to be worth a thread's waking, and little enough to stay in a cache."""
_BYTES_UNDER_WAY = 16 << 20
"""In all unfinished jobs. It matters only where generations are very large."""


def block_size(coding: Coding, keyed: bool) -> int:
    return coding.k * coding.payload - block_overhead(keyed)


def packets_in_pass(layout: Layout, coding: Coding, keyed: bool) -> int:
    """Source and repair packets, without the cross code."""
    full = (layout.generations - len(layout.parts)) * (coding.k + coding.repair_for(coding.k))
    lengths = (part.span(part.generations[-1])[1] for part in layout.parts)
    lasts = (packets_for(length, coding.payload, keyed) for length in lengths)
    return full + sum(k + coding.repair_for(k) for k in lasts)


class _Job(NamedTuple):
    window: Window
    bursts: range
    space: Workspace
    size: int
    has_new_digests: bool
    built: Future[list[bool]]
    """For each burst, whether its packets were made."""


class BlockEncoder:
    """Builds a content's generations, and withdraws any that no longer read as they first did."""

    def __init__(
        self,
        content: Content,
        identity: TransferIdentity,
        coding: Coding,
        cross: CrossEncoder | None,
        cores: Cores,
    ) -> None:
        self._content, self._identity, self._coding, self.cross = content, identity, coding, cross
        self._cores, self._coder = cores, BlockCoder(content, identity, coding)
        self._layout, self._total = content.layout, content.layout.generations
        self._last_ks = {
            last: packets_for(part.span(last)[1], coding.payload, self._coder.keyed)
            for part in self._layout.parts
            for last in part.generations[-1:]
        }
        """By the last generation of each part. All the others are full."""
        self._latest_part = 0, self._layout.parts[0].generations
        self._read_below = 0
        self._jobs: deque[_Job] = deque()
        self._spaces: list[Workspace] = []
        self.withdrawn: set[int] = set()
        self.abandoned: set[int] = set()
        """Those of them that are not even read again."""
        self.again = False

    def rest(self) -> None:
        """Give back the buffers, and make no more cross rows."""
        self._finish_all()
        self._spaces.clear()
        self.cross = None

    def source_packets(self, generation: int) -> int:
        if self.cross is not None and generation >= self._total:
            return self.cross.layout.cross_k
        return self._last_ks.get(generation, self._coding.k)

    def short_generations(self, span: range) -> list[tuple[int, int]]:
        """Each with its K."""
        parts = self._layout.parts[self.part_of(span.start) : self.part_of(span[-1]) + 1]
        lasts = (part.generations[-1] for part in parts if part.generations[-1] in span)
        return [(last, k) for last in lasts if (k := self._last_ks[last]) < self._coding.k]

    def part_of(self, generation: int) -> int:
        if generation not in self._latest_part[1]:
            number = self._layout.part_of(generation)
            self._latest_part = number, self._layout.parts[number].generations
        return self._latest_part[0]

    def leaves_out(self, generation: int) -> bool:
        parts = self.withdrawn if self.again else self.abandoned
        return bool(parts) and self.part_of(generation) in parts

    def begin(self, window: Window, bursts: int) -> None:
        """Start on the window's bursts up to this many."""
        while window.begun < min(bursts, window.crossing):
            self._begin_cross(window)
        if window.begun < bursts and self._is_light(window):
            self._build_here(window, bursts)
        while window.begun < bursts:
            self._begin_job(window, bursts)

    def _is_light(self, window: Window) -> bool:
        """With only hashing to do, one other core gains less than is lost by leaving the cache."""
        return not (window.interleaved or self.cross) and self._cores.threads < 2

    def _build_here(self, window: Window, stop: int) -> None:
        self._finish_all()
        space, kind = self._free_space(), self._kind(Kind.FILES)
        for at in window.begin(stop - window.begun):
            generation, k, _, _ = window.bursts[at]
            reading = self._read(generation, k, space.block(0))
            if not (reading and self._code_one(window, at, reading, kind, space)):
                self._withdraw(window, at)
        self._spaces.append(space)

    def complete(self, window: Window) -> None:
        """Put all of a window's packets in their places."""
        self.begin(window, len(window.bursts))
        while self._jobs and self._jobs[0].window is window:
            self._finish_oldest()

    def skim(self, generation: int) -> None:
        """Read a generation for the first time, and send none of it."""
        self._read_at_once(generation)

    def catch_up(self, generations: int) -> None:
        """Read again what the cross code could not take in the first time."""
        if self.cross is not None:
            self.cross.catch_up(self._read_at_once, generations)

    def _read_at_once(self, generation: int) -> tuple[Slab | None, int]:
        """The rows are valid until the next call."""
        self._finish_all()
        self._spaces.append(space := self._free_space())
        reading = self._read(generation, k := self.source_packets(generation), space.block(0))
        payloads = self._coder.seal(reading, space) if reading else None
        return None if payloads is None else self._coder.to_rows(payloads, space), k

    def _read(self, generation: int, k: int, buffer: Bytes) -> Reading | None:
        if self.leaves_out(generation):
            return None
        part = self._layout.parts[number := self.part_of(generation)]
        offset, length = part.span(generation)
        data = buffer.data[self._coder.data_offset :][:length]
        self._content.read(number, offset, data)
        first_time = generation >= self._read_below
        self._read_below = max(self._read_below, generation + 1)
        return Reading(generation, k, part, buffer, data, first_time, generation in self._last_ks)

    def _begin_job(self, window: Window, stop: int) -> None:
        space, first, cross = self._free_space(), window.begun, self.cross
        readings: list[Reading | None] = []
        size, ends_span = 0, False
        for generation, k, _, _ in window.bursts[first:stop]:
            if cross is not None:
                cross.open(generation)
                ends_span = cross.ends_span(generation)
            readings.append(self._read(generation, k, space.block(len(readings))))
            size += self._coding.k * self._coding.packet_size
            if size >= _JOB_BYTES or ends_span:
                break
        earlier = [job.built for job in self._jobs if job.has_new_digests]
        work = partial(self._code, window, first, readings, self._kind(Kind.FILES), space, earlier)
        bursts, new = window.begin(len(readings)), any(r and r.first_time for r in readings)
        self._add_job(_Job(window, bursts, space, size, new, self._cores.start(work, size)))
        if ends_span:
            self._finish_all()

    def _code(
        self,
        window: Window,
        first: int,
        readings: Sequence[Reading | None],
        kind: int,
        space: Workspace,
        earlier: list[Future[list[bool]]],
    ) -> list[bool]:
        """This may run in another thread."""
        built = [False] * len(readings)
        for at, reading in enumerate(readings, first):
            if reading is None:
                continue
            if earlier and (reading.ends_part or not reading.first_time):
                wait(earlier)  # for their digests
                earlier = []
            built[at - first] = self._code_one(window, at, reading, kind, space)
        return built

    def _code_one(
        self, window: Window, at: int, reading: Reading, kind: int, space: Workspace
    ) -> bool:
        if (rows := self._coder.seal(reading, space)) is None:
            return False
        if (repairs := window.bursts[at].repairs) or self.cross is not None:
            rows = self._coder.to_rows(rows, space, repairs)
        self._coder.make_packets(window, at, kind, rows)
        if self.cross is not None:
            self.cross.add(reading.generation, rows, reading.k)
        return True

    def _begin_cross(self, window: Window) -> None:
        space, at, kind = self._free_space(), window.begun, self._kind(Kind.CROSS)
        burst = window.bursts[at]
        rows = space.rows(burst.k + burst.repairs)
        loaded = self.cross is not None and self.cross.load(burst.generation, rows)

        def work() -> list[bool]:
            if loaded:
                self._coder.make_packets(window, at, kind, rows)
            return [loaded]

        built = self._cores.start(work, rows.size)
        self._add_job(_Job(window, window.begin(1), space, rows.size, False, built))

    def _kind(self, kind: Kind) -> int:
        return self._identity.kind_byte(kind) | AGAIN * self.again

    def _free_space(self) -> Workspace:
        """It waits until a thread is nearly free."""
        jobs = self._jobs
        while len(jobs) > self._cores.threads or sum(job.size for job in jobs) > _BYTES_UNDER_WAY:
            self._finish_oldest()
        return self._spaces.pop() if self._spaces else Workspace(self._coding)

    def _add_job(self, job: _Job) -> None:
        self._jobs.append(job)
        while self._jobs and self._jobs[0].built.done():
            self._finish_oldest()

    def _finish_all(self) -> None:
        while self._jobs:
            self._finish_oldest()

    def _finish_oldest(self) -> None:
        window, bursts, space, _, _, results = self._jobs.popleft()
        for at, built in zip(bursts, results.result(), strict=True):
            if not built:
                self._withdraw(window, at)
            if self.cross is not None and at >= window.crossing:
                self.cross.close(window.bursts[at].generation, added=built)
        self._spaces.append(space)

    def _withdraw(self, window: Window, at: int) -> None:
        window.leave_out(at)
        if at >= window.crossing:
            self.withdrawn.add(self.part_of(window.bursts[at].generation))
