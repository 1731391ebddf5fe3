"""These Gilbert-Elliott models give bursts of flipped bits, and bursts of lost packets.

What a model does depends on its seed and on the packets so far, not on how they were batched.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fecd.channel.fading import MAX_FADING, Bursts, bursts_for, fade
from fecd.errors import UsageError
from fecd.kernels.arrays import Bytes, Indexes, Slab
from fecd.kernels.jit import inline, kernel

Seed = int | np.random.SeedSequence | None

_NEVER = 1 << 62
_CHAIN = np.dtype([("random", "u8"), ("bad", "i8"), ("left", "i8")])


def _new_chain(seed: Seed) -> NDArray[np.void]:
    chain = np.zeros(1, _CHAIN)
    chain["random"] = np.random.default_rng(seed).integers(1 << 63)
    return chain


@inline
def _uniform(chain: Any) -> float:
    """Returns a draw from (0, 1], by the 64-bit RXS-M-XS member of O'Neill's PCG family."""
    z = chain.random * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    chain.random = z
    z = (z ^ (z >> ((z >> np.uint64(59)) + np.uint64(5)))) * np.uint64(12605985483714917081)
    return float(((z ^ (z >> np.uint64(43))) >> np.uint64(11)) + np.uint64(1)) * 2.0**-53


@inline
def _normal(chain: Any) -> float:
    """Returns a draw from the standard normal distribution, by Box and Muller's method."""
    return math.sqrt(-2 * math.log(_uniform(chain))) * math.cos(2 * math.pi * _uniform(chain))


@inline
def _stay(chain: Any, leave: float) -> int:
    """Returns how many more steps a chain stays in a state that it leaves with this chance."""
    if leave <= 0:
        return _NEVER
    if leave >= 1:
        return 0
    return int(min(math.log(_uniform(chain)) / math.log1p(-leave), _NEVER))


class BitNoise:
    """This two-state Markov chain flips bits sent in its bad state, most significant first.

    `ber` is the share of all bits flipped, `burst` the mean stay in the bad state, and `density`
    the share of bits flipped there. With `fading`, in dB, each packet has a chain of its own.
    """

    def __init__(
        self, ber: float, burst: float, seed: Seed, density: float = 1.0, fading: float = 0.0
    ) -> None:
        if not 1 <= burst < math.inf:
            raise UsageError(f"a burst is at least 1 bit long, not {burst:g}")
        if not 0 < density <= 1:
            raise UsageError(f"a burst's density is above 0 and at most 1, not {density:g}")
        if not 0 <= fading <= MAX_FADING:
            raise UsageError(f"fading is from 0 to {MAX_FADING} dB, not {fading:g}")
        if not 0 <= ber <= density * burst / (burst + 1):
            bursts = f"bursts of {burst:g} bits" + f" and density {density:g}" * (density < 1)
            raise UsageError(f"{bursts} cannot give a bit error rate of {ber:g}")
        self._bursts = np.array(bursts_for(ber, burst, density, fading), np.float64)
        self._chain = _new_chain(seed)
        self._chain["left"] = -1

    def damage(self, data: Bytes, starts: Indexes, sizes: Indexes) -> Indexes:
        """Damages packets in a flat array, the chain running on from each to the next.

        Returns the number of bits flipped in each.
        """
        return _flip(self._chain, self._bursts, data, starts, 8 * sizes, False)

    def damage_rows(self, rows: Slab, bits: int) -> Indexes:
        """As in the T-GRAND paper, each row's first `bits` get a chain that starts out good."""
        starts = np.arange(len(rows)) * rows.shape[1]
        lengths = np.full(len(rows), min(bits, 8 * rows.shape[1]))
        return _flip(self._chain, self._bursts, rows.reshape(-1), starts, lengths, True)


@kernel
def _flip(
    state: Any, model: Any, data: Bytes, starts: Indexes, bits: Indexes, restart: bool
) -> Indexes:
    chain, bursts = state[0], Bursts(model[0], model[1], model[2], model[3])
    p01, p10 = bursts.p01, bursts.p10
    flipped = np.zeros(len(starts), np.int64)
    for packet in range(len(starts)):
        if bursts.spread:
            p01, p10 = fade(bursts, _normal(chain))
            chain.bad = not restart and _uniform(chain) <= p01 / (p01 + p10)
            chain.left = _stay(chain, p10 if chain.bad else p01) + (not restart)
        elif restart or chain.left < 0:
            chain.bad, chain.left = 0, _stay(chain, p01)
        at = 8 * starts[packet]
        end = at + bits[packet]
        while at < end:
            if chain.left == 0:
                chain.bad = 1 - chain.bad
                chain.left = 1 + _stay(chain, p10 if chain.bad else p01)
            run = min(chain.left, end - at)
            if chain.bad:
                for bit in range(at, at + run):
                    if bursts.density == 1 or _uniform(chain) <= bursts.density:
                        data[bit >> 3] ^= 0x80 >> (bit & 7)
                        flipped[packet] += 1
            at += run
            chain.left -= run
    return flipped


class LossModel(NamedTuple):
    """These are the four numbers of netem's `loss gemodel`, in its order."""

    good_to_bad: float
    bad_to_good: float
    loss_when_bad: float = 1.0
    loss_when_good: float = 0.0

    @classmethod
    def from_rate(cls, loss: float, burst: float | None = None) -> Self:
        """This share of packets is lost: independently, or in runs of mean length `burst`."""
        if burst is None:
            return cls(0.0, 1.0, loss, loss)
        if not 1 <= burst < math.inf:
            raise UsageError(f"a loss burst is at least 1 packet long, not {burst:g}")
        if loss == 1:
            return cls.from_rate(loss)
        if loss > burst / (burst + 1):
            raise UsageError(f"bursts of {burst:g} packets cannot give a loss of {loss:.0%}")
        return cls(loss / (burst * (1 - loss)), 1 / burst)

    @property
    def mean_loss(self) -> float:
        bad = self.good_to_bad and self.good_to_bad / (self.good_to_bad + self.bad_to_good)
        return bad * self.loss_when_bad + (1 - bad) * self.loss_when_good


class PacketLoss:
    """This draws losses from a model, starting in its good state. `model` may be replaced."""

    def __init__(self, model: LossModel, seed: Seed) -> None:
        self.model = model
        self._chain = _new_chain(seed)

    def draw(self, count: int) -> NDArray[np.bool_]:
        """Says whether each of the next `count` packets is lost."""
        return _lose(self._chain, np.array(self.model, np.float64), count)


@kernel
def _lose(state: Any, model: NDArray[np.float64], count: int) -> NDArray[np.bool_]:
    chain = state[0]
    good_to_bad, bad_to_good, loss_when_bad, loss_when_good = model
    lost = np.empty(count, np.bool_)
    for packet in range(count):
        lost[packet] = _uniform(chain) <= (loss_when_bad if chain.bad else loss_when_good)
        if _uniform(chain) <= (bad_to_good if chain.bad else good_to_bad):
            chain.bad = 1 - chain.bad
    return lost
