"""The real daemons cross a serial line that is paced in real time, and a slow reader's pipe."""

import subprocess
import time

import pytest

from fecd.links.framing.counters import FrameCounters
from fecd.links.framing.deframer import Deframer
from fecd.wire.header import AT_KIND, KIND_MASK, Kind
from rig.daemons import digest, random_file
from rig.serial_cable import SerialCable
from rig.waiting import wait_until

SIZE = 40 << 10
FAST = 115_200


@pytest.fixture
def source(tmp_path):
    return random_file(tmp_path / "a", SIZE)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def cable(tmp_path):
    with SerialCable(tmp_path, FAST) as plugged:
        yield plugged


def listen(rig, cable, out, *flags):
    receiver = rig.receive(out, "--feedback", *flags, at=cable.far.address())
    receiver.ready()
    return receiver


def test_40_kilobytes_cross_9600_baud_with_feedback_within_a_minute(rig, tmp_path, source, out):
    with SerialCable(tmp_path, 9600) as cable:
        receiver = listen(rig, cable, out, "--count=1")
        began = time.monotonic()
        sender = rig.send(source, cable.near.address(), "--feedback")
        assert (sender.wait(), receiver.wait()) == (0, 0)
        seconds = time.monotonic() - began
    print(f"{seconds:.1f} s from the start to both exits, for {cable.near.sent} bytes on the line")
    assert digest(out / "a") == digest(source)
    assert sender.events("confirmed") and seconds < 60


@pytest.mark.parametrize(("end", "feedback"), [("near", False), ("near", True), ("far", True)])
def test_a_port_is_pulled_and_plugged_in_again(rig, cable, source, out, end, feedback):
    receiver = listen(rig, cable, out, "--count=1")
    sender = rig.send(source, cable.near.address(), *["--feedback"] * feedback)
    wait_until(lambda: cable.near.sent > SIZE / 3)
    getattr(cable, end).pull()
    time.sleep(3)
    getattr(cable, end).plug_in()
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert digest(out / "a") == digest(source)
    assert "waiting for" in (sender if end == "near" else receiver).stderr


@pytest.mark.parametrize("end", ["sender", "receiver"])
def test_a_queue_outlasts_a_restart(rig, cable, tmp_path, out, end):
    (box := tmp_path / "box").mkdir()
    expected = digest(random_file(box / "a", SIZE))
    flags = "--watch", "--feedback", "--remove-sent", f"--state={tmp_path / 'state'}"
    starts = {
        "receiver": lambda: listen(rig, cable, out),
        "sender": lambda: rig.send(box, cable.near.address(), *flags),
    }
    running = {name: start() for name, start in starts.items()}
    wait_until(lambda: cable.near.sent > SIZE / 2)
    running[end].kill()
    assert (box / "a").exists()
    running[end] = starts[end]()
    wait_until(lambda: not (box / "a").exists(), 90)
    assert digest(out / "box" / "a") == expected
    assert [each.stop() for each in running.values()] == [0, 0]


@pytest.mark.parametrize("feedback", [[], ["--feedback"]])
def test_a_signed_and_encrypted_mirror(rig, cable, tmp_path, out, feedback):
    key, signing = tmp_path / "key", tmp_path / "signing"
    assert rig.command("keygen", key).wait() == 0
    assert rig.command("keygen", signing, "--signing").wait() == 0
    (tree := tmp_path / "tree").mkdir()
    files = [random_file(tree / str(number), 3000, number) for number in range(5)]
    receiver = listen(rig, cable, out, f"--key-file={key}", f"--trust={signing}.pub")
    flags = "--mirror", "--compress", f"--key-file={key}", f"--sign-key={signing}", *feedback
    assert rig.send(tree, cable.near.address(), *flags, "--frame-code=ebch:64,57").wait() == 0
    wait_until(lambda: receiver.events("synced"))
    assert [digest(out / "tree" / each.name) for each in files] == list(map(digest, files))


@pytest.mark.parametrize("form", ["file", "generations", "window"])
def test_a_slow_reader_gets_data_and_few_notices(rig, tmp_path, form):
    """Each read takes a second, in which a notice comes due several times."""
    source = random_file(tmp_path / "a", 60_000)
    flags = ["--latency=1s"] * (form == "window")
    with source.open("rb") as data:
        what = source if form == "file" else "-"
        sender = rig.send(what, "-", *flags, stdin=data, stdout=subprocess.PIPE, bufsize=0)
    deframer, packets = Deframer(None, FrameCounters()), []
    while chunk := sender.popen.stdout.read(4096):
        packets += deframer.feed(chunk)
        time.sleep(1)
    assert sender.wait() == 0
    notices = [p for p in packets if len(p) < 200 and p[AT_KIND] & KIND_MASK >= Kind.NOTICE]
    share = sum(map(len, notices)) / sum(map(len, packets))
    print(f"{form}: notices took {share:.1%} of the bytes")
    assert share < 0.05
