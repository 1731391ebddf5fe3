"""Fits a transfer to a small content, which would otherwise cost many times its size.

A short generation needs a dozen repair packets or more, however little it holds, and each is as
long as a source packet. So it is cheaper as many small packets than as a few full ones. The block
size stays as it is, and with it the ids of the content and its parts.
"""

from dataclasses import replace

from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.files.layout import Layout
from fecd.engine.send.limits import SendLimits
from fecd.wire.block import block_overhead
from fecd.wire.header import FRAMING, MIN_PACKET

_NEARLY_FULL = 3
"""A generation that lacks at most this many packets was sized for its file, as by `fecd plan`."""
_WORTH_FITTING = 1.5
"""Full packets stay unless they cost this many times the least, since they have the most repair."""
_TOLERANCE = 1.2
"""Fewer and larger packets may cost this many times the least, since they survive more loss."""
_FRAMED_TOLERANCE = 1.05
"""On a serial line or a radio this replaces both figures above, since each byte takes long."""
_STEP = 1.2
"""Each number of source packets that is tried is about this many times the last."""
_BRIEF_BYTES = 64 << 10
"""For a content of fewer bytes, the usual openings and farewells would add more than 2%."""
_BRIEF_OPENINGS = 2
"""Such a content opens with this many notices. Its farewells say all that they do."""
_BRIEF_FAREWELLS = 4
"""It ends with this many. A loss of 10% takes them all once in 10,000 times."""


def fit_coding(
    coding: Coding, layout: Layout, identity: TransferIdentity, pacing: Pacing, *, polled: bool
) -> Coding:
    """Returns the coding for a content. Its packets are never longer than those of `coding`.

    A transfer that is `polled` may need no repair packets, so its packets only lose their padding.
    """
    form = identity.key is not None, identity.signing_key is not None, identity.compressed
    size = layout.parts[0].size + block_overhead(*form)
    fewest = -(-size // coding.payload)
    if layout.generations > 1 or fewest >= coding.k - _NEARLY_FULL:
        return coding
    lone = replace(coding, ceiling=coding.control_size, fitted=True)

    def cost_of(one: Coding) -> int:
        k = -(-size // one.payload)
        return (k + one.repair_for(k)) * pacing.on_wire(one.wire_size)

    codings = []
    wanted = fewest
    while wanted <= (fewest if polled else coding.k):
        codings.append(replace(lone, packet_size=max(FRAMING + -(-size // wanted), MIN_PACKET)))
        wanted = max(wanted + 1, int(wanted * _STEP))
    least = min(map(cost_of, codings))
    worth, tolerance = (_FRAMED_TOLERANCE,) * 2 if pacing.cost else (_WORTH_FITTING, _TOLERANCE)
    if not polled and cost_of(coding) <= worth * least:
        return coding
    return next(one for one in codings if cost_of(one) <= tolerance * least)


def fit_limits(limits: SendLimits, layout: Layout) -> SendLimits:
    return limits_for(limits, sum(part.size for part in layout.parts))


def limits_for(limits: SendLimits, size: int) -> SendLimits:
    """Returns the limits for a content's size, with fewer openings and farewells if it is small."""
    if size >= _BRIEF_BYTES:
        return limits
    openings = min(limits.openings, _BRIEF_OPENINGS)
    return replace(limits, openings=openings, farewells=min(limits.farewells, _BRIEF_FAREWELLS))
