"""Chooses the packet size for a little data, which would otherwise cost many times its size.

A short generation needs a dozen repair packets or more, however little it holds, and each is as
long as a source packet. So it is cheaper as many small packets than as a few full ones.
"""

from dataclasses import replace

from fecd.engine.send.coding import Coding, Pacing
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


def shrink_packets(
    coding: Coding, size: int, pacing: Pacing, *, framing: int = FRAMING, polled: bool = False
) -> Coding:
    """Returns the coding for `size` bytes that have a generation to themselves.

    Each packet has `framing` bytes besides, and none is longer than those of `coding`. Data that is
    `polled` may need no repair packets, so its packets only lose their padding.
    """
    fewest = -(-size // (coding.packet_size - framing))
    if fewest >= coding.k - _NEARLY_FULL:
        return coding
    lone = replace(coding, ceiling=coding.control_size, fitted=True)

    def cost_of(one: Coding) -> int:
        k = -(-size // (one.packet_size - framing))
        return (k + one.repair_for(k)) * pacing.on_wire(one.wire_size)

    codings = []
    wanted = fewest
    while wanted <= (fewest if polled else coding.k):
        codings.append(replace(lone, packet_size=max(framing + -(-size // wanted), MIN_PACKET)))
        wanted = max(wanted + 1, int(wanted * _STEP))
    least = min(map(cost_of, codings))
    worth, tolerance = (_FRAMED_TOLERANCE,) * 2 if pacing.cost else (_WORTH_FITTING, _TOLERANCE)
    if not polled and cost_of(coding) <= worth * least:
        return coding
    return next(one for one in codings if cost_of(one) <= tolerance * least)
