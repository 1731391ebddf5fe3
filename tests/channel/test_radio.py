"""The proxy's ragged bursts beside a Viterbi decoder's, and the defaults through the latter."""

import numpy as np
import pytest

import fecd
from fecd.codes.generation import DAMAGED, INTACT
from fecd.kernels.batch import Batch
from fecd.repair.estimator import ChannelEstimator
from fecd.repair.repairer import Repairer
from fecd.simulate.packets import PacketsExperiment
from rig.radio_link import SIZE
from rig.radio_relay import Radio
from tests.pair import impairment, noise
from tests.radio import IMITATIONS, radio_masks

LONGEST_GAP = 12
"""Wrong bits that are further apart belong to two bursts."""


def model_masks(profile, frames=3000):
    batch = Batch.of([bytes(SIZE)] * frames)
    impairment(**IMITATIONS[profile]).noise(seed=1).damage(*batch)
    return batch.data[: frames * SIZE].reshape(frames, SIZE)


def statistics(masks):
    wrong, wrong_bytes = np.flatnonzero(np.unpackbits(masks)), np.count_nonzero(masks, axis=1)
    gaps = np.flatnonzero(np.diff(wrong) > LONGEST_GAP)
    lengths = wrong[np.r_[gaps, -1]] - wrong[np.r_[0, gaps + 1]] + 1
    return {
        "ber": len(wrong) / (8 * masks.size),
        "damaged": np.mean(wrong_bytes > 0),
        "median": np.median(wrong_bytes),
        "worst": np.percentile(wrong_bytes, 99),
        "burst": lengths.mean(),
        "density": len(wrong) / lengths.sum(),
    }


def share_decoded(masks, k, n, trials=10):
    radio, estimator, decoded = Radio(masks, seed=1), ChannelEstimator(), 0
    clean = PacketsExperiment(k=k, n=n, bits=11_200, ber=1e-12)
    for code, sent, held in clean.trials(trials, seed=1):
        for row in held.rows[:, : held.width]:
            row[:] = np.frombuffer(radio.damage(row.tobytes()), np.uint8)
        held.state[:] = np.where((held.rows != sent).any(axis=1), DAMAGED, INTACT)
        estimator.observe_packets(held.count(INTACT), held.count(DAMAGED), 8 * held.width)
        decoded += Repairer("turbo", estimator).repair(code, held).rank == k
    return decoded / trials


@pytest.mark.parametrize("profile", IMITATIONS)
@pytest.mark.slow_except("steady")
def test_the_model_leaves_errors_like_the_radio(profile):
    radio, model = statistics(radio_masks(profile)), statistics(model_masks(profile))
    assert model.pop("median") == pytest.approx(radio.pop("median"), abs=2)
    assert model.pop("density") == pytest.approx(radio.pop("density"), abs=0.04)
    assert model.pop("worst") == pytest.approx(radio.pop("worst"), rel=0.3)
    assert model == pytest.approx(radio, rel=0.2)


@pytest.mark.parametrize(
    ("profile", "too_few", "enough"), [("steady", 6, 16), ("weak", 10, 22), ("fading", 6, 20)]
)
@pytest.mark.slow_except("steady-*")
def test_generations_need_as_many_repair_packets_in_the_model(profile, too_few, enough):
    for masks in (radio_masks(profile), model_masks(profile)):
        assert share_decoded(masks, 64, 64 + too_few) <= 0.3
        assert share_decoded(masks, 64, 64 + enough) >= 0.8


@pytest.mark.parametrize(("profile", "repair"), [("weak", 27), ("fading", 24)])
@pytest.mark.slow
def test_bridging_the_gaps_in_bursts_decodes_more(profile, repair, monkeypatch):
    bridged = share_decoded(radio_masks(profile), 256, 256 + repair)
    monkeypatch.setattr("fecd.repair.repairer._has_gaps", lambda errors: False)
    assert bridged > 0.15 + share_decoded(radio_masks(profile), 256, 256 + repair)


@pytest.mark.parametrize("profile", IMITATIONS)
def test_the_defaults_deliver_in_any_order(profile, monkeypatch):
    monkeypatch.setattr("os.urandom", noise)
    data, radio = noise(2 << 20), Radio(radio_masks(profile), seed=1)
    packets = [radio.damage(packet) for packet in fecd.encode(data)]
    assert fecd.decode(packets) == data
    assert (
        fecd.decode(packets[at] for at in np.random.default_rng(1).permutation(len(packets)))
        == data
    )
