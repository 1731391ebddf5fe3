"""GE-PD over GF(2): Gaussian elimination for progressive decoding (Jones et al., 2015).

Each repair packet is an equation among the rows of a generation: its own row and the source rows
that its coefficients select add up to zero. Elimination runs on those bits alone. Every equation
left with one unknown names a source packet, whatever the rank, and one matrix product then
computes all their payloads. Released packets count as known in the next call.
"""

import numpy as np

from fecd.codes.generation import ABSENT, INTACT, BinaryCode, Generation
from fecd.kernels.arrays import BitMatrix, Bytes, Indexes, Slab
from fecd.kernels.bits import flip_bit, popcount, words_for
from fecd.kernels.gf2 import eliminate, multiply
from fecd.kernels.jit import kernel


def decode(code: BinaryCode, held: Generation) -> int:
    """Release every source packet that the intact rows determine, and return their rank."""
    k = held.k
    repair_rows = k + (held.state[k : held.used] == INTACT).nonzero()[0]
    coefficients = code.coefficients(held.index[repair_rows])
    equations = _equations(coefficients, repair_rows, held.used)
    return _release(equations, held.rows[: held.used], held.state, k)


def parity_checks(code: BinaryCode, held: Generation) -> BitMatrix:
    """A basis of the sets of received rows, damaged or not, that should add up to zero.

    Column j stands for row j of the generation.
    """
    k = held.k
    repair_rows = k + (held.state[k : held.used] != ABSENT).nonzero()[0]
    equations = _equations(code.coefficients(held.index[repair_rows]), repair_rows, held.used)
    lost = (held.state[:k] == ABSENT).nonzero()[0]
    return equations[eliminate(equations, lost, np.empty_like(lost)) :]


@kernel
def _equations(coefficients: BitMatrix, repair_rows: Indexes, used: int) -> BitMatrix:
    equations = np.zeros((len(repair_rows), words_for(used)), np.uint64)
    for equation, row in enumerate(repair_rows):
        for word in range(coefficients.shape[1]):
            equations[equation, word] = coefficients[equation, word]
        flip_bit(equations, equation, row)
    return equations


@kernel
def _release(equations: BitMatrix, rows: Slab, state: Bytes, k: int) -> int:
    words = equations.shape[1]
    unknown = np.empty(k, np.int64)
    unknown_bits = np.zeros((1, words), np.uint64)
    missing = 0
    for source in range(k):
        if state[source] != INTACT:
            unknown[missing] = source
            flip_bit(unknown_bits, 0, source)
            missing += 1
    pivots = np.empty(missing, np.int64)
    rank = eliminate(equations, unknown[:missing], pivots)

    solved = 0
    for equation in range(rank):
        degree = 0
        for word in range(words):
            degree += popcount(equations[equation, word] & unknown_bits[0, word])
        if degree == 1:
            for word in range(words):
                equations[solved, word] = equations[equation, word] & ~unknown_bits[0, word]
            pivots[solved] = pivots[equation]
            state[pivots[solved]] = INTACT
            solved += 1
    multiply(equations, rows, len(rows), rows, pivots[:solved])
    return k - missing + rank
