"""Measures the curves of fecd/plan/frame_curves.py, and prints them to be pasted there.

It runs the real framing over seeded Gaussian noise, which takes about three minutes on one core.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import get_args

import numpy as np

from fecd.links.framing.counters import FrameCounters
from fecd.links.framing.deframer import Deframer
from fecd.links.framing.framer import frame, usual_packet_size
from fecd.links.framing.names import FrameCode
from fecd.plan.frame_curves import block_bits
from fecd.simulate.estimates import Estimate, Moments
from rig.air import noisy, symbols_of

SYMBOLS = 10_000_000
"""A point ends after this many symbols, which is 600 of the largest blocks."""
ENOUGH_FAILURES = 200
"""It also ends after this many failures, when its rate is known to about 14%."""
_RARE = 3
"""A curve ends at a point with fewer failures than this."""
_NEGLIGIBLE = 1e-3
"""It also ends where the share that fails is surely below this."""
_LOWEST = {"ebch:128,120": (2.8, 4.2), "ebch:64,57": (1.4, 2.8), "ebch:32,26": (-0.3, 1.4)}
"""Curves for soft values and for hard bits start at these decibels, where most blocks fail."""


def _received(packet: bytes, code: FrameCode | None, hard: bool, esn0: float, seed: int) -> bytes:
    """Returns what arrives of a packet, which is nothing if its frame's head was not found."""
    symbols = noisy(symbols_of(frame(packet, code)), esn0, seed)
    data = np.packbits(symbols < 0) if hard else symbols.astype("<f4")
    found = Deframer(None if hard else "f32", FrameCounters()).feed(data.tobytes())
    return next((each for each in found if len(each) == len(packet)), b"")


def block_failures(code: FrameCode, hard: bool, esn0: float, symbols: int = SYMBOLS) -> Moments:
    size, failures = usual_packet_size(code), Moments()
    blocks = -(-8 * size // block_bits(code))
    for seed in range(symbols // (8 * len(frame(bytes(size), code)))):
        packet = np.random.default_rng([seed, 1]).bytes(size)
        if received := _received(packet, code, hard, esn0, seed):
            wrong = np.frombuffer(packet, np.uint8) ^ np.frombuffer(received, np.uint8)
            bits = np.unpackbits(wrong, count=blocks * block_bits(code)).reshape(blocks, -1)
            failures = failures.merge(Moments.of(bits.any(axis=1)))
        if failures.total >= ENOUGH_FAILURES:
            break
    return failures


def head_failures(esn0: float, heads: int = 4000) -> Moments:
    """It reads hard bits, since soft values find a head at least as often."""
    missed = [not _received(b"x", None, True, esn0, seed) for seed in range(heads)]
    return Moments.of(np.array(missed))


def _curve(
    measure: Callable[[float], Moments], lowest: float, step: float
) -> Iterator[tuple[float, Estimate]]:
    for esn0 in itertools.count(lowest, step):
        failures = measure(esn0)
        yield round(esn0, 1), failures.as_share()
        if failures.total < _RARE or failures.as_share().high < _NEGLIGIBLE:
            return


def _written(curve: Iterator[tuple[float, Estimate]]) -> str:
    return "{" + ", ".join(f"{esn0}: {share.high:.2g}" for esn0, share in curve) + "}"


def main() -> None:
    print("HEADS =", _written(_curve(head_failures, -0.4, 0.4)))
    for hard, code in itertools.product((False, True), get_args(FrameCode)):
        curve = _curve(partial(block_failures, code, hard), _LOWEST[code][hard], 0.1 + 0.1 * hard)
        print(f'{"hard" if hard else "soft"} "{code}": {_written(curve)},', flush=True)


if __name__ == "__main__":
    main()
