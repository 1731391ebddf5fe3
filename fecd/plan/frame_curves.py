"""These curves say how often Gaussian noise spoils a frame, for each frame code and Es/N0.

Simulating them for each plan would take minutes. `python -m benchmarks.frame_curves` measures them
with the real framing, and checks/test_frame_curves.py holds the decoder to them. Each maps an Es/N0
in decibels to the upper end of a 95% interval for the share that failed.
"""

import math
from typing import TypeAlias

import numpy as np

from fecd.links.framing.names import FrameCode

Curve: TypeAlias = dict[float, float]

# fmt: off
HEADS: Curve = {
    -0.4: 0.075, 0.0: 0.042, 0.4: 0.019, 0.8: 0.0098, 1.2: 0.0049, 1.6: 0.0026, 2.0: 0.0014,
}
"""A frame's head is missed this often."""
SOFT_BLOCKS: dict[FrameCode, Curve] = {
    "ebch:128,120": {2.8: 0.56, 2.9: 0.13, 3.0: 0.021, 3.1: 0.0093},
    "ebch:64,57": {1.4: 0.65, 1.5: 0.38, 1.6: 0.2, 1.7: 0.078, 1.8: 0.02, 1.9: 0.0054, 2.0: 0.003},
    "ebch:32,26": {
        -0.3: 0.56, -0.2: 0.42, -0.1: 0.3, 0.0: 0.19, 0.1: 0.12, 0.2: 0.076, 0.3: 0.045,
        0.4: 0.029, 0.5: 0.015, 0.6: 0.0086, 0.7: 0.0049, 0.8: 0.0036, 0.9: 0.0027, 1.0: 0.0023,
        1.1: 0.0015, 1.2: 0.0011, 1.3: 0.00091,
    },
}
"""A whole block is decoded wrongly this often, from soft values. A shortened one is stronger."""
HARD_BLOCKS: dict[FrameCode, Curve] = {
    "ebch:128,120": {
        4.2: 0.9, 4.4: 0.44, 4.6: 0.12, 4.8: 0.062, 5.0: 0.034, 5.2: 0.036, 5.4: 0.024,
        5.6: 0.0063,
    },
    "ebch:64,57": {
        2.8: 0.93, 3.0: 0.76, 3.2: 0.48, 3.4: 0.27, 3.6: 0.13, 3.8: 0.066, 4.0: 0.043,
        4.2: 0.021, 4.4: 0.012, 4.6: 0.003,
    },
    "ebch:32,26": {
        1.4: 0.71, 1.6: 0.53, 1.8: 0.36, 2.0: 0.23, 2.2: 0.13, 2.4: 0.096, 2.6: 0.052,
        2.8: 0.031, 3.0: 0.016, 3.2: 0.0079, 3.4: 0.0037, 3.6: 0.0023, 3.8: 0.0015,
        4.0: 0.00059,
    },
}
"""A whole block is decoded wrongly this often, from hard bits."""
# fmt: on


def block_bits(code: FrameCode) -> int:
    """Returns how many of a packet's bits one block holds."""
    return int(code.rpartition(",")[2]) ** 2


def frame_failure(code: FrameCode | None, packet_size: int, esn0: float, hard: bool) -> float:
    """Returns the chance that a packet is missed, or has a wrong bit after decoding."""
    if code:
        each = _read((HARD_BLOCKS if hard else SOFT_BLOCKS)[code], esn0)
        count = -(-8 * packet_size // block_bits(code))
    else:
        each, count = math.erfc(10 ** (esn0 / 20)) / 2, 8 * packet_size
    return 1 - (1 - _read(HEADS, esn0)) * (1 - each) ** count


def _read(curve: Curve, esn0: float) -> float:
    """Below its first point a curve counts as certain failure, and above its last as level."""
    return math.exp(np.interp(esn0, list(curve), np.log(list(curve.values())), left=0))
