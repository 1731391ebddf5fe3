"""Builds the windows of a file transfer, by reading their blocks in order and having them coded.

The caller's thread does the reading and all bookkeeping. The coding of several generations at a
time is a *job*, which another core may take.
"""

import itertools
import operator
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future, wait
from functools import partial
from typing import NamedTuple

from fecd.cores import Cores
from fecd.engine.send.coding import Coding, TransferIdentity
from fecd.engine.send.files.block_coder import BlockCoder, CodingBuffers, ReadBlock
from fecd.engine.send.files.compressor import Compressor, read_block
from fecd.engine.send.files.content import Content
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.interleave import Window
from fecd.engine.send.files.layout import Layout
from fecd.errors import UsageError
from fecd.kernels.arrays import Bytes, Slab
from fecd.wire.block import Block, Form
from fecd.wire.compression import compress
from fecd.wire.header import AGAIN, Kind

_JOB_BYTES = 2 << 20
"""A job has this many bytes, which is worth waking a thread for and still fits a cache."""
_BYTES_UNDER_WAY = 16 << 20
"""Unfinished jobs hold at most this many bytes. It matters only for very large generations."""
_SAMPLE_BYTES = 12 << 20
"""Blocks of this many bytes show how well a content shrinks, in about a tenth of a second."""


def block_size(coding: Coding, form: Form) -> int:
    return coding.k * coding.payload - form.overhead


def check_room(coding: Coding, form: Form) -> None:
    """Raises UsageError unless a generation has room for data, after its head and its seal."""
    if block_size(coding, form) <= 0:
        least = form.packets_for(1, coding.payload)
        raise UsageError(
            f"with packets of {coding.wire_size} bytes, generations must have at least {least}"
        )


def packets_in_pass(layout: Layout, coding: Coding, form: Form) -> int:
    """Returns the number of source and repair packets in one pass, without the cross code."""
    full = (layout.generations - len(layout.parts)) * (coding.k + coding.repair_for(coding.k))
    lengths = (part.span(part.generations[-1])[1] for part in layout.parts)
    lasts = (form.packets_for(length, coding.payload) for length in lengths)
    return full + sum(k + coding.repair_for(k) for k in lasts)


def sample_pass(content: Content, coding: Coding, form: Form) -> tuple[int, bool]:
    """Estimates `packets_in_pass` for a compressed transfer, and says whether that is exact.

    It reads evenly spaced blocks, so the transfer itself needs another `content`.
    """
    total = content.layout.generations
    count = min(total, max(1, _SAMPLE_BYTES // (coding.k * coding.payload)))
    blocks = (read_block(content, (2 * at + 1) * total // (2 * count)) for at in range(count))
    ks = (form.packets_for(len(compress(data)), coding.payload) for data in blocks)
    return sum(k + coding.repair_for(k) for k in ks) * total // count, count == total


class _Job(NamedTuple):
    window: Window
    bursts: range
    buffers: CodingBuffers
    size: int
    has_new_digests: bool
    built: Future[list[bool]]
    """The result says for each burst whether its packets were made."""


class BlockEncoder:
    """This builds a content's generations, and withdraws a part whose bytes have changed."""

    def __init__(
        self,
        content: Content,
        identity: TransferIdentity,
        coding: Coding,
        cross: CrossEncoder | None,
        cores: Cores,
    ) -> None:
        self._content = content
        self._identity = identity
        self._coding = coding
        self.cross = cross
        self._cores = cores
        self.compressor = (
            Compressor(content, cores, self.leaves_out) if identity.compressed else None
        )
        self._coder = BlockCoder(content, identity, coding, self.compressor)
        self._layout = content.layout
        self._total = content.layout.generations
        self._form = identity.form
        self._last_ks = {
            last: self._form.packets_for(part.span(last)[1], coding.payload)
            for part in self._layout.parts
            for last in part.generations[-1:]
        }
        """This has the K of each part's last generation. The others are full, or compressed."""
        self._latest_part = 0, self._layout.parts[0].generations
        self._read_below = 0
        """Every generation below this one has been read once."""
        self._jobs: deque[_Job] = deque()
        self._idle_buffers: list[CodingBuffers] = []
        self.withdrawn: set[int] = set()
        """These parts have been abandoned, or did not read as they first did."""
        self.abandoned: set[int] = set()
        """These withdrawn parts are not even read again."""
        self.again = False
        """If True, packets are marked as a repeat, and no withdrawn part is read again."""

    def rest(self) -> None:
        """Frees the buffers, and ends the cross code."""
        self._finish_all()
        self._idle_buffers.clear()
        self.cross = None
        if self.compressor:
            self.compressor.rest()

    def source_packets(self, generation: int) -> int:
        if self.cross is not None and generation >= self._total:
            return self.cross.layout.cross_k
        if self.compressor and (size := self.compressor.size(generation)):
            return self._form.packets_for(size, self._coding.payload)
        return self._last_ks.get(generation, self._coding.k)

    def short_generations(self, span: range) -> list[tuple[int, int]]:
        """Returns the generations of a span that are not full, each with its K."""
        parts = self._layout.parts[self.part_of(span.start) : self.part_of(span[-1]) + 1]
        lasts = (part.generations[-1] for part in parts if part.generations[-1] in span)
        ks = ((each, self.source_packets(each)) for each in (span if self.compressor else lasts))
        return [(generation, k) for generation, k in ks if k < self._coding.k]

    def part_of(self, generation: int) -> int:
        if generation not in self._latest_part[1]:
            number = self._layout.part_of(generation)
            self._latest_part = number, self._layout.parts[number].generations
        return self._latest_part[0]

    def leaves_out(self, generation: int) -> bool:
        parts = self.withdrawn if self.again else self.abandoned
        return bool(parts) and self.part_of(generation) in parts

    def begin(self, window: Window, bursts: int) -> None:
        """Starts building the window's first `bursts` bursts, and any that are signed with them."""
        bursts = min(bursts + -bursts % self._coder.at_once, len(window.bursts))
        while window.begun < min(bursts, window.cross_bursts):
            self._begin_cross(window)
        if window.begun < bursts and self._is_light(window):
            self._build_here(window, bursts)
        while window.begun < bursts:
            self._begin_job(window, bursts)

    def _is_light(self, window: Window) -> bool:
        """Says whether a window is better built in the caller's thread.

        With only hashing to do, one other core gains less than is lost by leaving the cache.
        """
        return not (window.interleaved or self.cross) and self._cores.threads < 2

    def _build_here(self, window: Window, stop: int) -> None:
        self._finish_all()
        buffers = self._free_buffers()
        kind = self._kind(Kind.FILES)
        while window.begun < stop:
            bursts = window.begin(min(self._coder.at_once, stop - window.begun))
            readings = [
                self._read(*window.bursts[at][:2], buffers.block(at - bursts.start))
                for at in bursts
            ]
            built = self._code(window, bursts.start, readings, kind, buffers, [])
            for at in itertools.compress(bursts, map(operator.not_, built)):
                self._withdraw(window, at)
        self._idle_buffers.append(buffers)

    def complete(self, window: Window) -> None:
        """Puts all of a window's packets in their places."""
        self.begin(window, len(window.bursts))
        while self._jobs and self._jobs[0].window is window:
            self._finish_oldest()

    def skim(self, generation: int) -> None:
        """Reads a generation for the first time, and sends none of it."""
        self._read_at_once(generation)

    def catch_up(self, generations: int) -> None:
        """Reads again up to this many generations that the cross code had no memory for."""
        if self.cross is not None:
            self.cross.catch_up(self._read_at_once, generations)

    def _read_at_once(self, generation: int) -> tuple[Slab | None, int]:
        """Returns a generation's rows, which are valid until the next call, and its K."""
        self._finish_all()
        self._idle_buffers.append(buffers := self._free_buffers())
        reading = self._read(generation, k := self.source_packets(generation), buffers.block(0))
        if reading is None or (block := self._coder.blocks([reading])[0]) is None:
            return None, k
        return self._coder.to_rows(self._coder.seal(reading, block, buffers), buffers), k

    def _read(self, generation: int, k: int, buffer: Bytes) -> ReadBlock | None:
        ahead = self.compressor.take(generation) if self.compressor else None
        if self.leaves_out(generation):
            return None
        part = self._layout.parts[number := self.part_of(generation)]
        offset, length = part.span(generation)
        data = buffer.data[self._coder.data_offset :][:length]
        if ahead is None:
            self._content.read(number, offset, data)
        else:
            data[:] = ahead
        first_time = generation >= self._read_below
        self._read_below = max(self._read_below, generation + 1)
        return ReadBlock(generation, k, part, buffer, data, first_time, generation in self._last_ks)

    def _begin_job(self, window: Window, stop: int) -> None:
        buffers = self._free_buffers()
        first = window.begun
        cross = self.cross
        readings: list[ReadBlock | None] = []
        size = 0
        ends_span = False
        for generation, k, _, _ in window.bursts[first:stop]:
            if cross is not None:
                cross.open(generation)
                ends_span = cross.ends_span(generation)
            readings.append(self._read(generation, k, buffers.block(len(readings))))
            size += self._coding.k * self._coding.packet_size
            if ends_span or (size >= _JOB_BYTES and not len(readings) % self._coder.at_once):
                break
        earlier = [job.built for job in self._jobs if job.has_new_digests]
        work = partial(
            self._code, window, first, readings, self._kind(Kind.FILES), buffers, earlier
        )
        bursts = window.begin(len(readings))
        new = any(r and r.first_time for r in readings)
        self._add_job(_Job(window, bursts, buffers, size, new, self._cores.start(work, size)))
        if ends_span:
            self._finish_all()

    def _code(
        self,
        window: Window,
        first: int,
        readings: Sequence[ReadBlock | None],
        kind: int,
        buffers: CodingBuffers,
        earlier: list[Future[list[bool]]],
    ) -> list[bool]:
        """Does the work of one job, perhaps in another thread."""
        built = [False] * len(readings)
        read = [(at, reading) for at, reading in enumerate(readings, first) if reading]
        if earlier and any(reading.ends_part or not reading.first_time for _, reading in read):
            wait(earlier)  # These blocks need their digests.
        at_once = self._coder.at_once
        for start in range(0, len(read), at_once):
            some = read[start : start + at_once]
            blocks = self._coder.blocks([reading for _, reading in some])
            for (at, reading), block in zip(some, blocks, strict=True):
                if block is not None:
                    self._code_one(window, at, reading, block, kind, buffers)
                    built[at - first] = True
        return built

    def _code_one(
        self,
        window: Window,
        at: int,
        reading: ReadBlock,
        block: Block,
        kind: int,
        buffers: CodingBuffers,
    ) -> None:
        rows = self._coder.seal(reading, block, buffers)
        if (repairs := window.bursts[at].repairs) or self.cross is not None:
            rows = self._coder.to_rows(rows, buffers, repairs)
        self._coder.make_packets(window, at, kind, rows)
        if self.cross is not None:
            self.cross.add(reading.generation, rows, reading.k)

    def _begin_cross(self, window: Window) -> None:
        buffers = self._free_buffers()
        at = window.begun
        kind = self._kind(Kind.CROSS)
        burst = window.bursts[at]
        rows = buffers.rows(burst.k + burst.repairs)
        loaded = self.cross is not None and self.cross.load(burst.generation, rows)

        def work() -> list[bool]:
            if loaded:
                self._coder.make_packets(window, at, kind, rows)
            return [loaded]

        built = self._cores.start(work, rows.size)
        self._add_job(_Job(window, window.begin(1), buffers, rows.size, False, built))

    def _kind(self, kind: Kind) -> int:
        return self._identity.kind_byte(kind) | AGAIN * self.again

    def _free_buffers(self) -> CodingBuffers:
        """Returns buffers for a new job, after waiting until a thread is nearly free."""
        jobs = self._jobs
        while len(jobs) > self._cores.threads or sum(job.size for job in jobs) > _BYTES_UNDER_WAY:
            self._finish_oldest()
        return self._idle_buffers.pop() if self._idle_buffers else CodingBuffers(self._coding)

    def _add_job(self, job: _Job) -> None:
        self._jobs.append(job)
        while self._jobs and self._jobs[0].built.done():
            self._finish_oldest()

    def _finish_all(self) -> None:
        while self._jobs:
            self._finish_oldest()

    def _finish_oldest(self) -> None:
        window, bursts, buffers, _, _, results = self._jobs.popleft()
        for at, built in zip(bursts, results.result(), strict=True):
            if not built:
                self._withdraw(window, at)
            if self.cross is not None and at >= window.cross_bursts:
                self.cross.close(window.bursts[at].generation, added=built)
        self._idle_buffers.append(buffers)

    def _withdraw(self, window: Window, at: int) -> None:
        window.leave_out(at)
        if at >= window.cross_bursts:
            self.withdrawn.add(self.part_of(window.bursts[at].generation))
