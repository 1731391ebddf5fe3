"""Pyndiah's turbo decoding of product codes.

Rows and columns take turns. Each is list-decoded, and what its list says about each bit, beyond
that bit's own input, is added to the channel's ratios for the other direction. No step depends
on the scale of the ratios.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fecd.arguments import whole_number
from fecd.kernels.arrays import Indexes
from fecd.kernels.jit import inline, inline_routine, kernel
from fecd.soft import arguments
from fecd.soft.algebra import Bits
from fecd.soft.arguments import Reals
from fecd.soft.code import LinearCode
from fecd.soft.lists import (
    MAX_LIST,
    Algorithm,
    ListDecoder,
    ListWorkspace,
    fill_list,
    list_decoder,
    new_workspace,
)
from fecd.soft.word import Candidates, admit, hard_syndrome, likeliest

ALPHA = 0.5
"""The weight of extrinsic information, as in the papers. A short list overrates it."""
BETA_BITS = 5
"""Where no candidate disputes a bit, a rival is assumed to flip it and this many of the least
reliable bits. That is AFF3CT's rule for five test positions, kept for lists of every size."""
MAX_ITERATIONS = 32
"""Far past the point where more help. The ratios grow with each, and must stay finite."""


@dataclass(frozen=True, eq=False)
class ProductResult:
    """Each field starts with the axes of the batch."""

    codeword: Bits
    """The last decision on every bit."""
    found: NDArray[np.bool_]
    """Whether all its rows and columns are codewords."""
    iterations: NDArray[np.int64]


class Frame(NamedTuple):
    """One received array, seen so that the words to decode are its rows."""

    channel: Reals
    extrinsic: Reals
    decision: Bits


def decode_product(
    row_code: LinearCode,
    column_code: LinearCode,
    llrs: ArrayLike,
    *,
    decoder: Algorithm = "orbgrand1",
    list_size: int = 16,
    iterations: int = 4,
    max_queries: int = 100_000,
) -> ProductResult:
    """Decode arrays of shape (..., column_code.n, row_code.n) from log-likelihood ratios.

    An iteration decodes all rows and then all columns, each as `decode_block` would. Decoding
    stops early at a codeword of the product code.
    """
    list_size = whole_number("the list size", list_size, 2, MAX_LIST)
    rows = list_decoder(row_code, decoder, list_size, None, max_queries)
    columns = list_decoder(column_code, decoder, list_size, None, max_queries)
    iterations = whole_number("iterations", iterations, 1, MAX_ITERATIONS)
    ratios = arguments.ratios(llrs, (column_code.n, row_code.n))
    batch, frames = ratios.shape[:-2], ratios.reshape(-1, column_code.n, row_code.n)
    decisions, found, used = turbo_decode((rows, columns), frames, iterations, ALPHA)
    return ProductResult(decisions.reshape(ratios.shape), found.reshape(batch), used.reshape(batch))


def turbo_decode(
    decoders: tuple[ListDecoder, ListDecoder], frames: Reals, iterations: int, alpha: float
) -> tuple[Bits, NDArray[np.bool_], Indexes]:
    """Return the fields of a `ProductResult`, for finite ratios in an array of three axes."""
    decisions = (frames < 0).view(np.uint8)
    found, used = np.zeros(len(frames), np.bool_), np.full(len(frames), iterations)
    _decode_frames(decoders, alpha, frames, decisions, found, used)
    return decisions, found, used


@kernel
def _decode_frames(
    decoders: tuple[ListDecoder, ListDecoder],
    alpha: float,
    frames: Reals,
    decisions: Bits,
    found: NDArray[np.bool_],
    iterations: Indexes,
) -> None:
    """`iterations` holds the limit for each frame, and receives the number used."""
    spaces = new_workspace(decoders[0]), new_workspace(decoders[1])
    for index in range(len(frames)):
        channel, decision = frames[index], decisions[index]
        extrinsic = np.zeros(channel.shape)
        views = _view(channel, extrinsic, decision), _view(channel.T, extrinsic.T, decision.T)
        for half in range(2 * iterations[index]):
            side = half & 1
            _decode_rows(decoders[side], spaces[side], views[side], alpha)
            for checked in (1 - side, side):
                if not _all_codewords(decoders[checked], spaces[checked], views[checked].decision):
                    break
            else:
                found[index], iterations[index] = True, half // 2 + 1
                break


@inline
def _view(channel: Reals, extrinsic: Reals, decision: Bits) -> Frame:
    """A slice with a step has the same type for rows and columns, so they share compiled code."""
    return Frame(channel[::1, ::1], extrinsic[::1, ::1], decision[::1, ::1])


@inline_routine
def _decode_rows(decoder: ListDecoder, space: ListWorkspace, frame: Frame, alpha: float) -> None:
    llrs = space.word.llrs
    for row in range(len(frame.channel)):
        for bit in range(len(llrs)):
            llrs[bit] = frame.channel[row, bit] + alpha * frame.extrinsic[row, bit]
            frame.decision[row, bit], frame.extrinsic[row, bit] = llrs[bit] < 0, 0
        count, _ = fill_list(decoder, space)
        if count:
            _soft_output(space, count, frame.decision[row], frame.extrinsic[row])


@inline_routine
def _soft_output(space: ListWorkspace, count: int, decision: Bits, extrinsic: Reals) -> None:
    """A bit is as reliable as the best candidate is ahead of the best one that disputes the bit."""
    word, found = space.word, space.found
    best = likeliest(found, count)
    for flip in range(found.weight[best]):
        decision[found.flips[best, flip]] ^= 1
    margins = extrinsic  # each is read just before its place is written
    for bit in range(len(margins)):
        margins[bit] = np.inf
    for rival in range(count):
        lead = found.metric[rival] - found.metric[best]
        _dispute(found, rival, best, lead, margins)
        _dispute(found, best, rival, lead, margins)

    beta = -found.metric[best]
    for rank in range(min(BETA_BITS, len(margins))):
        beta += word.reliability[word.order[rank]]
    for bit in range(len(margins)):
        margin = margins[bit] if margins[bit] < np.inf else max(abs(word.llrs[bit]) + beta, 0)
        extrinsic[bit] = (-margin if decision[bit] else margin) - word.llrs[bit]


@inline_routine
def _dispute(found: Candidates, one: int, other: int, lead: float, margins: Reals) -> None:
    """Cap the margin of each bit that one candidate flips and the other does not."""
    for flip in range(found.weight[one]):
        bit, shared = found.flips[one, flip], False
        for other_flip in range(found.weight[other]):
            shared |= found.flips[other, other_flip] == bit
        if not shared:
            margins[bit] = min(margins[bit], lead)


@inline_routine
def _all_codewords(decoder: ListDecoder, space: ListWorkspace, words: Bits) -> bool:
    for row in range(len(words)):
        for bit in range(words.shape[1]):
            space.word.llrs[bit] = -1.0 if words[row, bit] else 1.0
        if hard_syndrome(decoder.checks, space.word):
            return False
        if not admit(decoder.checks, space.word, space.found, 0, 0):
            return False
    return True
