"""Fits a transfer to a small content, with smaller packets and fewer notices.

The block size stays as it is, and with it the ids of the content and its parts.
"""

from dataclasses import replace

from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.files.layout import Layout
from fecd.engine.send.limits import SendLimits
from fecd.engine.send.small_packets import shrink_packets

_BRIEF_BYTES = 64 << 10
"""For a content of fewer bytes, the usual openings and farewells would add more than 2%."""
_BRIEF_OPENINGS = 2
"""Such a content opens with this many notices. Its farewells say all that they do."""
_BRIEF_FAREWELLS = 4
"""It ends with this many. A loss of 10% takes them all once in 10,000 times."""


def fit_coding(
    coding: Coding, layout: Layout, identity: TransferIdentity, pacing: Pacing, *, polled: bool
) -> Coding:
    """Returns the coding for a content. Its packets are never longer than those of `coding`."""
    size = layout.parts[0].size + identity.form.overhead
    return coding if layout.generations > 1 else shrink_packets(coding, size, pacing, polled=polled)


def fit_limits(limits: SendLimits, layout: Layout) -> SendLimits:
    return limits_for(limits, sum(part.size for part in layout.parts))


def limits_for(limits: SendLimits, size: int) -> SendLimits:
    """Returns the limits for a content's size, with fewer openings and farewells if it is small."""
    if size >= _BRIEF_BYTES:
        return limits
    openings = min(limits.openings, _BRIEF_OPENINGS)
    return replace(limits, openings=openings, farewells=min(limits.farewells, _BRIEF_FAREWELLS))
