"""Files and streams with an inner code, in memory."""

import math

import numpy as np
import pytest

from fecd.channel.gilbert import BitNoise
from fecd.engine.send.coding import Coding, Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.defaults import FILES
from fecd.engine.send.streams.window import WindowSender
from fecd.kernels.batch import Batch
from fecd.plan.inner_damage import inner_damage
from fecd.wire import inner
from fecd.wire.header import Kind
from tests.codes.test_reed_solomon import packet
from tests.live import BUDGET, VIDEO, delays, load, play
from tests.pair import (
    KEY,
    Station,
    datagrams_of,
    file_sender,
    identity,
    impairment,
    noise,
    run,
    stream_sender,
)


def protected(share, code="rlc", k=256, redundancy=0.15, size=1436):
    return Coding.from_defaults(FILES, code, k, redundancy, size, 1, share)


@pytest.mark.parametrize("code, key", [("rlc", None), ("rlc256", KEY), ("rm", None)])
@pytest.mark.parametrize("ber, burst, share", [(1e-2, 1, 0.27), (3e-2, 4, 0.28)])
def test_a_file_crosses_errors_that_repair_alone_cannot(code, key, ber, burst, share):
    sender = file_sender({b"f": noise(600_000)}, protected(share, code), identity(key=key))
    station = Station(impairment(0.02, ber=ber, burst=burst), key=key)
    run(sender, [station])
    counters = station.counters
    assert station.has(sender) and counters.packets_intact == 0
    assert 0.98 * counters.packets_damaged < counters.packets_corrected <= counters.packets_repaired
    assert station.engine.link.ber == pytest.approx(ber, rel=0.1)
    assert station.engine.link.burst == pytest.approx(burst, rel=0.1)
    assert 0.1 < station.engine.link.inner_margin < 0.4


def test_the_rows_and_the_search_together_do_what_neither_does_alone():
    def delivers(share, redundancy, repairs):
        sender = file_sender({b"f": noise(1_200_000)}, protected(share, "rlc", 512, redundancy))
        station = Station(impairment(ber=1e-2))
        station.repairs = repairs
        run(sender, [station])
        return station.has(sender)

    assert delivers(0.09, 0.08, repairs=True)
    assert not delivers(0.09, 0.08, repairs=False)
    assert not delivers(0, 0.19, repairs=True)


def test_streams_of_both_sorts_have_it():
    data, station = noise(300_000), Station(impairment(ber=1e-2, burst=1))
    sender = stream_sender(Kind.BYTES, protected(0.27))
    sender.handle_bytes(data, 0.0)
    sender.handle_end(0.0)
    run(sender, [station])
    assert b"".join(station.pieces) == data

    sent, station = load(VIDEO, 200), Station(impairment(ber=1e-2, burst=1))
    setup = identity(), protected(0.27), Pacing(math.inf), SendCounters()
    packets = play(WindowSender(Kind.DATAGRAMS, *setup, BUDGET), sent, [station])
    assert len(delays(sent, station.pieces, station.arrivals)) == 200
    assert (
        max(len(each) for _, each in packets) <= 1436 and station.counters.packets_corrected > 400
    )


@pytest.mark.parametrize("size", [300, 511, 1436, 1472, 9000])
@pytest.mark.parametrize("share", [0.001, 0.1])
def test_it_takes_its_share_of_a_packet_and_counts_towards_the_rate(size, share):
    how = protected(share, size=size)
    packets = datagrams_of(sender := file_sender({b"f": noise(50_000)}, how))
    assert max(map(len, packets)) == how.wire_size <= size
    assert abs(1 - how.packet_size / size - share) < 0.017
    assert sender.counters.wire_bytes == sum(len(each) + 42 for each in packets)
    for mode in ("turbo", "off"):
        station = Station(mode=mode).feed(packets).settle()
        assert station.has(sender) and station.counters.packets_damaged == 0


@pytest.mark.parametrize(
    "ber, burst, strength", [(1e-3, 1, 4), (1e-2, 4, 11), (1e-2, 1, 27), (1e-2, 30, 6)]
)
def test_the_planner_does_not_understate_what_it_leaves(ber, burst, strength):
    plain = packet(1436 - inner.overhead(strength, 1436))
    batch = inner.protect(Batch.of([plain] * 4000), strength)
    BitNoise(ber, burst, seed=1).damage(*batch)
    out = inner.InnerDecoder(repair=True).unwrap(batch).batch.datagrams()
    measured, model = (
        np.mean([each != plain for each in out]),
        inner_damage(ber, burst, 1436, strength),
    )
    assert 0.02 < measured < 1.1 * model.damaged and (burst > 8 or measured > 0.8 * model.damaged)
