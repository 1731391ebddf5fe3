"""This feeds the deframer with frames that are mangled, cut short, nested and mixed with junk.

Run it with `NUMBA_BOUNDSCHECK=1`, as `make fuzz` does, so that a kernel that reads past an array
raises an error.
"""

import argparse
import math
import random
import warnings
from typing import get_args

import numpy as np

from fecd.links.framing.counters import FrameCounters
from fecd.links.framing.deframer import Deframer
from fecd.links.framing.framer import frame
from fecd.links.framing.head import FrameHead
from fecd.links.framing.names import FrameCode, SoftFormat
from rig.air import symbols_of

_CODES = (None, *get_args(FrameCode))
_ODD_VALUES = (math.nan, math.inf, -math.inf, 0.0, -0.0, 3e38, -3e38, 1e-45)


def _size(rng: random.Random, largest: int) -> int:
    return round(largest ** rng.random())


def _mangled(rng: random.Random) -> np.ndarray:
    """Returns the symbols of a frame or of a bare head, after a few kinds of harm."""
    if rng.random() < 0.2:
        size = _size(rng, rng.choice((3000,) * 20 + (65535,)))
        return 1.0 - 2.0 * FrameHead(size, rng.choice(_CODES)).bits()
    symbols = symbols_of(frame(rng.randbytes(_size(rng, 2000)), rng.choice(_CODES)))
    noise = np.random.default_rng(rng.getrandbits(32))
    for _ in range(rng.randrange(6)):
        at, length = rng.randrange(len(symbols) + 1), rng.choice((1, 8)) * _size(rng, 50)
        before, after = symbols[:at], symbols[at:]
        after = rng.choice(
            [
                after[length:],
                after[:0],
                -after,
                after + noise.normal(0, rng.random(), len(after)),
                np.concatenate([noise.normal(size=length), after]),
                np.concatenate([noise.choice(_ODD_VALUES, length), after[length:]]),
                np.full(len(after), rng.choice(_ODD_VALUES)),
            ]
        )
        symbols = np.concatenate([before, after])
    return symbols


def _as_input(symbols: np.ndarray, soft: SoftFormat | None) -> bytes:
    if soft == "f32":
        return symbols.astype("<f4").tobytes()
    if soft == "i8":
        return (64 * np.nan_to_num(symbols).clip(-2, 1.99)).astype(np.int8).tobytes()
    return np.packbits(symbols < 0).tobytes()


def fuzz_deframer(seed: int) -> None:
    """Checks that a whole frame is found after anything, however the input is cut into pieces."""
    rng = random.Random(seed)
    soft, packet = rng.choice((None, *get_args(SoftFormat))), rng.randbytes(_size(rng, 2000))
    pieces = [_mangled(rng) for _ in range(rng.randrange(1, 12))]
    pieces.insert(rng.randrange(len(pieces) + 1), symbols_of(frame(packet, rng.choice(_CODES))))
    data = _as_input(np.concatenate(pieces), soft)
    results = []
    for largest_piece in (len(data), 1000):
        deframer, at, packets = Deframer(soft, counters := FrameCounters()), 0, []
        while at < len(data):
            size = _size(rng, largest_piece)
            packets += deframer.feed(data[at : at + size])
            at += size
        results.append((packets + deframer.finish(), counters, deframer.esn0))
    packets, counters, esn0 = results[0]
    assert results[1] == results[0], f"seed {seed}: the pieces changed the result"
    assert packet in packets, f"seed {seed}: a whole frame was missed"
    assert counters.link_frames == len(packets)
    assert esn0 is None or math.isfinite(esn0), f"seed {seed}: Es/N0 is {esn0}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)
    for seed in range(options.first_seed, options.first_seed + options.rounds):
        fuzz_deframer(seed)
    print(f"{options.rounds} rounds of the deframer passed")


if __name__ == "__main__":
    main()
