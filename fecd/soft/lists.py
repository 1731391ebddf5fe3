"""One list decoder for one code, whichever algorithm it runs."""

import functools
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from fecd.arguments import choice, whole_number
from fecd.kernels.jit import inline_routine, kernel
from fecd.soft import chase, orbgrand
from fecd.soft.chase import Chase
from fecd.soft.code import LinearCode
from fecd.soft.constraints import MAX_CONSTRAINTS, disjoint_checks, has_overall_parity
from fecd.soft.first_patterns import NO_PATTERNS, first_patterns
from fecd.soft.landslide import pattern_counts
from fecd.soft.orbgrand import Orbgrand, Walk, new_walk
from fecd.soft.word import Candidates, Checks, Word, by_columns, new_candidates, new_word

Algorithm: TypeAlias = Literal["orbgrand", "orbgrand1", "chase"]

MAX_LIST = 1 << 12
"""Sorting and comparing a list takes time that grows with the square of its size."""
MAX_QUERIES = 10**12
"""About an hour for one word."""

_NO_TABLE = Chase(np.empty(0, np.int64), np.empty((0, 0), np.int64), 0)


class ListDecoder(NamedTuple):
    """A code, and the algorithm that lists its likeliest codewords."""

    size: int
    checks: Checks
    rules: Orbgrand
    table: Chase
    """Empty unless the algorithm is Chase's."""


class ListWorkspace(NamedTuple):
    """The arrays that decoding one word needs, to be used again for the next."""

    word: Word
    walk: Walk
    found: Candidates


def list_decoder(
    code: LinearCode, algorithm: str, size: int, constraints: int | None, max_queries: int
) -> ListDecoder:
    """Check a caller's options, and prepare the tables that they need."""
    if not isinstance(code, LinearCode):
        raise ValueError(f"the code must be a LinearCode, not {type(code).__name__}")
    choice("decoder", algorithm, Algorithm)
    size = whole_number("the list size", size, 1, MAX_LIST)
    max_queries = whole_number("the cap on queries", max_queries, 1, MAX_QUERIES)
    if constraints is not None:
        constraints = whole_number("constraints", constraints, 0, MAX_CONSTRAINTS)
    if algorithm == "chase":
        if size & (size - 1) or size.bit_length() > code.n:
            most = min(MAX_LIST, 1 << code.n - 1)
            raise ValueError(f"Chase's list size is a power of two up to {most}, not {size}")
        if constraints:
            raise ValueError("constraints are for ORBGRAND, not for Chase")
        constraints = 0
    checks, mask, fixes_parity = _constrain(code, constraints)
    one_line = algorithm == "orbgrand1"
    first = first_patterns(code.n) if fixes_parity else NO_PATTERNS
    first = first if first.generated <= max_queries else NO_PATTERNS
    rules = Orbgrand(one_line, max_queries, mask, fixes_parity, pattern_counts(code.n), first.ranks)
    return ListDecoder(size, checks, rules, _table(code) if algorithm == "chase" else _NO_TABLE)


@functools.lru_cache(maxsize=16)
def _constrain(code: LinearCode, wanted: int | None) -> tuple[Checks, int, bool]:
    rows = disjoint_checks(code.parity_checks, MAX_CONSTRAINTS if wanted is None else wanted)
    if len(rows) < (wanted or 0):
        raise ValueError(
            f"constraints must be at most {len(rows)} for this code: "
            "no more parity checks with disjoint supports were found"
        )
    return by_columns(code.parity_checks, rows), (1 << len(rows)) - 1, bool(rows.sum() == code.n)


@functools.lru_cache(maxsize=4)
def _table(code: LinearCode) -> Chase:
    checks, _, _ = _constrain(code, 0)
    return chase.tabulate(checks, has_overall_parity(code.parity_checks))


@kernel
def new_workspace(decoder: ListDecoder) -> ListWorkspace:
    n = len(decoder.checks.columns)
    return ListWorkspace(new_word(n), new_walk(n), new_candidates(decoder.size))


@inline_routine
def fill_list(decoder: ListDecoder, space: ListWorkspace) -> tuple[int, int]:
    """Decode `space.word.llrs`. Returns the number of candidates, and of queries."""
    if len(decoder.table.syndromes):
        return chase.search(decoder.table, decoder.checks, space.word, space.found), decoder.size
    return orbgrand.search(decoder.rules, decoder.checks, space.word, space.walk, space.found)
