"""One way to send a file, and what it costs and risks with a given number of packets."""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fecd.codes.analysis import failure_probability
from fecd.codes.catalog import CodeName
from fecd.engine.protection import repair_count
from fecd.lab.link import FRAME_HEADERS, Link, failure_by_spare_packets
from fecd.lab.repair_curve import RepairCurve
from fecd.wire.block import block_overhead
from fecd.wire.header import FRAMING

_MANIFEST = 280
"""Bytes that describe one file with the longest name."""
_MOST_REDUNDANCY = 10
"""Beyond this many repair packets for each source packet, more passes do the rest."""
_WINDOW = 8192
"""Source packets that the sender interleaves by default."""
_WINDOW_SENT = 16384
"""Packets in all. The sender may cut a larger window short, and so interleave less deeply."""


class Cut(NamedTuple):
    """A file in generations of `k` packets, and a last one of `last`."""

    k: int
    generations: int
    last: int


class Dose(NamedTuple):
    repair: int
    """Repair packets in each pass of a full generation."""
    passes: int


def cut_file(size: int, packet_size: int, most: int) -> Cut:
    """Generations of up to `most` packets, chosen so that the last one is nearly full."""
    payload, overhead = packet_size - FRAMING, block_overhead(keyed=False)

    def cut(k: int) -> Cut:
        whole, rest = divmod(size + _MANIFEST - 1, k * payload - overhead)
        return Cut(k, whole + 1, -(-(rest + 1 + overhead) // payload))

    largest = cut(most)
    if largest.generations == 1:
        return cut(largest.last)
    cuts = map(cut, range(most, most // 2, -1))
    return max(cuts, key=lambda each: min(each.last / each.k, 0.95))


@dataclass(frozen=True)
class Scheme:
    link: Link
    code: CodeName
    packet_size: int
    cut: Cut
    curve: RepairCurve | None = None
    """How damaged packets are repaired, or None if they are dropped."""

    def dose(self, packets: int) -> Dose:
        """At least this many packets for a full generation."""
        passes = -(-packets // ((_MOST_REDUNDANCY + 1) * self.cut.k))
        return Dose(-(-packets // passes) - self.cut.k, passes)

    def interleave(self, dose: Dose) -> int:
        k = self.cut.k
        return max(1, min(self.cut.generations, _WINDOW // k, _WINDOW_SENT // (k + dose.repair)))

    def wire_bytes(self, dose: Dose) -> int:
        k, generations, last = self.cut
        packets = (generations - 1) * self._sent(k, dose) + self._sent(last, dose)
        return packets * (FRAME_HEADERS + self.packet_size)

    def hazard(self, dose: Dose) -> float:
        """Minus the logarithm of the chance that one receiver gets the whole file."""
        k, generations, last = self.cut
        counts = {k: generations} if last == k else {k: generations - 1, last: 1}
        failures = {size: self._failure(size, dose) for size in counts}
        if max(failures.values()) >= 1:
            return math.inf
        return -sum(count * math.log1p(-failures[size]) for size, count in counts.items())

    def arguments(self, dose: Dose) -> list[str]:
        """The flags of `fecd send`."""
        flags = ["--code", self.code, "--generation", str(self.cut.k)]
        flags += [
            "--redundancy",
            f"{self._percent(dose):g}%",
            "--packet-size",
            str(self.packet_size),
        ]
        if self.link.loss_burst is not None:
            flags += ["--interleave", str(self.interleave(dose))]
        if dose.passes > 1:
            flags += ["--passes", str(dose.passes)]
        return flags + (["--no-udp-checksum"] if self.curve else [])

    @property
    def _field(self) -> int:
        return 256 if self.code == "rlc256" else 2

    def _percent(self, dose: Dose) -> float:
        """The roundest percentage that gives this many repair packets, however it is rounded."""
        for digits in itertools.count():
            units = 100 * 10**digits
            share = dose.repair * units // self.cut.k
            if share * self.cut.k / units > dose.repair - 0.4:
                break
        return float(share / 10**digits)

    def _sent(self, k: int, dose: Dose) -> int:
        return dose.passes * (
            k + repair_count(k, self.cut.k, self._percent(dose) / 100, self._field)
        )

    def _failure(self, k: int, dose: Dose) -> float:
        sent = self._sent(k, dose)
        dropped = self.link.dropped_for_damage(self.packet_size, repair=self.curve is not None)
        # The sender shuffles each round of a window, so count on only half its depth.
        losses = self.link.losses(dropped, spacing=max(1, self.interleave(dose) // 2))
        if self.curve is None and not losses.good_to_bad:
            return failure_probability(k, sent, losses.mean_loss, self._field)
        # With s packets to spare, the rank falls short with a chance below q**-s / (q - 1).
        failure = np.exp(-math.log(self._field) * np.arange(sent - k + 1)) / (self._field - 1)
        if self.curve is not None:
            failure = np.minimum(failure + self.curve.failure(sent - k), 1)
        return failure_by_spare_packets(losses, sent, failure)
