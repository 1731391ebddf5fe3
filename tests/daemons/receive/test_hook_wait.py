"""A delivered file keeps its name until its hook has run, and the next version waits for that."""

import fcntl
import os
import sys

import pytest

from checks.faults.hand_over import HandOverScenario
from checks.faults.rules import alarms
from checks.faults.seams import inside
from checks.faults.world import World
from rig.daemons import free_port, wait_until

HOOK = """
import pathlib, sys, time
gate, log, file = map(pathlib.Path, sys.argv[1:])
for _ in range(3000):
    if gate.exists():
        break
    time.sleep(0.01)
with log.open("a") as out:
    out.write(file.read_text())
"""


def test_a_busy_hook_reads_each_version_of_a_name(rig, tmp_path):
    box, gate, log, hook = (tmp_path / name for name in ("box", "gate", "log", "hook.py"))
    box.mkdir(), log.touch(), hook.write_text(HOOK)
    command = f"{sys.executable} {hook} {gate} {log}"
    receiver = rig.receive(tmp_path / "in", "--feedback", "--exec", command)
    sender = rig.send(box, receiver, "--watch", "--receivers", 1, "--remove-sent")
    orders = box / "orders.csv"
    orders.write_text("1")
    wait_until(lambda: not orders.exists())
    orders.write_text("2")
    wait_until(lambda: "waits until --exec has run" in receiver.stderr)
    assert len(sender.events("confirmed")) == 1 and orders.exists()
    gate.touch()
    wait_until(lambda: not orders.exists())
    orders.write_text("3")
    wait_until(lambda: not orders.exists() and len(log.read_text()) == 3)
    assert log.read_text() == "123"
    assert (sender.stop(), receiver.stop()) == (0, 0)


@pytest.mark.parametrize("end", ["stop", "kill"])
@pytest.mark.slow_except("kill")
def test_a_hook_that_outlives_its_receiver_still_holds_its_name(rig, tmp_path, end):
    box, gate, log, hook = (tmp_path / name for name in ("box", "gate", "log", "hook.sh"))
    box.mkdir(), log.touch()
    hook.write_text(f'echo go >> {log}; flock {gate} true; cat "$1" >> {log}; rm "$1"')
    at, flags = f"127.0.0.1:{free_port()}", ("--feedback", "--exec", f"sh {hook}")
    with gate.open("w") as closed:
        fcntl.flock(closed, fcntl.LOCK_EX)
        first = rig.receive(tmp_path / "in", *flags, at=at)
        sender = rig.send(box, first, "--watch", "--receivers", 1, "--remove-sent")
        (box / "orders").write_text("1\n")
        wait_until(lambda: log.read_text() and not os.listdir(box))
        (box / "orders").write_text("2\n")
        wait_until(lambda: "waits until --exec has run" in first.stderr)
        getattr(first, end)()
        second = rig.receive(tmp_path / "in", *flags, at=at)
        wait_until(lambda: "which an earlier run started" in second.stderr)
    wait_until(lambda: "2" in log.read_text() and not os.listdir(box))
    assert (sender.stop(), second.stop(), log.read_text().split()) == (0, 0, ["go", "1", "go", "2"])


class Busy(HandOverScenario):
    """The first hook takes 35 s, in the simulation's world."""

    def _play(self):
        self.keyed, self.hook_removes, self.hook_times = False, False, (35,)
        self.outbox, self.sources.sizes = self.world.add_host("out"), [700]
        self.clock.at(30, setattr, self, "hook_times", (0.1,))

    def listen(self, **flags):
        self.flags = flags
        self.start_receiver()
        self.run(0.1)
        return self.world.processes[-1]

    def bring(self, name=b"box/a", **flags):
        self.sources.write(self.outbox, name)
        sender = self.send(self.outbox, [f"/sim/out/{name.decode()}"], rate="3M", **flags)
        self.run(3)
        return sender

    def _run_hook(self, process, path):
        def work():
            self.read.append(bytes(self.inbox.root.find(path.encode()[8:]).data))

        return self.start_hook(process, work)

    def versions(self, name=b"box/a"):
        return [edition.data for edition in self.sources.editions[name]]


@pytest.fixture
def busy():
    with inside(world := World(1)):
        scenario = Busy(world)
        scenario.play()
        yield scenario


@pytest.mark.parametrize("ending", [{"timeout": 5}, {"count": 2}])
def test_neither_end_gives_up_on_a_version_that_waits(busy, ending):
    receiver = busy.listen(**ending)
    senders = [busy.bring(receivers=1, patience=1) for _ in range(2)]
    busy.run(28)
    assert receiver.alive and senders[1].alive
    busy.run(12)
    assert busy.read == busy.versions()
    assert [process.status for process in (receiver, *senders)] == [0, 0, 0]
    assert not alarms(receiver)


def test_once_waits_for_a_hook_that_an_earlier_run_owed(busy):
    first = busy.listen()
    busy.bring()
    first.kill()
    receiver, sender = busy.listen(once=True), busy.bring(receivers=1)
    busy.run(40)
    assert busy.read == busy.versions()
    assert (receiver.status, sender.status) == (0, 0)


def test_other_names_go_past_a_version_that_waits(busy):
    busy.listen()
    senders = [busy.bring(name, receivers=1) for name in (b"box/a", b"box/a", b"box/b")]
    assert [sender.status for sender in senders] == [0, None, 0]


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_versions_that_wait_outlast_the_receiver_and_are_no_failures(busy, end):
    first = busy.listen()
    for _ in range(4):
        busy.bring()
    getattr(first, end)()
    busy.run(5)
    assert not alarms(first) and first.status == (1 if end == "stop" else None)
    second = busy.listen()
    busy.run(40)
    busy.stop_all([second])
    assert busy.read == busy.versions()
    assert second.status == 0


@pytest.mark.parametrize("mode", ["loop", "watch"])
def test_a_sender_that_has_moved_on_costs_no_version(busy, mode):
    busy.listen()
    busy.sources.write(busy.outbox, b"box/a")
    sender = busy.send(busy.outbox, ["/sim/out/box"], rate="20k", **{mode: True})
    for _ in range(4):
        busy.run(5)
        busy.sources.write(busy.outbox, b"box/a")
    busy.run(12)
    busy.stop_all([sender])
    busy.run(10)
    assert busy.read == busy.versions()
