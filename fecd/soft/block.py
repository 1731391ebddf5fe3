"""Soft decoding of single words."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fecd.kernels.arrays import Indexes
from fecd.kernels.jit import inline_routine, kernel
from fecd.soft import arguments
from fecd.soft.algebra import Bits
from fecd.soft.arguments import Reals
from fecd.soft.code import LinearCode
from fecd.soft.lists import Algorithm, ListDecoder, fill_list, list_decoder, new_workspace
from fecd.soft.word import Candidates, likeliest


@dataclass(frozen=True, eq=False)
class BlockResult:
    """Each field starts with the axes of the batch."""

    codeword: Bits
    """The likeliest codeword found, or the hard decision where there is none."""
    found: NDArray[np.int64]
    """How many different codewords were found: 0 where the decoder gave up."""
    candidates: Bits
    """Those codewords, likeliest first. The rest of the list repeats the hard decision."""
    queries: NDArray[np.int64]


def decode_block(
    code: LinearCode,
    llrs: ArrayLike,
    *,
    decoder: Algorithm = "orbgrand1",
    list_size: int = 1,
    constraints: int | None = None,
    max_queries: int = 100_000,
) -> BlockResult:
    """Decode words of shape (..., n) from log-likelihood ratios: positive for 0, negative for 1.

    ORBGRAND guesses until it has `list_size` codewords or has generated `max_queries` patterns.
    It uses as many `constraints` as it can find, unless given a number; they lower the count of
    queries and never change the result. Chase tries `list_size` test patterns, a power of two.
    """
    prepared = list_decoder(code, decoder, list_size, constraints, max_queries)
    ratios = arguments.ratios(llrs, (code.n,))
    batch, words = ratios.shape[:-1], ratios.reshape(-1, code.n)
    lists = np.repeat((words < 0).view(np.uint8)[:, None], prepared.size, axis=1)
    found, queries = np.zeros((2, len(words)), np.int64)
    _decode_words(prepared, words, lists, found, queries)
    lists = lists.reshape(*batch, prepared.size, code.n)
    return BlockResult(lists[..., 0, :], found.reshape(batch), lists, queries.reshape(batch))


@kernel
def _decode_words(
    decoder: ListDecoder, words: Reals, lists: Bits, found: Indexes, queries: Indexes
) -> None:
    space = new_workspace(decoder)
    for index in range(len(words)):
        for bit in range(words.shape[1]):
            space.word.llrs[bit] = words[index, bit]
        count, queries[index] = fill_list(decoder, space)
        found[index] = _write_list(space.found, count, lists[index])


@inline_routine
def _write_list(found: Candidates, count: int, codewords: Bits) -> int:
    """Turn copies of the hard decision into the different candidates, likeliest first."""
    written = 0
    for _ in range(count):
        slot = likeliest(found, count)
        found.metric[slot] = np.inf
        _flip(found, slot, codewords[written])
        if _repeats(codewords, written):
            _flip(found, slot, codewords[written])
        else:
            written += 1
    return written


@inline_routine
def _flip(found: Candidates, slot: int, codeword: Bits) -> None:
    for flip in range(found.weight[slot]):
        codeword[found.flips[slot, flip]] ^= 1


@inline_routine
def _repeats(codewords: Bits, last: int) -> bool:
    for earlier in range(last):
        difference = 0
        for bit in range(codewords.shape[1]):
            difference |= codewords[earlier, bit] ^ codewords[last, bit]
        if not difference:
            return True
    return False
