"""A search that accepts a wrong packet, as a real one does once in 2**32 guesses, does no harm."""

import pytest

from fecd.codes.generation import DAMAGED, INTACT
from fecd.kernels.batch import Batch
from fecd.repair.repairer import RepairResult
from fecd.wire.header import Kind
from tests.pair import (
    KEY,
    Station,
    coding,
    file_sender,
    identity,
    impairment,
    noise,
    run,
    stream_sender,
)


class Gullible:
    def repair(self, code, held):
        damaged = held.state == DAMAGED
        held.state[damaged] = INTACT
        return RepairResult(int(damaged.sum()), code.decode(held))


def fooled(key):
    station = Station(impairment(0.05, ber=3e-4), key=key)
    station.repairer = Gullible()
    return station


@pytest.mark.parametrize("key", [None, KEY])
def test_no_wrong_block_leaves(key):
    station = fooled(key)
    run(file_sender({b"a": noise(1 << 20)}, who=identity(key=key)), [station])
    assert (station.counters.checks_failed, station.blocks) == (12, {})


@pytest.mark.parametrize("key", [None, KEY])
def test_no_wrong_datagram_leaves(key):
    station, datagrams = fooled(key), [noise(1300, seed) for seed in range(190)]
    sender = stream_sender(Kind.DATAGRAMS, coding(interleave=1), identity(key=key))
    sender.handle_datagrams(Batch.of(datagrams), 0)
    sender.handle_end(0)
    run(sender, [station])
    assert station.counters.checks_failed > 50
    assert set() < set(station.pieces) < set(datagrams)
