"""Fading gives the frames of one link unequal quality.

A frame's odds that a bit lies in a burst are log-normal, and independent of other frames'. A worse
frame has both more bursts and longer ones, as behind a Viterbi decoder.
"""

import math
from typing import NamedTuple

import numpy as np

from fecd.kernels.jit import inline

MAX_FADING = 30
"""Fading is at most this many dB. By then nearly every frame is either clean or one long burst."""
_LENGTHENING = 0.25
"""A frame's bursts lengthen as this power of its odds. 802.11's code shows 0.2 to 0.3."""
_DEVIATES = np.linspace(-8, 8, 321)
_WEIGHTS = np.exp(-(_DEVIATES**2) / 2) / np.exp(-(_DEVIATES**2) / 2).sum()
"""These weights follow the standard normal distribution, finely enough to average over frames."""
_LOG_ODDS_RANGE, _BISECTIONS = 200.0, 50
"""The range is wide enough for any rate and fading, and the search is exact to twelve digits."""


class Bursts(NamedTuple):
    """This holds the chain of the median frame, and how the other frames differ."""

    p01: float
    p10: float
    density: float
    spread: float
    """This is the standard deviation of the natural logarithm of a frame's odds."""


def bursts_for(ber: float, burst: float, density: float, fading: float) -> Bursts:
    """Returns the chain that has this bit error rate and mean burst, taken over all frames."""
    share, spread = ber / density, fading * math.log(10) / 10
    if not (spread and share):
        return Bursts(share / (burst * (1 - share)), 1 / burst, density, 0.0)
    factors = np.exp(spread * _DEVIATES)
    low, high = -_LOG_ODDS_RANGE, _LOG_ODDS_RANGE
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        shares = 1 / (1 + math.exp(-middle) / factors)
        low, high = (middle, high) if shares @ _WEIGHTS < share else (low, middle)
    p10 = float(shares @ _WEIGHTS / (burst * (shares / factors**_LENGTHENING) @ _WEIGHTS))
    return Bursts(math.exp(middle) * p10, p10, density, spread)


@inline
def fade(bursts: Bursts, deviate: float) -> tuple[float, float]:
    """Returns the chances p01 and p10 in a frame that is so many standard deviations worse."""
    factor = math.exp(bursts.spread * deviate)
    p10 = bursts.p10 / factor**_LENGTHENING
    p01 = bursts.p01 * factor ** (1 - _LENGTHENING)
    excess = max(p01, p10, 1.0)  # neither a burst nor a gap can be shorter than a bit
    return p01 / excess, p10 / excess
