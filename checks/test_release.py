"""Whatever worked with a release, or was stored by one, works with this checkout."""

import os
import shutil
import socket
import subprocess

import pytest

from checks.releases import (
    KIB,
    RATE,
    assert_all_succeed,
    assert_it_lost_packets,
    contents,
    lossy_link,
    names,
    only_0_1,
)
from rig.daemons import ANY_PORT, MIB, digest, free_port, random_file, wait_until
from rig.relay import Relay, nothing
from rig.release import CHECKOUT, RELEASE_0_1
from rig.stored import stored_blocks
from rig.waiting import eventually


def mixed_tree(root, large_sizes):
    """Small and large files take turns in the order of names. Returns how many there are."""
    (root / "empty").mkdir(parents=True)
    sizes = [0]
    for large in large_sizes:
        sizes += [large, 30 * KIB]
    for number, size in enumerate(sizes):
        random_file(root / f"{number}.bin", size, seed=[number, *root.name.encode()])
    (root / "sub").mkdir()
    random_file(root / "sub/script", 100).chmod(0o755)
    (root / "link").symlink_to("sub/script")
    return len(sizes) + 1


def test_each_side_imports_its_own_code(release):
    assert release.imported_from() == release.packages
    assert CHECKOUT.imported_from() == CHECKOUT.packages != release.packages


def test_files(ends, key, tmp_path):
    # With 2% to spare at 5% loss, nothing arrives without the second pass or the reports.
    ways = {
        "one-way": [],
        "two-passes": ["--passes=2", "--redundancy=2%"],
        "feedback": ["--receivers=1", "--redundancy=2%"],
    }
    count = sum(mixed_tree(tmp_path / way, [MIB + 1, MIB + 50 * KIB]) for way in ways)
    out = tmp_path / "out"
    receiver = ends.receiving.receive(out, f"--count={count}", "--feedback", *key)
    link = lossy_link(ends.sending, receiver)
    senders = [ends.sending.send(tmp_path / way, link, RATE, *ways[way], *key) for way in ways]
    assert_all_succeed(*senders, receiver)
    for way in ways:
        assert contents(out / way) == contents(tmp_path / way)
    assert_it_lost_packets(link)


def test_cross_packets_and_resends_do_the_release_no_harm(old, new, key, tmp_path):
    (box := tmp_path / "box").mkdir()
    source = random_file(box / "a.bin", 2 * MIB)
    receiver = old.receive(tmp_path / "out", *key)
    sender = new.send(
        box, receiver, RATE, "--watch", "--interleave=1", f"--metrics={ANY_PORT}", *key
    )
    wait_until(lambda: sender.metrics()["fecd_send_resends_total"], interval=0.1)
    assert (sender.stop(), receiver.stop()) == (0, 0)
    assert digest(tmp_path / "out/box/a.bin") == digest(source)
    assert sender.summary["cross_packets"] > 0
    assert (len(receiver.events("file")), receiver.summary["packets_lost"]) == (1, 0)


@only_0_1
def test_the_release_refuses_a_sparse_file(old, new, key, tmp_path):
    (tree := tmp_path / "tree").mkdir()
    full = random_file(tree / "full", MIB)
    (tree / "sparse").write_bytes(bytes(MIB) + full.read_bytes())
    with (tmp_path / "piped").open("wb") as stdout:
        piped = old.receive("-", "--feedback", *key, stdout=stdout)
    receiver = old.receive(tmp_path / "out", "--feedback", *key)
    sender = new.send(tree, new.proxy([receiver, piped]), RATE, "--sparse", "--receivers=2", *key)
    assert (sender.wait(), piped.wait(), receiver.stop()) == (1, 1, 1)
    assert "the manifest has an impossible entry" in receiver.stderr
    assert not (tmp_path / "out/tree/sparse").exists()
    assert (tmp_path / "piped").read_bytes() in (b"", full.read_bytes())


def test_a_file_of_the_release_is_picked_and_streamed(commit, old, new, key, tmp_path):
    wrong, right = (random_file(tmp_path / f"{n}.img", n * 4 * MIB, n) for n in (1, 2))
    flags = ("--feedback", "--only=2.img", "--disk=4MiB", *key)
    receiver = new.receive("-", *flags, stdout=subprocess.PIPE)
    link, flags = lossy_link(new, receiver), ("--feedback", "--interleave=2", RATE, *key)
    assert old.send(wrong, link, *flags).wait() == 1
    with Relay(link.address, drop=lambda packet: packet.generation == 20) as relay:  # of 24
        sender = old.send(right, relay.address, *flags)
        start = receiver.popen.stdout.read(MIB)
        relay.drop = nothing
        if commit == RELEASE_0_1:  # it cannot be told to hold back for a stalled reader
            wait_until(lambda: sender.events("file"))
        assert start + receiver.popen.stdout.read() == right.read_bytes()
        assert_all_succeed(sender, receiver)


def test_a_byte_stream(ends, key, tmp_path):
    source, copy = random_file(tmp_path / "in", MIB + 1), tmp_path / "copy"
    with source.open("rb") as stdin, copy.open("wb") as stdout:
        receiver = ends.receiving.receive("-", "--deadline=20s", *key, stdout=stdout)
        link = lossy_link(ends.sending, receiver)
        sender = ends.sending.send("-", link, RATE, *key, stdin=stdin)
    assert_all_succeed(sender, receiver)
    assert digest(copy) == digest(source)
    assert_it_lost_packets(link)


def test_datagrams(ends, key):
    with socket.socket(type=socket.SOCK_DGRAM) as app:
        app.bind(("127.0.0.1", 0))
        app.settimeout(30)
        out = "udp://{}:{}".format(*app.getsockname())
        receiver = ends.receiving.receive(out, "--ordered", "--deadline=20s", *key)
        link = lossy_link(ends.sending, receiver)
        sender = ends.sending.send(f"udp://{ANY_PORT}", link, *key)
        host, port = sender.address.split(":")
        for _ in range(4):  # in rounds that fit the socket's buffer
            datagrams = [os.urandom(size) for size in (0, 1, 100, 1316, 1470, 9000, 65507)]
            for datagram in datagrams:
                app.sendto(datagram, (host, int(port)))
            assert [app.recv(1 << 16) for _ in datagrams] == datagrams
    assert (sender.stop(), receiver.stop()) == (0, 0)
    assert_it_lost_packets(link)


def test_a_transfer_that_the_release_left_half_done_is_resumed(old, new, key, tmp_path):
    tree, left = tmp_path / "tree", tmp_path / "left"
    count = mixed_tree(tree, [MIB + 1, 8 * MIB, MIB + 1])
    flags = ("--generation=64", "--interleave=1", RATE, *key)
    killed = old.receive(left, *key)
    # The files before the 8 MiB take 13 generations, and it takes 94.
    with Relay(killed.address, hold=lambda packet: packet.generation == 60) as relay:
        first_sender = old.send(tree, relay.address, *flags)
        wait_until(lambda: max(stored_blocks(left).values(), default=0) >= 40)
        wait_until(lambda: {"tree/1.bin", "tree/2.bin"} <= set(names(killed, "file")))
        killed.kill()
        first_sender.kill()
    delivered, stored = max(stored_blocks(left).items(), key=lambda part: part[1])
    assert {"1.bin", "2.bin"} <= set(os.listdir(left / "tree"))
    assert not (left / "tree/3.bin").exists()

    # The link leaves out most of the stored blocks. Skipping the parts that were delivered, which
    # is optional, must not be enough to pass.
    reused = stored * 3 // 4
    assert delivered < reused
    outs = [shutil.copytree(left, tmp_path / name, symlinks=True) for name in ("new", "old")]
    receivers = [
        rig.receive(out, f"--count={count}", *key)
        for rig, out in zip((new, old), outs, strict=True)
    ]
    withheld = range(delivered, delivered + reused)
    with Relay(new.proxy(receivers).address, drop=lambda p: p.generation in withheld) as link:
        sender = new.send(tree, link.address, *flags, "--outage=0")
        assert_all_succeed(sender, *receivers)
    for receiver, out in zip(receivers, outs, strict=True):
        assert contents(out / "tree") == contents(tree)
        decoded = receiver.summary["generations_plain"]
        assert decoded <= sender.summary["generations"] - reused, f"the {out.name} receiver"


def test_a_receiver_of_the_release_gets_what_came_while_it_was_away(old, new, tmp_path):
    (box := tmp_path / "box").mkdir()
    out, place = tmp_path / "out", f"127.0.0.1:{free_port()}"
    source = random_file(box / "a", 30 * KIB)
    sender = new.send(box, place, RATE, "--watch", "--receivers=1")
    wait_until(lambda: names(sender, "file"))
    assert not names(sender, "confirmed")
    receiver = old.receive(out, "--feedback", at=place)
    receiver.ready()
    assert eventually(lambda: names(sender, "confirmed") == ["a"])
    assert digest(out / "box/a") == digest(source)
    assert (sender.stop(), receiver.stop()) == (0, 0)


def test_a_receiver_of_the_release_handles_nothing_again_while_another_catches_up(
    old, new, key_file, tmp_path
):
    (box := tmp_path / "box").mkdir()
    key, place = f"--key-file={key_file}", f"127.0.0.1:{free_port()}"
    stayed = old.receive(tmp_path / "stayed", "--feedback", "--exec=rm", key)
    random_file(box / "a", 30 * KIB)
    sender = new.send(box, stayed, f"--to={place}", RATE, "--watch", "--receivers=2", key)
    wait_until(lambda: names(stayed, "file") == ["a"])
    random_file(box / "b", 30 * KIB, seed=1)
    wait_until(lambda: len(names(stayed, "file")) > 1 and not os.listdir(tmp_path / "stayed/box"))
    assert not names(sender, "confirmed")
    away = old.receive(tmp_path / "away", "--feedback", key, at=place)
    away.ready()
    assert eventually(lambda: sorted(names(sender, "confirmed")) == ["a", "b"])
    assert (sender.stop(), stayed.stop(), away.stop()) == (0, 0, 0)
    assert names(stayed, "file") == sorted(names(away, "file")) == ["a", "b"]
    assert contents(tmp_path / "away/box") == contents(box)


def test_a_file_that_a_watcher_of_the_release_left_half_done_is_resumed(old, new, tmp_path):
    (box := tmp_path / "box").mkdir()
    source, out = random_file(box / "a", 4 * MIB), tmp_path / "out"
    flags = ("--watch", "--generation=32", "--interleave=1", RATE)
    killed = old.receive(out)
    with Relay(killed.address, hold=lambda packet: packet.generation == 60) as relay:
        first_sender = old.send(box, relay.address, *flags)
        wait_until(lambda: max(stored_blocks(out).values(), default=0) >= 40)  # of 94
        killed.kill()
        first_sender.kill()
    assert not (out / "box/a").exists()

    receiver = new.receive(out)
    with Relay(receiver.address, drop=lambda packet: packet.generation in range(5, 35)) as link:
        sender = new.send(box, link.address, *flags, "--outage=0")
        sender.ready()
        assert eventually(lambda: names(receiver, "file") == names(sender, "file") == ["a"])
        assert (sender.stop(), receiver.stop()) == (0, 0)
    assert digest(out / "box/a") == digest(source)
    assert receiver.summary["generations_plain"] <= sender.summary["generations"] - 30


@pytest.mark.parametrize("flags", [[], ["--receivers=1"]], ids=["one-way", "feedback"])
def test_a_watcher_of_the_release_serves_a_new_receiver(old, new, flags, tmp_path):
    count = mixed_tree(box := tmp_path / "box", [MIB + 1])
    receiver = new.receive(tmp_path / "out", "--feedback")
    sender = old.send(box, receiver, RATE, "--watch", *flags)
    sender.ready()
    assert eventually(lambda: len(names(receiver, "file")) == count)
    random_file(box / "0.bin", 30 * KIB)
    assert eventually(lambda: names(receiver, "file")[count:] == ["0.bin"])
    assert eventually(lambda: not flags or len(sender.events("receiver")) > 1)
    assert (sender.stop(), receiver.stop()) == (0, 0)
    assert contents(tmp_path / "out/box") == contents(box)


def test_the_releases_captures_and_stored_state_are_kept_as_they_were(release):
    """The quick suite opens them, which proves nothing once they have been made anew."""
    for directory in ("proto/golden", "tests/stored"):
        files = [path for path in (release.source / directory).rglob("*") if path.is_file()]
        assert files
        for path in files:
            assert digest(CHECKOUT.source / path.relative_to(release.source)) == digest(path), path
