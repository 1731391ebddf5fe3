"""A disk image at full size, from a loop device to the standard output of three receivers."""

import contextlib
import os
import shutil
import subprocess
import time

import pytest

from rig import disks
from rig.daemons import MIB, digest, random_file, wait_until
from tests.daemons.test_claims_files import require

pytestmark = pytest.mark.timeout(1200)

SIZE = 4096 * MIB
STALL = 30
"""Seconds for which one reader takes nothing, which is far longer than the sender's patience."""


def ext4_image(path):
    """A tenth full. Returns the bytes of its files."""
    (tree := path.with_name("tree")).mkdir()
    sizes = [20 * MIB] * 16 + [MIB // 10] * 896
    for number, size in enumerate(sizes):
        (directory := tree / str(number % 30)).mkdir(exist_ok=True)
        random_file(directory / str(number), size, number)
    subprocess.run(["mkfs.ext4", "-q", "-d", tree, path, f"{SIZE >> 10}k"], check=True)
    shutil.rmtree(tree)
    return sum(sizes)


def on_disk(directory):
    total = 0
    for parent, _, names in os.walk(directory):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += os.stat(os.path.join(parent, name)).st_blocks * 512
    return total


def room_of_machines(rig, tmp_path, delays, *flags):
    """Each receiver with its reader, which prints a digest, and its temporary directory."""
    room = []
    for number, delay in enumerate(delays):
        (spool := tmp_path / f"tmp{number}").mkdir()
        reader = rig.start("sh", "-c", f"sleep {delay}; exec sha256sum", stdin=subprocess.PIPE)
        with reader.popen.stdin as pipe:
            options = {"stdout": pipe, "env": {"TMPDIR": str(spool)}}
            room.append((rig.receive("-", f"--name=pc{number}", *flags, **options), reader, spool))
    return room


def peaks_until_done(room):
    peaks = [0] * len(room)

    def done():
        peaks[:] = map(max, peaks, (on_disk(spool) for *_, spool in room))
        return sum(receiver.poll() for receiver, *_ in room) == len(room)

    wait_until(done, 900, interval=0.05)
    return peaks


def assert_identical(room, source):
    expected = digest(source)
    for receiver, reader, _ in room:
        assert (receiver.wait(), reader.wait()) == (0, 0), receiver.stderr
        assert reader.stdout.split()[0] == expected


@pytest.mark.parametrize("stall", [0, STALL])
def test_an_ext4_image_reaches_three_outputs_through_loss(rig, tmp_path, stall):
    require(disks.why_no_ext4())
    used = ext4_image(tmp_path / "ext4")
    room = room_of_machines(rig, tmp_path, [0, 0, stall], "--feedback")
    link = rig.proxy([receiver for receiver, *_ in room], "--loss=2%", "--seed=1")
    with disks.loop_device(tmp_path / "ext4") as device:
        sender = rig.send(device, link, "--sparse", "--receivers=3", "--rate=300M")
        sender.ready()
        started, peaks = time.monotonic(), peaks_until_done(room)
        seconds = time.monotonic() - started
        assert sender.wait() == 0, sender.stderr
        assert_identical(room, device)
    ratio, memory = sender.summary["wire_bytes"] / used, max(r.peak_memory for r, *_ in room)
    print(
        f"{used / MIB:.0f} MiB of files in {seconds:.0f} s; {ratio:.3f} times that on the wire; "
        f"staged {[peak // MIB for peak in peaks]} MiB; memory {memory // MIB} MiB"
    )
    shutil.rmtree(tmp_path)
    assert ratio <= 1.3
    assert max(peaks) < 256 * MIB


def test_one_way_a_file_leaves_no_whole_copy_on_disk(rig, tmp_path):
    source = random_file(tmp_path / "a", 1024 * MIB)
    room = room_of_machines(rig, tmp_path, [0])
    sender = rig.send(source, rig.proxy([room[0][0]], "--loss=2%", "--seed=1"), "--rate=200M")
    [peak] = peaks_until_done(room)
    assert sender.wait() == 0
    assert_identical(room, source)
    print(f"staged {peak // MIB} MiB of 1024; memory {room[0][0].peak_memory // MIB} MiB")
    shutil.rmtree(tmp_path)
    assert peak < 256 * MIB
