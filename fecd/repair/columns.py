"""The search along the columns: syndrome decoding, T-GRAND, and a beam forward-backward pass.

All three walk the stages in channel order and keep the likeliest patterns of each. They differ in
their costs and in how many they keep. A stage that nothing explains within the limits is
*abandoned*: it repeats the previous patterns, which spoils only the rows that change in it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fecd.kernels.arrays import Indexes, Slab
from fecd.kernels.bits import ONE, get_bit, popcount, trailing_zeros, words_for
from fecd.kernels.jit import inline, inline_routine, kernel, routine
from fecd.repair.lookup import (
    MAX_FREE,
    MAX_LOOPS,
    MAX_STARTS,
    Lookup,
    Query,
    explain,
    free_recent,
    free_suspects,
    new_lookup,
    note_recent,
)
from fecd.repair.rows import Doubts, add_doubt, flip_run
from fecd.repair.syndromes import ZERO, Columns
from fecd.repair.trellis import Costs, Trellis, copy_layer, run_backward, transition

_WINDOW = 256
"""Stages after which the beam is decided even if its paths have not met."""
_NO_STARTS: Any = np.int64(0)
"""Typed, because numba would compile `explain` once more for a literal."""
_HEAD_START = 1024
"""Columns' worth of work that a search may do before it has earned any."""
_SPARE_CHECKS = 13
"""A pattern among suspects can be dense, so a false one is costly: it must pass this many more."""


class Effort(NamedTuple):
    """How widely one round may search."""

    beam: int
    margin: float
    work_per_column: int
    """In table probes, roughly. Triples are tried within it, and at twice it the search stops."""
    ragged: bool = False
    """Whether a burst may have gaps. Only for a beam of 1."""


class Guess(NamedTuple):
    """What a search makes of the damaged rows."""

    rows: Slab
    """Copies, in which the search flips the bits that it takes to be wrong."""
    bursts: Indexes
    """How many it found in each row."""
    doubts: Doubts


class Progress(NamedTuple):
    """How far a round got, and the work that it took."""

    columns: int
    """Fewer than all, if the search was given up."""
    work: int


@kernel
def search_columns(columns: Columns, costs: Costs, effort: Effort, guess: Guess) -> Progress:
    count = len(columns.signatures)
    window = _WINDOW
    if effort.beam == 1:
        costs, window = Costs(costs.start, costs.stay, costs.end, 0.0), 1
    trellis = _new_trellis(count, costs, effort, window)
    return _sweep(columns, new_lookup(count), trellis, guess, effort)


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


@inline_routine
def _sweep(
    columns: Columns, lookup: Lookup, trellis: Trellis, guess: Guess, effort: Effort
) -> Progress:
    for word in range(trellis.patterns.shape[1]):  # every chain starts in the good state
        trellis.patterns[0, word] = ZERO
    trellis.forward[0], trellis.bars[0], trellis.sizes[0] = 0.0, 0.0, 1
    stages, count = len(columns.syndromes), len(columns.signatures)
    few_solutions = count <= min(MAX_FREE, columns.checks + MAX_LOOPS)
    layer = work = 0
    for stage in range(stages):
        layer += 1
        allowed = effort.work_per_column * (columns.edges[stage] + _HEAD_START)
        length = columns.edges[stage + 1] - columns.edges[stage]
        query = Query(columns.syndromes[stage], length, (layer - 1) * trellis.beam, layer)
        trellis.sizes[layer], trellis.bars[layer] = 0, np.inf
        if effort.ragged:
            work += _extend_ragged(columns, lookup, trellis, query, allowed - work)
        elif not few_solutions or trellis.beam == 1:
            work += _extend(columns, lookup, trellis, query, stage, allowed - work)
        if few_solutions and not trellis.sizes[layer]:
            work += _extend_exhaustively(columns, lookup, trellis, query)
        if effort.ragged and not trellis.sizes[layer]:
            _leave_alone(trellis, layer)
        copy_layer(trellis, layer, layer if trellis.sizes[layer] else layer - 1)
        note_recent(lookup, trellis.patterns, layer * trellis.beam, stage)
        last = stage == stages - 1 or work > 2 * allowed
        if last or trellis.sizes[layer] == 1 or layer == len(trellis.sizes) - 1:
            work += _decide(columns.edges, trellis, guess, stage - layer + 1, layer)
            layer = 0
        if last:
            break
    return Progress(columns.edges[stage + 1], work)


@inline_routine
def _extend(
    columns: Columns, lookup: Lookup, trellis: Trellis, query: Query, stage: int, credit: int
) -> int:
    """Fill a layer from the one before, with ever more starting bursts. Return the work done."""
    syndrome, length, first, layer = query
    costs, count = trellis.costs, len(columns.signatures)
    dwell = (length - 1) * costs.dwell
    work = 0
    for starts in range(MAX_STARTS + 1):
        if starts >= 2 and not trellis.sizes[layer]:
            work += _explain_by_suspects(columns, lookup, trellis, query, stage, starts > 2)
            if trellis.sizes[layer]:
                break
        for parent in range(first, first + trellis.sizes[layer - 1]):
            wrong = _free_pattern(lookup, trellis, parent)
            least = starts * (costs.start + dwell) + wrong * min(costs.end, costs.stay + dwell)
            affordable = starts < MAX_STARTS or work + count * count // 2 <= credit
            if affordable and trellis.forward[parent] + least <= trellis.bars[layer]:
                branch = Query(syndrome, length, parent, layer)
                work += explain(columns.signatures, lookup, trellis, branch, starts)
    return work


@routine
def _extend_ragged(
    columns: Columns, lookup: Lookup, trellis: Trellis, query: Query, credit: int
) -> int:
    """Fill a layer from the rows that were wrong of late, and as few others as will do.

    It stops where there are more patterns than syndromes, since a match would then mean nothing.
    """
    count = len(columns.signatures)
    _free_pattern(lookup, trellis, query.parent)
    free_recent(lookup)
    log_patterns, work = float(_count_free(lookup)), 0
    for starts in range(MAX_STARTS + 1):
        affordable = starts < MAX_STARTS or work + count * count // 2 <= credit
        if trellis.sizes[query.layer] or log_patterns > columns.checks or not affordable:
            break
        work += explain(columns.signatures, lookup, trellis, query, starts)
        log_patterns += math.log2(count / (starts + 1))
    return work


@routine
def _leave_alone(trellis: Trellis, layer: int) -> None:
    """Take no row to be wrong, so that a false pattern is not repeated for ever."""
    for word in range(trellis.patterns.shape[1]):
        trellis.patterns[layer, word] = ZERO
    trellis.forward[layer], trellis.sizes[layer] = 0.0, 1


@routine
def _count_free(lookup: Lookup) -> int:
    free = 0
    for word in range(lookup.free.shape[1]):
        free += popcount(lookup.free[0, word])
    return free


@routine
def _extend_exhaustively(columns: Columns, lookup: Lookup, trellis: Trellis, query: Query) -> int:
    """Fill a layer from every solution of the checks, by making all the rows free."""
    syndrome, length, first, layer = query
    lookup.free[0, 0] = ~ZERO >> np.uint64(MAX_FREE - len(columns.signatures))
    work = 0
    for parent in range(first, first + trellis.sizes[layer - 1]):
        branch = Query(syndrome, length, parent, layer)
        work += explain(columns.signatures, lookup, trellis, branch, _NO_STARTS)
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
    columns: Columns, lookup: Lookup, trellis: Trellis, query: Query, stage: int, widely: bool
) -> int:
    """Free the rows that were wrong of late, or else those that nearby syndromes point to."""
    usable, per_start = columns.checks - _SPARE_CHECKS, math.log2(len(columns.signatures))
    free = _free_pattern(lookup, trellis, query.parent)
    if free + MAX_STARTS > usable - per_start:
        return 0
    work = 0
    if widely:
        work = free_suspects(columns, lookup, stage, int(usable - per_start))
    else:
        free_recent(lookup)
    suspects = _count_free(lookup) - free
    for starts in range(MAX_STARTS if widely else MAX_STARTS - 1):
        unique = free + suspects + starts * per_start <= usable
        if suspects and unique and not trellis.sizes[query.layer]:
            work += explain(columns.signatures, lookup, trellis, query, starts)
    return work


@inline_routine
def _decide(edges: Indexes, trellis: Trellis, guess: Guess, first_stage: int, layers: int) -> int:
    """Apply the best path through the window, note what its rivals dispute, and move on."""
    run_backward(trellis, layers, edges, first_stage)
    patterns = trellis.patterns
    previous = work = 0
    for layer in range(1, layers + 1):
        run = edges[first_stage + layer - 1], edges[first_stage + layer]
        best = _best_slot(trellis, layer, previous, run[1] - run[0])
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


@inline_routine
def _best_slot(trellis: Trellis, layer: int, previous: int, length: int) -> int:
    """The next slot of the best path. Following one path keeps tied ones from being mixed."""
    best, least = layer * trellis.beam, np.inf
    for slot in range(best, best + trellis.sizes[layer]):
        cost = trellis.forward[slot]
        if layer > 1:
            cost = transition(trellis.costs, trellis.patterns, previous, slot, length)
        if cost + trellis.backward[slot] < least:
            best, least = slot, cost + trellis.backward[slot]
    return best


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
