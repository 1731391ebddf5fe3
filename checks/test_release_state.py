"""The checkout takes up what a release left. Partial transfers are in `test_release.py`."""

import contextlib
import fcntl
import os
import sqlite3

import pytest
from blake3 import blake3

from checks.releases import KIB, RATE, assert_all_succeed, contents, names, since_0_2
from fecd.wire.header import Kind
from rig import disks
from rig.daemons import MIB, digest, free_port, random_file, wait_until
from rig.relay import Relay, everything
from tests.daemons.test_claims_files import require

pytestmark = since_0_2

SENT, REMOVING = 1, 3
"""Stages of a shipment in format 1 of `queue.sqlite`."""


@pytest.fixture
def box(tmp_path):
    (tmp_path / "box").mkdir()
    return tmp_path / "box"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def state(tmp_path):
    return tmp_path / "state"


def add(box, name, seed=0):
    return random_file(box / name, 30 * KIB, seed=[seed, *name.encode()])


def queued(state):
    """Each queued file's name, with its shipment's stage and number of confirmations."""
    query = (
        "SELECT name, stage, (SELECT count(*) FROM confirmations WHERE shipment = number)"
        " FROM files JOIN shipments ON shipment = number"
    )
    with contextlib.closing(sqlite3.connect(state / "queue.sqlite")) as database:
        rows = database.execute(query).fetchall()
    return {name[4:].decode(): (stage, count) for name, stage, count in rows if name != b"box"}


def transfers(sender, event):
    return {each["name"]: each["transfer"] for each in sender.events(event)}


def test_open_shipments_go_out_in_their_order_and_what_was_confirmed_does_not(
    old, new, box, out, state
):
    place = f"127.0.0.1:{free_port()}"
    flags = ("--watch", "--receivers=1", f"--state={state}", RATE)
    add(box, "confirmed")
    receiver = old.receive(out, "--feedback", at=place)
    killed = old.send(box, receiver, *flags)
    wait_until(lambda: names(killed, "confirmed") and not queued(state))
    assert receiver.stop() == 0
    for name in "zy":
        add(box, name)
        wait_until(lambda name=name: name in names(killed, "file"))
    killed.kill()
    assert sorted(queued(state)) == ["y", "z"]

    receiver = old.receive(out, "--feedback", at=place)
    sender = new.send(box, receiver, *flags)
    wait_until(lambda: len(names(sender, "confirmed")) >= 2)
    assert (sender.stop(), receiver.stop()) == (0, 0)
    assert names(sender, "confirmed") == names(receiver, "file") == ["z", "y"]
    assert transfers(sender, "confirmed").items() < transfers(killed, "file").items()
    assert contents(out / "box") == contents(box)


def test_a_shipment_that_one_of_two_confirmed_stays_until_the_other_has_it(
    old, new, box, out, state, tmp_path
):
    here, there = (f"127.0.0.1:{free_port()}" for _ in range(2))
    flags = (f"--to={there}", "--receivers=2", f"--state={state}", "--remove-sent", RATE)
    sent = digest(add(box, "a"))
    first = old.receive(out, "--feedback", "--exec=rm", at=here)
    killed = old.send(box, first, "--watch", *flags)
    killed.ready()
    wait_until(lambda: queued(state) == {"a": (SENT, 1)} and not os.listdir(out / "box"))
    killed.kill()
    assert first.stop() == 0

    upgraded = new.receive(out, "--feedback", "--exec=rm", at=here)
    sender = new.send(box, upgraded, "--watch", *flags)
    wait_until(lambda: "keeping box/a queued" in sender.stderr)
    assert os.listdir(box) == ["a"]
    away = new.receive(tmp_path / "away", "--feedback", at=there)
    wait_until(lambda: not os.listdir(box))
    assert digest(tmp_path / "away/box/a") == sent
    assert (sender.stop(), upgraded.stop(), away.stop()) == (0, 0, 0)
    assert (names(sender, "confirmed"), names(upgraded, "file")) == (["a"], [])


@pytest.mark.parametrize("since", ["untouched", "moved aside", "rewritten"])
def test_a_removal_that_the_release_still_owed_takes_only_what_was_sent(
    old, new, box, out, state, since
):
    source, receiver = add(box, "a"), old.receive(out, "--feedback")
    flags = ("--receivers=1", "--patience=30", f"--state={state}", "--remove-sent", RATE)
    with Relay(receiver.address, hold=everything) as relay:
        first = old.send(box, relay.address, *flags)
        wait_until(lambda: names(first, "file"))
        with source.open("ab"):  # a file that is open for writing is not removed
            relay.release()
            assert first.wait() == 1
        assert queued(state) == {"a": (REMOVING, 1)}
        if since == "rewritten":
            add(box, "a", seed=1)
        latest = digest(source)
        if since == "moved aside":  # as when the release is killed inside the removal
            source.rename(box / f".fecd-sent-{blake3(b'a').hexdigest(8)}")
        assert_all_succeed(new.send(box, relay.address, *flags))
    assert (os.listdir(box), queued(state), digest(out / "box/a")) == ([], {}, latest)
    assert receiver.stop() == 0
    assert names(receiver, "file") == ["a"] * (1 + (since == "rewritten"))


def test_a_one_way_queue_goes_on_with_its_series(old, new, box, out, state):
    receiver, senders = old.receive(out), []
    for rig, name in ((old, "a"), (new, "b")):
        add(box, name)
        senders.append(rig.send(box, receiver, f"--state={state}", RATE))
        assert_all_succeed(senders[-1])
    wait_until(lambda: names(receiver, "file") == ["a", "b"])
    assert [transfers(sender, "file") for sender in senders] == [{"box/a": 1}, {"box/b": 2}]
    assert (receiver.stop(), receiver.summary["transfers_missed"]) == (0, 0)


def test_stored_rows_rebuild_a_generation_that_never_arrives(old, new, key, out, tmp_path):
    source = random_file(tmp_path / "a", 2 * MIB)
    flags = ("--generation=32", "--interleave=1", RATE, *key)
    first, gap = old.receive(out, *key), range(20, 40)

    def withheld_later(packet):
        """Only the release hears the cross packets, and neither receiver hears generation 30."""
        return packet.kind == Kind.CROSS or packet.generation not in {None, *gap} - {30}

    with (
        Relay(first.address, drop=lambda packet: packet.generation in gap) as early,
        Relay(None, drop=withheld_later, hold=everything) as late,
    ):
        sender = old.send(source, early.address, f"--to={late.address}", "--outage=100ms", *flags)
        assert_all_succeed(sender)
        wait_until(lambda: "missing" in first.stderr)
        assert first.stop() == 1
        assert list(out.glob(".fecd/v1/*/*.rows"))
        receiver = new.receive(out, "--once", *key)
        late.to = receiver.address
        late.release()
        assert_all_succeed(receiver)
    assert digest(out / "a") == digest(source)
    assert receiver.summary["generations_rebuilt"] > 0


def test_a_shipment_that_waited_for_an_earlier_one_is_delivered(old, new, box, out):
    first = old.receive(out)
    add(box, "lost")
    with Relay(first.address, drop=everything) as relay:
        sender = old.send(box, relay.address, "--watch", RATE)
        lost = wait_until(lambda: [packet for packet in relay.seen if packet.last])[0].transfer
        relay.drop = lambda packet: packet.transfer == lost
        source = add(box, "waits")
        wait_until(lambda: list(out.glob(".fecd/v1/*/*.waiting")))
        sender.kill()
    first.stop()
    assert not names(first, "file")

    receiver = new.receive(out, "--timeout=0.1")
    receiver.wait()
    assert names(receiver, "file") == ["waits"]
    assert digest(out / "box/waits") == digest(source)


def replay_to(receiver, relay, sender, marker, *flags):
    """Pass on what the relay holds, and stop the receiver once it has a file that came after."""
    relay.to = receiver.address
    relay.release()
    assert_all_succeed(sender.send(random_file(marker, 100), relay.address, *flags))
    wait_until(lambda: marker.name in names(receiver, "file"))
    receiver.stop()


def test_a_finished_shipment_is_not_delivered_again(old, new, box, out, state, tmp_path):
    add(box, "a")
    first = old.receive(out, "--once", "--exec=rm")
    with Relay(None, hold=everything) as relay:
        sender = old.send(box, first, f"--to={relay.address}", f"--state={state}", RATE)
        assert_all_succeed(sender, first)
        replay_to(receiver := new.receive(out), relay, old, tmp_path / "marker")
    assert (names(first, "file"), names(receiver, "file")) == (["a"], ["marker"])
    assert (os.listdir(out / "box"), receiver.summary["status"]) == ([], 0)


def test_the_ledger_still_refuses_the_replay_of_an_older_version(
    old, new, key_file, box, out, tmp_path
):
    key = f"--key-file={key_file}"
    with Relay(None, hold=everything) as relay:
        assert_all_succeed(old.send(add(box, "a"), relay.address, key))
        first, newer = old.receive(out, "--once", key), add(box, "a", seed=1)
        assert_all_succeed(old.send(newer, first, key), first)
        replay_to(receiver := new.receive(out, key), relay, old, tmp_path / "marker", key)
    assert digest(out / "a") == digest(newer)
    assert "replay" in receiver.stderr


def test_owed_hooks_run(old, new, box, out, tmp_path):
    for name in "abc":
        add(box, name)
    with (tmp_path / "gate").open("w") as gate:
        fcntl.flock(gate, fcntl.LOCK_EX)
        killed = old.receive(out, f"--exec=flock {gate.name} true")
        assert_all_succeed(old.send(box, killed, RATE))
        wait_until(lambda: len(names(killed, "file")) == 3)
        killed.kill()
    (taken := tmp_path / "taken").mkdir()
    receiver = new.receive(out, f"--exec=mv -t {taken}")
    wait_until(lambda: len(os.listdir(taken)) == 3)
    assert (receiver.stop(), contents(taken)) == (0, contents(box))


@pytest.mark.parametrize("kept_in", ["an attribute", "a file"])
def test_a_receiver_counts_once_though_it_is_upgraded(old, new, box, out, kept_in):
    """Its port changes, from which it would otherwise make another id."""
    with contextlib.ExitStack() as stack:
        if kept_in == "a file":
            require(disks.why_no_mounts())
            stack.enter_context(disks.ramfs(out))  # which has no extended attributes
        relay = stack.enter_context(Relay(None))
        sender = old.send(add(box, "a"), relay.address, "--receivers=2", "--patience=120")
        for rig in (old, new):
            receiver = rig.receive(out, "--feedback", "--count=1", at=f"127.0.0.1:{free_port()}")
            relay.to = receiver.address
            assert_all_succeed(receiver)
        sender.stop()
    assert (len(sender.summary["finished"]), sender.summary["status"]) == (1, 1)
