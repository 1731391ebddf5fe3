"""Chooses the frame code, the packet size and the redundancy for a radio with a known Es/N0.

Each frame code with each packet size makes a link that loses packets at random, for which `search`
finds a plan. A frame that its code cannot correct counts as lost, though repair may yet mend it.
"""

import bisect
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, get_args

from fecd.engine.send.files.fitting import limits_for
from fecd.engine.send.limits import DEFAULT_LIMITS
from fecd.errors import UsageError
from fecd.links.framing.framer import PREAMBLE, frame_size, usual_packet_size
from fecd.links.framing.names import FrameCode
from fecd.plan.frame_curves import block_bits, frame_failure
from fecd.plan.goal import Goal, Plan
from fecd.plan.link import Link
from fecd.plan.search import can_be_met, find_plan
from fecd.wire.header import MIN_PACKET

MODEM_LOSS = 0.2
"""A modem may lose this many decibels. A BPSK receiver in GNU Radio lost a little over 0.1."""
_SLIPS = 5e-7
"""A modem slips or flips its phase with this chance at each symbol, which spoils one frame.

At 3.5 dB, where noise alone spoils almost none, that receiver lost a frame in 3 million symbols.
"""
_FARTHEST = 100
"""An Es/N0 beyond this many decibels, either way, is surely a mistake."""
_TENTHS = range(-10, 151)
"""The least Es/N0 that works is among these tenths of a decibel. Above them nothing improves."""
_HOPELESS = 0.9
"""A frame code and size that lose more than this share of frames are not worth a search."""
_SIZE_STEP = 0.75
"""Each packet size that is tried is about this share of the one before."""
_NOTICE_SIZE = 130
"""A notice has this many bytes, for a file with a name of 30 bytes."""
_CONTROL_SHARE = 0.03
"""The notices in between, with previews and part ids, add at most this share on a slow link."""


@dataclass(frozen=True)
class Radio:
    """A radio sends BPSK symbols through white Gaussian noise."""

    esn0: float
    """This is in decibels, at the receiver's input."""
    hard: bool = False
    """True if the receiver gets only bits."""
    besides: Link = field(default_factory=Link)
    """This has the radio's rate, and the losses and the outage that are not due to its noise."""
    largest_packet: int | None = None
    """Without this, each frame code's usual size is the largest."""

    def __post_init__(self) -> None:
        if not abs(self.esn0) <= _FARTHEST:
            raise UsageError(f"--esn0 must be from {-_FARTHEST} to {_FARTHEST} decibels")

    def link_for(self, code: FrameCode | None, packet_size: int) -> Link:
        size = frame_size(packet_size, code)
        failure = frame_failure(code, packet_size, round(self.esn0 - MODEM_LOSS, 6), self.hard)
        frame_loss = 1 - (1 - failure) * (1 - _SLIPS) ** (8 * size)
        return dataclasses.replace(self.besides, overhead=size - packet_size, frame_loss=frame_loss)


class RadioPlan(NamedTuple):
    """This is a plan for the link that one frame code makes of a radio."""

    code: FrameCode | None
    plan: Plan

    @property
    def arguments(self) -> list[str]:
        return (["--frame-code", self.code] if self.code else []) + self.plan.arguments

    def air_bytes(self, goal: Goal) -> int:
        """Returns all that is sent: the preamble, and the frames of data and of notices."""
        limits = limits_for(DEFAULT_LIMITS, goal.size)
        control = (limits.openings + limits.farewells) * frame_size(_NOTICE_SIZE, self.code)
        return len(PREAMBLE) + control + math.ceil(self.plan.wire_bytes * (1 + _CONTROL_SHARE))


def find_radio_plan(radio: Radio, goal: Goal) -> RadioPlan | None:
    """Returns the cheapest plan, or None if none meets the target."""
    best = None
    for code, link, narrowed in _candidates(radio, goal):
        rival = best.plan if best else None
        if (plan := find_plan(link, narrowed, rival)) and plan is not rival:
            best = RadioPlan(code, plan)
    return best


def least_esn0(radio: Radio, goal: Goal) -> float | None:
    """Returns the least Es/N0 that has a plan, to a tenth of a decibel, or None if none has."""

    def works(tenths: int) -> bool:
        candidates = _candidates(dataclasses.replace(radio, esn0=tenths / 10), goal)
        return any(can_be_met(link, narrowed) for _, link, narrowed in candidates)

    if not works(_TENTHS[-1]):
        return None
    return _TENTHS[bisect.bisect_left(_TENTHS, True, key=works)] / 10


def _candidates(radio: Radio, goal: Goal) -> Iterator[tuple[FrameCode | None, Link, Goal]]:
    """Yields each frame code and packet size: the code, its link, and the goal for that size."""
    for code in (*get_args(FrameCode), None):
        for size in _packet_sizes(code, radio.largest_packet or usual_packet_size(code)):
            if (link := radio.link_for(code, size)).frame_loss <= _HOPELESS:
                narrowed = dataclasses.replace(goal, largest_packet=size, smallest_packet=size)
                yield code, link, narrowed


def _packet_sizes(code: FrameCode | None, largest: int) -> Iterator[int]:
    """Yields ever smaller sizes. After the first, those that need several blocks fill them."""
    size = largest
    while size > MIN_PACKET:
        yield size
        size = int(size * _SIZE_STEP) + 1
        if code and 8 * size > block_bits(code):
            size = 8 * size // block_bits(code) * block_bits(code) // 8
    yield MIN_PACKET
