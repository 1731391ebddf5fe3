"""One way to send a file, and what it costs and risks with a given number of packets."""

import functools
import itertools
import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fecd.codes.analysis import failure_probability
from fecd.codes.catalog import CodeName
from fecd.engine.send.coding import MAX_WINDOW_BYTES, Coding, Pacing
from fecd.engine.send.defaults import FILES, MAX_INNER, MAX_REDUNDANCY
from fecd.engine.send.files.outage import OutagePlan, cross_packets, plan_outage
from fecd.engine.send.redundancy import repair_count
from fecd.plan.inner_damage import inner_damage
from fecd.plan.link import Link, failure_by_spare_packets
from fecd.plan.repair_curve import RepairCurve, Workload
from fecd.plan.stripe_risk import StripeRisk
from fecd.wire.block import Form
from fecd.wire.header import FRAMING
from fecd.wire.inner import overhead, strength_for

_MANIFEST = 280
"""Bytes that describe one file with the longest name."""
_WINDOW_SENT = 16384
"""Packets in a window. The sender may cut a larger window short, and so interleave less deeply."""
_UNEVEN = 3
"""Packets that an outage may take from a generation beyond its share, as the turns are shuffled."""
_DEVIATIONS = 3
"""How far above their mean the damaged packets of a generation are taken to be."""

_plan_outage = functools.lru_cache(maxsize=64)(plan_outage)


class Partition(NamedTuple):
    """A file in generations of `k` packets, and a last one of `last`."""

    k: int
    generations: int
    last: int


class Protection(NamedTuple):
    """What is sent beyond the file itself."""

    repair: int
    """Repair packets in each pass of a full generation."""
    passes: int
    outage: float = 0.0
    """The sender's `--outage`, which buys a cross code or a later pass."""
    interleaved: bool = True


def partition_file(size: int, packet_size: int, most: int) -> Partition:
    """Generations of up to `most` packets, chosen so that the last one is nearly full."""
    payload, overhead = packet_size - FRAMING, Form().overhead

    def cut(k: int) -> Partition:
        whole, rest = divmod(size + _MANIFEST - 1, k * payload - overhead)
        return Partition(k, whole + 1, -(-(rest + 1 + overhead) // payload))

    largest = cut(most)
    if largest.generations == 1:
        return cut(largest.last)
    cuts = map(cut, range(most, most // 2, -1))
    return max(cuts, key=lambda each: min(each.last / each.k, 0.95))


@dataclass(frozen=True)
class Scheme:
    """A code and its sizes on a link, still without a `Protection`."""

    link: Link
    code: CodeName
    packet_size: int
    partition: Partition
    curve: RepairCurve | None = None
    """How damaged packets are repaired, or None if they are dropped."""
    inner: int = 0
    """The strength of the inner code, which is a part of `packet_size`."""

    @property
    def dropped(self) -> float:
        """The share of packets that bit errors make useless."""
        return self.link.dropped_for_damage(self.packet_size, self.curve is not None, self.inner)

    @property
    def needs_damage(self) -> bool:
        """Whether it counts on damaged packets being passed on."""
        return bool(self.curve or self.inner)

    @property
    def workload(self) -> Workload:
        """What its repair is like. Rows that an inner code has mended are no part of the search."""
        link, k = self.link, self.partition.k
        if not self.inner:
            return Workload(link, k, self.packet_size)
        left = inner_damage(link.ber, link.burst, self.packet_size, self.inner)
        rows = k * left.damaged + _DEVIATIONS * math.sqrt(k * left.damaged)
        size = self.packet_size - overhead(self.inner, self.packet_size)
        return Workload(Link(ber=left.ber, burst=left.burst), min(math.ceil(rows) + 1, k), size)

    def protection(self, packets: int) -> Protection:
        """At least this many packets for a full generation."""
        passes = -(-packets // ((MAX_REDUNDANCY + 1) * self.partition.k))
        return Protection(-(-packets // passes) - self.partition.k, passes)

    def interleave(self, protection: Protection) -> int:
        k, sent = self.partition.k, self.partition.k + protection.repair
        # The sender may make a window twice as deep as it is told to.
        deepest = min(_WINDOW_SENT, MAX_WINDOW_BYTES // (2 * self.packet_size)) // sent
        if protection.outage or not self.link.outage:
            deepest = min(deepest, FILES.interleaved_packets // k)
        return max(1, min(self.partition.generations, deepest)) if protection.interleaved else 1

    def coding(self, protection: Protection) -> Coding:
        """What the sender makes of the flags."""
        redundancy, depth = self._percent(protection) / 100, self.interleave(protection)
        size = self.packet_size - overhead(self.inner, self.packet_size)
        return Coding(self.code, self.partition.k, redundancy, size, depth, self.inner)

    def outage_plan(self, protection: Protection) -> OutagePlan:
        """What the sender makes of `--outage`."""
        if not protection.outage:
            return OutagePlan()
        sizes = self.partition.generations, self.packets_in_pass(protection)
        pacing = Pacing(self.link.sending_rate, self.link.overhead)
        return _plan_outage(*sizes, self.coding(protection), pacing, protection.outage)

    def packets_in_pass(self, protection: Protection) -> int:
        """Without the cross code."""
        k, generations, last = self.partition
        return (generations - 1) * self._sent(k, protection) + self._sent(last, protection)

    def cross_packets(self, protection: Protection) -> int:
        """In one pass."""
        layout = self.outage_plan(protection).layout
        return cross_packets(layout, self.coding(protection)) if layout else 0

    def wire_bytes(self, protection: Protection) -> int:
        passes = max(protection.passes, 1 + bool(self.outage_plan(protection).pause))
        packets = self.packets_in_pass(protection) + self.cross_packets(protection)
        return passes * packets * (self.link.overhead + self.packet_size)

    def hazard(self, protection: Protection) -> float:
        """Minus the logarithm of the chance that one receiver gets the whole file."""
        plan = self.outage_plan(protection)
        if plan.pause > self.link.outage:  # the outage spares either the first pass or the last
            return self._hazard_alone(protection._replace(passes=1), outage=0)
        if plan.layout and protection.passes == 1 and self.code == "rlc":
            coding, last = self.coding(protection), self.partition.last
            failure = StripeRisk(self.link, coding, plan.layout, self.curve, last).failure()
            return -math.log1p(-failure) if failure < 1 else math.inf
        return self._hazard_alone(protection, self.link.outage_packets(self.packet_size))

    def arguments(self, protection: Protection) -> list[str]:
        """The flags of `fecd send`."""
        link = self.link
        flags = ["--code", self.code, "--generation", str(self.partition.k)]
        flags += [
            "--redundancy",
            f"{self._percent(protection):g}%",
            "--packet-size",
            str(self.packet_size),
        ]
        if self.inner:
            flags += ["--inner", _inner_flag(self.inner, self.packet_size)]
        if link.loss_burst is not None or link.outage or protection.outage:
            flags += ["--interleave", str(self.interleave(protection))]
        if protection.passes > 1:
            flags += ["--passes", str(protection.passes)]
        flags += ["--outage", _time_flag(protection.outage)]
        if link.rate or link.outage or protection.outage:
            flags += ["--rate", _rate_flag(link.sending_rate)]
        return flags + ["--no-udp-checksum"] * (self.needs_damage and not link.captured)

    @property
    def _field(self) -> int:
        return 256 if self.code == "rlc256" else 2

    def _percent(self, protection: Protection) -> float:
        """The roundest percentage that gives this many repair packets, however it is rounded."""
        for digits in itertools.count():
            units = 100 * 10**digits
            share = protection.repair * units // self.partition.k
            if share * self.partition.k / units > protection.repair - 0.4:
                break
        return float(share / 10**digits)

    def _sent(self, k: int, protection: Protection) -> int:
        """In one pass."""
        return k + repair_count(k, self.partition.k, self._percent(protection) / 100, self._field)

    def _hazard_alone(self, protection: Protection, outage: int) -> float:
        """If each generation must do with its own packets, through an outage of so many."""
        k, generations, last = self.partition
        hit, share = self._outage_reach(protection, outage)
        counts = Counter({(last, hit > 0): 1})
        counts[k, True] += min(hit, generations - 1)
        counts[k, False] += generations - 1 - min(hit, generations - 1)
        hazard = 0.0
        for (size, is_hit), count in (+counts).items():
            taken = math.ceil(share * self._sent(size, protection)) if is_hit else 0
            taken += _UNEVEN * (is_hit and generations > 1)
            if (failure := self._failure(size, protection, taken)) >= 1:
                return math.inf
            hazard -= count * math.log1p(-failure)
        return hazard

    def _outage_reach(self, protection: Protection, outage: int) -> tuple[int, float]:
        """The most generations that it hits, and the most that each loses, in passes."""
        if not outage:
            return 0, 0.0
        k, generations, last = self.partition
        windows = generations // self.interleave(protection)
        smallest = (generations // windows - 1) * self._sent(k, protection)
        smallest += self._sent(last, protection)
        passes, rest = divmod(outage, self.packets_in_pass(protection))
        hit = 2 * -(-generations // windows) if outage <= smallest else generations
        return hit, passes + min(1, rest / smallest)

    def _failure(self, k: int, protection: Protection, taken: int) -> float:
        sent = protection.passes * self._sent(k, protection) - taken
        if sent < k:
            return 1.0
        # The sender shuffles each round of a window, so count on only half its depth.
        losses = self.link.losses(self.dropped, spacing=max(1, self.interleave(protection) // 2))
        # The closed form needs every source packet to have its chance.
        if self.curve is None and not (losses.good_to_bad or self.link.outage):
            return failure_probability(k, sent, losses.mean_loss, self._field)
        # With s packets to spare, the rank falls short with a chance below q**-s / (q - 1).
        failure = np.exp(-math.log(self._field) * np.arange(sent - k + 1)) / (self._field - 1)
        if self.curve is not None:
            failure = np.minimum(failure + self.curve.failure(sent - k), 1)
        return failure_by_spare_packets(losses, sent, failure)


def _inner_flag(strength: int, packet_size: int) -> str:
    """The roundest percentage that gives this strength."""
    exact = 100 * (overhead(strength, packet_size) - 1) / packet_size
    shares = (min(round(exact, digits), 100 * MAX_INNER) for digits in itertools.count())
    return f"{next(s for s in shares if strength_for(s / 100, packet_size) == strength):g}%"


def _time_flag(seconds: float) -> str:
    return f"{seconds:.15g}s" if seconds else "0"


def _rate_flag(rate: float) -> str:
    if math.isinf(rate):
        return "max"
    unit, scale = next(each for each in (("G", 1e9), ("M", 1e6), ("k", 1e3)) if rate >= each[1])
    return f"{rate / scale:.15g}{unit}"
