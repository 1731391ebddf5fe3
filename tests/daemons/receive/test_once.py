"""`receive --once`, and what a receiver says of a port that strangers can reach."""

import subprocess

import pytest

from fecd.storage.keys import write_new_key
from rig.daemons import GROUP, MIB, random_file, wait_until
from rig.noisy_lan import lan


@pytest.fixture
def tree(tmp_path):
    (tree := tmp_path / "tree" / "empty").mkdir(parents=True)
    for number, size in enumerate((5, MIB, 2 * MIB)):
        random_file(tree.parent / f"{number}.bin", size, number)
    return tree.parent


@pytest.mark.parametrize("how", [(), ("--receivers=1",), ("--loop",)])
def test_it_ends_after_a_whole_directory(rig, tmp_path, tree, how):
    receiver = rig.receive(tmp_path / "out", "--once", "--feedback")
    sender = rig.send(tree, receiver, *how)
    assert receiver.wait() == 0
    assert (sender.stop() if "--loop" in how else sender.wait()) == 0
    assert subprocess.run(["diff", "-r", tree, tmp_path / "out/tree"]).returncode == 0


def test_it_ends_after_a_stream(rig, tmp_path):
    source = random_file(tmp_path / "a.bin", 100_000)
    receiver = rig.receive(tmp_path / "out", "--once")
    with source.open("rb") as stdin:
        rig.send("-", receiver, stdin=stdin)
    assert receiver.wait() == 0
    [file] = (tmp_path / "out").iterdir()
    assert file.read_bytes() == source.read_bytes()


def test_a_part_of_a_transfer_is_not_enough(rig, tmp_path, tree):
    receiver = rig.receive(tmp_path / "out", "--once", "--timeout=600", f"--disk={3 * MIB // 2}")
    assert rig.send(tree, receiver, "--rate=30M").wait() == 0
    wait_until(lambda: len(receiver.events("file")) == 2 and "not delivered" in receiver.stderr)
    assert receiver.running
    assert receiver.stop() == 1
    assert receiver.summary["files_delivered"] == 2


def test_a_receiver_that_is_stopped_first_has_failed(rig, tmp_path):
    receiver = rig.receive(tmp_path, "--once")
    receiver.ready()
    assert receiver.stop() == 1


@pytest.mark.usefixtures("namespaces")
def test_a_receiver_without_a_key_warns_once_beyond_loopback(rig, tmp_path):
    write_new_key(key := tmp_path / "key")
    out, warning = tmp_path / "out", "without --key-file, anyone who can reach"
    with lan(receivers=1) as (_, host):
        exposed = [
            rig.receive(out, at="0.0.0.0:5001", host=host),
            rig.receive(out, "--interface=eth0", "--exec=true", at=GROUP, host=host),
        ]
        safe = [
            rig.receive(out, at="127.0.0.1:5002", host=host),
            rig.receive(out, "--key-file", key, at="0.0.0.0:5003", host=host),
        ]
        for receiver in (*exposed, *safe):
            receiver.ready()
            receiver.stop()
    assert [receiver.stderr.count(warning) for receiver in (*exposed, *safe)] == [1, 1, 0, 0]
    assert f"can write files in {out}, and have --exec run\n" in exposed[1].stderr
