"""What the planner believes of the cross code, against the code itself."""

import itertools
import math

import numpy as np
import pytest

from fecd.channel.gilbert import LossModel, PacketLoss
from fecd.codes import cross_decoder
from fecd.codes.cross import CrossCode
from fecd.codes.generation import INTACT, Generation
from fecd.codes.rlc import BinaryRlc
from fecd.plan import stripe_risk
from fecd.plan.link import loss_counts, state_chances
from fecd.plan.moments import TILTS, chance_above, moments_of, of_sum

K, REPAIR, WIDTH, CHECKS = 64, 16, 8, 600


def decodes(generations, sources_lost, repairs_kept, cross_rows):
    """Only rank matters, so all rows are zeros."""

    def load(number):
        held = Generation.empty(K, WIDTH, REPAIR)
        held.used = K + repairs_kept
        held.state[sources_lost : held.used] = INTACT
        held.index[K : held.used] = np.arange(K, held.used)
        return BinaryRlc(K, 1, number), held

    decoder = cross_decoder.StripeDecoder(CrossCode(CHECKS, 1), cross_rows, WIDTH, load)
    for number in range(generations):
        decoder.add_short(number)
    return sum(step is not None for step in decoder.solve()) == generations


@pytest.mark.parametrize("cross_lost", [0, 200])
@pytest.mark.parametrize(
    ("sources_lost", "repairs_kept", "load"),
    [
        (K, 0, K * stripe_risk.PER_LACK),
        (K, REPAIR, K * stripe_risk.PER_MISSING),
        (REPAIR + 4, REPAIR, (6 + stripe_risk.SYMBOLS_WASTED) * stripe_risk.PER_LACK),
    ],
)
def test_a_stripe_decodes_at_its_capacity(cross_lost, sources_lost, repairs_kept, load):
    room = stripe_risk.capacity(CHECKS) - cross_lost * stripe_risk.PER_CROSS_ROW
    assert decodes(int(room / load), sources_lost, repairs_kept, np.arange(cross_lost, CHECKS))


def test_the_decoder_has_the_symbols_that_are_counted_on():
    assert stripe_risk.MOST_SYMBOLS < cross_decoder._MOST_SYMBOLS


def test_rows_share_all_their_checks_a_little_less_often_than_is_assumed():
    code = CrossCode(CHECKS, 1)
    edges = np.sort(np.concatenate([code.edges(number, 4096) for number in range(60)]))
    counts = np.unique(edges @ CHECKS ** np.arange(4), return_counts=True)[1]
    seen = (counts * (counts - 1) // 2).sum() / math.comb(len(edges), 2)
    assert seen < stripe_risk.twin_chance(CHECKS) < 2 * seen


def test_moments_follow_the_links_state_from_one_generation_to_the_next():
    model, costs = LossModel(0.1, 0.4, 1.0, 0.05), np.array([0.0, 0, 3, 4])
    move = np.array([[0.9, 0.1], [0.4, 0.6]])
    lose, expected = np.array([0.05, 1.0]), np.zeros(len(TILTS))
    for pattern in itertools.product((0, 1), repeat=9):
        chance = state_chances(model)
        for lost in pattern:
            chance = chance * (lose if lost else 1 - lose) @ move
        expected += chance.sum() * np.exp(TILTS * costs[np.reshape(pattern, (3, 3)).sum(1)].sum())
    moment = of_sum(moments_of(loss_counts(model, 3), costs), state_chances(model), 3)
    assert np.exp(moment) == pytest.approx(expected)


def test_the_bound_is_above_what_the_proxys_bursts_do():
    model, costs = LossModel.from_rate(0.1, 30), np.maximum(np.arange(51.0) - 5, 0)
    lost = PacketLoss(model, 0).draw(4_000_000).reshape(-1, 20, 50).sum(axis=2)
    seen = (costs[lost].sum(axis=1) > 250).mean()
    moment = of_sum(moments_of(loss_counts(model, 50), costs), state_chances(model), 20)
    assert seen < chance_above(moment, 250) < 15 * seen
