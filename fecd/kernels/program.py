"""A straight-line XOR program is recorded once without payloads, and then replayed on a slab.

While recording, a *value* names a payload. `ZERO` is the row of zeros, `FIRST_ROW + i`
is row i of the slab, and each sum that is recorded makes a new value.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import LANE, Bytes, Indexes, Slab
from fecd.kernels.jit import inline, inline_routine, kernel
from fecd.kernels.lanes import new_scratch
from fecd.kernels.memory import load_lane, store_lane, xor_lanes, zero_lane

Values: TypeAlias = NDArray[np.int32]

UNKNOWN, ZERO, FIRST_ROW = -1, 0, 1
_LEFT, _RIGHT, _RESULT = 0, 1, 2


class Tape(NamedTuple):
    """A tape holds the sums recorded so far.

    Those before `first_sum` stand for zero and the slab's rows.
    """

    operands: Values
    """These are the two values that each value is the sum of."""
    first_sum: int
    size: Indexes
    """Its one number says how many values exist."""


class Program(NamedTuple):
    """A program adds *places*: slot i of scratch memory is i, and row i of the slab is `~i`."""

    steps: Values
    """These are the places of each sum's operands and result.

    Results go to slots, and slot 0 is zero.
    """
    outputs: Values
    """This gives the place in which each wanted value ends."""
    slots: int


@inline
def new_tape(rows: int, capacity: int) -> Tape:
    first_sum = FIRST_ROW + rows
    size = np.empty(1, np.int64)
    size[0] = first_sum
    return Tape(np.empty((first_sum + capacity, 2), np.int32), first_sum, size)


@inline_routine
def room(tape: Tape) -> int:
    return int(len(tape.operands) - tape.size[0])


@inline_routine
def add(tape: Tape, left: int, right: int) -> int:
    """Returns the sum of two known values. The caller makes sure that the tape has room."""
    if left == ZERO or right == ZERO:
        return left + right
    value = int(tape.size[0])
    tape.operands[value, _LEFT], tape.operands[value, _RIGHT] = left, right
    tape.size[0] = value + 1
    return value


@inline
def assemble(tape: Tape, wanted: Values) -> Program:
    """Keeps the sums that the wanted values need, and reuses each slot after its last reader."""
    size = tape.size[0]
    last_reader = _last_readers(tape, wanted)
    place, free = np.empty(size, np.int32), np.empty(size, np.int32)
    steps = np.empty((size, 3), np.int32)
    place[ZERO], slots, length, spare = 0, 1, 0, 0
    for value in range(FIRST_ROW, tape.first_sum):
        place[value] = ~(value - FIRST_ROW)
    for value in range(tape.first_sum, size):
        if not last_reader[value]:
            continue
        for side in range(2):
            operand = tape.operands[value, side]
            steps[length, side] = place[operand]
            if last_reader[operand] == value and operand >= tape.first_sum:
                last_reader[operand] = size  # both sides may name it, and it is freed once
                free[spare] = place[operand]
                spare += 1
        if spare:
            spare -= 1
            place[value] = free[spare]
        else:
            place[value] = slots
            slots += 1
        steps[length, _RESULT] = place[value]
        length += 1
    outputs = np.empty(len(wanted), np.int32)
    for output in range(len(wanted)):
        outputs[output] = place[wanted[output]]
    return Program(steps[:length], outputs, slots)


@inline
def _last_readers(tape: Tape, wanted: Values) -> Values:
    """Returns for each value the last needed sum that reads it, or 0.

    Wanted values outlive every sum.
    """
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
    """Puts each wanted value in its row. A strip of every slot at a time stays in the cache."""
    steps, outputs, slots = program
    scratch = new_scratch(slots * LANE)
    store_lane(scratch, 0, zero_lane())
    for strip in range(0, rows.shape[1], LANE):
        for step in range(len(steps)):
            left = _fetch(steps[step, _LEFT], scratch, rows, strip)
            right = _fetch(steps[step, _RIGHT], scratch, rows, strip)
            store_lane(scratch, steps[step, _RESULT] * LANE, xor_lanes(left, right))
        for at in range(len(outputs)):
            lane = _fetch(outputs[at], scratch, rows, strip)
            store_lane(rows, targets[at] * rows.shape[1] + strip, lane)


@inline_routine
def _fetch(place: int, scratch: Bytes, rows: Slab, strip: int) -> Any:
    if place < 0:
        return load_lane(rows, ~place * rows.shape[1] + strip)
    return load_lane(scratch, place * LANE)
