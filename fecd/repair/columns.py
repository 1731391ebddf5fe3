"""The search along the columns: syndrome decoding, T-GRAND, and a beam forward-backward pass.

All three walk the stages in channel order and keep the likeliest patterns of each. They differ in
their costs and in how many they keep. A stage that nothing explains within the limits is
*abandoned*: it repeats the previous patterns, which spoils only the rows that change in it.
"""

import math
from typing import NamedTuple

import numpy as np

from fecd.kernels.arrays import Indexes, Slab
from fecd.kernels.bits import ONE, get_bit, popcount, trailing_zeros, words_for
from fecd.kernels.jit import inline, kernel
from fecd.repair.lookup import MAX_STARTS, Lookup, Query, explain, free_suspects, new_lookup
from fecd.repair.routine import routine
from fecd.repair.rows import Doubts, add_doubt, flip_run
from fecd.repair.syndromes import ZERO, Columns
from fecd.repair.trellis import Costs, Trellis, copy_layer, run_backward

_WINDOW = 256
"""Stages after which the beam is decided even if its paths have not met."""
_HEAD_START = 1024
"""Columns' worth of work that a search may do before it has earned any."""
_SPARE_CHECKS = 13
"""A pattern among suspects can be dense, so a false one is costly: it must pass this many more."""


class Effort(NamedTuple):
    beam: int
    margin: float
    work_per_column: int
    """In table probes, roughly. Triples are tried within it, and at twice it the search stops."""


class Guess(NamedTuple):
    """What a search makes of the damaged rows."""

    rows: Slab
    """Copies, in which the search flips the bits that it takes to be wrong."""
    bursts: Indexes
    """How many it found in each row."""
    doubts: Doubts


class Progress(NamedTuple):
    columns: int
    """Fewer than all, if the search was given up."""
    work: int


@kernel
def search_columns(columns: Columns, costs: Costs, effort: Effort, guess: Guess) -> Progress:
    count = len(columns.signatures)
    trellis = _new_trellis(count, costs, effort, _WINDOW if effort.beam > 1 else 1)
    return _sweep(columns, new_lookup(count), trellis, guess, effort.work_per_column)


@inline
def _new_trellis(count: int, costs: Costs, effort: Effort, window: int) -> Trellis:
    slots = (window + 1) * effort.beam + 1
    return Trellis(
        costs,
        effort.margin,
        effort.beam,
        np.empty((slots, words_for(count)), np.uint64),
        np.empty(slots, np.float64),
        np.empty(slots, np.float64),
        np.empty(window + 1, np.int64),
        np.empty(window + 1, np.float64),
    )


@routine
def _sweep(columns: Columns, lookup: Lookup, trellis: Trellis, guess: Guess, rate: int) -> Progress:
    for word in range(trellis.patterns.shape[1]):  # every chain starts in the good state
        trellis.patterns[0, word] = ZERO
    trellis.forward[0], trellis.bars[0], trellis.sizes[0] = 0.0, 0.0, 1
    stages = len(columns.syndromes)
    layer = work = 0
    for stage in range(stages):
        layer += 1
        allowed = rate * (columns.edges[stage] + _HEAD_START)
        work += _extend(columns, lookup, trellis, (stage, layer), allowed - work)
        last = stage == stages - 1 or work > 2 * allowed
        if last or trellis.sizes[layer] == 1 or layer == len(trellis.sizes) - 1:
            work += _decide(columns.edges, trellis, guess, stage - layer + 1, layer)
            layer = 0
        if last:
            break
    return Progress(columns.edges[stage + 1], work)


@routine
def _extend(
    columns: Columns, lookup: Lookup, trellis: Trellis, place: tuple[int, int], credit: int
) -> int:
    """Fill a layer from the one before, with ever more starting bursts. Return the work done."""
    stage, layer = place
    length = columns.edges[stage + 1] - columns.edges[stage]
    costs, count = trellis.costs, len(columns.signatures)
    dwell = (length - 1) * costs.dwell
    trellis.sizes[layer], trellis.bars[layer] = 0, np.inf
    first = (layer - 1) * trellis.beam
    work = 0
    for starts in range(MAX_STARTS + 1):
        if starts == MAX_STARTS and not trellis.sizes[layer]:
            query = Query(columns.syndromes[stage], length, first, layer)
            work += _explain_by_suspects(columns, lookup, trellis, query, stage)
            if trellis.sizes[layer]:
                break
        for parent in range(first, first + trellis.sizes[layer - 1]):
            wrong = _free_pattern(lookup, trellis, parent)
            least = starts * (costs.start + dwell) + wrong * min(costs.end, costs.stay + dwell)
            affordable = starts < MAX_STARTS or work + count * count // 2 <= credit
            if affordable and trellis.forward[parent] + least <= trellis.bars[layer]:
                query = Query(columns.syndromes[stage], length, parent, layer)
                work += explain(columns.signatures, lookup, trellis, query, starts)
    copy_layer(trellis, layer, layer if trellis.sizes[layer] else layer - 1)
    return work


@routine
def _free_pattern(lookup: Lookup, trellis: Trellis, slot: int) -> int:
    """Make a pattern's rows the free ones, and count them."""
    weight = 0
    for word in range(trellis.patterns.shape[1]):
        lookup.free[0, word] = trellis.patterns[slot, word]
        weight += popcount(trellis.patterns[slot, word])
    return weight


@routine
def _explain_by_suspects(
    columns: Columns, lookup: Lookup, trellis: Trellis, query: Query, stage: int
) -> int:
    usable, per_start = columns.checks - _SPARE_CHECKS, math.log2(len(columns.signatures))
    if _free_pattern(lookup, trellis, query.parent) + MAX_STARTS > usable - per_start:
        return 0
    work = free_suspects(columns, lookup, stage, int(usable - per_start))
    free = 0
    for word in range(lookup.free.shape[1]):
        free += popcount(lookup.free[0, word])
    for starts in range(MAX_STARTS):
        if not trellis.sizes[query.layer] and free + starts * per_start <= usable:
            work += explain(columns.signatures, lookup, trellis, query, starts)
    return work


@routine
def _decide(edges: Indexes, trellis: Trellis, guess: Guess, first_stage: int, layers: int) -> int:
    """Apply the best path through the window, note what its rivals dispute, and move on."""
    run_backward(trellis, layers, edges, first_stage)
    patterns = trellis.patterns
    previous = work = 0
    for layer in range(1, layers + 1):
        run = edges[first_stage + layer - 1], edges[first_stage + layer]
        best = _best_slot(trellis, layer)
        for word in range(patterns.shape[1]):
            wrong = patterns[best, word]
            while wrong:
                row = 64 * word + trailing_zeros(wrong)
                wrong &= wrong - ONE
                flip_run(guess.rows, row, run)
                guess.bursts[row] += not get_bit(patterns, previous, row)
        if trellis.sizes[layer] > 1:
            _note_doubts(trellis, layer, best, guess.doubts, run)
        previous = best
        work += trellis.sizes[layer] * trellis.sizes[layer - 1] * (4 + patterns.shape[1])
    copy_layer(trellis, layer - layers, layers)
    return work


@routine
def _best_slot(trellis: Trellis, layer: int) -> int:
    forward, backward = trellis.forward, trellis.backward
    best = layer * trellis.beam
    for slot in range(best + 1, best + trellis.sizes[layer]):
        if forward[slot] + backward[slot] < forward[best] + backward[best]:
            best = slot
    return int(best)


@routine
def _note_doubts(
    trellis: Trellis, layer: int, best: int, doubts: Doubts, run: tuple[int, int]
) -> None:
    """A bit's reliability is the extra cost of the best path that disagrees about it."""
    forward, backward, patterns = trellis.forward, trellis.backward, trellis.patterns
    for rival in range(layer * trellis.beam, layer * trellis.beam + trellis.sizes[layer]):
        reliability = forward[rival] + backward[rival] - forward[best] - backward[best]
        for word in range(patterns.shape[1]):
            disputed = patterns[rival, word] ^ patterns[best, word]
            while disputed:
                add_doubt(doubts, 64 * word + trailing_zeros(disputed), run, reliability)
                disputed &= disputed - ONE
