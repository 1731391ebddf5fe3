"""A one-way watcher through outages, in the fault simulation's world, where time costs nothing."""

import pytest

from checks.faults.rules import alarms, check_no_alarm
from checks.faults.scenario import Scenario
from checks.faults.seams import inside
from checks.faults.world import World
from fecd.wire.header import Kind
from tests.pair import noise

RESENT_FOR_GOOD = 50


class Watch(Scenario):
    def _play(self):
        self.keyed, self.hooks = False, []
        self.inbox, self.outbox = self.world.add_host("in"), self.world.add_host("out")
        self.world.disk.mkdir("/sim/out/box")
        self.world.run_hook = self._consume

    def _consume(self, process, path):
        name = path.rpartition("/")[2]
        self.hooks.append((name, bytes(self.inbox.root.find(b"in/box/" + name.encode()).data)))
        self.world.disk.unlink(path)
        (ending := process.loop.create_future()).set_result(0)
        return ending

    def receiver(self, **flags):
        process = self.receive(self.inbox, "/sim/in/in", exec="true", **flags)
        self.run(0.1)
        return process

    def watcher(self, **flags):
        return self.send(self.outbox, ["/sim/out/box"], watch=True, **{"rate": "1M"} | flags)

    def drop(self, name, data=b"data", *, wait=2.5):
        self.drop_now(name, data)
        self.run(wait)

    def drop_now(self, name, data):
        disk = self.world.disk
        fd = disk.open(f"/sim/out/box/{name}", 0o101, 0o644)
        disk.pwrite(fd, data, 0)
        disk.close(fd)

    def outage(self, seconds):
        self.world.network.weather.outages.append((self.clock.now, self.clock.now + seconds))

    @property
    def names(self):
        return [name for name, _ in self.hooks]


@pytest.fixture
def watch():
    with inside(world := World(0)):
        scenario = Watch(world)
        scenario.play()
        yield scenario


def number_of(sender, name):
    return next(e["transfer"] for e in sender.events if e.get("name") == f"box/{name}")


@pytest.mark.parametrize(("seconds", "keyed"), [(3, False), (30, True)])
def test_a_file_that_an_outage_swallows_comes_later_and_once(watch, seconds, keyed):
    watch.keyed = keyed
    receiver, sender = watch.receiver(), watch.watcher()
    watch.drop("a")
    watch.outage(seconds)
    watch.drop("b", wait=seconds)
    watch.drop("c", wait=RESENT_FOR_GOOD)
    watch.stop_all([sender])
    watch.stop_all([receiver])
    assert sorted(watch.names) == ["a", "b", "c"]
    assert sender.summary["resends"] == 3 * number_of(sender, "c")
    check_no_alarm(receiver)


@pytest.mark.parametrize(("flags", "seconds"), [({}, RESENT_FOR_GOOD), ({"outage": "0"}, 3)])
def test_the_last_transfer_is_reported_if_it_never_comes(watch, flags, seconds):
    receiver, sender = watch.receiver(), watch.watcher(**flags)
    watch.drop("a")
    watch.outage(seconds)
    watch.drop("b", wait=seconds + 6)
    [alarm] = alarms(receiver)
    assert f"missed transfer {number_of(sender, 'b')} of watcher " in alarm
    watch.stop_all([receiver, sender])
    assert (watch.names, receiver.status, receiver.summary["transfers_missed"]) == (["a"], 1, 1)


def test_a_receiver_that_listened_first_misses_even_the_first_transfer(watch):
    receiver = watch.receiver()
    watch.outage(3)
    watch.watcher(outage="0")
    watch.drop("a", wait=8)
    [alarm] = alarms(receiver)
    assert "missed transfer 1 " in alarm


def test_a_restarted_receiver_delivers_nothing_again_and_knows_what_it_missed(watch):
    receiver, sender = watch.receiver(), watch.watcher()
    watch.drop("a")
    receiver.kill()
    receiver = watch.receiver(once=True)
    watch.run(12)
    assert receiver.alive and not alarms(receiver)
    receiver.kill()
    watch.drop("b", wait=RESENT_FOR_GOOD)
    receiver = watch.receiver()
    watch.run(6)
    assert watch.names == ["a"]
    assert f"missed transfer {number_of(sender, 'b')} " in alarms(receiver)[0]


def test_a_file_that_a_restart_delivers_is_not_delivered_again_by_its_resend(watch):
    receiver = watch.receiver()
    watch.inbox.before_call["rename", 1] = receiver.kill
    watch.watcher()
    watch.drop("a")
    assert not (receiver.alive or watch.names)
    receiver = watch.receiver()
    watch.run(RESENT_FOR_GOOD)
    assert (watch.names, alarms(receiver)) == (["a"], [])


def test_a_new_receiver_gets_recent_files_and_no_alarm_for_those_that_are_gone(watch):
    sender = watch.watcher()
    watch.drop("large", noise(5000))
    watch.drop("gone", noise(5000, 1), wait=2)
    watch.world.disk.unlink("/sim/out/box/gone")
    receiver = watch.receiver()
    watch.run(RESENT_FOR_GOOD + 20)
    watch.stop_all([sender])
    watch.stop_all([receiver])
    assert (watch.names, sender.status) == (["large"], 0)
    check_no_alarm(receiver)


def test_an_old_version_is_never_sent_after_a_newer(watch):
    watch.receiver(), watch.watcher()
    watch.outage(3)
    watch.drop("log", old := noise(5000), wait=1.8)
    watch.drop("log", old + b"more", wait=RESENT_FOR_GOOD)
    assert watch.hooks == [("log", old + b"more")]


def test_a_resend_does_not_help_to_rebuild_an_old_version(watch):
    """The cross rows are enough for the smaller file, and the outage takes both."""
    _, sender = watch.receiver(), watch.watcher(rate="400k", interleave=1, outage="0.15s")
    watch.run(0.1)
    watch.drop("a", noise(8000), wait=0)
    watch.drop("b", noise(16_000, 1), wait=0)
    network, carry = watch.world.network, watch.world.network.carry

    def lose_first_sending(socket, datagram, to):
        if datagram[1] != Kind.FILES or sender.daemon.counters.passes:
            carry(socket, datagram, to)

    network.carry = lose_first_sending
    watch.run(10, lambda: sender.daemon.counters.passes)
    watch.world.disk.unlink("/sim/out/box/a")
    watch.drop("a", newer := noise(8000, 2), wait=RESENT_FOR_GOOD)
    assert dict(watch.hooks) == {"a": newer, "b": noise(16_000, 1)}
    assert sorted(watch.names) == ["a", "b"]


@pytest.mark.parametrize("removes", [False, True])
def test_a_file_keeps_its_resends_when_its_neighbours_change_or_go(watch, removes):
    receiver, _ = watch.receiver(), watch.watcher(remove_sent=removes)
    watch.outage(6)
    for name in ("status", "gone", "kept"):
        watch.drop_now(name, b"data")
    watch.run(2)
    watch.world.disk.unlink("/sim/out/box/gone")
    watch.drop("status", b"newer", wait=RESENT_FOR_GOOD + 30)
    assert watch.hooks == [("kept", b"data"), ("status", b"newer")]
    [alarm] = alarms(receiver)
    assert "box/gone was not delivered" in alarm


def test_a_new_file_does_not_wait_for_a_resend(watch):
    watch.receiver(), watch.watcher(rate="100k")
    watch.drop("large", noise(60_000), wait=16.5)
    watch.drop("new", wait=3.5)
    assert watch.names == ["large", "new"]


def test_an_outage_that_was_asked_for_is_outlasted_on_a_link_that_is_never_idle(watch):
    watch.receiver(), watch.watcher(rate="100k", outage="6s")
    watch.outage(6)
    for number in range(18):
        watch.drop(str(number), noise(6000, number), wait=1)
    assert "0" in watch.names


def test_time_in_which_the_link_is_held_does_not_count_against_patience(watch):
    watch.drop("a", wait=0)
    sender = watch.send(watch.outbox, ["/sim/out/box"], receivers=1, patience=3)
    watch.run(1)
    sender.link_down_until = watch.clock.now + 10
    watch.run(10.5)
    watch.receiver(feedback=True)
    watch.run(3)
    assert sender.status == 0


def test_a_file_that_changes_just_before_it_is_sent_leaves_no_gap_in_the_numbers(watch):
    receiver, sender = watch.receiver(), watch.watcher()
    watch.drop("a")
    watch.drop("b", wait=0)
    watch.run(3, lambda: b"box/b" in sender.daemon.schedule.queue.backlog.waiting)
    watch.drop("b", b"newer", wait=4)
    assert watch.hooks == [("a", b"data"), ("b", b"newer")]
    watch.stop_all([sender])
    watch.stop_all([receiver])
    check_no_alarm(receiver)
