"""Header repair with the help of recent headers."""

import functools

import numpy as np
import pytest

from fecd.kernels.batch import Batch
from fecd.wire.header import HEADER_SIZE
from fecd.wire.packets import inspect
from fecd.wire.recent_headers import RecentHeaders
from tests.pair import coding, datagrams_of, file_sender, identity, impairment, noise
from tests.radio import IMITATIONS

SIZE = 256
LINKS = IMITATIONS | {"runs": {"ber": 1e-2, "burst": 4}, "bits": {"ber": 1e-2, "burst": 1}}


@functools.cache
def transfer(number=0x1234ABCD):
    how = coding(k=256, redundancy=0.2, packet_size=SIZE, interleave=32)
    sender = file_sender({b"a": noise(4 << 20)}, how, identity(number))
    return [packet for packet in datagrams_of(sender) if len(packet) == SIZE]


def damaged(packets, link):
    batch = Batch.of(packets)
    impairment(**LINKS[link]).noise(seed=1).damage(*batch)
    return batch


def lost_and_wrong(packets, link, **options):
    batch = damaged(packets, link)
    kept = np.searchsorted(batch.starts, inspect(batch, repair=True, **options)[0]["start"]) - 1
    mended = batch.datagrams()
    wrong = sum(mended[at][:HEADER_SIZE] != packets[at][:HEADER_SIZE] for at in kept)
    return 1 - len(kept) / len(packets), wrong / len(packets)


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize(
    ("link", "most_lost"),
    [("steady", 0.002), ("weak", 0.012), ("fading", 0.025), ("runs", 0.003), ("bits", 0.01)],
)
def test_few_headers_are_lost_and_fewer_mended_wrongly(link, most_lost, shuffled):
    packets = transfer()
    if shuffled:
        packets = [packets[at] for at in np.random.default_rng(1).permutation(len(packets))]
    lost, wrong = lost_and_wrong(packets, link, recent=RecentHeaders.empty())
    assert lost < most_lost
    assert wrong < 0.002


def test_transfers_that_share_a_link_are_told_apart():
    packets = [p for pair in zip(transfer(), transfer(0x9E3779B1), strict=True) for p in pair]
    lost, wrong = lost_and_wrong(packets, "weak", recent=RecentHeaders.empty())
    assert lost < 0.012
    assert wrong < 0.002


def test_batching_changes_nothing():
    whole, parts = damaged(transfer()[:3000], "weak"), damaged(transfer()[:3000], "weak")
    expected, recent = (
        inspect(whole, repair=True, recent=RecentHeaders.empty())[0],
        RecentHeaders.empty(),
    )
    found = [
        inspect(parts.part(at, at + 3), repair=True, recent=recent)[0] for at in range(0, 3000, 3)
    ]
    assert np.concatenate(found).tolist() == expected.tolist()


def test_a_short_ragged_burst_needs_no_earlier_header():
    packet = int.from_bytes(transfer()[0])
    shifts = range(8 * (SIZE - HEADER_SIZE), 8 * SIZE - 12)
    batch = Batch.of([(packet ^ 0b101101001011 << at).to_bytes(SIZE) for at in shifts])
    assert len(inspect(batch, repair=True)[0]) == len(shifts)
    right = [mended[:HEADER_SIZE] == transfer()[0][:HEADER_SIZE] for mended in batch.datagrams()]
    assert np.mean(right) > 0.99


def test_junk_of_a_familiar_size_is_dropped():
    junk = [noise(SIZE, seed) for seed in range(5000)]
    packets, _ = inspect(
        Batch.of(transfer()[:100] + junk), repair=True, recent=RecentHeaders.empty()
    )
    assert len(packets) == 100
