"""This module joins a batch's records into runs, so that reassembly takes one step for each run."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from fecd.engine.receive.streams.held_packets import ACCEPTED
from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch
from fecd.kernels.jit import inline_routine, kernel
from fecd.kernels.memory import copy_bytes
from fecd.wire.record import FIRST, LAST, MAX_DATAGRAM, Record
from fecd.wire.record_batch import Records

WHOLE = FIRST | LAST
_RUN = np.dtype(
    [("number", np.uint64), ("position", np.uint64)]
    + [(name, np.int64) for name in ("flags", "first", "end", "start", "stop")]
)
"""A run's pieces are those from `first` to `end`, and its bytes those from `start` to `stop`."""
_ONE = np.uint64(1)


class RecordRun(NamedTuple):
    """A run is consecutive records of bytes, consecutive whole datagrams, or any one other record.

    Its number, flags and position are those of its first record. A datagram whose pieces have been
    joined counts as one record.
    """

    number: int
    flags: int
    position: int
    pieces: Batch
    """The pieces lie back to back, and fill a buffer that is theirs alone."""

    @classmethod
    def of(cls, record: Record) -> Self:
        return cls(record.number, record.flags, record.position, Batch.of([record.data]))

    def singly(self, *, of_bytes: bool) -> Iterator["RecordRun"]:
        position = self.position
        for number, piece in enumerate(self.pieces.datagrams(), self.number):
            yield RecordRun(number, self.flags, position, Batch.of([piece]))
            position += len(piece) if of_bytes else 1


def accepted_runs(records: Records, *, of_bytes: bool) -> list[RecordRun]:
    """Returns copies of the accepted records, in their order of arrival."""
    data, starts, sizes, table = _gather(records.data, records.table, of_bytes)
    runs = []
    for number, position, flags, first, end, start, stop in table.tolist():
        pieces = Batch(data, starts, sizes)
        if len(table) > 1:  # A run that has to wait must not keep the others' memory.
            pieces = Batch(
                data[start:stop].copy(), starts[first:end].copy(), sizes[first:end].copy()
            )
        runs.append(RecordRun(number, flags, position, pieces))
    return runs


def join_pieces(batches: list[Batch]) -> Batch:
    """Joins batches into one. Each must fill its buffer, and so does the result."""
    if len(batches) == 1:
        return batches[0]
    sizes = np.concatenate([batch.sizes for batch in batches])
    return Batch(np.concatenate([batch.data for batch in batches]), sizes.cumsum() - sizes, sizes)


@inline_routine
def _follows(later: np.uint64, earlier: np.uint64, step: np.uint64) -> bool:
    return bool(later >= earlier and later - earlier == step)


@inline_routine
def _datagram_end(table: Any, chosen: Indexes, first: int) -> int:
    """Returns the place after a datagram's last piece if all are here in a row, and otherwise 0."""
    head = table[chosen[first]]
    if head.flags == WHOLE:
        return first + 1
    size = head.size
    for at in range(first + 1, len(chosen) if head.flags == FIRST else 0):
        record = table[chosen[at]]
        size += record.size
        next_in_line = _follows(record.number, head.number, np.uint64(at - first))
        if not next_in_line or record.position != head.position or size > MAX_DATAGRAM:
            break
        if record.flags:
            return at + 1 if record.flags == LAST else 0
    return 0


@inline_routine
def _continues(record: Any, before: Any, of_bytes: bool) -> bool:
    if not of_bytes:
        return _follows(record.position, before.position, _ONE)
    next_byte = _follows(record.position, before.position, np.uint64(before.size))
    return next_byte and _follows(record.number, before.number, _ONE)


@kernel
def _gather(data: Bytes, table: Any, of_bytes: bool) -> tuple[Bytes, Indexes, Indexes, Any]:
    """Returns the data back to back, each piece's start within its run, its size, and the runs."""
    chosen, count, total = np.empty(len(table), np.int64), 0, 0
    for at, record in enumerate(table):
        if record.verdict == ACCEPTED:
            chosen[count] = at
            count, total = count + 1, total + record.size
    chosen, out, runs = chosen[:count], np.empty(total, np.uint8), np.empty(count, _RUN)
    starts, sizes = np.empty(count, np.int64), np.empty(count, np.int64)
    at = pieces = stop = last = 0
    run_count, may_join = 0, False
    while at < count:
        record = table[chosen[at]]
        end = 0 if of_bytes else _datagram_end(table, chosen, at)
        plain = (record.size > 0 and not record.flags) if of_bytes else end > 0
        if not (plain and may_join and _continues(record, table[last], of_bytes)):
            run = runs[run_count]
            run.number, run.position = record.number, record.position
            run.flags, run.first, run.start = WHOLE if end else record.flags, pieces, stop
            run_count += 1
        run, start, last, may_join = runs[run_count - 1], stop, chosen[at], plain
        for part in chosen[at : max(end, at + 1)]:
            copy_bytes(out, stop, data, table[part].start, table[part].size)
            stop, at = stop + table[part].size, at + 1
        starts[pieces], sizes[pieces] = start - run.start, stop - start
        pieces += 1
        run.end, run.stop = pieces, stop
    return out, starts[:pieces], sizes[:pieces], runs[:run_count]
