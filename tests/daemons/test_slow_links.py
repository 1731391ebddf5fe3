"""The real daemons move small files at 1 kbit/s, on a virtual clock."""

import math
import os

import pytest

from checks.faults.network import Bottleneck
from checks.faults.scenario import Scenario
from checks.faults.seams import inside
from checks.faults.world import World
from fecd.daemons.send.link.udp.carrier import UdpCarrier
from fecd.engine.send.coding import Pacing
from tests.pair import noise

RATE = 1000


class Quiet(Scenario):
    def _play(self):
        """The tests start what they need."""


def transfer(size, loss, seed, link=math.inf, **flags):
    """Returns the two ends once both have exited, and what the receiver has delivered."""
    with inside(world := World(seed)):
        scenario, near, far = Quiet(world), world.add_host("out"), world.add_host("in")
        world.network.weather.loss = loss
        world.network.bottlenecks[far] = Bottleneck(link, queue=60)
        world.disk.mkdir(f"{near.path}/box")
        fd = world.disk.open(f"{near.path}/box/a", os.O_WRONLY | os.O_CREAT)
        world.disk.pwrite(fd, noise(size), 0)
        world.disk.close(fd)
        receiver = scenario.receive(far, f"{far.path}/inbox", feedback=True, once=True)
        defaults = {"packet_size": 1436, "generation": None, "redundancy": None, "code": "rlc"}
        flags = {"feedback": True, "rate": f"{RATE}bit"} | defaults | flags
        sender = scenario.send(near, [f"{near.path}/box/a"], **flags)
        scenario.run(1800, lambda: not (sender.alive or receiver.alive))
        delivered = far.root.find(b"inbox/a")
        return sender, receiver, delivered and bytes(delivered.data)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("link", [math.inf, RATE])
@pytest.mark.parametrize("receivers", [1, None])
@pytest.mark.parametrize("loss", [0, 0.15])
@pytest.mark.parametrize("size", [2000, 5000])
def test_a_file_arrives_and_both_ends_succeed(size, loss, receivers, link, seed):
    sender, receiver, delivered = transfer(size, loss, seed, link, receivers=receivers)
    assert delivered == noise(size)
    assert (sender.status, receiver.status) == (0, 0)
    assert loss or not any("nothing heard" in message for message in receiver.messages)


@pytest.mark.parametrize("link", [math.inf, RATE])
def test_a_queue_is_confirmed(link):
    sender, receiver, delivered = transfer(2000, 0.15, 0, link, state="/sim/out/state")
    assert delivered == noise(2000)
    assert (sender.status, receiver.status) == (0, 0)


def test_polls_take_a_small_share_of_a_longer_transfer():
    sender, _, _ = transfer(60_000, 0, 0, receivers=1)
    assert sender.summary["wire_bytes"] < 1.2 * 60_000
    assert 8 * sender.summary["wire_bytes"] / sender.ended_at < 1.05 * RATE


@pytest.mark.parametrize("mirror", [False, True])
@pytest.mark.parametrize(("silence", "gap"), [(0.0, 2.0), (25.0, 25.0)])
def test_an_idle_watcher_is_as_quiet_as_its_link_wants(mirror, silence, gap, monkeypatch):
    monkeypatch.setattr(UdpCarrier, "pacing", lambda *_: Pacing(1e6, longest_silence=silence))
    with inside(world := World(0)):
        scenario, near, heard = Quiet(world), world.add_host("out"), []
        monkeypatch.setattr(world.network, "carry", lambda *_: heard.append(world.clock.now))
        world.disk.mkdir(f"{near.path}/box")
        world.disk.mkdir(f"{near.path}/box/inner")
        scenario.send(near, [f"{near.path}/box"], watch=True, mirror=mirror)
        scenario.run(150)
    assert heard[-1] - heard[-2] == pytest.approx(gap, abs=0.3)
