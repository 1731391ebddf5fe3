"""A sender's queue and its receivers' order, in the fault simulation's world."""

import errno

import pytest

from checks.faults.rules import alarms, check_no_alarm
from checks.faults.seams import inside
from checks.faults.world import World
from fecd.errors import UsageError
from fecd.wire.header import HEADER, Kind
from tests.daemons.send.schedules.test_watchers import RESENT_FOR_GOOD, Watch
from tests.pair import noise

STATE = "/sim/out/state"


class Fleet(Watch):
    def _play(self):
        super()._play()
        self.handled = {}

    def _consume(self, process, path):
        self.handled.setdefault(process.host.name, []).append(path.partition("/box/")[2])
        self.world.disk.unlink(path)
        (ending := process.loop.create_future()).set_result(0)
        return ending

    def site(self, host=None, **flags):
        """Starts a receiver with feedback, on a new host of that name or on a given one."""
        host = self.world.add_host(host) if isinstance(host, str) else host or self.inbox
        flags = {"exec": "true", "feedback": True, "name": host.name} | flags
        process = self.receive(host, f"{host.path}/in", **flags)
        self.run(0.1)
        return process

    @property
    def box(self):
        return sorted(name.decode() for name in self.outbox.root.find(b"box").entries)

    def lose(self, condition):
        """Drops the packets of data for whose generation this holds."""
        carry = type(self.world.network).carry

        def choose(socket, datagram, to):
            _, kind, _, _, _, _, _, generation, *_ = HEADER.unpack_from(datagram)
            if kind not in (Kind.FILES, Kind.CROSS) or not condition(generation):
                carry(self.world.network, socket, datagram, to)

        self.world.network.carry = choose


@pytest.fixture
def fleet():
    with inside(world := World(0)):
        scenario = Fleet(world)
        scenario.play()
        yield scenario


def named(process, event):
    return [e["name"].removeprefix("box/") for e in process.events if e["event"] == event]


def said(process, words):
    return [text for text in process.messages if words in text]


def test_a_file_stays_queued_and_is_named_while_its_receiver_reboots(fleet):
    receiver, sender = fleet.site(), fleet.watcher(receivers=1)
    fleet.drop("a")
    receiver.kill()
    fleet.drop("b", wait=14)
    assert named(sender, "confirmed") == ["a"]
    assert said(sender, "keeping box/b queued: 0 of 1 receivers confirmed")
    receiver = fleet.site()
    fleet.run(4)
    fleet.stop_all([sender])
    fleet.stop_all([receiver])
    assert (fleet.handled, named(sender, "confirmed")) == ({"in": ["a", "b"]}, ["a", "b"])
    assert sender.status == 0
    check_no_alarm(receiver)


@pytest.mark.parametrize("flags", [{"receivers": 2}, {"feedback": True}])
def test_one_that_was_away_catches_up_in_order_and_no_other_handles_anything_again(fleet, flags):
    def watcher():
        return fleet.watcher(state=STATE, remove_sent=True, patience=2, **flags)

    here, away, sender = fleet.site(), fleet.site("away"), watcher()
    fleet.drop("z", wait=3)
    away.kill()
    for name in "yxw":
        fleet.drop(name, noise(5000), wait=4)
    assert (fleet.handled["in"], fleet.box) == (list("zyxw"), list("wxy"))
    for process in (here, sender):
        process.kill()
    fleet.cut_power(fleet.inbox)
    fleet.site(), watcher()
    fleet.drop("v", wait=1.2)
    fleet.site(away.host)
    fleet.run(25)
    assert (fleet.handled, fleet.box) == ({"in": list("zyxwv"), "away": list("zyxwv")}, [])


def test_confirmed_has_the_fields_of_file_and_follows_delivery(fleet):
    fleet.world.network.weather.loss = 0.05
    fleet.site()
    for name in "abcdef":
        fleet.drop(name, noise(9000), wait=0)
    sender = fleet.send(fleet.outbox, ["/sim/out/box"], feedback=True, remove_sent=True)
    fleet.run(20, lambda: not sender.alive)
    files, confirmed = (
        [e for e in sender.events if e["event"] == k] for k in ("file", "confirmed")
    )
    assert [event | {"event": "file"} for event in confirmed] == files
    assert (fleet.handled["in"], fleet.box, sender.status) == (list("abcdef"), [], 0)
    assert sender.summary["files_confirmed"] == sender.summary["files_removed"] == 6


@pytest.mark.parametrize("flags", [{}, {"remove_sent": True}, {"state": STATE}])
def test_nothing_is_confirmed_or_removed_without_enough_receivers(fleet, flags):
    fleet.site()
    fleet.drop("a", wait=0)
    sender = fleet.send(fleet.outbox, ["/sim/out/box"], receivers=2, patience=2, **flags)
    fleet.run(20, lambda: not sender.alive)
    assert (named(sender, "confirmed"), fleet.box, sender.status) == ([], ["a"], 1)
    assert said(sender, "1 of 2 receivers confirmed")


def test_a_version_that_was_not_sent_is_not_removed(fleet):
    fleet.site()
    sender = fleet.watcher(receivers=1, remove_sent=True)
    fleet.outbox.before_call["rename", 1] = lambda: fleet.drop_now("a", b"newer")
    fleet.drop("a", b"old", wait=6)
    assert [e["bytes"] for e in sender.events if e["event"] == "confirmed"] == [3, 5]
    assert (fleet.handled["in"], fleet.box) == (["a", "a"], [])


def test_a_removal_that_a_kill_interrupts_is_finished(fleet):
    fleet.site()
    flags = {"receivers": 1, "remove_sent": True, "state": STATE}
    fleet.outbox.before_call["unlink", 1] = fleet.watcher(**flags).kill
    fleet.drop("a", wait=3)
    assert [name[:6] for name in fleet.box] == [".fecd-"]
    fleet.watcher(**flags)
    fleet.run(3)
    assert (fleet.handled["in"], fleet.box) == (["a"], [])


def test_one_way_a_file_is_removed_after_its_last_resend(fleet):
    fleet.receiver()
    sender = fleet.watcher(remove_sent=True)
    fleet.drop("a", wait=40)
    assert fleet.box == ["a"]
    fleet.run(10)
    assert (fleet.handled["in"], fleet.box, named(sender, "confirmed")) == (["a"], [], [])


@pytest.mark.parametrize("flags", [{}, {"receivers": 1}])
@pytest.mark.parametrize("power_cut", [False, True])
def test_a_restarted_watcher_sends_only_what_is_new(fleet, flags, power_cut):
    fleet.site()
    sender = fleet.watcher(state=STATE, **flags)
    fleet.drop("a", wait=3)
    for node in (fleet.outbox.root, *(node for _, node in fleet.outbox.root.walk())):
        node.sync()
    sender.kill()
    if power_cut:
        fleet.cut_power(fleet.outbox)
    fleet.drop("b", wait=0)
    sender = fleet.watcher(state=STATE, **flags)
    fleet.run(RESENT_FOR_GOOD)
    assert (named(sender, "file"), fleet.handled["in"]) == (["b"], ["a", "b"])


def test_each_run_with_a_state_takes_what_is_new(fleet):
    fleet.site()
    for name in ("a", "b", None):
        if name:
            fleet.drop(name, wait=0)
        sender = fleet.send(fleet.outbox, ["/sim/out/box"], receivers=1, state=STATE)
        fleet.run(5)
        assert (named(sender, "confirmed"), sender.status) == ([name] * bool(name), 0)
    assert said(sender, "nothing new")


def test_a_state_that_cannot_be_written_does_not_stop_the_box_emptying(fleet):
    fleet.site()
    sender = fleet.watcher(receivers=1, remove_sent=True, state=STATE)
    fleet.run(0.5)
    fleet.outbox.full_until = fleet.clock.now + 5
    fleet.drop("a", wait=4)
    assert (fleet.handled["in"], fleet.box) == (["a"], [])
    assert len(said(sender, "cannot write to /sim/out/state")) == 1
    fleet.run(2)
    fleet.stop_all([sender])
    assert sender.status == 0 and sender.summary["state_errors"]


@pytest.mark.parametrize("flags", [{}, {"receivers": 1}])
@pytest.mark.parametrize("pause", [0, 1.5])
def test_a_marker_never_comes_before_its_data(fleet, flags, pause):
    """The link is busy, and at first loses the data alone."""
    fleet.site()
    fleet.watcher(rate="200k", **flags)
    fleet.drop("busy", noise(30_000), wait=1.5)
    fleet.drop("data", noise(9000, 1), wait=pause)
    fleet.drop("data.done", b"", wait=0)
    fleet.run(10, lambda: fleet.handled)
    until = fleet.clock.now + 1.8
    fleet.lose(lambda generation: generation in (2, 3) and fleet.clock.now < until)
    fleet.run(RESENT_FOR_GOOD)
    assert fleet.handled["in"] == ["busy", "data", "data.done"]


def test_one_way_a_marker_waits_for_the_resend_of_its_data(fleet):
    receiver, _ = fleet.receiver(), fleet.watcher()
    fleet.drop("first")
    fleet.outage(9)
    fleet.drop("data", wait=9)
    fleet.drop("data.done", wait=1.4)
    assert fleet.handled["in"] == ["first"]
    receiver.kill()
    fleet.receiver()
    fleet.run(RESENT_FOR_GOOD)
    assert fleet.handled["in"] == ["first", "data", "data.done"]


def test_one_way_it_says_so_and_goes_on_if_an_earlier_file_never_comes(fleet):
    receiver, _ = fleet.receiver(), fleet.watcher(outage="0")
    fleet.lose(lambda generation: generation == 2)
    fleet.drop_now("data", noise(9000))
    fleet.drop("data.done", wait=10)
    assert fleet.handled["in"] == ["data.done"]
    assert said(receiver, "going on with") and said(receiver, "box/data: missing 1 of")


def test_a_file_that_a_receiver_fails_holds_up_no_other_and_is_tried_again(fleet):
    def refuse():
        raise OSError(errno.EACCES, "it fails")

    receiver, sender = fleet.site(), fleet.watcher(receivers=1, remove_sent=True)
    fleet.inbox.before_call["rename", 1] = refuse
    fleet.drop_now("a", b"data")
    fleet.drop("b", wait=3)
    fleet.drop("c", wait=3)
    assert (fleet.handled["in"], fleet.box) == (["b", "c"], ["a", "b"])
    assert alarms(receiver) == ["fecd: box/a was not delivered: it fails"]
    fleet.run(12)
    assert (fleet.handled["in"], fleet.box) == (["b", "c", "a"], [])
    assert sender.daemon.counters.receivers_failed == 1


@pytest.mark.parametrize("flags", [{}, {"receivers": 1}])
def test_a_large_file_that_is_deleted_is_abandoned(fleet, flags):
    receiver, sender = fleet.site(), fleet.watcher(rate="100k", interleave=32, **flags)
    fleet.drop("first")
    fleet.drop("large", noise(100_000), wait=3)
    fleet.world.disk.unlink("/sim/out/box/large")
    fleet.drop("next", wait=5)
    assert fleet.handled["in"] == ["first", "next"]
    assert len(said(sender, "box/large")) == 1
    fleet.stop_all([sender])
    fleet.stop_all([receiver])
    assert (sender.status, receiver.status) == (1, 1)
    assert ["box/large was not delivered" in alarm for alarm in alarms(receiver)] == [True]
    assert not [path for path, _ in fleet.inbox.root.walk() if path.endswith(b".data")]


def test_failed_shipments_are_tried_again_in_their_order(fleet):
    def refuse():
        fleet.inbox.before_call["rename", fleet.inbox.calls["rename"] + 1] = refuse
        raise OSError(errno.EACCES, "it fails")

    fleet.site(), fleet.watcher(receivers=1)
    fleet.inbox.before_call["rename", 1] = refuse
    for name in "abc":
        fleet.drop(name, wait=12)
    fleet.inbox.before_call.clear()
    fleet.run(80)
    assert fleet.handled["in"] == list("abc")


def test_what_an_earlier_run_queued_can_be_excluded(fleet):
    for name in ("a.log", "b"):
        fleet.drop_now(name, b"data")
    flags = {"receivers": 1, "state": STATE, "remove_sent": True}
    sender = fleet.watcher(**flags)
    fleet.run(4)
    sender.kill()
    fleet.site(), fleet.watcher(exclude="*.log", **flags)
    fleet.run(4)
    assert (fleet.handled["in"], fleet.box) == (["b"], ["a.log"])


def test_once_waits_for_a_shipment_with_a_file(fleet):
    receiver, _ = fleet.site(once=True), fleet.watcher(receivers=1)
    fleet.run(5)
    assert receiver.alive
    fleet.drop("a", wait=4)
    assert (fleet.handled["in"], receiver.status) == (["a"], 0)


def test_a_plain_send_abandons_a_deleted_file_too(fleet):
    fleet.receiver()
    for name in ("a", "b"):
        fleet.drop(name, noise(100_000 if name == "a" else 5000), wait=0)
    sender = fleet.send(fleet.outbox, ["/sim/out/box"], rate="100k", interleave=4, outage="0")
    fleet.run(1)
    fleet.world.disk.unlink("/sim/out/box/a")
    fleet.run(6)
    assert (fleet.handled["in"], sender.status) == (["b"], 1)


def test_a_queued_file_that_is_replaced_or_removed_costs_its_neighbours_nothing(fleet):
    fleet.site()
    sender = fleet.watcher(receivers=2, patience=2)
    for name in "abc":
        fleet.drop(name, wait=0)
    fleet.run(4)
    fleet.world.disk.unlink("/sim/out/box/a")
    fleet.drop("b", b"newer", wait=4)
    fleet.site("late")
    fleet.run(10)
    assert fleet.handled == {"in": ["a", "b", "c", "b"], "late": ["c", "b"]}
    assert said(sender, "box/a was removed before it was confirmed")
    fleet.stop_all([sender])
    assert sender.status == 1


@pytest.mark.slow
def test_a_carousel_brings_a_file_through_heavy_loss_beside_one_that_keeps_changing(fleet):
    """No generation can be decoded from one pass."""
    receiver = fleet.receiver()
    fleet.drop("large", noise(60_000), wait=0)
    carry = fleet.world.network.carry

    def lose_a_third(socket, datagram, to):
        if datagram[1] & 0x3F != Kind.FILES or HEADER.unpack_from(datagram)[8] % 3:
            carry(socket, datagram, to)

    fleet.world.network.carry = lose_a_third
    coding = {"generation": 32, "redundancy": "20%", "code": "rlc256"}
    sender = fleet.send(fleet.outbox, ["/sim/out/box"], loop=True, rate="600k", **coding)
    for second in range(80):
        fleet.drop("status", b"%d" % second, wait=1)
    assert fleet.handled["in"].count("large") == 1
    assert fleet.handled["in"].count("status") > 20
    assert not alarms(receiver)
    assert sum(path.endswith(b"parts.ids") for path, _ in fleet.inbox.root.walk()) < 8
    fleet.stop_all([sender])


def half_send(fleet, keep, **flags):
    fleet.lose(lambda generation: not keep(generation))
    sender = fleet.send(fleet.outbox, ["/sim/out/box"], outage="0", **flags)
    fleet.run(5)
    sender.kill()
    return sender


def touch_links(fleet):
    fleet.outbox.root.find(b"box/large").ctime_ns = fleet.world.disk.tick()


@pytest.mark.parametrize("flags", [{}, {"watch": True}])
@pytest.mark.parametrize("change", [touch_links, lambda fleet: fleet.drop("other", wait=0)])
@pytest.mark.parametrize("restart", [False, True])
def test_two_halves_of_a_file_add_up_whatever_else_has_changed(fleet, change, flags, restart):
    receiver = fleet.receiver()
    fleet.drop("large", noise(40_000), wait=0)
    half_send(fleet, lambda generation: generation < 13, **flags)
    change(fleet)
    if restart:
        receiver.kill()
        fleet.receiver()
    half_send(fleet, lambda generation: not 1 < generation < 11, **flags)
    assert "large" in fleet.handled["in"]


@pytest.mark.parametrize("flags", [{}, {"receivers": 1}])
def test_blocks_of_a_file_that_was_changed_behind_its_times_are_not_believed(fleet, flags):
    fleet.site(exec=None)
    fleet.drop("large", noise(40_000), wait=0)
    half_send(fleet, lambda generation: generation != 12)
    node = fleet.outbox.root.find(b"box/large")
    node.data[5000:5004] = b"edit"
    touch_links(fleet)
    half_send(fleet, lambda generation: True, **flags)
    assert fleet.inbox.root.find(b"in/box/large").data == node.data


def test_a_restarted_sender_sends_receivers_that_resume_only_what_they_lack(fleet):
    fleet.site()
    fleet.drop("large", noise(200_000), wait=0)
    half_send(fleet, lambda generation: generation < 90)
    touch_links(fleet)
    sender = half_send(fleet, lambda generation: True, receivers=1, rate="1M", interleave=2)
    assert (fleet.handled["in"], sender.status) == (["large"], 0)
    assert sender.summary["source_packets"] + sender.summary["repair_packets"] < 250


def test_a_pattern_with_the_whole_path_of_a_source_is_refused(fleet):
    with pytest.raises((UsageError, ValueError), match="write /secret for"):
        fleet.watcher(exclude="/sim/out/box/secret")


def test_a_shipment_of_small_and_large_files_reaches_standard_output_in_order(fleet):
    receiver = fleet.receive(fleet.inbox, "-", feedback=True)
    files = {
        name: noise(size, size) for name, size in zip("zyxwv", (9, 9000, 70, 5000, 3), strict=True)
    }
    for name, data in files.items():
        fleet.drop_now(name, data)
    sender = fleet.send(fleet.outbox, ["/sim/out/box"], receivers=1, remove_sent=True)
    fleet.run(10)
    assert bytes(receiver.output) == b"".join(files.values())
    assert (sender.status, receiver.status, fleet.box) == (0, 0, [])


def test_a_queue_may_go_on_one_way_with_no_transfer_missed(fleet):
    receiver = fleet.site()
    for name, flags in {"a": {"receivers": 1}, "b": {}}.items():
        fleet.drop_now(name, b"data")
        fleet.send(fleet.outbox, ["/sim/out/box"], state=STATE, **flags)
        fleet.run(6)
    fleet.stop_all([receiver])
    assert fleet.handled["in"] == ["a", "b"]
    check_no_alarm(receiver)
