"""The likeliest error patterns of each stage, under the two-state Markov model.

A *pattern* is the set of rows that are wrong in a stage. Costs are negative log probabilities, and
paths combine by their minimum (max-log). With room for one pattern a stage the search is greedy.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import BitMatrix, Indexes
from fecd.kernels.bits import ONE, popcount
from fecd.kernels.jit import inline_routine, routine

Floats: TypeAlias = NDArray[np.float64]


class Costs(NamedTuple):
    """What a row pays from one column to the next, beyond what it would pay to stay right."""

    start: float
    stay: float
    end: float
    dwell: float
    """For staying wrong in each further column of a stage. A greedy search does not look ahead."""


HAMMING_WEIGHT = Costs(start=1.0, stay=1.0, end=0.0, dwell=0.0)


def markov_costs(p01: float, p10: float) -> Costs:
    start = math.log((1 - p01) / p01)
    # A stage can keep one pattern only if staying wrong is no less likely than going wrong.
    stay = min(math.log((1 - p01) / (1 - p10)), start)
    return Costs(start, stay, math.log((1 - p01) / p10), stay)


class Trellis(NamedTuple):
    """A window of stages, one layer each. Layer 0 is the last stage that has been decided."""

    costs: Costs
    margin: float
    """A pattern that costs this much more than its layer's best is dropped."""
    beam: int
    patterns: BitMatrix
    """Layer i has the slots from `i * beam` on. The last slot is scratch."""
    forward: Floats
    """The cost of the best path to each slot."""
    backward: Floats
    sizes: Indexes
    bars: Floats
    """The most that a pattern may cost to enter each layer."""


@routine
def scratch_slot(trellis: Trellis) -> int:
    return len(trellis.patterns) - 1


@inline_routine
def copy_pattern(patterns: BitMatrix, target: int, source: int) -> None:
    for word in range(patterns.shape[1]):
        patterns[target, word] = patterns[source, word]


@inline_routine
def transition(costs: Costs, patterns: BitMatrix, before: int, after: int, length: int) -> float:
    """The cost of a stage of `length` columns with one pattern, after another."""
    started = stayed = ended = 0
    for word in range(patterns.shape[1]):
        old, new = patterns[before, word], patterns[after, word]
        started += popcount(new & ~old)
        stayed += popcount(new & old)
        ended += popcount(old & ~new)
    dwelt = (started + stayed) * (length - 1)
    return started * costs.start + stayed * costs.stay + ended * costs.end + dwelt * costs.dwell


@inline_routine
def offer(trellis: Trellis, layer: int, cost: float) -> None:
    """Put the scratch pattern into a layer, in place of its twin or else of the worst."""
    if cost > trellis.bars[layer]:
        return
    patterns, forward, scratch = trellis.patterns, trellis.forward, scratch_slot(trellis)
    first = layer * trellis.beam
    end = first + trellis.sizes[layer]
    slot = first
    while slot < end and _order(patterns, slot, scratch):
        slot += 1
    if slot < end:
        cost = min(cost, forward[slot])
    elif end < first + trellis.beam:
        end += 1
    else:
        slot = _worst(forward, first, end)
        if cost == forward[slot] and _order(patterns, slot, scratch) < 0:
            return
    copy_pattern(patterns, slot, scratch)
    forward[slot], trellis.sizes[layer] = cost, end - first
    bar = min(trellis.bars[layer], cost + trellis.margin)
    if end == first + trellis.beam:
        bar = min(bar, forward[_worst(forward, first, end)])
    trellis.bars[layer] = bar


@routine
def _order(patterns: BitMatrix, one: int, other: int) -> int:
    """Negative if an enumeration reaches `one` first, which settles ties; zero if equal."""
    for word in range(patterns.shape[1]):
        differing = patterns[one, word] ^ patterns[other, word]
        if differing:
            return -1 if patterns[one, word] & differing & (~differing + ONE) else 1
    return 0


@inline_routine
def _worst(forward: Floats, first: int, end: int) -> int:
    worst = first
    for slot in range(first + 1, end):
        if forward[slot] > forward[worst]:
            worst = slot
    return worst


@routine
def copy_layer(trellis: Trellis, target: int, source: int) -> None:
    """Copy the patterns that are within the source's bar. A layer may be copied onto itself."""
    size = 0
    for slot in range(source * trellis.beam, source * trellis.beam + trellis.sizes[source]):
        if trellis.forward[slot] <= trellis.bars[source]:
            copy_pattern(trellis.patterns, target * trellis.beam + size, slot)
            trellis.forward[target * trellis.beam + size] = trellis.forward[slot]
            size += 1
    trellis.sizes[target], trellis.bars[target] = size, trellis.bars[source]


@routine
def run_backward(trellis: Trellis, layers: int, edges: Indexes, first_stage: int) -> None:
    """Give each slot the cost of the best way on from it. Layer 1 is stage `first_stage`."""
    beam, backward = trellis.beam, trellis.backward
    for slot in range(layers * beam, layers * beam + trellis.sizes[layers]):
        backward[slot] = 0.0
    for layer in range(layers - 1, 0, -1):
        length = edges[first_stage + layer + 1] - edges[first_stage + layer]
        following = (layer + 1) * beam
        for slot in range(layer * beam, layer * beam + trellis.sizes[layer]):
            best = np.inf
            for after in range(following, following + trellis.sizes[layer + 1]):
                step = transition(trellis.costs, trellis.patterns, slot, after, length)
                best = min(best, step + backward[after])
            backward[slot] = best
