"""What a plan is asked for, and what it answers."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

from fecd.codes.catalog import MAX_K
from fecd.engine.send.defaults import DEFAULT_PACKET
from fecd.errors import UsageError
from fecd.plan.scheme import Protection, Scheme
from fecd.wire.header import MAX_GENERATION_BYTES, MAX_GENERATIONS, MAX_PACKET, MIN_PACKET

MAX_PACKETS = 1 << 14
"""Sent for one generation, over all passes. A link that needs more is called impossible."""
_WORTHWHILE = 0.99
"""Schemes nearer the defaults come first, and a later one must be this much cheaper to win."""


@dataclass(frozen=True)
class Goal:
    """What to send, to how many, and how surely."""

    size: int
    receivers: int = 1
    target: float = 0.999
    """The chance that every receiver gets the whole file."""
    largest_packet: int = DEFAULT_PACKET
    inner: bool = True
    """Whether the receivers can read an inner code."""
    smallest_packet: int = MIN_PACKET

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

    def is_met(self, scheme: Scheme, protection: Protection) -> bool:
        return scheme.hazard(protection) <= -math.log(self.target) / self.receivers


class Plan(NamedTuple):
    """Settings that meet a goal, and their cost."""

    scheme: Scheme
    protection: Protection
    success: float
    wire_bytes: int

    @classmethod
    def of(cls, scheme: Scheme, protection: Protection, goal: Goal) -> Self:
        success = math.exp(-goal.receivers * scheme.hazard(protection))
        return cls(scheme, protection, success, scheme.wire_bytes(protection))

    @property
    def arguments(self) -> list[str]:
        return self.scheme.arguments(self.protection)


def budget_to_beat(rival: Plan | None) -> float:
    """The most bytes with which a plan wins."""
    return _WORTHWHILE * rival.wire_bytes if rival else math.inf
