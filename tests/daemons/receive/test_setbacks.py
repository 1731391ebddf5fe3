"""What the daemons say and when they end, if the disk fails for a while or for good.

Most run in the fault simulation's world, where ten seconds take no time.
"""

import errno
import math

import pytest

from checks.faults.rules import alarms, check_no_alarm
from checks.faults.scenario import Scenario
from checks.faults.seams import inside
from checks.faults.world import World
from rig import disks
from rig.daemons import MIB, digest, random_file, wait_until
from rig.relay import Relay
from tests.daemons.test_claims_files import IN_TURN, require
from tests.pair import noise

DATA = noise(6000)
MODES = [{"loop": True}, {"passes": 4}, {"feedback": True}]


class OneFile(Scenario):
    def _play(self):
        self.keyed = False
        self.inbox, self.outbox = self.world.add_host("in"), self.world.add_host("out")
        disk = self.world.disk
        disk.pwrite(disk.open("/sim/out/a", 0o101, 0o644), DATA, 0)

    def start(self, sending, **receiving):
        receiver = self.receive(self.inbox, "/sim/in/box", feedback=True, **receiving)
        self.run(0.05)
        return receiver, self.send(self.outbox, ["/sim/out/a"], rate="60k", **sending)

    def fail(self, call, number):
        """Until `failing` is cleared."""

        def again():
            self.inbox.before_call[call, self.inbox.calls[call] + 1] = again
            if self.failing and self.world.running.receives:
                raise OSError(number, "it fails")

        self.failing = True
        self.inbox.before_call[call, self.inbox.calls[call] + 1] = again

    @property
    def delivered(self):
        node = self.inbox.root.find(b"box/a", durable=True)
        return bool(node) and node.durable_data == DATA


@pytest.fixture
def played():
    with inside(world := World(0)):
        scenario = OneFile(world)
        scenario.play()
        yield scenario


@pytest.mark.parametrize(
    ("mode", "call", "number"),
    [
        *((mode, "pwrite", errno.ENOSPC) for mode in MODES),
        (MODES[0], "listdir", errno.EMFILE),
        (MODES[1], "mkdir", errno.EROFS),
        (MODES[2], "pwrite", errno.EIO),
        ({}, "rename", errno.ENOSPC),
    ],
)
def test_an_error_that_passes_is_no_failure(played, mode, call, number):
    receiver, sender = played.start(mode, once=True)
    played.fail(call, number)
    played.run(3)
    assert sum("it fails" in message for message in receiver.messages) == 1
    played.failing = False
    played.run(10, lambda: not receiver.alive)
    assert played.delivered
    check_no_alarm(receiver)
    if "feedback" in mode:
        played.run(5, lambda: not sender.alive)
        assert sender.status == 0


@pytest.mark.parametrize(
    ("mode", "call"),
    [*((mode, "pwrite") for mode in MODES), ({}, "rename"), (MODES[2], "rename")],
)
def test_what_never_fits_is_reported_once_and_hangs_nobody(played, mode, call):
    receiver, sender = played.start(mode, once=True)
    played.fail(call, errno.ENOSPC)
    played.run(30, lambda: not receiver.alive and ("loop" in mode or not sender.alive))
    [alarm] = alarms(receiver)
    assert alarm.startswith("fecd: a was not delivered") and "it fails" in alarm
    assert (receiver.status, receiver.summary["failures"]) == (1, 1)
    assert sender.status == (None if "loop" in mode else int("feedback" in mode))


@pytest.mark.parametrize("frees", [True, False])
def test_a_carousel_is_still_taken_after_its_failure_was_reported(played, frees):
    receiver, sender = played.start({"loop": True})
    played.inbox.full_until = 14 if frees else math.inf
    played.run(18)
    played.stop_all([sender])
    played.run(1)
    played.stop_all([receiver])
    assert len(alarms(receiver)) == 1
    assert (played.delivered, receiver.status) == (frees, int(not frees))


def test_sends_that_failed_a_moment_ago_give_way(rig, tmp_path):
    places = {}

    def opens_a_failing_send(packet):
        """The relay may lag behind the senders, so it tells them apart itself."""
        return places.setdefault(packet.transfer, len(places)) < 2 and packet.generation == 0

    require(disks.why_no_mounts())
    with disks.tmpfs(tmp_path / "out", 3 * MIB) as out:
        receiver = rig.receive(out)
        with Relay(receiver.address, drop=opens_a_failing_send) as relay:
            left = []
            for n in range(2):
                failing = random_file(tmp_path / f"failing-{n}", MIB, n)
                assert rig.send(failing, relay.address, *IN_TURN).wait() == 0
                wait_until(lambda n=n: f"failing-{n}: missing" in receiver.stderr)
                left += set(out.glob(".fecd/v1/*/0.data")) - set(left)
            source = random_file(tmp_path / "wanted", 3 * MIB // 2)
            rig.send(source, relay.address, *IN_TURN)
            wait_until(lambda: receiver.events("file"))
        assert digest(out / "wanted") == digest(source)
        assert receiver.stderr.count("to make room") == 1
        assert [path.exists() for path in left] == [False, True]
