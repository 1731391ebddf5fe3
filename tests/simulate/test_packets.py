"""The packet experiments against published figures and closed forms."""

import math

import numpy as np
import pytest

from fecd.errors import UsageError
from fecd.simulate.packets import PacketsExperiment

# Chatzigeorgiou, "Transversal GRAND for Network Coded Data" (2022), section IV: K = 10.
PUBLISHED = {
    (20, 64, 0.05, 4): {"off": 0.18, "syndrome": 0.56, "tgrand": 0.82},
    (16, 64, 0.03, 7): {"off": 0.72, "syndrome": 0.79, "tgrand": 0.85},
    (20, 64, 0.03, 3): {"off": 0.41, "syndrome": 0.81, "tgrand": 0.91},
    (20, 96, 0.03, 3): {"off": 0.08, "syndrome": 0.62, "tgrand": 0.82},
}


@pytest.mark.parametrize("point", PUBLISHED)
@pytest.mark.parametrize("repair", ["off", "syndrome", "tgrand"])
@pytest.mark.slow_except("*-point1")
def test_the_published_figures(point, repair):
    samples = PacketsExperiment("rlc", 10, *point, repair=repair).run(4000, seed=1)
    assert samples["decoded"].mean() == pytest.approx(PUBLISHED[point][repair], abs=0.03)
    assert not samples["wrong"].any()


@pytest.mark.slow
def test_turbo_under_the_papers_model():
    samples = PacketsExperiment("rlc", 10, 20, 64, 0.05, 4, repair="turbo").run(2000, seed=1)
    assert samples["decoded"].mean() >= 0.97
    assert not samples["wrong"].any()


def binomial_tail(count, chance, least):
    terms = range(least, count + 1)
    return sum(math.comb(count, n) * chance**n * (1 - chance) ** (count - n) for n in terms)


def test_uncoded_transmission_repeats_each_packet():
    samples = PacketsExperiment("uncoded", 10, 20, loss=0.4, at_least=8).run(4000, seed=1)
    arrives = 1 - 0.4**2
    assert samples["recovered"].mean() == pytest.approx(arrives, abs=0.01)
    assert samples["decoded"].mean() == pytest.approx(arrives**10, abs=0.02)
    assert samples["at_least"].mean() == pytest.approx(binomial_tail(10, arrives, 8), abs=0.02)


@pytest.mark.parametrize("n", [12, 14])
def test_a_nonsystematic_code_decodes_when_its_matrix_has_full_rank(n):
    full_rank = math.prod(1 - 2.0 ** (i - n) for i in range(12))
    samples = PacketsExperiment("nonsystematic", 12, n).run(4000, seed=1)
    assert samples["decoded"].mean() == pytest.approx(full_rank, abs=0.025)


def test_gf256_needs_hardly_more_than_k_packets():
    samples = PacketsExperiment("rlc256", 10, 14, loss=0.25).run(3000, seed=1)
    assert samples["decoded"].mean() == pytest.approx(binomial_tail(14, 0.75, 10), abs=0.025)


def test_fewer_packets_than_k_recover_just_themselves():
    samples = PacketsExperiment("rlc", 10, 4, at_least=4).run(5, seed=1)
    means = {name: values.mean() for name, values in samples.items()}
    assert means == pytest.approx({"decoded": 0, "recovered": 0.4, "at_least": 1, "wrong": 0})


def test_only_the_payload_bits_are_exposed_and_chains_start_good():
    samples = PacketsExperiment("rlc", 10, 10, bits=13, ber=0.2, burst=8).run(3000, seed=1)
    p01 = 0.2 / (8 * 0.8)
    assert samples["recovered"].mean() == pytest.approx((1 - p01) ** 13, abs=0.01)


def test_losses_in_bursts_spare_more_generations():
    samples = PacketsExperiment("rlc", 10, 10, loss=0.2, loss_burst=5).run(4000, seed=1)
    assert samples["recovered"].mean() == pytest.approx(0.8, abs=0.02)
    assert samples["decoded"].mean() == pytest.approx(0.8 * 0.95**9, abs=0.03)


def test_a_seed_repeats_a_run():
    experiment = PacketsExperiment(ber=0.05, loss=0.1, repair="tgrand")
    first, again, other = (experiment.run(200, seed)["recovered"] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"code": "ldpc"}, "code is one of"),
        ({"repair": "magic"}, "repair is one of"),
        ({"k": 0}, "k must be"),
        ({"n": 0}, "n must be"),
        ({"bits": 0}, "bits must be"),
        ({"loss": 1.5}, "loss must be"),
        ({"loss": math.nan}, "loss must be"),
        ({"ber": 0.9}, "bit error rate"),
        ({"burst": 0.5}, "at least 1 bit"),
        ({"loss": 0.1, "loss_burst": 0.5}, "at least 1 packet"),
        ({"at_least": 11}, "from 1 to 10"),
        ({"code": "rlc256", "repair": "tgrand"}, "only binary codes"),
        ({"n": 16_000, "bits": 500_000, "ber": 1e-3}, "MiB"),
    ],
)
def test_a_wrong_setting_is_named(settings, message):
    with pytest.raises(UsageError, match=message):
        PacketsExperiment(**settings)


@pytest.mark.parametrize(("trials", "seed"), [(0, 1), (1, -1)])
def test_a_run_needs_trials_and_a_usable_seed(trials, seed):
    with pytest.raises(UsageError):
        PacketsExperiment().run(trials, seed)
