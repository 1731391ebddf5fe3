"""A serial line that drops or adds a byte moves all the rest of a frame, and this moves it back.

A row's *drift* is how many bytes later than its place it arrived. A row mostly meets its parity
checks at the right drift, and at another only by a chance of 1 in 64 or less. Viterbi's algorithm
finds the drifts with the fewest failed rows and the fewest changes.
"""

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Indexes
from fecd.kernels.jit import kernel
from fecd.links.framing.symbols import signs
from fecd.soft.algebra import Bits
from fecd.soft.arguments import Reals

_FARTHEST = 32
"""A frame may drift by this many bytes either way. One that drifts further is beyond repair."""
_FAILED_ROW = 5
"""A failed row costs this much. The costs are roughly minus the logarithms of their chances."""
_CHANGE = 5
"""A change of drift costs this much, and one more for each byte."""
_MOST_FAILED = 0.5
"""If more than this share of rows fail even so, the drifts that were found are likely chance."""
_DOUBT = 0.05
"""The symbols of a row in which the drift changed get this weight, so that others outvote them."""


def realign(symbols: Reals, scrambling: Bits, checks: Bits) -> Reals | None:
    """Returns the rows of a scrambled body as they were sent, or None if none seems to have moved.

    `scrambling` has the shape of the rows, and the result is descrambled.
    """
    rows, width = scrambling.shape
    padded = np.pad(symbols, 8 * _FARTHEST)
    columns = (1 << np.arange(len(checks))) @ checks
    failed = _failed_rows(padded < 0, scrambling, columns)
    shifts = _cheapest_path(failed, _FARTHEST)
    if (shifts == _FARTHEST).all() or failed[np.arange(rows), shifts].mean() > _MOST_FAILED:
        return None
    before = np.concatenate([[_FARTHEST], shifts[:-1]])
    # Nothing shows where in its row a change came, so the middle is the best guess.
    by_symbol = np.where(np.arange(width) < width // 2, before[:, None], shifts[:, None])
    moved: Reals = padded[np.arange(rows * width).reshape(rows, width) + 8 * by_symbol]
    moved[shifts != before] *= _DOUBT
    return moved * signs(scrambling)


@kernel
def _failed_rows(bits: NDArray[np.bool_], scrambling: Bits, columns: Indexes) -> NDArray[np.bool_]:
    """Says for each row, and each shift of `bits` by whole bytes, whether a parity check fails."""
    rows, width = scrambling.shape
    failed = np.empty((rows, 2 * _FARTHEST + 1), np.bool_)
    for row in range(rows):
        for shift in range(failed.shape[1]):
            received = bits[row * width + 8 * shift :]
            syndrome = 0
            for bit in range(width):
                syndrome ^= columns[bit] * (received[bit] ^ scrambling[row, bit])
            failed[row, shift] = syndrome != 0
    return failed


@kernel
def _cheapest_path(failed: NDArray[np.bool_], first: int) -> Indexes:
    """Returns each row's shift. A change that could be at either of two rows is at the earlier."""
    rows, shifts = failed.shape
    came_from = np.empty((rows, shifts), np.int64)
    costs, earlier = np.empty(shifts, np.int64), np.empty(shifts, np.int64)
    for shift in range(shifts):
        costs[shift] = _CHANGE + abs(shift - first) if shift != first else 0
    for row in range(rows):
        costs, earlier = earlier, costs
        for shift in range(shifts):
            best, cost = shift, earlier[shift]
            for other in range(shifts):
                changed = earlier[other] + _CHANGE + abs(shift - other)
                if changed < cost:
                    best, cost = other, changed
            came_from[row, shift], costs[shift] = best, cost + _FAILED_ROW * failed[row, shift]
    path = np.empty(rows, np.int64)
    path[-1] = np.argmin(costs)
    for row in range(rows - 1, 0, -1):
        path[row - 1] = came_from[row, path[row]]
    return path
