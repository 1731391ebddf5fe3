"""A confirmation is true: that receiver has everything, and each receiver counts once."""

import subprocess

import pytest

from rig.daemons import GROUP, MIB, digest, free_port, random_file, wait_until
from rig.noisy_lan import ip, lan
from rig.relay import Relay
from rig.waiting import eventually

SLOW_POLLS = "--rate=8M"
"""At this rate polls are 50 ms apart, so a receiver has to stay for the next one."""
QUICK_POLLS = "--packet-size=300"
"""Small packets bring polls 12 ms apart, so a confirmation that comes too early is heard."""
WAITING_FOR_TWO = ("--receivers=2", "--patience=120")
ONE_FILE = ("--feedback", "--count=1")


@pytest.fixture
def source(tmp_path):
    return random_file(tmp_path / "a.bin", 50_000)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.mark.parametrize("restart", [False, True], ids=["same receiver", "restarted receiver"])
def test_files_removed_after_an_interrupted_transfer_come_again(rig, tmp_path, out, restart):
    sources = [random_file(tmp_path / name, MIB, seed) for seed, name in enumerate("abc")]
    send = ("send", *sources, "--generation=64", "--interleave=1")
    in_third_file = 29
    receiver = rig.receive(out, "--feedback")
    with Relay(receiver.address, hold=lambda p: p.generation == in_third_file) as relay:
        interrupted = rig.fecd(*send, "--to", relay.address, "--rate=40M")
        wait_until(lambda: relay.holding and len(receiver.events("file")) == 2)
        interrupted.kill()
    if restart:
        receiver.stop()
        receiver = rig.receive(out, "--feedback")
    for name in "ab":
        (out / name).unlink()
    assert rig.fecd(*send, "--to", receiver.address, "--receivers=1").wait() == 0
    delivered = {path.name: digest(path) for path in out.glob("[!.]*")}
    assert delivered == {path.name: digest(path) for path in sources}


def blocked_output(rig, source, *flags):
    """A sender, and a receiver that has begun to write the file to a pipe that nobody reads."""
    receiver = rig.receive("-", "--feedback", stdout=subprocess.PIPE)
    sender = rig.send(source, receiver, "--receivers=1", QUICK_POLLS, *flags)
    assert receiver.popen.stdout.peek(1)
    return sender, receiver


def test_a_receiver_confirms_only_once_its_output_has_taken_everything(rig, tmp_path):
    source = random_file(tmp_path / "a.bin", 2 * MIB)
    sender, receiver = blocked_output(rig, source)
    assert not eventually(sender.poll, 1), "it confirmed while its output was blocked"
    assert receiver.popen.stdout.read() == source.read_bytes()
    assert (sender.wait(), receiver.wait()) == (0, 0)


def test_an_output_that_fails_is_a_failure_at_both_ends(rig, tmp_path):
    source = random_file(tmp_path / "a.bin", 2 * MIB)
    sender, receiver = blocked_output(rig, source, "--patience=4")
    assert not eventually(sender.poll, 4.5), f"the sender did not wait: {sender.summary}"
    receiver.popen.stdout.close()
    assert (sender.wait(), receiver.wait()) == (1, 1)
    assert sender.summary["finished"] == []


def receive_copy(rig, copy, *flags, **options):
    with copy.open("wb") as stdout:
        return rig.receive("-", "--feedback", *flags, stdout=stdout, **options)


def test_receivers_that_write_to_standard_output_confirm_before_they_exit(rig, tmp_path, source):
    names = list("wxyz")
    fleet = [receive_copy(rig, tmp_path / name, "--name", name) for name in names]
    sender = rig.send(source, rig.proxy(fleet), "--receivers=4", SLOW_POLLS)
    assert [receiver.wait() for receiver in fleet] == [0] * 4
    assert [digest(tmp_path / name) for name in names] == [digest(source)] * 4
    assert (sender.wait(), sorted(sender.summary["finished"])) == (0, names)


@pytest.mark.usefixtures("namespaces")
def test_four_unnamed_receivers_on_one_host_count_as_four(rig, tmp_path, source):
    copies = [tmp_path / name for name in "wxyz"]
    with lan() as (near, far):
        fleet = [receive_copy(rig, copy, at=GROUP, host=far) for copy in copies]
        for receiver in fleet:
            receiver.ready()
        sender = rig.send(source, GROUP, "--receivers=4", host=near)
        assert [receiver.wait() for receiver in fleet] == [0] * 4
        assert [digest(copy) for copy in copies] == [digest(source)] * 4
        assert (sender.wait(), len(sender.summary["finished"])) == (0, 4)


@pytest.mark.usefixtures("namespaces")
@pytest.mark.slow
def test_a_receiver_counts_once_though_its_host_gains_an_interface(rig, source, out):
    with lan() as (near, far):
        first = rig.receive(out, *ONE_FILE, at="10.77.0.2:5000", host=far)
        sender = rig.send(source, first, *WAITING_FOR_TWO, host=near)
        assert first.wait() == 0
        ip(f"-n {far} link add eth1 up type veth peer name eth2")
        ip(f"-n {far} addr add 10.78.0.2/24 dev eth1")
        assert rig.receive(out, *ONE_FILE, at=first.address, host=far).wait() == 0
        sender.stop()
    assert (len(sender.summary["finished"]), sender.summary["status"]) == (1, 1)


def test_a_receiver_counts_once_though_it_returns_on_another_port(rig, source, out):
    first = rig.receive(out, *ONE_FILE, at=f"127.0.0.1:{free_port()}")
    with Relay(first.address) as relay:
        sender = rig.send(source, relay.address, *WAITING_FOR_TWO)
        assert first.wait() == 0
        relay.to = None
        second = rig.receive(out, *ONE_FILE)
        relay.to = second.address
        assert second.wait() == 0
        sender.stop()
    assert (len(sender.summary["finished"]), sender.summary["status"]) == (1, 1)


def test_a_watcher_does_not_fail_for_a_version_that_it_replaced(rig, tmp_path, out):
    (tmp_path / "box").mkdir()
    source = random_file(tmp_path / "box/a.bin", 2 * MIB)
    receiver = rig.receive(out, "--feedback")
    flags = ("--watch", "--receivers=1", "--rate=10M", "--interleave=1")
    with Relay(receiver.address, drop=lambda packet: packet.generation in range(3, 99)) as relay:
        sender = rig.send(tmp_path / "box", relay.address, *flags)
        wait_until(lambda: list(out.glob(".fecd/*/*/1.data")))
        random_file(source, 1000, seed=1)
        assert wait_until(lambda: sender.events("confirmed"))[0]["bytes"] == 1000
        assert (sender.stop(), receiver.stop(), receiver.summary["failures"]) == (0, 0, 0)
    assert digest(out / "box/a.bin") == digest(source)
