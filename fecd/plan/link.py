"""A link as the planner sees it, and the chance that a generation fails to cross it."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from fecd.channel.gilbert import BitNoise, LossModel
from fecd.engine.send.defaults import FILES, FRAME_HEADERS
from fecd.engine.send.files.outage import TOP_RATE
from fecd.errors import UsageError
from fecd.kernels.jit import kernel
from fecd.plan.inner_damage import inner_damage
from fecd.soft.arguments import Reals
from fecd.wire.header import HEADER_SIZE

_MENDED_BURSTS = 4
"""A packet is also lost if more bursts than this hit fecd's own header."""
_NEGLIGIBLE = 1e-40
LONGEST_OUTAGE = 86400
"""Seconds. `fecd send` takes no more."""
_BATCH_SECONDS = 0.002
"""A sender's packets leave in batches, so an outage can take this much more than its length."""


@dataclass(frozen=True)
class Link:
    """The loss, the bit errors and the outage that a plan must cross."""

    loss: float = 0.0
    loss_burst: float | None = None
    """The mean run of lost packets, or None for independent losses."""
    ber: float = 0.0
    burst: float = 4.0
    outage: float = 0.0
    """Seconds for which it carries nothing, once in a transfer."""
    rate: float | None = None
    """Bits a second at which it is sent to, or None for the sender's default."""
    captured: bool = False
    """Whether a frame arrives even if its Ethernet, IP or UDP header is hit."""
    overhead: int = FRAME_HEADERS
    """The link adds this many bytes to each packet."""
    frame_loss: float = 0.0
    """A radio's noise takes this share of the packets at random, on top of `loss`."""

    def __post_init__(self) -> None:
        LossModel.from_rate(self.loss, self.loss_burst)
        BitNoise(self.ber, self.burst, 0)
        if not 0 <= self.outage <= LONGEST_OUTAGE:
            raise UsageError(f"--outage must be from 0 to {LONGEST_OUTAGE // 3600}h")

    @property
    def is_perfect(self) -> bool:
        return not (self.loss or self.ber or self.outage or self.frame_loss)

    @property
    def sending_rate(self) -> float:
        return self.rate or FILES.rate

    def packets_each_second(self, packet_size: int) -> float:
        return min(self.sending_rate, TOP_RATE) / (8 * (self.overhead + packet_size))

    def outage_packets(self, packet_size: int) -> int:
        """The most that the outage takes."""
        if not self.outage:
            return 0
        return 1 + math.ceil((self.outage + _BATCH_SECONDS) * self.packets_each_second(packet_size))

    @property
    def burst_rate(self) -> float:
        """The chance that a burst starts after a good bit."""
        return self.ber / (self.burst * (1 - self.ber))

    def dropped_for_damage(self, packet_size: int, repair: bool, inner: int = 0) -> float:
        """The share of packets that bit errors make useless. `inner` is a strength."""
        arrives = 1.0 if self.captured else 1 - self._hit(FRAME_HEADERS)
        if inner:
            damage = inner_damage(self.ber, self.burst, packet_size, inner)
            return 1 - arrives * (1 - (damage.headless if repair else damage.damaged))
        if not repair:
            return self._hit(packet_size + FRAME_HEADERS * (not self.captured))
        mean = 8 * HEADER_SIZE * self.burst_rate + self.ber
        terms = (mean**n / math.factorial(n) for n in range(_MENDED_BURSTS + 1))
        return 1 - arrives * min(sum(terms) / math.exp(mean), 1)

    def losses(self, dropped: float, spacing: int) -> LossModel:
        """What every `spacing`th packet meets, if a share `dropped` is lost besides."""
        dropped += self.frame_loss * (1 - dropped)
        if self.loss_burst is None or self.loss in (0, 1):
            return LossModel.from_rate(self.loss + dropped - self.loss * dropped)
        model = LossModel.from_rate(self.loss, self.loss_burst)
        memory = 1 - model.good_to_bad - model.bad_to_good
        mixing = 1 - max(memory, 0) ** spacing
        return LossModel(self.loss * mixing, (1 - self.loss) * mixing, 1.0, dropped)

    def _hit(self, size: int) -> float:
        return 1 - (1 - self.ber) * (1 - self.burst_rate) ** (8 * size - 1)


def failure_by_spare_packets(model: LossModel, sent: int, failure: Reals) -> float:
    """The chance of failure, given its chance for 0, 1, ... packets received beyond K.

    `failure` ends with the case that nothing was lost.
    """
    spare = len(failure) - 1
    if sent * model.mean_loss > spare + 1:
        return 1.0  # more likely than not, which no plan would accept
    if model.good_to_bad:
        counts = _count_losses(model, state_chances(model)[1], sent, spare + 1).sum(axis=0)
    else:
        counts = _binomial(sent, model.loss_when_good)
    return min(1.0, float(counts[: spare + 1] @ failure[::-1] + counts[spare + 1 :].sum()))


def state_chances(model: LossModel) -> Reals:
    """Of the good and the bad state, or of the only one if losses are independent."""
    if not model.good_to_bad:
        return np.ones(1)
    bad = model.good_to_bad / (model.good_to_bad + model.bad_to_good)
    return np.array([1 - bad, bad])


@functools.lru_cache(maxsize=256)
def loss_counts(model: LossModel, sent: int) -> Reals:
    """By the state before, the chance of each state after and each number of packets lost."""
    if model.good_to_bad:
        counts = np.stack([_count_losses(model, bad, sent, sent) for bad in (0.0, 1.0)])
    else:
        counts = _binomial(sent, model.loss_when_good)[None, None]
    return np.where(counts < _NEGLIGIBLE, 0, counts)


def _binomial(sent: int, loss: float) -> Reals:
    lost, loss = np.arange(sent + 1), min(max(loss, _NEGLIGIBLE), 1 - 1e-16)
    log_ways = np.append(0, np.cumsum(np.log((sent - lost[:-1]) / lost[1:])))
    return np.asarray(np.exp(log_ways + lost * math.log(loss) + (sent - lost) * math.log1p(-loss)))


@kernel
def _count_losses(model: LossModel, start_bad: float, sent: int, cap: int) -> Reals:
    """The number lost, by the final state. The entry at `cap` holds all larger numbers too."""
    good, bad = np.zeros(cap + 1), np.zeros(cap + 1)
    good[0], bad[0] = 1 - start_bad, start_bad
    low = high = 0  # counts outside these are negligible
    for _ in range(sent):
        high += high < cap and good[high] + bad[high] > _NEGLIGIBLE
        lost_in_good = lost_in_bad = 0.0
        for count in range(low, high + 1):
            was_good, was_bad = good[count], bad[count]
            in_good, in_bad = was_good + lost_in_good, was_bad + lost_in_bad
            if count < high:
                lost_in_good = was_good * model.loss_when_good
                lost_in_bad = was_bad * model.loss_when_bad
                in_good, in_bad = in_good - lost_in_good, in_bad - lost_in_bad
            good[count] = in_good * (1 - model.good_to_bad) + in_bad * model.bad_to_good
            bad[count] = in_good * model.good_to_bad + in_bad * (1 - model.bad_to_good)
        while low < high and good[low] + bad[low] < _NEGLIGIBLE:
            low += 1
    return np.stack((good, bad))
