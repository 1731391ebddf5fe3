"""These are the yardsticks for a BPSK link: CCSDS 131.0-B as libfec decodes it, and capacity.

A CCSDS frame is a sync marker and eight interleaved words of RS(255,223). The frames run through
the convolutional code of constraint length 7, at any of its five rates, or go without it. The
Viterbi decoder has soft input, and is told the polarity, the scale and where each frame starts.
An ideal erasure code makes up for the frames that fail, and needs only their 6 bytes of header.
"""

import ctypes
import math
import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rig.air import noisy

RATES = {
    "RS alone": None,
    "7/8": ("1000101", "1111010"),
    "5/6": ("10101", "11010"),
    "3/4": ("101", "110"),
    "2/3": ("10", "11"),
    "1/2": ("1", "1"),
}
"""Each rate sends these of the two outputs of the convolutional code, over and over."""
_POLYNOMIALS = (0x4F, 0x6D)
"""These are 171 and 133 in octal, with the newest bit lowest, as libfec takes them."""
_MEMORY = 6
_MARKER = np.frombuffer(bytes.fromhex("1ACFFC1D"), np.uint8)
_N, _K = 255, 223
_DEPTH = 8
"""This is the deepest interleaving of the standard."""
_HEADER = 6
"""A transfer frame has a header of this many bytes, which numbers it."""
_FRAMES = 250
"""So many frames show a loss of 10% to within 2%."""
_AMPLITUDE = 40
"""A symbol of 1 is this far from the middle of libfec's 0 to 255, so noise is seldom clipped."""

Octets = NDArray[np.uint8]


class Outcome(NamedTuple):
    cost: float
    """So many symbols are sent for each bit that arrives."""
    speed: float
    """libfec's two decoders take so many symbols in a second."""


def least_cost(rate: str) -> float:
    """Returns the cost when no frame fails."""
    pattern = RATES[rate]
    expansion = "".join(pattern).count("1") / len(pattern[0]) if pattern else 1
    return expansion * (len(_MARKER) + _DEPTH * _N) / (_DEPTH * _K - _HEADER)


def _address(array: NDArray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


class Ccsds:
    """This sends the same random frames through noise of any strength."""

    def __init__(self) -> None:
        self._fec = ctypes.CDLL("libfec.so.0")
        self._fec.create_viterbi27.restype = ctypes.c_void_p
        self._fec.set_viterbi27_polynomial_port((ctypes.c_int * 2)(*_POLYNOMIALS))
        self._words = np.random.default_rng(0).integers(0, 256, (_FRAMES, _DEPTH, _N), np.uint8)
        for word in self._words.reshape(-1, _N):
            self._fec.encode_rs_ccsds(_address(word), _address(word[_K:]), 0)
        interleaved = self._words.transpose(0, 2, 1).reshape(_FRAMES, -1)
        self._bits = np.unpackbits(np.hstack([np.tile(_MARKER, (_FRAMES, 1)), interleaved]))
        taps = (np.array(_POLYNOMIALS, np.uint8)[:, None] >> np.arange(_MEMORY + 1)) & 1
        self._coded = np.stack([np.convolve(self._bits, row) % 2 for row in taps], axis=1).ravel()

    def carry(self, rate: str, esn0: float, seed: int) -> Outcome:
        if pattern := RATES[rate]:
            period = np.array([list(output) for output in pattern]).T.ravel() == "1"
            sent = np.tile(period, len(self._coded) // len(period) + 1)[: len(self._coded)]
            symbols = noisy(1.0 - 2.0 * self._coded[sent], esn0, seed)
            levels = np.full(len(sent), 128, np.uint8)
            levels[sent] = np.clip(128 - _AMPLITUDE * symbols, 0, 255)
        else:
            symbols = noisy(1.0 - 2.0 * self._bits, esn0, seed)
        started = time.thread_time()
        words = self._reed_solomon(self._viterbi(levels) if pattern else np.packbits(symbols < 0))
        seconds = time.thread_time() - started
        arrived = float((words == self._words).all(axis=(1, 2)).mean())
        return Outcome(least_cost(rate) / arrived if arrived else math.inf, len(symbols) / seconds)

    def _viterbi(self, levels: Octets) -> Octets:
        fec, count = self._fec, len(self._bits)
        decoder, octets = ctypes.c_void_p(fec.create_viterbi27(count)), np.empty(count // 8, "u1")
        fec.init_viterbi27(decoder, 0)
        fec.update_viterbi27_blk(decoder, _address(levels), count + _MEMORY)
        fec.chainback_viterbi27(decoder, _address(octets), count, 0)
        fec.delete_viterbi27(decoder)
        return octets

    def _reed_solomon(self, octets: Octets) -> Octets:
        interleaved = octets.reshape(_FRAMES, -1)[:, len(_MARKER) :].reshape(_FRAMES, _N, _DEPTH)
        words = interleaved.transpose(0, 2, 1).copy()
        for word in words.reshape(-1, _N):
            self._fec.decode_rs_ccsds(_address(word), None, 0, 0)
        return words


def hard_limit(esn0: float) -> float:
    """Returns the least cost of any code that sees only the sign of each symbol."""
    wrong = math.erfc(10 ** (esn0 / 20)) / 2
    return 1 / (1 + wrong * math.log2(wrong) + (1 - wrong) * math.log2(1 - wrong))


def soft_limit(esn0: float) -> float:
    """Returns the least cost of any code, by Gauss-Hermite quadrature over the noise."""
    noise, weights = np.polynomial.hermite_e.hermegauss(100)
    mean = 4 * 10 ** (esn0 / 10)
    doubt = np.logaddexp(0, -mean - math.sqrt(2 * mean) * noise) / math.log(2)
    return 1 / (1 - float(np.average(doubt, weights=weights)))
