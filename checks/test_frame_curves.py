"""The planner's curves of frame loss are measured again, on the framing as it is now.

After a change to the decoder, `python -m benchmarks.frame_curves` prints new ones.
"""

import pytest

from benchmarks.frame_curves import block_failures, head_failures
from fecd.plan.frame_curves import HARD_BLOCKS, HEADS, SOFT_BLOCKS

pytestmark = pytest.mark.timeout(900)

SAMPLED = 3_000_000
"""Each point gets this many symbols, which is enough to show a shift of a tenth of a decibel."""


def assert_fits(curve, measure):
    """No point is too hopeful, and the first is not so cautious that plans waste symbols."""
    measured = {esn0: measure(esn0).as_share() for esn0 in curve}
    assert all(share.low <= curve[esn0] for esn0, share in measured.items()), measured
    assert measured[min(curve)].high >= curve[min(curve)] / 2, measured


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("code", SOFT_BLOCKS)
def test_blocks_fail_as_often_as_the_planner_thinks(code, hard):
    curve = (HARD_BLOCKS if hard else SOFT_BLOCKS)[code]
    assert_fits(curve, lambda esn0: block_failures(code, hard, esn0, SAMPLED))


def test_heads_are_missed_as_often_as_the_planner_thinks():
    assert_fits(HEADS, head_failures)
