"""What a sender knows and says of its hosts, with real daemons on a virtual clock."""

import errno

import pytest

from checks.faults.network import GROUP, Refusal
from checks.faults.rules import check_no_alarm
from checks.faults.seams import inside
from checks.faults.world import World
from fecd.engine.receive.files.responder import Responder
from fecd.engine.receive.routing.control_messages import ControlMessages
from fecd.version import VERSION
from tests.daemons.send.queue.test_queue import STATE, Fleet, named
from tests.pair import noise

NOTICE = 15
"""A host that is cut off must be called silent within this many seconds."""


class Hosts(Fleet):
    def start(self, *names, **flags):
        self.sender = self.watcher(**{"expect": list(names)} | flags)
        self.run(0.5)
        return self.sender

    def send_once(self, *names, **flags):
        flags = {"expect": list(names), "rate": "1M", "patience": 2} | flags
        self.sender = self.send(self.outbox, ["/sim/out/box"], **flags)
        self.run(60, lambda: not self.sender.alive)
        return self.sender

    @property
    def roster(self):
        return {host.name: host for host in self.sender.daemon.fleet.hosts()}

    @property
    def states(self):
        return {name: host.state for name, host in self.roster.items()}

    @property
    def problems(self):
        return {each.kind: each.text for each in self.sender.daemon.fleet.problems()}

    def reload(self, *names):
        settings = self.sender.settings.model_copy(update={"expect": list(names)})
        self.sender.loop.call_soon(self.sender.daemon.reloader.request, lambda: settings)
        self.run(0.5)

    def said(self, words):
        return [text for text in self.sender.messages if words in text]


@pytest.fixture
def fleet():
    with inside(world := World(0)):
        scenario = Hosts(world)
        scenario.play()
        yield scenario


@pytest.fixture
def released(monkeypatch):
    """Has receivers say no more than those of release 0.2."""
    monkeypatch.setattr(ControlMessages, "_answer", lambda *_: None)
    monkeypatch.setattr(Responder, "report", _report_without_remarks)


def _report_without_remarks(responder, needs, *_):
    return responder._reporter.report(responder.delivered, responder._progress, needs)


@pytest.mark.parametrize(
    "flags",
    [{}, {"loop": True}, {"expect": [], "feedback": True, "loop": True, "rate": "200k"}],
    ids=["queue", "carousel", "carousel without names"],
)
def test_a_host_that_is_cut_off_is_named_with_what_it_lacks(fleet, flags):
    fleet.keyed = True
    fleet.site("a", exec=None)
    b = fleet.site("b", exec=None)
    sender = fleet.start("a", "b", **flags)
    fleet.drop("one", noise(3000), wait=5)
    assert fleet.states == {"a": "in_step", "b": "in_step"} and not fleet.problems
    b.kill()
    fleet.run(NOTICE)
    assert list(fleet.states.items()) == [("b", "silent"), ("a", "in_step")]
    assert fleet.roster["b"].behind_bytes == 0
    assert fleet.said("b has been silent for")
    fleet.drop("two", noise(1024), wait=8)
    assert [host.behind_bytes for host in fleet.roster.values()] == [1024, 0]
    assert fleet.problems["receiver_silent"].endswith("and lacks 1 KiB")
    b = fleet.site(b.host, exec=None)
    fleet.run(8)
    for host in fleet.roster.values():
        assert (host.state, host.confirmed_files, host.confirmed_bytes) == ("in_step", 2, 4024)
        assert (host.version, host.repair) == (VERSION, 0) and host.loss < 0.01
    b.kill()
    fleet.drop("three", noise(2048), wait=NOTICE)
    fleet.stop_all([sender])
    last = fleet.said("b has")[-1]
    assert "b has been silent" in last and "lacks 2 KiB" in last
    changes = [(e["name"], e["state"]) for e in sender.events if e["event"] == "host"]
    assert [state == "silent" for _, state in changes] == [True, False, True]


def test_an_idle_sender_is_heard_and_cheap_and_raises_no_alarm_at_heavy_loss(fleet):
    receiver, sender = fleet.site(), fleet.start("in")
    fleet.run(5)
    before = sender.daemon.counters.wire_bytes
    fleet.run(20)
    assert receiver.daemon.pipeline.silence < 2.5
    assert sender.daemon.counters.wire_bytes - before < 20 * 100
    fleet.world.network.weather.loss = 0.25
    fleet.run(200)
    assert not named(sender, "host")
    fleet.stop_all([sender, receiver])
    check_no_alarm(receiver)


@pytest.mark.parametrize("flags", [{"once": True}, {"timeout": 5}])
def test_roll_calls_keep_no_receiver_from_ending(fleet, flags):
    receiver = fleet.site(**flags)
    fleet.start("in")
    fleet.drop("a", wait=9)
    assert receiver.status == 0


def test_a_released_host_is_silent_only_once_it_fails_to_answer_a_poll(fleet, released):
    receiver = fleet.site()
    fleet.start("in")
    fleet.drop("a", wait=3 * NOTICE)
    assert fleet.states == {"in": "in_step"}
    assert fleet.roster["in"].version is fleet.roster["in"].repair is None
    receiver.kill()
    fleet.drop("b", wait=NOTICE)
    assert fleet.states == {"in": "silent"}
    fleet.site()
    fleet.run(5)
    assert fleet.states == {"in": "in_step"}


def test_a_hosts_loss_repair_and_progress_are_shown(fleet):
    weather = fleet.world.network.weather
    weather.loss, weather.damage = 0.1, 0.4
    counters = fleet.site().daemon.counters
    fleet.start("in", generation=16, code="rlc", redundancy="50%")
    fleet.drop_now("a", noise(400_000))
    behind = []
    fleet.run(60, lambda: behind.append(fleet.roster["in"].behind_bytes) or fleet.handled)
    assert any(100_000 < each < 300_000 for each in behind)
    assert 0.07 < fleet.roster["in"].loss < 0.13
    repaired = counters.packets_repaired / (counters.packets_intact + counters.packets_damaged)
    assert repaired > 0.1 and fleet.roster["in"].repair == pytest.approx(repaired, abs=0.03)


@pytest.mark.parametrize("queued", [False, True])
def test_a_stranger_stands_in_for_no_host(fleet, queued):
    fleet.site("a"), fleet.site("stranger")
    fleet.drop("file", noise(1024))
    sender = fleet.send_once("a", "b", remove_sent=queued)
    assert (sender.status, fleet.box, sender.summary["unfinished"]) == (1, ["file"], ["b"])
    assert fleet.said(
        "1 of 2 receivers confirmed; b has never answered, and lacks 1 KiB; "
        "--expect does not name stranger"
    )


def test_hosts_that_are_never_on_together_confirm_in_different_runs(fleet):
    a = fleet.site("a")
    fleet.drop("file", noise(1024))
    assert fleet.send_once("a", "b", remove_sent=True, state=STATE).status == 1
    a.kill()
    fleet.site("b")
    assert fleet.send_once("a", "b", remove_sent=True, state=STATE).status == 0
    assert fleet.box == []


def test_a_restarted_sender_counts_once_what_it_sends_on_request(fleet):
    fleet.site("a")
    sender = fleet.start("a", "b", state=STATE)
    fleet.drop("file", noise(10_000), wait=2 * NOTICE)
    sender.kill()
    fleet.site("b")
    counters = fleet.start("a", "b", state=STATE).daemon.counters
    fleet.run(30, lambda: counters.files_confirmed)
    assert (counters.files_confirmed, counters.source_bytes) == (1, 10_000)


def test_the_roster_outlasts_a_kill(fleet):
    fleet.site("a")
    b, sender = fleet.site("b"), fleet.start("a", "b", state=STATE)
    fleet.drop("one", noise(1000))
    b.kill()
    fleet.drop("two", noise(500), wait=2 * NOTICE)
    sender.kill()
    fleet.run(100)
    fleet.start("a", "b", state=STATE)
    b, a = fleet.roster.values()
    assert (b.state, b.behind_bytes, b.confirmed_bytes, b.version) == ("silent", 500, 1000, VERSION)
    assert 130 < b.silent_seconds < 135
    assert (a.state, a.confirmed_files) == ("in_step", 2)


@pytest.mark.parametrize("restart", [False, True])
def test_a_rebuilt_host_is_sent_what_its_name_had_confirmed(fleet, restart):
    flags = {"remove_sent": True, "state": STATE}
    a, sender = fleet.site("a"), fleet.start("a", "b", **flags)
    fleet.drop("file", wait=8)
    a.kill()
    if restart:
        sender.kill()
        fleet.start("a", "b", **flags)
    rebuilt = fleet.site("rebuilt", name="a")
    fleet.run(0.6)
    rebuilt.loop.paused_until = fleet.clock.now + 20
    fleet.site("b")
    fleet.run(10)
    assert fleet.box == ([] if "rebuilt" in fleet.handled else ["file"])
    fleet.run(20)
    assert fleet.handled == {"a": ["file"], "b": ["file"], "rebuilt": ["file"]}
    assert fleet.box == [] and fleet.states == {"a": "in_step", "b": "in_step"}


def test_two_hosts_of_one_name_must_both_confirm_and_count_for_no_other(fleet):
    fleet.site("a")
    twin = fleet.site("twin", name="a")
    fleet.start("a", remove_sent=True)
    fleet.run(6)
    assert len(fleet.roster) == 2 and "same_name" in fleet.problems
    twin.host.full_until = fleet.clock.now + 40
    fleet.drop("file", wait=30)
    assert fleet.box == ["file"]
    fleet.run(60, lambda: not fleet.box)
    assert fleet.handled == {"a": ["file"], "twin": ["file"]}
    fleet.reload("a", "b")
    fleet.drop("other", wait=8)
    assert fleet.box == ["other"]


@pytest.mark.parametrize(("whole", "status"), [(True, 0), (False, 1)])
def test_a_host_may_decline_files_as_long_as_another_has_them_all(fleet, whole, status):
    fleet.site("picky", only=["*.csv"])
    fleet.site("other", only=None if whole else ["*.txt"])
    fleet.site("stranger")
    fleet.drop("a.csv"), fleet.drop("b.bin")
    assert fleet.send_once("picky", "other", remove_sent=True).status == status
    assert fleet.box == ["a.csv", "b.bin"] * (not whole)
    assert bool(fleet.said("--only leaves files out at")) == (not whole)


def test_a_reload_retires_and_adds_hosts_and_refuses_to_leave_none(fleet):
    a = fleet.site("a")
    fleet.start("a", "b", remove_sent=True)
    fleet.drop("one", wait=4), fleet.drop("two", wait=4)
    a.kill()
    fleet.drop("three", wait=4)
    fleet.reload()
    fleet.run(8)
    assert fleet.said("no host is left in expect") and fleet.box == ["one", "three", "two"]
    fleet.reload("a")
    fleet.run(8)
    assert fleet.box == ["three"] and list(fleet.roster) == ["a"]
    fleet.reload("a", "c")
    fleet.site(a.host)
    fleet.run(8)
    assert fleet.box == ["three"] and fleet.states == {"c": "silent", "a": "in_step"}
    fleet.site("c")
    fleet.run(8)
    assert fleet.box == [] and fleet.handled["c"] == ["three"]


@pytest.mark.parametrize(("flags", "why"), [({}, "its disk is full"), ({"disk": 5000}, "--disk")])
def test_a_failing_host_says_why_and_names_no_file(fleet, flags, why):
    receiver = fleet.site(**flags)
    fleet.start("in")
    fleet.run(3)
    receiver.host.full_until = 0 if flags else fleet.clock.now + 30
    fleet.drop("secret", noise(10_000), wait=25)
    host = fleet.roster["in"]
    assert (host.state, host.behind_bytes) == ("failing", 10_000) and why in host.why
    assert "secret" not in fleet.problems["receiver_failing"]
    assert fleet.said(f"in lacks 9.766 KiB: {host.why}")
    fleet.stop_all([receiver])
    fleet.site()
    fleet.run(90, lambda: fleet.handled)
    fleet.run(2)
    assert fleet.states == {"in": "in_step"} and not fleet.problems


@pytest.mark.parametrize("size", [1200, 1_000_000])
@pytest.mark.parametrize("old", [False, True], ids=["current", "released"])
def test_a_path_that_drops_full_packets_is_named_early(fleet, request, old, size):
    if old:
        request.getfixturevalue("released")
    network = fleet.world.network
    carry = network.carry
    network.carry = lambda at, packet, to: len(packet) > 1300 or carry(at, packet, to)
    fleet.site()
    fleet.drop("file", noise(size))
    flags = {"packet_size": 1436, "generation": None, "redundancy": None, "rate": "3M"}
    sender = fleet.sender = fleet.send(fleet.outbox, ["/sim/out/box"], receivers=1, **flags)
    fleet.run(60, lambda: fleet.said("--packet-size"))
    sent = sender.daemon.counters.wire_bytes
    fleet.run(400, lambda: not sender.alive)
    assert sent < 100_000 + size and sender.summary["wire_bytes"] < 500_000 + 2 * size
    assert sender.status == 1 and "--packet-size" in sender.messages[-1]
    assert fleet.send_once("in", **flags | {"packet_size": 1200}).status == 0


def test_a_sender_tells_its_own_firewall_from_mere_silence(fleet):
    fleet.keyed = True
    fleet.site(feedback=False)
    fleet.drop("file")
    fleet.send_once(receivers=1)
    assert fleet.said("nothing at all comes back: do the receivers have --feedback and this key?")
    fleet.world.network.refusals.append(Refusal(0, 1e9, GROUP, errno.EPERM))
    fleet.start("in", remove_sent=True)
    fleet.run(NOTICE)
    assert "this host's own firewall drops" in fleet.problems["no_answer"]
