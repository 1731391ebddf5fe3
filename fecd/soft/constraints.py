"""Parity checks with disjoint supports (Rowshan and Yuan, 2022).

Such a check says whether its own bits hold an odd or an even number of errors, so each one rules
out half of all noise patterns. A check that lies inside another splits that one in two.
"""

import numpy as np

from fecd.soft.algebra import Bits, reduce

MAX_CONSTRAINTS = 8
"""More would leave each with so few bits that most patterns never touch it."""
_LOOKAHEAD = 4096
"""Splits tried, times the checks that each must eliminate. It keeps a large code quick."""


def has_overall_parity(checks: Bits) -> bool:
    """Whether every codeword has an even weight."""
    reduced = reduce(checks, np.arange(checks.shape[1]))
    return bool(np.bitwise_xor.reduce(reduced.rows).all())


def disjoint_checks(checks: Bits, wanted: int) -> Bits:
    """Up to `wanted` sums of the independent `checks` that share no bit. The search is greedy."""
    n = checks.shape[1]
    found = [np.ones(n, np.uint8)] if wanted and has_overall_parity(checks) else []
    while len(found) < wanted and (_add_one(checks, found) or _split_one(checks, found)):
        found.sort(key=lambda support: -int(support.sum()))
    return np.array(found, np.uint8).reshape(-1, n)


def _add_one(checks: Bits, found: list[Bits]) -> bool:
    unused = np.ones(checks.shape[1], np.uint8)
    for support in found:
        unused ^= support
    inside = _checks_inside(checks, unused)
    if len(inside):
        found.append(inside[inside.sum(axis=1).argmax()])
    return len(inside) > 0


def _split_one(checks: Bits, found: list[Bits]) -> bool:
    for index, support in enumerate(found):
        inside = _checks_inside(checks, support)
        if len(inside) > 1:  # one of them could be the support itself
            half = _best_half(inside, support)
            found[index : index + 1] = half, support ^ half
            return True
    return False


def _best_half(inside: Bits, support: Bits) -> Bits:
    """Of the evenest splits, the one whose parts hold the most checks for later splits."""
    imbalance = np.abs(inside.sum(axis=1) / support.sum() - 0.5)
    evenest = np.argsort(imbalance, kind="stable")[: max(1, _LOOKAHEAD // len(inside))]
    fair = [row for row in evenest if imbalance[row] <= 0.25] or [evenest[0]]

    def checks_left(half: Bits) -> int:
        return len(_checks_inside(inside, half)) + len(_checks_inside(inside, support ^ half))

    return np.asarray(max(inside[fair], key=checks_left))


def _checks_inside(checks: Bits, support: Bits) -> Bits:
    return reduce(checks, np.flatnonzero(support == 0)).rest
