"""Finds the `fecd send` settings that meet a target with the fewest bytes on the wire.

Schemes that drop damaged packets are all calculated. Schemes that repair them must be simulated,
so they are ranked by a rough guess, and only the most promising are measured.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from fecd.codes.catalog import MAX_K, CodeName, largest_k
from fecd.engine.send.defaults import DEFAULT_PACKET, FILES, MAX_PACKET, MIN_PACKET
from fecd.errors import UsageError
from fecd.plan.link import Link
from fecd.plan.repair_curve import Workload
from fecd.plan.scheme import Protection, Scheme, partition_file
from fecd.wire.header import FRAMING, MAX_GENERATION_BYTES, MAX_GENERATIONS

MAX_PACKETS = 1 << 14
"""Sent for one generation, over all passes. A link that needs more is called impossible."""

_GENERATIONS = (FILES.k, 512, 1024, 2048, MAX_K, 128, 64, 32, 16, 4, 1)
_PACKET_SIZES = (1024, 768, 512, 384, MIN_PACKET)
_WORTHWHILE = 0.99
"""Schemes nearer the defaults come first, and a later one must be this much cheaper to win."""
_MEASURED = 4
"""Bounds the work of simulating. No clock does, so that a busy machine gives the same answer."""


@dataclass(frozen=True)
class Goal:
    """What to send, to how many, and how surely."""

    size: int
    receivers: int = 1
    target: float = 0.999
    """The chance that every receiver gets the whole file."""
    largest_packet: int = DEFAULT_PACKET

    def __post_init__(self) -> None:
        if self.size < 1:
            raise UsageError("--size must be at least 1 byte")
        if (
            self.size
            > MAX_GENERATIONS * min(MAX_K * self.largest_packet, MAX_GENERATION_BYTES) // 2
        ):
            raise UsageError("--size is too large for one transfer; plan for a part of it")
        if not 1 <= self.receivers <= 10**12:
            raise UsageError(f"--receivers must be from 1 to {10**12:,}, not {self.receivers}")
        if not 0 < self.target <= 1:
            raise UsageError("--target must be above 0% and at most 100%")
        if not MIN_PACKET <= self.largest_packet <= MAX_PACKET:
            raise UsageError(f"--packet-size must be from {MIN_PACKET} to {MAX_PACKET}")


class Plan(NamedTuple):
    """Settings that meet a goal, and their cost."""

    scheme: Scheme
    protection: Protection
    success: float
    wire_bytes: int

    @property
    def arguments(self) -> list[str]:
        return self.scheme.arguments(self.protection)


def find_plan(link: Link, goal: Goal) -> Plan | None:
    """None if no settings meet the target."""
    if goal.target == 1 and (link.loss or link.ber):
        return None
    best = None
    for code in ("rlc", "rlc256"):
        for scheme in _schemes(link, goal, code):
            best = _cheaper(scheme, goal, best) or best
    return _try_repair(link, goal, best) if link.ber else best


def _try_repair(link: Link, goal: Goal, best: Plan | None) -> Plan | None:
    hopes = []
    for scheme in _schemes(link, goal, "rlc"):
        work = Workload(link, scheme.partition.k, scheme.packet_size)
        if work.affordable:
            hope = _cheaper(dataclasses.replace(scheme, curve=work.guess()), goal, best)
            hopes += [(hope, work)] if hope else []
    hopes.sort(key=lambda pair: pair[0].wire_bytes)
    for hope, work in hopes[:_MEASURED]:
        if best and hope.wire_bytes > _WORTHWHILE * best.wire_bytes:
            break
        if curve := work.measure():
            best = _cheaper(dataclasses.replace(hope.scheme, curve=curve), goal, best) or best
    return best


def _schemes(link: Link, goal: Goal, code: CodeName) -> Iterator[Scheme]:
    sizes = [goal.largest_packet]
    # A burst of losses is given in packets, and a real one would take more of the smaller ones.
    if link.loss_burst is None or link.ber:
        sizes += [size for size in _PACKET_SIZES if size < goal.largest_packet]
    for size in sizes:
        limit = min(largest_k(code), MAX_GENERATION_BYTES // (size + FRAMING))
        for partition in dict.fromkeys(
            partition_file(goal.size, size, min(k, limit)) for k in _GENERATIONS
        ):
            if partition.generations <= MAX_GENERATIONS:
                yield Scheme(link, code, size, partition)


def _cheaper(scheme: Scheme, goal: Goal, rival: Plan | None) -> Plan | None:
    """The scheme with the fewest packets that meet the goal, if that beats the rival."""
    budget = _WORTHWHILE * rival.wire_bytes if rival else math.inf
    allowed = -math.log(goal.target) / goal.receivers
    k = scheme.partition.k
    too_few, enough = k - 1, k
    while scheme.hazard(scheme.protection(enough)) > allowed:
        if enough == MAX_PACKETS or scheme.wire_bytes(scheme.protection(enough)) > budget:
            return None
        too_few, enough = enough, min(k + 4 * (enough - k) + 16, MAX_PACKETS)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if scheme.hazard(scheme.protection(middle)) > allowed:
            too_few = middle
        else:
            enough = middle
    protection = scheme.protection(enough)
    success = math.exp(-goal.receivers * scheme.hazard(protection))
    plan = Plan(scheme, protection, success, scheme.wire_bytes(protection))
    return plan if plan.wire_bytes <= budget else None
