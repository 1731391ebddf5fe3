"""Divides a scheme's redundancy between each generation's own code and the cross code.

The sender sizes the cross code from `--outage`, and neither its cost nor its strength rises
steadily with that time. So a ladder of times is tried, each with the fewest repair packets that do.
"""

import math
from collections.abc import Iterator

from fecd.engine.send.defaults import MAX_REDUNDANCY
from fecd.plan.goal import MAX_PACKETS, Goal, Plan, budget_to_beat
from fecd.plan.link import LONGEST_OUTAGE
from fecd.plan.scheme import Protection, Scheme

_STEP = 0.005
"""Rungs differ by about this share of the file: half of what a plan must save to win."""
_LEAST_RISE, _MOST_RISE = 1.1, 3.0
_MOST_TIMES, _MOST_BYTES = 4, 128 << 20
"""The ladder ends at this many times the link's outage, and these bytes more. A large cross code
needs the sender's disk."""


def round_up(seconds: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return float(f"{math.ceil(seconds / unit) * unit:.2g}")


def cheaper_with_cross(scheme: Scheme, goal: Goal, rival: Plan | None) -> Plan | None:
    """The scheme's cheapest plan with a cross code, if that beats the rival."""
    link, best = scheme.link, None
    budget, frame = budget_to_beat(rival), link.overhead + scheme.packet_size
    dropped = scheme.dropped
    source, arriving = scheme.packets_in_pass(Protection(0, 1)), (1 - link.loss) * (1 - dropped)
    k, generations, _ = scheme.partition
    if generations == 1 or (k + _most_repair_packets(k)) * arriving < k:
        return None
    # No code does with less than this. The cross code adds at least a hundredth.
    needed = source / arriving
    each_second = link.packets_each_second(scheme.packet_size)
    fewest = needed + max(link.outage_packets(scheme.packet_size), source / 100)
    for interleaved in _interleavings(scheme):
        for outage in _ladder(scheme, needed):
            if fewest * frame > budget:
                return best
            # The sender makes more than half a cross row for each packet of outage.
            if (source + outage * each_second / 2) * frame > budget:
                break
            bare = Protection(0, 1, outage, interleaved)
            if plan := _fewest_repair_packets(scheme, goal, bare, budget):
                best, budget = plan, plan.wire_bytes - 1
    return best


def _most_repair_packets(k: int) -> int:
    """The cross code is planned for a single pass."""
    return min(MAX_PACKETS - k, MAX_REDUNDANCY * k)


def _interleavings(scheme: Scheme) -> tuple[bool, ...]:
    """Without interleaving, an outage or a burst leaves fewer generations short.

    With it the sender makes longer spans, and a burst costs repair fewer checks.
    """
    return (False,) if scheme.link.loss_burst and scheme.curve is None else (False, True)


def _ladder(scheme: Scheme, packets: float) -> Iterator[float]:
    """Times for `--outage`, for a pass of about so many packets. None is under the link's own."""
    each_second = scheme.link.packets_each_second(scheme.packet_size)
    most = min(
        packets, _MOST_TIMES * scheme.link.outage * each_second + _MOST_BYTES / scheme.packet_size
    )
    outage = scheme.link.outage
    while outage * each_second <= most and outage <= LONGEST_OUTAGE:
        yield outage
        rise = 1 + _STEP * packets / (outage * each_second)
        outage = round_up(max(outage * min(max(rise, _LEAST_RISE), _MOST_RISE), 8 / each_second))


def _fewest_repair_packets(
    scheme: Scheme, goal: Goal, bare: Protection, budget: float
) -> Plan | None:
    """Starts from the most that the budget allows, so that a hopeless time costs one try."""
    most = _most_repair_packets(scheme.partition.k)
    enough = most if math.isinf(budget) else min(most, _affordable(scheme, bare, budget))
    if enough < 0:
        return None
    protection = bare._replace(repair=enough)
    sending = scheme.outage_plan(protection)
    if sending.pause or not sending.layout or not goal.is_met(scheme, protection):
        return None
    too_few = -1
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        protection = bare._replace(repair=middle)
        if not scheme.outage_plan(protection).pause and goal.is_met(scheme, protection):
            enough = middle
        else:
            too_few = middle
    plan = Plan.of(scheme, bare._replace(repair=enough), goal)
    return plan if plan.wire_bytes <= budget else None


def _affordable(scheme: Scheme, bare: Protection, budget: float) -> int:
    """About the most repair packets for a generation. Negative if even none is too many."""
    k, source = scheme.partition.k, scheme.packets_in_pass(bare)
    packets = budget / (scheme.link.overhead + scheme.packet_size)
    # The cross code's size depends a little on the redundancy, so take it at a first guess.
    guess = bare._replace(repair=min(int(k * (packets / source - 1)), MAX_REDUNDANCY * k))
    for _ in range(2):
        repair = math.floor(k * ((packets - scheme.cross_packets(guess)) / source - 1))
        guess = bare._replace(repair=min(max(repair, 0), MAX_REDUNDANCY * k))
    return repair
