"""How much a receiver hears that joins a carousel of 1 GiB late, at 10% loss."""

import shutil
from contextlib import ExitStack

import numpy as np
import pytest

from checks.broadcast import Broadcast
from rig.daemons import MIB, digest, random_file
from rig.outages import Outage, OutageRelay, Weather

pytestmark = pytest.mark.timeout(3600)

PACKETS = 1024 * MIB / 1404
CASES = [(0.155, 1.06), (0.2, 1.10)]
"""Redundancy, and what may be heard. With the default, a pass alone is 1.08 times the file."""


@pytest.mark.parametrize(("redundancy", "most"), CASES)
def test_simulated_receivers(redundancy, most):
    """Half of them join after the first pass, and hear nothing but repair packets."""
    carousel, heard = Broadcast(1024 * MIB, 100e6, redundancy, turns=4), []
    steps = len(carousel.batches)
    for seed in range(100 if most == 1.06 else 20):
        joined = range(np.random.default_rng(seed).integers(steps // 2), steps)
        station = carousel.play(Weather(1, 0.1, [], seed).thin, joined)
        heard.append(station.counters.packets_intact / PACKETS)
        assert station.complete_at
    within = sum(ratio <= most for ratio in heard)
    print(f"{within} of {len(heard)} within {most}; from {min(heard):.3f} to {max(heard):.3f}")
    assert within >= 0.99 * len(heard)


class Visit(Weather):
    """A link that opens at some moment, and closes once so many packets have got through."""

    def __init__(self, start, packets):
        super().__init__(100e6, 0.1, [Outage(0, start)], seed=start)
        self._left = int(packets)

    def thin(self, batch):
        batch = super().thin(batch).part(0, self._left)
        self._left -= len(batch.starts)
        return batch


@pytest.mark.parametrize(("redundancy", "most"), CASES)
def test_real_receivers(rig, tmp_path, redundancy, most):
    source, joins = random_file(tmp_path / "a", 1024 * MIB), (31, 72, 113)
    receivers = [rig.receive(tmp_path / str(at), "--once", "--timeout=150") for at in joins]
    flags = [f"--redundancy={redundancy}"]
    with ExitStack() as stack:
        for receiver, at in zip(receivers, joins, strict=True):
            relay = stack.enter_context(OutageRelay(receiver.address, Visit(at, most * PACKETS)))
            flags.append(f"--to={relay.address}")
        rig.fecd("send", source, "--loop", *flags)
        assert [receiver.wait(600) for receiver in receivers] == [0, 0, 0]
    assert {digest(tmp_path / str(at) / "a") for at in joins} == {digest(source)}
    shutil.rmtree(tmp_path)
