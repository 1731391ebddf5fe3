"""What the real commands do with a device, a signal or nothing at all on their standard streams."""

import os
import signal
import subprocess

import pytest

from fecd.net.address import Address
from rig import disks
from rig.daemons import ANY_PORT, FECD, MIB, digest, free_port, random_file, wait_until
from tests.daemons.test_claims_files import require
from tests.daemons.test_images import image


@pytest.mark.parametrize(("offset", "flags"), [(0, []), (0, ["--sparse"]), (MIB, ["--sparse"])])
@pytest.mark.slow_except("0-flags1")
def test_a_device_that_is_too_small_is_left_alone(rig, tmp_path, offset, flags):
    require(disks.why_no_ext4())
    source = image(tmp_path / "lab.img", 12 * MIB - offset + 1)
    before = digest(random_file(tmp_path / "old", 12 * MIB, 1))
    with disks.loop_device(tmp_path / "old") as target, target.open("wb", 0) as stdout:
        stdout.seek(offset)
        receiver = rig.receive("-", "--feedback", "--only=lab.img", stdout=stdout)
        sender = rig.send(source, receiver, "--receivers=1", "--patience=2", *flags)
        assert (sender.wait(), receiver.wait()) == (1, 1)
        assert digest(target) == before
    assert f"has room for {12 * MIB - offset}; nothing was written" in receiver.stderr


def test_an_image_that_just_fits_goes_where_the_output_stands(rig, tmp_path):
    require(disks.why_no_ext4())
    source = image(tmp_path / "lab.img", 11 * MIB)
    old = random_file(tmp_path / "old", 12 * MIB, 1).read_bytes()
    with disks.loop_device(tmp_path / "old") as target, target.open("wb", 0) as stdout:
        stdout.seek(MIB)
        receiver = rig.receive("-", "--feedback", stdout=stdout)
        sender = rig.send(source, receiver, "--receivers=1", "--sparse")
        assert (sender.wait(), receiver.wait()) == (0, 0)
        assert target.read_bytes() == old[:MIB] + source.read_bytes()


@pytest.mark.parametrize(
    ("flags", "stop", "words"),
    [
        (["--only=lab.img"], signal.SIGTERM, "without a whole transfer for standard output"),
        (["--skip-gaps"], signal.SIGINT, "without a whole transfer for standard output"),
        (["--timeout=0.1"], None, "without a whole transfer for standard output"),
        (["--once"], signal.SIGTERM, "without the whole transfer that --once asks for"),
        (["--count=2"], signal.SIGTERM, "with 0 of the 2 files or streams"),
    ],
)
def test_a_receiver_that_ends_without_what_it_was_asked_for_has_failed(rig, flags, stop, words):
    receiver = rig.receive("-", *flags, stdout=subprocess.DEVNULL)
    receiver.ready()
    if stop:
        receiver.popen.send_signal(stop)
    assert receiver.wait() == 1
    assert words in receiver.stderr


def test_datagrams_on_standard_output_run_until_they_are_stopped(rig, tmp_path, new_app):
    with (tmp_path / "copy").open("wb") as stdout:
        receiver = rig.receive("-", stdout=stdout)
    sender = rig.send(f"udp://{ANY_PORT}", receiver)
    new_app().sendto(b"one", Address.parse(sender.address).name)
    wait_until((tmp_path / "copy").read_bytes)
    assert receiver.stop() == 0


def closing(rig, redirections, *arguments):
    return rig.start("sh", "-c", f'exec "$@" {redirections}', "sh", *FECD, *arguments)


@pytest.mark.slow
def test_a_transfer_needs_no_standard_stream(rig, tmp_path):
    source, at = random_file(tmp_path / "a", 1000), f"127.0.0.1:{free_port()}"
    hook = f"--exec=sh -c 'echo seen && echo seen >&2 && cat && touch {tmp_path}/ran'"
    flags = "--listen", at, "--out", tmp_path / "out", "--once", "--feedback", "--json", hook
    receiver = closing(rig, "<&- >&- 2>&-", "receive", *flags)
    flags = "--to", at, "--receivers=1", "--patience=30"
    sender = closing(rig, "<&- >&- 2>&-", "send", source, *flags)
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert digest(tmp_path / "out/a") == digest(source) and (tmp_path / "ran").exists()


@pytest.mark.slow
def test_a_closed_input_is_an_empty_one(rig, tmp_path):
    receiver = rig.receive(tmp_path / "out", "--once")
    sender = closing(rig, "<&-", "send", "-", "--to", receiver.address)
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert [os.path.getsize(path) for path in tmp_path.glob("out/stream-*")] == [0]


def test_nothing_is_delivered_to_a_closed_output(rig):
    receiver = closing(rig, ">&-", "receive", "--listen", ANY_PORT, "--out", "-", "--feedback")
    assert (receiver.wait(), receiver.stderr) == (2, "fecd: --out -: standard output is closed\n")


@pytest.mark.slow
def test_an_error_does_not_go_to_standard_output_for_want_of_standard_error(rig):
    wrong = closing(rig, "2>&-", "receive", "--listen", "nonsense", "--out", "-")
    assert (wrong.wait(), wrong.stdout) == (2, "")
