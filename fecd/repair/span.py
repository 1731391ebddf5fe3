"""The span of some syndromes, kept in echelon form."""

from typing import NamedTuple

import numpy as np

from fecd.kernels.bits import ONE
from fecd.kernels.jit import inline_routine
from fecd.repair.syndromes import ZERO, Words


class Span(NamedTuple):
    """A basis. Its rank is passed beside it, so that emptying it costs nothing."""

    vectors: Words
    """Each is zero at the lowest bit of every vector before it."""
    recipes: Words
    """Which of the inserted syndromes add up to each vector, one bit for each."""


@inline_routine
def reduce(span: Span, rank: int, vector: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Split a vector into a rest, zero inside the span, and a recipe for the other part."""
    recipe = ZERO
    for at in range(rank):
        basis = span.vectors[at]
        if vector & basis & (~basis + ONE):
            vector ^= basis
            recipe ^= span.recipes[at]
    return vector, recipe


@inline_routine
def reduce_all(span: Span, rank: int, vectors: Words, rests: Words) -> None:
    """The rests of many vectors, in loops that the compiler vectorises."""
    for row in range(len(vectors)):
        rests[row] = vectors[row]
    for at in range(rank):
        basis = span.vectors[at]
        pivot = basis & (~basis + ONE)
        for row in range(len(rests)):
            rests[row] ^= basis if rests[row] & pivot else ZERO
