"""A frame's head marks its start, and gives its packet's size and its code.

The first 64 bits are the sync word. The other 64 are four interleaved words of the first-order
Reed-Muller code of length 16, which carry five bits each and are decoded by trying every codeword.
"""

from typing import NamedTuple, get_args

import numpy as np

from fecd.kernels.arrays import Indexes
from fecd.kernels.bits import ONE, popcount
from fecd.kernels.jit import kernel
from fecd.links.framing.names import FrameCode
from fecd.links.framing.scrambler import scrambling
from fecd.links.framing.symbols import Symbols, normalized, signs
from fecd.soft.algebra import Bits

SYNC_WORD = 0x034776C7272895B0
"""This is the 64-bit marker of CCSDS 131.0-B, which is unlike any shift of itself."""
SYNC_BITS = 64
HEAD_BITS = 128
_MOST_WRONG = 10
"""Each half of a head may have this many wrong bits.

At 1 dB, where the strongest code still works, that misses one head in 600. Noise passes for a head
less than once in 10**10 symbols.
"""
_WORDS = 4
_WORD_BITS = 5
_SIZE_BITS = 16
_CODES: tuple[FrameCode | None, ...] = (None, *get_args(FrameCode))
"""A code is sent as its position here. Higher numbers are reserved."""

_SYNC = np.unpackbits(np.frombuffer(SYNC_WORD.to_bytes(SYNC_BITS // 8), np.uint8))
_SHIFTS = _WORD_BITS * np.arange(_WORDS)
_CODEWORDS = np.bitwise_count(np.arange(32)[:, None] & np.arange(16, 32)) & np.uint8(1)
"""Row m is the codeword for the five bits of m."""


class FrameHead(NamedTuple):
    """A head says how long a frame's packet is, and which code protects it."""

    size: int
    code: FrameCode | None

    def bits(self) -> Bits:
        return _head_bits(_CODES.index(self.code) << _SIZE_BITS | self.size)


class ReceivedHead(NamedTuple):
    """A head as it arrived also shows the state of the channel, since all its bits are known."""

    head: FrameHead
    gain: float
    """This is the usual magnitude of a symbol. It is negative if the signal is upside down."""
    signal: float
    noise: float
    """This and `signal` are powers, after the gain is divided out."""


def _head_bits(value: int) -> Bits:
    interleaved = _CODEWORDS[(value >> _SHIFTS) % len(_CODEWORDS)].T.ravel()
    return np.concatenate([_SYNC, interleaved ^ scrambling(len(interleaved))])


def read_head(symbols: Symbols) -> ReceivedHead | None:
    """Decodes the `HEAD_BITS` symbols from a sync word on. Returns None if they are no head."""
    gain = float(np.median(np.abs(symbols[symbols != 0].astype(np.float64))))
    if np.count_nonzero((symbols[:SYNC_BITS] < 0) != _SYNC) > SYNC_BITS // 2:
        gain = -gain
    values = normalized(symbols, gain)
    words = values[SYNC_BITS:] * signs(scrambling(HEAD_BITS - SYNC_BITS))
    likeliest = (signs(_CODEWORDS) @ words.reshape(-1, _WORDS)).argmax(axis=0)
    value = int((likeliest << _SHIFTS).sum())
    code, size = divmod(value, 1 << _SIZE_BITS)
    agreement = values * signs(_head_bits(value))
    fits = agreement.mean() > 0 and (agreement[SYNC_BITS:] <= 0).sum() <= _MOST_WRONG
    if not (fits and size and code < len(_CODES)):
        return None
    signal, noise = float(agreement.mean()) ** 2, float(agreement.var(ddof=1))
    return ReceivedHead(FrameHead(size, _CODES[code]), gain, signal, noise)


@kernel
def find_sync_words(symbols: Symbols) -> Indexes:
    """Returns where a sync word starts, either way up, with room for a whole head."""
    starts = np.empty(len(symbols), np.int64)
    count, latest = 0, np.uint64(0)
    for end in range(1, len(symbols) - (HEAD_BITS - SYNC_BITS) + 1):
        latest = latest << ONE | np.uint64(symbols[end - 1] < 0)
        wrong = popcount(latest ^ np.uint64(SYNC_WORD))
        if min(wrong, SYNC_BITS - wrong) <= _MOST_WRONG and end >= SYNC_BITS:
            starts[count] = end - SYNC_BITS
            count += 1
    return starts[:count]
