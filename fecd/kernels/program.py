"""Straight-line XOR programs: recorded once without payloads, then replayed on a slab.

While recording, a *value* names a payload. `ZERO` is the row of zeros, `FIRST_ROW + i`
is row i of the slab, and each sum that is recorded makes a new value.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import LANE, Indexes, Slab
from fecd.kernels.jit import inline, kernel
from fecd.kernels.lanes import new_scratch
from fecd.kernels.memory import load_lane, store_lane, xor_lanes, zero_lane

Values: TypeAlias = NDArray[np.int32]

UNKNOWN, ZERO, FIRST_ROW = -1, 0, 1
_LEFT, _RIGHT, _RESULT = 0, 1, 2


class Tape(NamedTuple):
    """The sums recorded so far. Those before `first_sum` stand for zero and the slab's rows."""

    operands: Values
    """The two values that each value is the sum of."""
    first_sum: int
    size: Indexes
    """One number: how many values exist."""


class Program(NamedTuple):
    """Sums on numbered slots of scratch memory. Slot 0 is zero, and the inputs fill the next."""

    inputs: Values
    """The slab row of each input."""
    steps: Values
    """The slots of each sum's operands and result."""
    outputs: Values
    """The slot in which each wanted value ends."""
    slots: int


@inline
def new_tape(rows: int, capacity: int) -> Tape:
    first_sum = FIRST_ROW + rows
    size = np.empty(1, np.int64)
    size[0] = first_sum
    return Tape(np.empty((first_sum + capacity, 2), np.int32), first_sum, size)


@inline
def room(tape: Tape) -> int:
    return int(len(tape.operands) - tape.size[0])


@inline
def add(tape: Tape, left: int, right: int) -> int:
    """The sum of two known values. The caller makes sure that the tape has room."""
    if left == ZERO or right == ZERO:
        return left + right
    value = int(tape.size[0])
    tape.operands[value, _LEFT], tape.operands[value, _RIGHT] = left, right
    tape.size[0] = value + 1
    return value


@inline
def assemble(tape: Tape, wanted: Values) -> Program:
    """Keep the sums that the wanted values need, and reuse each slot after its last reader."""
    size = tape.size[0]
    last_reader = _last_readers(tape, wanted)
    slot, free = np.empty(size, np.int32), np.empty(size, np.int32)
    inputs, steps = np.empty(tape.first_sum, np.int32), np.empty((size, 3), np.int32)
    slot[ZERO] = loaded = length = spare = 0
    for value in range(FIRST_ROW, tape.first_sum):
        if last_reader[value]:
            inputs[loaded] = value - FIRST_ROW
            loaded += 1
            slot[value] = loaded
    slots = 1 + loaded
    for value in range(tape.first_sum, size):
        if not last_reader[value]:
            continue
        for side in range(2):
            operand = tape.operands[value, side]
            steps[length, side] = slot[operand]
            if last_reader[operand] == value:
                last_reader[operand] = size  # both sides may name it, and it is freed once
                free[spare] = slot[operand]
                spare += 1
        if spare:
            spare -= 1
            slot[value] = free[spare]
        else:
            slot[value] = slots
            slots += 1
        steps[length, _RESULT] = slot[value]
        length += 1
    outputs = np.empty(len(wanted), np.int32)
    for output in range(len(wanted)):
        outputs[output] = slot[wanted[output]]
    return Program(inputs[:loaded], steps[:length], outputs, slots)


@inline
def _last_readers(tape: Tape, wanted: Values) -> Values:
    """For each value the last needed sum that reads it, or 0. Wanted values outlive every sum."""
    size = tape.size[0]
    last_reader = np.zeros(size, np.int32)
    for value in wanted:
        last_reader[value] = size
    for value in range(size - 1, tape.first_sum - 1, -1):
        if last_reader[value]:
            for side in range(2):
                operand = tape.operands[value, side]
                last_reader[operand] = max(last_reader[operand], value)
    return last_reader


@kernel
def replay(program: Program, rows: Slab, targets: Indexes) -> None:
    """Put each wanted value in its row. A strip of every slot at a time stays in the cache."""
    inputs, steps, outputs, slots = program
    scratch, stride = new_scratch(slots * LANE), rows.shape[1]
    store_lane(scratch, 0, zero_lane())
    for strip in range(0, stride, LANE):
        for at in range(len(inputs)):
            store_lane(scratch, (1 + at) * LANE, load_lane(rows, inputs[at] * stride + strip))
        for step in range(len(steps)):
            left = load_lane(scratch, steps[step, _LEFT] * LANE)
            right = load_lane(scratch, steps[step, _RIGHT] * LANE)
            store_lane(scratch, steps[step, _RESULT] * LANE, xor_lanes(left, right))
        for at in range(len(outputs)):
            store_lane(rows, targets[at] * stride + strip, load_lane(scratch, outputs[at] * LANE))
