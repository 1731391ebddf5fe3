"""ORBGRAND as a list decoder (Galligan, Médard and Duffy, 2022), under constraints.

Noise patterns are tried in order of total weight: the sum of their ranks, plus an intercept for
each flip. A pattern is *generated* when the order reaches it, and is a *query* if it also meets
the constraints. The cap counts generated patterns, so constraints never change the result.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Indexes
from fecd.kernels.bits import popcount
from fecd.kernels.jit import inline_routine, kernel
from fecd.soft.first_patterns import MOST_FLIPS
from fecd.soft.landslide import build_mountain, largest_sum, slide, smallest_sum
from fecd.soft.word import MAX_FLIPS, Candidates, Checks, Word, admit, hard_syndrome, rank_bits


class Orbgrand(NamedTuple):
    """The rules by which error patterns are generated."""

    one_line: bool
    max_patterns: int
    constraint_mask: int
    """The syndrome bits that are constraints."""
    fixes_parity: bool
    """Whether the constraints cover every bit, and so fix the parity of the Hamming weight."""
    pattern_counts: Indexes
    first_patterns: NDArray[np.uint8]
    """Empty unless the parity is fixed, and the cap lies beyond them."""


class QueryCounts(NamedTuple):
    found: int
    queries: int
    generated: int


class Walk(NamedTuple):
    """The pattern generator's working memory."""

    columns: Indexes
    """The syndrome of each rank."""
    ranks: Indexes
    partial: Indexes
    """Entry i is the syndrome with the first i parts of the pattern flipped."""


@kernel
def new_walk(n: int) -> Walk:
    parts = np.zeros(MAX_FLIPS, np.int64)
    return Walk(np.zeros(n + 1, np.int64), parts, parts.copy())


@inline_routine
def search(
    rules: Orbgrand, checks: Checks, word: Word, walk: Walk, found: Candidates
) -> tuple[int, int]:
    """Guess until `found` is full, the cap is reached, or no pattern is left.

    Returns the number of candidates, and of queries.
    """
    n = len(word.llrs)
    syndrome = walk.partial[0] = hard_syndrome(checks, word)
    tally = QueryCounts(int(syndrome == 0 and admit(checks, word, found, 0, 0)), 1, 1)
    if tally.found == len(found.metric):
        return tally.found, tally.queries
    rank_bits(word)
    for rank in range(n):
        walk.columns[rank + 1] = checks.columns[word.order[rank]]
    c = intercept(word) if rules.one_line else 0
    parity = popcount(np.uint64(syndrome & rules.constraint_mask)) & 1
    if c < len(rules.first_patterns):
        count, queries = _try_first(rules, checks, word, walk, found, c, parity, tally.found)
        if count == len(found.metric):
            return count, tally.queries + queries

    total, lightest = c + 1, 1
    while lightest <= n:
        weight = lightest
        while weight <= n and c * weight + smallest_sum(weight) <= total:
            if _finished(rules, found, tally):
                return tally.found, tally.queries
            logistic_weight = total - c * weight
            ruled_out = rules.fixes_parity and weight & 1 != parity
            skipped = _count(rules, weight, logistic_weight) if ruled_out else -1
            if skipped >= 0:
                tally = QueryCounts(tally.found, tally.queries, tally.generated + skipped)
            else:
                build_mountain(walk.ranks, 0, weight, logistic_weight, n)
                tally = _try_class(rules, checks, word, walk, found, weight, tally)
            weight += 1
        total += 1
        if total > c * lightest + largest_sum(lightest, n):
            lightest += 1
            total = max(total, c * lightest + smallest_sum(lightest))
    return tally.found, tally.queries


@inline_routine
def intercept(word: Word) -> int:
    """The paper's c: the intercept over the slope, of a line from rank 1 to the median."""
    n = len(word.llrs)
    middle = max(n // 2, 2)
    lowest = word.reliability[word.order[0]]
    slope = (word.reliability[word.order[middle - 1]] - lowest) / (middle - 1)
    if lowest <= slope:
        return 0
    # From this value on, the order is by Hamming weight first. A flat line gets it too.
    return int(min(lowest / slope - 0.5, smallest_sum(n)))


@inline_routine
def _finished(rules: Orbgrand, found: Candidates, tally: QueryCounts) -> bool:
    return tally.found == len(found.metric) or tally.generated >= rules.max_patterns


@inline_routine
def _count(rules: Orbgrand, weight: int, logistic_weight: int) -> int:
    weights, sums = rules.pattern_counts.shape
    if weight >= weights or logistic_weight >= sums:
        return -1
    return int(rules.pattern_counts[weight, logistic_weight])


@inline_routine
def _try_first(
    rules: Orbgrand,
    checks: Checks,
    word: Word,
    walk: Walk,
    found: Candidates,
    c: int,
    parity: int,
    count: int,
) -> tuple[int, int]:
    """Try the patterns of the table. Returns the number of candidates, and of queries."""
    ranks, received, queries = rules.first_patterns[c, parity], walk.partial[0], 0
    for pattern in range(len(ranks)):
        syndrome = received
        for part in range(MOST_FLIPS):
            syndrome ^= walk.columns[ranks[pattern, part]]
        queries += syndrome & rules.constraint_mask == 0
        if syndrome == 0:
            weight = 0
            while weight < MOST_FLIPS and ranks[pattern, weight]:
                found.flips[count, weight] = word.order[ranks[pattern, weight] - 1]
                weight += 1
            count += admit(checks, word, found, count, weight)
            if count == len(found.metric):
                break
    return count, queries


@inline_routine
def _try_class(
    rules: Orbgrand,
    checks: Checks,
    word: Word,
    walk: Walk,
    found: Candidates,
    weight: int,
    tally: QueryCounts,
) -> QueryCounts:
    """Try `walk.ranks` and the later patterns with the same Hamming and logistic weights."""
    changed = 0
    while changed >= 0 and not _finished(rules, found, tally):
        for part in range(changed, weight - 2):
            walk.partial[part + 1] = walk.partial[part] ^ walk.columns[walk.ranks[part]]
        hit, queries, generated = _scan(rules, walk, weight, rules.max_patterns - tally.generated)
        if hit:
            for part in range(weight):
                found.flips[tally.found, part] = word.order[walk.ranks[part] - 1]
            hit = admit(checks, word, found, tally.found, weight)
        tally = QueryCounts(tally.found + hit, tally.queries + queries, tally.generated + generated)
        changed = slide(walk.ranks, weight, len(word.llrs))
    return tally


@inline_routine
def _scan(rules: Orbgrand, walk: Walk, weight: int, limit: int) -> tuple[bool, int, int]:
    """Move the last two ranks towards each other until the syndrome is zero.

    Returns whether it is, the queries, and the patterns generated. The ranks stay at the last one.
    """
    mask = rules.constraint_mask
    if weight == 1:
        syndrome = walk.partial[0] ^ walk.columns[walk.ranks[0]]
        return syndrome == 0, int(syndrome & mask == 0), 1
    partial = walk.partial[weight - 2]
    low, high = walk.ranks[weight - 2], walk.ranks[weight - 1]
    pairs = min((high - low + 1) >> 1, limit)
    hit, queries = False, 0
    # Supports are disjoint, so two more flips can mend two constraints at most.
    if popcount(np.uint64(partial & mask)) <= 2:
        for step in range(pairs):
            syndrome = partial ^ walk.columns[low + step] ^ walk.columns[high - step]
            queries += syndrome & mask == 0
            if syndrome == 0:
                hit, pairs = True, step + 1
                break
    walk.ranks[weight - 2], walk.ranks[weight - 1] = low + pairs - 1, high - pairs + 1
    return hit, queries, pairs
