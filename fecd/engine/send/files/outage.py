"""Works out what a one-way transfer spends on outages, and how long an outage it then survives.

An outage is counted in the packets that it takes. Interleaving covers a short one, the cross code a
longer one, and a later pass one that is about as long as the transfer.
"""

import bisect
import functools
import math
from typing import NamedTuple

from fecd.codes.cross import FEWEST_CHECKS
from fecd.engine.send.coding import MAX_WINDOW_BYTES, Coding, Pacing
from fecd.engine.send.redundancy import failure_bound
from fecd.wire.cross_layout import CrossLayout, most_checks

USUAL_SECONDS = 2.0
"""By default, the outages that a transfer survives add up to at most this many seconds."""
USUAL_SHARE = 0.08
"""By default, they also add up to at most this share of a pass."""
USUAL_LOSS = 0.02
"""This share of random loss is survived besides the outages."""
TOP_RATE = 10e9
"""`--rate max` is taken to mean this many bits a second, since one core sends no faster."""

_BUDGET = 0.099
"""The default adds at most this share to a pass. With its notices, that is under a tenth."""
_FULL_LOAD = 0.925
"""A stripe may lack this many rows for each cross row, since decoding fails above 0.94."""
_EASY_LOAD = 0.75
"""Where the budget allows, it lacks only this many, since decoding is quickest below 0.79."""
_ROWS_PER_UNKNOWN = 0.85
"""With fewer cross rows for each lost source row, a generation's own packets are of no use."""
_SPARE_CHECKS = 8
"""A stripe gets this many more cross rows, since a small one strays further from those loads."""
_FEWEST_ROWS = FEWEST_CHECKS + _SPARE_CHECKS
_LEAST_ROWS = 0.01
"""Each source packet gets this many cross rows, to mend generations that random loss defeats."""
_OUTAGES_PER_SPAN = 48
"""A span is at least this many times as long as its outage, and so costs under 3% more."""
_RISK_ALONE = 1e-5
"""Without a cross code, random loss may leave a generation short with this chance."""
_RISK_WITH_CROSS = 1e-2
"""With a cross code to mend such generations, the chance may be this high."""
_LATE_QUEUE = 0.25
"""A queue on the way may shorten a pause by this many seconds."""


class OutagePlan(NamedTuple):
    """A plan says how a transfer meets outages."""

    layout: CrossLayout | None = None
    pause: float = 0.0
    """The sender waits this many seconds before one last pass. Zero means that none is needed."""
    seconds: float = 0.0
    """The transfer survives an outage of this many seconds."""
    share: float = 0.0
    """Without that last pass, outages may take this share of a pass's packets."""
    loss: float = 0.0
    """The transfer survives this share of random loss besides."""


def cross_packets(layout: CrossLayout | None, coding: Coding) -> int:
    """Returns the number of packets that the cross code adds to one pass."""
    if layout is None:
        return 0
    return (layout.end - layout.total) * (layout.cross_k + coding.repair_for(layout.cross_k))


def plan_outage(
    generations: int,
    packets: int,
    coding: Coding,
    pacing: Pacing,
    outage: float | None,
    exact: bool = True,
) -> OutagePlan:
    """Plans for a pass of this many generations and packets. An `outage` of None is the default.

    Unless the packets are `exact`, any window may be short, so only the cross code is counted on.
    """
    if outage == 0:
        return OutagePlan()
    each_second = min(pacing.rate, TOP_RATE) / (8 * pacing.on_wire(coding.wire_size))
    sizer = _CrossSizer(generations, packets, coding, exact)
    if outage is not None:
        wanted = outage * each_second
        layout, covered = sizer.cover(wanted, budget=packets)
        if covered >= wanted:
            return sizer.plan(layout, wanted, each_second)
    longest = USUAL_SECONDS * each_second
    layout, covered = sizer.cover(min(longest, USUAL_SHARE * packets), _BUDGET * packets)
    wanted = min(longest, USUAL_SHARE * (packets + cross_packets(layout, coding)))
    plan = sizer.plan(layout, min(covered, wanted), each_second)
    return plan if outage is None else plan._replace(pause=outage + _LATE_QUEUE, seconds=outage)


def plan_carousel(generations: int, packets: int, coding: Coding) -> OutagePlan:
    """Plans only to mend what random loss leaves short, since a carousel outlasts any outage."""
    layout, _ = _CrossSizer(generations, packets, coding).cover(0, _BUDGET * packets)
    return OutagePlan(layout, seconds=math.inf)


class _CrossSizer:
    """This works out the size of the cross code for one pass."""

    def __init__(self, generations: int, packets: int, coding: Coding, exact: bool = True) -> None:
        self._exact = exact
        self._generations = generations
        self._packets = packets
        self._coding = coding
        self._k = coding.k
        self._repair = coding.repair_for(coding.k)
        fitting = MAX_WINDOW_BYTES // (coding.packet_size * (self._k + self._repair))
        self._depth = max(1, min(generations // max(1, generations // coding.interleave), fitting))
        """A window has this many generations."""

    def plan(self, layout: CrossLayout | None, covered: float, each_second: float) -> OutagePlan:
        share = covered / (self._packets + cross_packets(layout, self._coding))
        risk = _RISK_WITH_CROSS if layout else _RISK_ALONE
        takes_loss = _spare_packets(self._coding, USUAL_LOSS, risk) > 0
        return OutagePlan(layout, 0.0, covered / each_second, share, USUAL_LOSS * takes_loss)

    def cover(self, outage: float, budget: float) -> tuple[CrossLayout | None, float]:
        """Returns the layout for an outage, within a budget of packets, and what that covers."""
        interleaved = self._interleaved() * self._exact
        if interleaved >= outage and self._generations == self._depth:
            return None, interleaved
        window = self._depth * (self._k + self._repair)
        spans = max(1, int(self._packets / (_OUTAGES_PER_SPAN * max(outage, window / 2))))
        rows = outage * self._rows_per_packet * _FULL_LOAD / _EASY_LOAD + _SPARE_CHECKS
        if rows > (most := most_checks(self._coding.width)):
            rows *= 1 + (self._k + _SPARE_CHECKS) / most
        sources = self._packets * self._k / (self._k + self._repair)
        rows = max(rows, _LEAST_ROWS * sources / spans)
        layout = self._layout(spans, math.ceil(rows) + _FEWEST_ROWS, int(budget / spans))
        return layout, max(interleaved, self._covered(layout) if layout else 0)

    def _interleaved(self) -> float:
        """Returns the outage that the generations' own repair packets cover."""
        spare = _spare_packets(self._coding, USUAL_LOSS, _RISK_ALONE)
        window = self._packets * self._depth / self._generations
        return spare / (self._k + self._repair) * window

    @property
    def _rows_per_packet(self) -> float:
        """Returns the cross rows that each packet of an outage calls for.

        At worst an outage takes whole generations, or else only their source packets.
        """
        k, repair = self._k, self._repair
        return max(k / (k + repair) / _FULL_LOAD, _ROWS_PER_UNKNOWN * k / max(k, repair + k / 4))

    def _layout(self, spans: int, rows: int, budget: int) -> CrossLayout | None:
        """Returns the largest layout with up to this many rows and packets in each span."""
        coding, k = self._coding, self._k
        rows = min(rows, budget * k // (k + self._repair))
        most = most_checks(coding.width)
        stripes = max(1, min(-(-rows // most), self._generations // spans))
        rows = min(rows // stripes, most)
        budget = budget // stripes
        best = (0, 0)
        for count in {max(1, rows // k), max(1, -(-rows // k))}:
            cross_k = min(k, rows // count)
            while cross_k and count * (cross_k + coding.repair_for(cross_k)) > budget:
                cross_k -= 1
            best = max(best, (count, cross_k), key=math.prod)
        if math.prod(best) < _FEWEST_ROWS:
            return None
        count, cross_k = best
        return CrossLayout(self._generations, k, coding.width, spans, stripes, count, cross_k)

    def _covered(self, layout: CrossLayout) -> float:
        """Returns the outage that a layout covers.

        One stripe may lose nearly two generations more than its share.
        """
        unfair = self._k * (2 - 2 / layout.stripes) / _FULL_LOAD
        return layout.stripes * (layout.checks - _SPARE_CHECKS - unfair) / self._rows_per_packet


@functools.lru_cache(maxsize=16)
def _spare_packets(coding: Coding, loss: float, risk: float) -> int:
    """Returns how many packets a full generation can lose on top of random loss."""
    repair = coding.repair_for(coding.k)

    def risk_without(lost: int) -> float:
        return failure_bound(coding.k, repair - lost, loss, coding.field_size)

    return bisect.bisect_right(range(1, repair + 1), risk, key=risk_without)
