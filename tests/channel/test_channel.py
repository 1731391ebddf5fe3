import numpy as np
import pytest

from fecd.channel.gilbert import BitNoise, LossModel, PacketLoss
from fecd.channel.path import Path, ProxyCounters
from fecd.errors import UsageError
from fecd.kernels.batch import Batch
from tests.pair import impairment


def mean_run(flags):
    return flags.sum() / np.count_nonzero(np.diff(flags.astype(int), prepend=0) == 1)


def carry(link, batches, seed=1):
    path, out = Path(link, np.random.SeedSequence(seed), ProxyCounters(), 42), []
    for batch in batches:
        passed = path.handle_batch(Batch.of(batch), None, 0.0)
        out += [(0.0, d) for d in passed.datagrams()] if passed else []
    while (now := path.deadline) < np.inf:
        out += [(now, d) for d in path.poll(now)[None].datagrams()]
    return out


@pytest.mark.parametrize(("ber", "burst"), [(1e-3, 4), (1e-2, 1), (0.05, 20)])
@pytest.mark.slow_except("0.05-20", "0.01-1")
def test_bit_errors_have_the_rate_and_burst_asked_for(ber, burst):
    batch = Batch.of([bytes(1000)] * 4000)
    flipped = BitNoise(ber, burst, seed=1).damage(*batch)
    bits = np.unpackbits(batch.data)
    assert bits.sum() == flipped.sum()
    assert (bits.mean(), mean_run(bits)) == pytest.approx((ber, burst), rel=0.05)


@pytest.mark.parametrize(
    ("loss", "burst", "run"), [(0.05, None, 1 / 0.95), (0.03, 2, 2), (0.2, 9, 9)]
)
def test_losses_have_the_rate_and_burst_asked_for(loss, burst, run):
    lost = PacketLoss(LossModel.from_rate(loss, burst), seed=1).draw(500_000)
    assert (lost.mean(), mean_run(lost)) == pytest.approx((loss, run), rel=0.03)


def test_the_four_state_parameters_mean_what_netem_says():
    lost = PacketLoss(LossModel(0.01, 0.09, 0.7, 0.02), seed=1).draw(1_000_000)
    assert lost.mean() == pytest.approx(0.1 * 0.7 + 0.9 * 0.02, rel=0.03)


def test_impossible_bursts_are_refused():
    with pytest.raises(UsageError):
        LossModel.from_rate(0.9, 2)
    with pytest.raises(UsageError):
        BitNoise(0.9, 2, seed=0)


def test_a_seed_gives_the_same_result_however_packets_are_batched():
    link = impairment(0.1, 2, ber=1e-3, duplicate=0.1, reorder=0.1, delay=0.01, jitter=0.01)
    packets = [bytes([n % 256]) * 200 for n in range(500)]
    whole = carry(link, [packets])
    assert whole == carry(link, [[packet] for packet in packets])
    assert whole != carry(link, [packets], seed=2)


def test_delay_jitter_reordering_and_duplication():
    packets = [n.to_bytes(4) for n in range(5000)]
    times = np.array([time for time, _ in carry(impairment(delay=0.02, jitter=0.005), [packets])])
    assert (times.min(), times.mean(), times.max()) == pytest.approx((0.015, 0.02, 0.025), rel=0.01)
    late = [time > 0 for time, _ in carry(impairment(reorder=0.1), [packets])]
    assert np.mean(late) == pytest.approx(0.1, rel=0.15)
    assert len(carry(impairment(duplicate=0.1), [packets])) == pytest.approx(5500, rel=0.02)


def test_the_rate_limit_spaces_packets_and_drops_past_its_queue():
    out = carry(impairment(rate=8e6, queue=0.1), [[bytes(958)] * 500])
    assert np.allclose(np.diff([time for time, _ in out]), 0.001)
    assert len(out) in (100, 101)


@pytest.mark.parametrize(("density", "fading"), [(0.5, 0), (1, 6), (0.5, 10)])
def test_ragged_bursts_and_fading_keep_the_rate_asked_for(density, fading):
    batch = Batch.of([bytes(200)] * 50_000)
    flipped = BitNoise(1e-2, 20, 1, density, fading).damage(*batch)
    assert np.bitwise_count(batch.data).sum() == flipped.sum()
    assert flipped.mean() / 1600 == pytest.approx(1e-2, rel=0.05)


def test_fading_does_not_depend_on_batching():
    link = impairment(ber=1e-2, burst=20, burst_density=0.5, fading=10)
    packets = [bytes(200)] * 200
    assert carry(link, [packets]) == carry(link, [[packet] for packet in packets])


@pytest.mark.parametrize(("ber", "density", "fading"), [(0, 0, 0), (0.45, 0.5, 0), (0.1, 1, 31)])
def test_impossible_densities_and_fading_are_refused(ber, density, fading):
    with pytest.raises(UsageError):
        BitNoise(ber, 4, 0, density, fading)
