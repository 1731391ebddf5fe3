"""Finds the `fecd send` settings that meet a target with the fewest bytes on the wire.

Schemes that drop damaged packets are all calculated. Schemes that repair them must be simulated,
so they are ranked by a rough guess, and only the most promising are measured. The cross code comes
last, so that it is used only where it beats all of those. A plan for a link without outages leaves
it out.
"""

import dataclasses
from collections.abc import Iterator

from fecd.codes.catalog import MAX_K, CodeName, largest_k
from fecd.engine.send.defaults import FILES, MAX_INNER, MAX_REDUNDANCY
from fecd.plan.cross_search import cheaper_with_cross, round_up
from fecd.plan.goal import MAX_PACKETS, Goal, Plan, budget_to_beat
from fecd.plan.link import LONGEST_OUTAGE, Link
from fecd.plan.scheme import Protection, Scheme, partition_file
from fecd.wire.header import FRAMING, MAX_GENERATION_BYTES, MAX_GENERATIONS, MIN_PACKET
from fecd.wire.inner import overhead, protected_size, strength_for

_CODES: tuple[CodeName, ...] = ("rlc", "rlc256")
_GENERATIONS = (FILES.k, 512, 1024, 2048, MAX_K, 128, 64, 32, 16, 4, 1)
_PACKET_SIZES = (1024, 768, 512, 384, 256)
_STRENGTH_STEPS = (0, 1, 2, -1, -2, -3, -4)
"""Stronger codes suit a small file, and weaker ones leave the rest to repair."""
_MEASURED = 4
"""Bounds the work of simulating. No clock does, so that a busy machine gives the same answer."""
_SMALLEST_WITH_CROSS = 32
"""Smaller generations spend more on a binary code's spare packets than the cross code can save."""
_LARGEST_WITH_BURSTS = 1024
"""With the cross code. Larger generations are slow to calculate, and it pools losses anyway."""


def find_plan(link: Link, goal: Goal, rival: Plan | None = None) -> Plan | None:
    """Returns the cheapest plan that meets the target, or the `rival` if none beats that."""
    if goal.target == 1 and not link.is_perfect:
        return rival
    best = rival
    for code in _CODES:
        for scheme in _schemes(link, goal, code):
            best = _cheaper(scheme, goal, best) or best
    best, measured = _try_repair(link, goal, best) if link.ber else (best, [])
    for scheme in _cross_schemes(link, goal, measured) if link.outage else ():
        best = cheaper_with_cross(scheme, goal, best) or best
    return best


def can_be_met(link: Link, goal: Goal) -> bool:
    """Says whether a plan exists without repair or a cross code. It stops at the first."""
    if goal.target == 1 and not link.is_perfect:
        return False
    schemes = (scheme for code in _CODES for scheme in _schemes(link, goal, code))
    return any(_cheaper(scheme, goal, None) for scheme in schemes)


def _try_repair(link: Link, goal: Goal, best: Plan | None) -> tuple[Plan | None, list[Scheme]]:
    """The best plan so far, and the schemes whose repair has been measured."""
    hopes, measured = [], []
    for scheme in _schemes(link, goal, "rlc"):
        if (work := scheme.workload).affordable:
            hope = _cheaper(dataclasses.replace(scheme, curve=work.guess()), goal, best)
            hopes += [(hope, work)] if hope else []
    hopes.sort(key=lambda pair: pair[0].wire_bytes)
    for hope, work in hopes[:_MEASURED]:
        if hope.wire_bytes > budget_to_beat(best):
            break
        if curve := work.measure():
            measured.append(dataclasses.replace(hope.scheme, curve=curve))
            best = _cheaper(measured[-1], goal, best) or best
    return best, measured


def _cross_schemes(link: Link, goal: Goal, measured: list[Scheme]) -> Iterator[Scheme]:
    """A smaller generation is no harder to repair, so it may borrow a larger one's curve."""
    sizes = range(_SMALLEST_WITH_CROSS, 1 + (_LARGEST_WITH_BURSTS if link.loss_burst else MAX_K))
    schemes = [scheme for scheme in _schemes(link, goal, "rlc") if scheme.partition.k in sizes]
    for known in measured:
        for scheme in schemes:
            alike = (scheme.packet_size, scheme.inner) == (known.packet_size, known.inner)
            if alike and scheme.partition.k <= known.partition.k:
                yield dataclasses.replace(scheme, curve=known.curve)
    yield from schemes


def _schemes(link: Link, goal: Goal, code: CodeName) -> Iterator[Scheme]:
    sizes = [goal.largest_packet]
    # A burst of losses is given in packets, and a real one would take more of the smaller ones.
    if link.loss_burst is None or link.ber:
        sizes += [
            size for size in _PACKET_SIZES if goal.smallest_packet <= size < goal.largest_packet
        ]
    formats = [(size, 0) for size in sizes]
    formats += [(goal.largest_packet, strength) for strength in _strengths(link, goal)]
    for size, strength in formats:
        inside = size - overhead(strength, size)
        limit = min(largest_k(code), MAX_GENERATION_BYTES // (size + FRAMING))
        for partition in dict.fromkeys(
            partition_file(goal.size, inside, min(k, limit)) for k in _GENERATIONS
        ):
            if partition.generations <= MAX_GENERATIONS:
                yield Scheme(link, code, size, partition, inner=strength)


def _strengths(link: Link, goal: Goal) -> list[int]:
    """Of inner codes: around the one that would carry most if it worked alone."""
    size = goal.largest_packet
    possible = range(1, 1 + strength_for(MAX_INNER, size) if link.ber and goal.inner else 0)
    payloads = {t: size - overhead(t, size) for t in possible}
    carried = {
        strength: (inside - FRAMING) * (1 - link.dropped_for_damage(size, False, strength))
        for strength, inside in payloads.items()
        if inside >= MIN_PACKET and protected_size(inside, strength) == size
    }
    best = max(carried, key=carried.__getitem__, default=0)
    return [best + step for step in _STRENGTH_STEPS if best + step in carried]


def _cheaper(scheme: Scheme, goal: Goal, rival: Plan | None) -> Plan | None:
    """The scheme with the fewest packets that meet the goal, if that beats the rival."""
    if not scheme.link.outage:
        return _fewest_packets(scheme, goal, budget_to_beat(rival), later_pass=False)
    paused = _fewest_packets(scheme, goal, budget_to_beat(rival), later_pass=True)
    budget = paused.wire_bytes if paused else budget_to_beat(rival)
    return _fewest_packets(scheme, goal, budget, later_pass=False) or paused


def _fewest_packets(scheme: Scheme, goal: Goal, budget: float, *, later_pass: bool) -> Plan | None:
    """With `later_pass`, one pass must do, since the outage may take all of the other."""
    each_second = scheme.link.packets_each_second(scheme.packet_size)

    def protect(packets: int) -> Protection:
        protection = scheme.protection(packets)
        if not later_pass:
            return protection
        # No cross code covers a whole pass, so the sender answers this with a pause.
        seconds = scheme.packets_in_pass(protection) / each_second
        outage = max(scheme.link.outage, round_up(seconds))
        return protection._replace(outage=min(outage, LONGEST_OUTAGE))

    def least_bytes(packets: int) -> int:
        protection = scheme.protection(packets)
        sent = max(protection.passes, 1 + later_pass) * scheme.packets_in_pass(protection)
        return sent * (scheme.link.overhead + scheme.packet_size)

    k = scheme.partition.k
    too_few, enough = k - 1, k
    most = min(MAX_PACKETS, (MAX_REDUNDANCY + 1) * k) if later_pass else MAX_PACKETS
    if least_bytes(k) > budget:
        return None
    while not goal.is_met(scheme, protect(enough)):
        if enough == most or least_bytes(enough) > budget:
            return None
        too_few, enough = enough, min(k + 4 * (enough - k) + 16, most)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if goal.is_met(scheme, protect(middle)):
            enough = middle
        else:
            too_few = middle
    plan = Plan.of(scheme, protect(enough), goal)
    return plan if plan.wire_bytes <= budget else None
