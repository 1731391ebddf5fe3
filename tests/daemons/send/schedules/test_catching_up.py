"""Real daemons on a virtual clock, with one host that is slower than the others."""

import pytest

from checks.faults.network import Bottleneck
from checks.faults.scenario import Scenario
from checks.faults.seams import inside
from checks.faults.sources import Sources
from checks.faults.world import World

SLOW = 100e3
LARGE = 150_000
"""The slow link takes some 15 s for a file of this size."""
AT_ONCE = 2.0
"""A new file may take this many seconds, of which the simulated watcher takes over one."""


class Fleet(Scenario):
    def __init__(self, world):
        super().__init__(world)
        self.sources, self.outbox = Sources(world, self.chance), world.add_host("out")
        self.hosts = [world.add_host(f"in{number}") for number in range(3)]
        *self.healthy, self.slow = self.hosts
        world.network.bottlenecks[self.slow] = Bottleneck(SLOW)
        self.arrivals = {host: {} for host in self.hosts}
        self.dropped = {}
        world.on_event = self._on_event
        world.run_hook = lambda process, _: self.start_hook(process, lambda: None)
        self.drop("first", 10)

    def _play(self):
        raise NotImplementedError

    def _on_event(self, process, event):
        if process.receives and event["event"] == "file":
            self.arrivals[process.host].setdefault(event["name"][len("box/") :], self.clock.now)

    def drop(self, name, size):
        self.sources.sizes = [size]
        self.sources.write(self.outbox, b"box/" + name.encode())
        self.dropped[name] = self.clock.now

    def listen(self, hosts, **flags):
        for host in hosts:
            self.receive(host, f"{host.path}/inbox", feedback=True, name=host.name, **flags)

    def start(self, **flags):
        usual = {"rate": "1M", "receivers": 3, "generation": 16, "redundancy": None}
        self.sender = self.send(self.outbox, ["/sim/out/box"], **usual | flags)

    def wait_for(self, name, hosts):
        """Returns the seconds from the writing of a file until all these hosts had it."""
        self.run(200, lambda: all(name in self.arrivals[host] for host in hosts))
        return max(self.arrivals[host][name] for host in hosts) - self.dropped[name]

    def finish(self):
        self.wait_for(list(self.dropped)[-1], self.hosts)
        self.run(5)
        assert all(list(names) == list(self.dropped) for names in self.arrivals.values())
        assert self.left_in_box == []
        assert not [each for each in self.events("receiver") if not each["finished"]]

    def events(self, kind):
        return [event for event in self.sender.events if event["event"] == kind]

    @property
    def left_in_box(self):
        return list(self.outbox.root.entries[b"box"].entries)

    @property
    def said_of_pace(self):
        return [text for text in self.sender.messages if "sending at" in text]


@pytest.fixture
def fleet():
    world = World(1)
    with inside(world):
        yield Fleet(world)


def return_with_backlog(fleet, **flags):
    fleet.listen(fleet.healthy)
    fleet.start(watch=True, remove_sent=True, **flags)
    for name in ("large1", "large2"):
        fleet.run(1)
        fleet.drop(name, LARGE)
        fleet.wait_for(name, fleet.healthy)
    fleet.listen([fleet.slow])


@pytest.mark.parametrize("min_rate", [None, "500k"])
def test_a_host_that_returns_with_a_backlog_holds_no_new_file_back(fleet, min_rate):
    return_with_backlog(fleet, min_rate=min_rate)
    for name in ("new1", "new2", "new3"):
        fleet.run(4)
        fleet.drop(name, 1000)
        assert fleet.wait_for(name, fleet.healthy) < AT_ONCE
    assert "large2" not in fleet.arrivals[fleet.slow]
    assert b"new1" in fleet.left_in_box
    fleet.finish()


@pytest.mark.slow
def test_a_host_catches_up_while_new_files_keep_coming(fleet):
    return_with_backlog(fleet)
    for number in range(300):
        fleet.drop(f"new{number:03}", 100)
        fleet.run(0.4)
    assert "new280" in fleet.arrivals[fleet.slow]
    fleet.finish()
    waits = [fleet.wait_for(name, fleet.healthy) for name in fleet.dropped if "new" in name]
    assert max(waits) < 8  # The backlog alone takes 30 s.


def test_a_host_that_waits_for_its_hook_holds_no_new_file_back(fleet):
    fleet.hook_times = (20.0,)
    fleet.listen(fleet.healthy)
    fleet.listen([fleet.slow], exec="true")
    fleet.start(watch=True, remove_sent=True)
    for name in ("status", "status", "new1", "new2"):
        fleet.run(3)
        fleet.drop(name, 1000)
    assert fleet.wait_for("new2", fleet.healthy) < AT_ONCE
    assert "new1" not in fleet.arrivals[fleet.slow]
    fleet.finish()


def test_a_queue_names_a_slow_host_once_and_keeps_its_files(fleet):
    fleet.listen(fleet.hosts)
    fleet.start(watch=True, remove_sent=True, min_rate="500k")
    for name in ("large1", "large2", "large3"):
        fleet.run(1)
        fleet.drop(name, LARGE)
        assert fleet.wait_for(name, fleet.healthy) < 5
    assert b"large1" in fleet.left_in_box
    fleet.finish()
    assert [(each["name"], each["slow"]) for each in fleet.events("pace")] == [("in2", True)]
    assert fleet.said_of_pace == []


@pytest.mark.parametrize("loop", [False, True])
def test_a_slow_host_counts_for_the_number_of_receivers(fleet, loop):
    fleet.drop("large", LARGE)
    fleet.listen(fleet.hosts)
    fleet.start(min_rate="500k", loop=loop)
    assert fleet.wait_for("large", fleet.healthy) < 4
    fleet.run(100, lambda: not fleet.sender.alive)
    assert fleet.sender.status == 0
    assert sorted(fleet.sender.summary["finished"]) == ["in0", "in1", "in2"]


def test_a_watching_carousel_takes_a_new_file_while_it_serves_a_slow_host(fleet):
    fleet.drop("large", LARGE)
    fleet.listen(fleet.hosts)
    fleet.start(min_rate="500k", loop=True, watch=True)
    fleet.run(5)
    fleet.drop("new", 1000)
    assert fleet.wait_for("new", fleet.healthy) < 5
    assert fleet.wait_for("large", [fleet.slow]) < 40


@pytest.mark.parametrize(("rate", "hosts", "lines"), [("9M", 1, 1), ("max", 1, 0), ("max", 2, 1)])
@pytest.mark.slow_except("9M-*")
def test_a_slow_pace_is_explained_once(fleet, rate, hosts, lines):
    fleet.world.network.bottlenecks[fleet.slow] = Bottleneck(2e6)
    fleet.drop("large", 20 * LARGE)
    fleet.listen(fleet.hosts[-hosts:])
    fleet.start(rate=rate, receivers=hosts)
    fleet.wait_for("large", [fleet.slow])
    assert ["on the way to in2" in text for text in fleet.said_of_pace] == [True] * lines


def test_a_sender_that_is_itself_the_limit_blames_no_receiver(fleet):
    fleet.drop("large", 2 * LARGE)
    fleet.listen(fleet.healthy)
    fleet.start(receivers=2)
    for _ in range(20):
        fleet.sender.loop.paused_until = fleet.clock.now + 0.45
        fleet.run(0.5)
    [text] = fleet.said_of_pace
    assert "this host's" in text
