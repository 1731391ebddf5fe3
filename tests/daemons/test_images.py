"""Devices, sparse images and `--only`, through the real commands."""

import os
import subprocess

import pytest

from fecd.storage.resources import DEFAULT_RESOURCES
from fecd.storage.source import devices
from fecd.storage.source.content import FileContent
from rig import disks
from rig.daemons import ANY_PORT, MIB, digest, random_file, wait_until
from rig.relay import Relay
from tests.daemons.test_claims_files import require
from tests.pair import noise


def image(path, size=64 * MIB, used=MIB, seed=0):
    with path.open("wb") as file:
        file.truncate(size)
        os.pwrite(file.fileno(), noise(used, seed), size // 4)
    return path


@pytest.fixture
def device(tmp_path):
    require(disks.why_no_ext4())
    with disks.loop_device(image(tmp_path / "backing", 16 * MIB)) as path:
        yield path


def test_a_sparse_image_costs_only_its_data(rig, tmp_path):
    source, receiver = image(tmp_path / "a.img"), rig.receive(tmp_path / "out", "--once")
    sender = rig.send(source, receiver, "--sparse")
    assert (sender.wait(), receiver.wait()) == (0, 0)
    copy = tmp_path / "out/a.img"
    assert digest(copy) == digest(source)
    assert max(sender.summary["wire_bytes"], copy.stat().st_blocks * 512) < 1.5 * MIB
    assert [each.events("file")[0]["bytes"] for each in (sender, receiver)] == [64 * MIB] * 2


@pytest.mark.parametrize("flag", ["--sparse", "--compress"])
def test_a_device_overwrites_the_old_data_of_another(rig, tmp_path, device, flag):
    with disks.loop_device(random_file(tmp_path / "old", 16 * MIB, 1)) as target:
        with target.open("wb") as stdout:
            receiver = rig.receive("-", "--feedback", f"--only={device.name}", stdout=stdout)
        sender = rig.send(device, receiver, flag, "--receivers=1")
        assert (sender.wait(), receiver.wait()) == (0, 0)
        assert digest(tmp_path / "old") == digest(device)
    assert "mounted" not in sender.stderr


def test_no_two_transfers_of_a_device_have_one_id_and_a_write_voids_it(device):
    sources, voids = devices.name_sources([str(device)]), []
    [item] = items = devices.scan_with_devices(sources, (), DEFAULT_RESOURCES).items
    assert (item.entry.size, item.entry.mode) == (16 * MIB, 0o600)
    assert devices.scan_with_devices(sources, (), DEFAULT_RESOURCES).items == items, (
        "a carousel would start afresh"
    )
    one, other = (FileContent(items, MIB, None, lambda *void: voids.append(void)) for _ in "12")
    assert one.id != other.id and one.part_ids[0] != other.part_ids[0]
    with device.open("r+b", buffering=0) as writer:
        one.read(0, 0, memoryview(bytearray(MIB)))
        assert not voids
        writer.write(b"still in the page cache")
        one.read(0, 15 * MIB, memoryview(bytearray(MIB)))
    one.close()
    assert len(voids) == 1


def test_a_device_inside_a_directory_is_skipped(tmp_path, device):
    (box := tmp_path / "box").mkdir()
    os.mknod(box / "disk", device.stat().st_mode, device.stat().st_rdev)
    items, skipped = devices.scan_with_devices(
        devices.name_sources([str(box), str(device)]), (), DEFAULT_RESOURCES
    )
    assert [item.entry.name for item in items] == [b"box", device.name.encode()]
    assert [each.by_rule for each in skipped] == [True]


def test_a_device_that_is_mounted_read_write_gets_a_warning(rig, tmp_path):
    require(disks.why_no_ext4())
    with disks.ext4(tmp_path / "fs") as root, Relay(None) as nobody:
        sender = rig.send(disks.device_of(root), nobody.address, "--sparse")
        sender.wait()
    assert f"mounted read-write at {root}" in sender.stderr


@pytest.mark.parametrize("feedback", [[], ["--feedback"]], ids=len)
@pytest.mark.slow_except("1")
def test_a_receiver_that_joins_during_the_wrong_image_waits_for_its_own(rig, tmp_path, feedback):
    wrong, right = (random_file(tmp_path / f"{n}.img", 9 * MIB, n) for n in (1, 2))
    with (tmp_path / "copy").open("wb") as stdout:
        receiver = rig.receive("-", "--only=2.img", *feedback, stdout=stdout)
    with Relay(receiver.address, drop=lambda p: p.generation in (0, 1)) as relay:
        first = rig.send(wrong, relay.address, *feedback, "--outage=0", "--rate=1G")
        assert first.wait() == len(feedback)
        wait_until(lambda: "leaving out 1.img" in receiver.stderr)
        assert receiver.running and not (tmp_path / "copy").stat().st_size
        second = rig.send(right, receiver, *feedback, "--rate=50M")
        assert (second.wait(), receiver.wait()) == (0, 0)
    assert [event["finished"] for event in first.events("receiver")] == [False] * len(feedback)
    assert digest(tmp_path / "copy") == digest(right)
    assert (receiver.summary["files_left_out"], receiver.summary["failures"]) == (1, 0)


def test_a_directory_takes_only_what_matches_and_the_sender_is_told(rig, tmp_path):
    for name in ("box/private/a.img", "box/docs/b.txt", "other/c.txt"):
        (tmp_path / name).parent.mkdir(parents=True, mode=0o700)
        random_file(tmp_path / name, 100)
    out = tmp_path / "out"
    receiver = rig.receive(out, "--only=*.img", "--once", "--feedback", "--name=lab")
    for source in ("other", "box"):
        sender = rig.command("send", tmp_path / source, "--to", receiver.address, "--feedback")
        assert sender.wait() == 1
        assert "lab left files out" in sender.stderr
    assert receiver.wait() == 0
    found = sorted(str(path.relative_to(out)) for path in out.rglob("*"))
    assert found == ["box", "box/private", "box/private/a.img"]
    assert (out / "box/private").stat().st_mode & 0o777 == 0o700


def test_a_queue_removes_only_what_was_taken(rig, tmp_path):
    (box := tmp_path / "box").mkdir()
    out, flags = tmp_path / "out", ("--sparse", "--remove-sent", "--receivers=1", "--patience=20")
    flags += (f"--state={tmp_path / 'state'}",)
    receiver = rig.receive(out, "--only=*.img", "--feedback")
    expected = digest(image(box / "a.img", 8 * MIB))
    assert rig.send(box, receiver, *flags).wait() == 0
    assert (digest(out / "box/a.img"), os.listdir(box)) == (expected, [])
    image(box / "b.iso", 8 * MIB), image(box / "c.img", 8 * MIB)
    for _ in range(2):
        assert rig.send(box, receiver, *flags).wait() == 1
        assert receiver.stop() == 0
        receiver = rig.receive(out, "--only=*.img", "--feedback")
    assert sorted(os.listdir(box)) == ["b.iso", "c.img"]
    assert sorted(os.listdir(out / "box")) == ["a.img", "c.img"]


def test_a_reader_that_stalls_holds_the_sender_back(rig, tmp_path):
    source = random_file(tmp_path / "a", 32 * MIB)
    flags = ("--feedback", "--disk=4MiB", f"--metrics={ANY_PORT}")
    receiver = rig.receive("-", *flags, stdout=subprocess.PIPE)
    sender = rig.command(
        "send", source, "--to", receiver.address, "--receivers=1", "--interleave=2", "--rate=1G"
    )
    wait_until(lambda: "waiting for the output of" in sender.stderr)
    assert receiver.metrics()["fecd_receive_bytes_decoded_total"] < 16 * MIB
    assert receiver.popen.stdout.read() == source.read_bytes()
    assert (sender.wait(), receiver.wait()) == (0, 0)
