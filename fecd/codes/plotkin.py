"""Blank decoding, as in the paper "Enhanced Recursive Reed-Muller Erasure Decoding".

A word of RM(r, m) is (u | u + v), with u in RM(r, m - 1) and v in RM(r - 1, m - 1). The decoder
works on the names of values, not on payloads, and records the sums that it would make.

The classic decoder solves v, then u, and fails if either does. The enhanced one first permutes the
right half so that most of v is known, and passes partial results between v and u until neither
gains. The permutations tried are x -> x ^ shift on the right half, which are all the linear maps
that fix the left one.

The recursion has one open word per length, so it runs as a loop: the word of length n lives at
`words[n : 2 * n]`, and its half-length child just before it.
"""

from typing import NamedTuple

import numpy as np

from fecd.kernels.jit import inline_routine, kernel
from fecd.kernels.memory import copy_bytes
from fecd.kernels.program import UNKNOWN, ZERO, Program, Tape, Values, add, assemble, new_tape, room

_EFFORT = 32
"""Work allowed, as a multiple of m * 2**m. Partial passing has no useful bound of its own."""
_NEITHER, _V, _U = 0, 1, 2
"""The parts of a word, as bit flags."""


class _Stack(NamedTuple):
    """The open words. The last four arrays have an entry for each number of variables."""

    words: Values
    v: Values
    """The v of the word of length n, at `v[n // 2 : n]`."""
    order: Values
    shift: Values
    """Position i of the left half pairs with position `i ^ shift` of the right."""
    child: Values
    """The part being decoded."""
    grown: Values
    """The parts that have gained a position since they were last decoded."""


@kernel
def plan(r: int, m: int, word: Values, rows: int, wanted: Values, enhanced: bool) -> Program:
    """A program for the wanted positions of `word`, with no outputs unless it finds them all.

    Each position of the word is `UNKNOWN`, `ZERO`, or the value of one of a slab's `rows` rows.
    """
    length = 1 << m
    tape = new_tape(rows, _EFFORT * m * length)
    words, v = np.empty(2 * length, np.int32), np.empty(length, np.int32)
    levels = np.zeros((4, m + 1), np.int32)
    stack = _Stack(words, v, levels[0], levels[1], levels[2], levels[3])
    for position in range(length):
        words[length + position] = word[position]
    stack.order[m] = r
    _decode(stack, tape, m, enhanced, scratch=np.empty(length, np.int32))

    values, found = np.empty(len(wanted), np.int32), len(wanted)
    for output in range(len(wanted)):
        values[output] = words[length + wanted[output]]
        if values[output] == UNKNOWN:
            found = 0
    return assemble(tape, values[:found])


@inline_routine
def _decode(stack: _Stack, tape: Tape, top: int, enhanced: bool, scratch: Values) -> None:
    words, v, order, shift, child, grown = stack
    m, budget = top, room(tape)
    while m <= top and budget >= 1 << m:
        length, half = 1 << m, 1 << m >> 1
        budget -= length  # a turn records at most one sum for each position
        if child[m] == _NEITHER:
            if _solve_directly(words, length, order[m], tape):
                m += 1
                continue
            shift[m], grown[m] = _best_shift(words, half, scratch) if enhanced else 0, _V | _U
            for i in range(half, length):
                v[i] = UNKNOWN
        elif not enhanced and _erasures(words, half):
            return
        elif child[m] == _V:
            _copy(v, half, words, half, half)
        else:
            _copy(words, length, words, half, half)
        grown[m] |= _complete_pairs(words, v, half, shift[m], tape)

        child[m] = _V if grown[m] & _V else grown[m]
        grown[m] &= ~child[m]
        if child[m] == _NEITHER:
            m += 1
            continue
        if child[m] == _V:
            _copy(words, half, v, half, half)
        else:
            _copy(words, half, words, length, half)
        order[m - 1] = order[m] - (child[m] == _V)
        m -= 1


@inline_routine
def _copy(target: Values, to: int, source: Values, start: int, count: int) -> None:
    size = target.itemsize
    copy_bytes(target, size * to, source, size * start, size * count)


@inline_routine
def _erasures(words: Values, length: int) -> int:
    erased = 0
    for at in range(length, 2 * length):
        erased += words[np.uint64(at)] == UNKNOWN
    return erased


@inline_routine
def _solve_directly(words: Values, length: int, r: int, tape: Tape) -> bool:
    """Decode a repetition or single-parity word. Returns whether splitting has nothing to add."""
    erased = _erasures(words, length)
    lightest_check = 2 << r
    if not erased or length - erased < lightest_check - 1 or lightest_check > length:
        return True
    if r > 0 and lightest_check < length:
        return False
    value = ZERO
    for at in range(length, 2 * length):
        if words[at] != UNKNOWN:
            value = add(tape, value, words[at])
            if r == 0:
                break
    for at in range(length, 2 * length):
        if words[at] == UNKNOWN:
            words[at] = value
    return True


@inline_routine
def _best_shift(words: Values, half: int, scratch: Values) -> int:
    """The shift that pairs most erasures with each other, and so leaves most of v known."""
    matches, erased = scratch[:half], scratch[half:]
    on_right = 0
    for i in range(half):
        matches[i], erased[on_right] = 0, i
        on_right += words[3 * half + i] == UNKNOWN
    for i in range(half):
        if words[2 * half + i] == UNKNOWN:
            for j in range(on_right):
                matches[i ^ erased[j]] += 1
    best = 0
    for shift in range(half):
        if matches[shift] > matches[best]:
            best = shift
    return best


@inline_routine
def _complete_pairs(words: Values, v: Values, half: int, shift: int, tape: Tape) -> int:
    """Wherever two of u, v and u + v are known, find the third. Returns the parts that gained."""
    grown = _NEITHER
    for i in range(half):
        at_u, at_sum, at_v = 2 * half + i, 3 * half + (i ^ shift), half + i
        if v[at_v] == UNKNOWN:
            if words[at_u] != UNKNOWN and words[at_sum] != UNKNOWN:
                v[at_v] = add(tape, words[at_u], words[at_sum])
                grown |= _V
        elif words[at_u] == UNKNOWN:
            if words[at_sum] != UNKNOWN:
                words[at_u] = add(tape, v[at_v], words[at_sum])
                grown |= _U
        elif words[at_sum] == UNKNOWN:
            words[at_sum] = add(tape, v[at_v], words[at_u])
    return grown
