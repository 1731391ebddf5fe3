"""Find the error patterns that explain one syndrome, by look-up instead of enumeration.

The rows that were wrong in the previous stage are *free*: which of them go on is a linear system.
Modulo the span of their signatures, the syndrome is the sum of the signatures of the rows whose
bursts start here. One such row is found by a scan, and two or three through a hash table.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import BitMatrix, Indexes
from fecd.kernels.bits import ONE, flip_bit, get_bit, trailing_zeros, words_for
from fecd.kernels.jit import inline, inline_routine, routine
from fecd.repair.span import Span, reduce, reduce_all
from fecd.repair.syndromes import MAX_CHECKS, ZERO, Columns, Words
from fecd.repair.trellis import Trellis, offer, scratch_slot, transition

MAX_STARTS = 3
MAX_FREE = 64
"""A recipe has one bit for each free row."""
MAX_LOOPS = 5
"""Sets of free rows whose signatures cancel. Each doubles the patterns to offer."""
_PERIOD = 4
"""A row counts as recently wrong for one or two periods of this many stages."""
_WINDOW = 48
"""Stages on each side whose syndromes may point to the rows that are wrong in this one."""
_MAX_MATCHES = 256
"""More patterns than this for one syndrome mean that the checks cannot tell them apart."""
_NO_ROW = -1
_HASH = np.uint64(0x9E3779B97F4A7C15)
_HASH_SHIFT = np.uint64(40)


class Lookup(NamedTuple):
    """Working memory."""

    span: Span
    free: BitMatrix
    """One pattern: the free rows."""
    recent: BitMatrix
    """The rows that were wrong in this period of stages, and in the one before, in turns."""
    free_rows: Indexes
    loops: Words
    rests: Words
    """Each signature modulo the span."""
    heads: NDArray[np.int32]
    chain: NDArray[np.int32]
    """A hash table of the rests: each bucket's highest row, and the next lower one after each."""
    matches: Indexes
    """Sets of starting rows, one a line."""


class Query(NamedTuple):
    syndrome: np.uint64
    length: int
    parent: int
    """The slot of the previous stage's pattern."""
    layer: int


@inline
def new_lookup(count: int) -> Lookup:
    buckets = 16
    while buckets < 8 * count:
        buckets *= 2
    return Lookup(
        Span(np.empty(MAX_CHECKS, np.uint64), np.empty(MAX_CHECKS, np.uint64)),
        np.empty((1, words_for(count)), np.uint64),
        np.zeros((2, words_for(count)), np.uint64),
        np.empty(MAX_FREE, np.int64),
        np.empty(MAX_LOOPS, np.uint64),
        np.empty(count, np.uint64),
        np.empty(buckets, np.int32),
        np.empty(count, np.int32),
        np.empty((_MAX_MATCHES, MAX_STARTS), np.int64),
    )


@routine
def explain(signatures: Words, lookup: Lookup, trellis: Trellis, query: Query, starts: int) -> int:
    """Offer each pattern made of free rows and `starts` others. Return the work done."""
    rank, loops = _span_free_rows(signatures, lookup)
    target, _ = reduce(lookup.span, rank, query.syndrome)
    matches, work = 1 if target == 0 else 0, 0
    if starts:
        reduce_all(lookup.span, rank, signatures, lookup.rests)
        matches, work = (
            _match_one(lookup, target) if starts == 1 else _match(lookup, target, starts)
        )
        work += len(signatures) * (rank + 1) // 8

    patterns, scratch = trellis.patterns, scratch_slot(trellis)
    for match in range(matches):
        left = query.syndrome
        for start in range(starts):
            left ^= signatures[lookup.matches[match, start]]
        _, recipe = reduce(lookup.span, rank, left)
        for variant in range(1 << loops):
            if variant:  # a Gray code
                recipe ^= lookup.loops[trailing_zeros(np.uint64(variant))]
            _write_pattern(lookup, patterns, recipe, match, starts)
            step = transition(trellis.costs, patterns, query.parent, scratch, query.length)
            offer(trellis, query.layer, trellis.forward[query.parent] + step)
    offer_work = 8 + rank + 2 * patterns.shape[1] + trellis.beam
    return int(work + rank * rank + ((matches << loops) + 1) * offer_work)


@inline_routine
def note_recent(lookup: Lookup, patterns: BitMatrix, slot: int, stage: int) -> None:
    turn = stage // _PERIOD & 1
    for word in range(patterns.shape[1]):
        earlier = lookup.recent[turn, word] if stage % _PERIOD else ZERO
        lookup.recent[turn, word] = earlier | patterns[slot, word]


@routine
def free_recent(lookup: Lookup) -> None:
    """Also free the rows that were wrong of late: on a real link, a burst has gaps."""
    for word in range(lookup.free.shape[1]):
        lookup.free[0, word] |= lookup.recent[0, word] | lookup.recent[1, word]


@routine
def free_suspects(columns: Columns, lookup: Lookup, stage: int, max_rank: int) -> int:
    """Also free each row whose signature is a sum of nearby syndromes. Return the work done.

    The errors of a few rows are mostly independent over a few dozen columns, and then their
    syndromes span just those rows' signatures (Metzner and Kapturowski, 1990). That finds garbage
    rows, ragged bursts, and more bursts starting together than a look-up could.
    """
    span, signatures = lookup.span, columns.signatures
    rank, _ = _span_free_rows(signatures, lookup)
    for step in range(2 * _WINDOW):
        near = stage + (step + 1) // 2 if step & 1 else stage - step // 2
        if 0 <= near < len(columns.syndromes) and rank < max_rank:
            span.vectors[rank], _ = reduce(span, rank, columns.syndromes[near])
            rank += span.vectors[rank] != 0
    reduce_all(span, rank, signatures, lookup.rests)
    for row in range(len(signatures)):
        if not lookup.rests[row] and not get_bit(lookup.free, 0, row):
            flip_bit(lookup.free, 0, row)
    return int((rank + 1) * (2 * _WINDOW + len(signatures) // 8))


@routine
def _span_free_rows(signatures: Words, lookup: Lookup) -> tuple[int, int]:
    """Return the rank of the free rows' signatures, and the number of loops among them."""
    span = lookup.span
    count = rank = loops = 0
    for word in range(lookup.free.shape[1]):
        bits = lookup.free[0, word]
        while bits and count < MAX_FREE:
            row = lookup.free_rows[count] = 64 * word + trailing_zeros(bits)
            bits &= bits - ONE
            rest, recipe = reduce(span, rank, signatures[row])
            recipe |= ONE << np.uint64(count)
            count += 1
            if rest:
                span.vectors[rank], span.recipes[rank] = rest, recipe
                rank += 1
            elif loops < MAX_LOOPS:
                lookup.loops[loops] = recipe
                loops += 1
    return rank, loops


@routine
def _match_one(lookup: Lookup, target: np.uint64) -> tuple[int, int]:
    """List the rows whose rest is the target. Return their number and the work done."""
    rests, matches = lookup.rests, 0
    for first in range(0, len(rests), 64):
        block, hits = rests[first : first + 64], ZERO
        for at in range(len(block)):
            hits |= np.uint64(block[at] == target) << np.uint64(at)
        hits &= ~lookup.free[0, first >> 6]
        while hits and matches < _MAX_MATCHES:
            lookup.matches[matches, 0] = first + trailing_zeros(hits)
            hits &= hits - ONE
            matches += 1
    return matches, len(rests) // 8


@routine
def _match(lookup: Lookup, target: np.uint64, starts: int) -> tuple[int, int]:
    """List the pairs or triples whose rests add up to the target, as `_match_one` does."""
    rests, heads, chain = lookup.rests, lookup.heads, lookup.chain
    count, mask = len(rests), np.uint64(len(heads) - 1)
    for bucket in range(len(heads)):
        heads[bucket] = _NO_ROW
    matches, work = 0, 3 * count
    limit = _MAX_MATCHES + 8 * count * (count if starts == 3 else 1)
    # The table holds the rows below the middle one, so each set is found once.
    for middle in range(count):
        if get_bit(lookup.free, 0, middle):
            continue
        lasts = range(middle + 1, count) if starts == 3 else range(middle, middle + 1)
        work += len(lasts)
        for last in lasts:
            wanted = target ^ rests[middle] ^ (rests[last] if starts == 3 else ZERO)
            first = heads[wanted * _HASH >> _HASH_SHIFT & mask]
            while first != _NO_ROW:
                if rests[first] == wanted and not get_bit(lookup.free, 0, last):
                    match = lookup.matches[matches]
                    match[0], match[1], match[2] = first, middle, last
                    matches += 1
                work += 1
                if matches == _MAX_MATCHES or work > limit:
                    return matches, work
                first = chain[first]
        home = rests[middle] * _HASH >> _HASH_SHIFT & mask
        chain[middle], heads[home] = heads[home], middle
    return matches, work


@routine
def _write_pattern(
    lookup: Lookup, patterns: BitMatrix, recipe: np.uint64, match: int, starts: int
) -> None:
    scratch = len(patterns) - 1
    for word in range(patterns.shape[1]):
        patterns[scratch, word] = ZERO
    for start in range(starts):
        flip_bit(patterns, scratch, lookup.matches[match, start])
    while recipe:
        flip_bit(patterns, scratch, lookup.free_rows[trailing_zeros(recipe)])
        recipe &= recipe - ONE
