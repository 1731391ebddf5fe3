import gzip
import os
import random
import subprocess

import pytest

from rig import frames
from rig.frames import LINKS, V4, V6, datagram, write_pcap
from rig.noisy_lan import Wire

DATA = random.Random(0).randbytes(200_000)
ELSEWHERE = V4._replace(source_port=51877, port=5001)


def transfer(data=DATA, flow=V4, redundancy=0.3):
    packets = frames.encode(data, redundancy=redundancy)
    return [frames.ethernet(datagram(flow, packet)) for packet in packets]


@pytest.fixture
def decode(rig, tmp_path):
    def run(recording, *flags, **options):
        process = rig.fecd(
            "receive", "--pcap", recording, "--out", tmp_path / "in", *flags, **options
        )
        status = process.wait()
        return status, process, sorted(path.read_bytes() for path in tmp_path.glob("in/[!.]*"))

    return run


@pytest.mark.parametrize("step", [0, 0.01, -0.01])
def test_repair_is_waited_for_whatever_the_clock_did(decode, tmp_path, step):
    link, wire = LINKS["radiotap-padded"], Wire(0, 3e-4, 4, seed=1)
    made = (link.wrap(datagram(V6, packet)) for packet in frames.encode(DATA, redundancy=0.3))
    damaged = [link.damage(frame, wire.carry) for frame in made]
    status, process, files = decode(write_pcap(tmp_path / "a", link.number, damaged, step))
    assert (status, files) == (0, [DATA])
    assert process.address == "[fd77::2]:5000" and process.summary["generations_repaired"]


def test_days_between_frames_take_no_time(decode, tmp_path):
    made = transfer(b"one") + transfer(b"two")
    status, _, files = decode(write_pcap(tmp_path / "a", 1, made, step=86400))
    assert (status, files) == (0, [b"one", b"two"])


def test_listen_picks_among_destinations(decode, tmp_path):
    path = write_pcap(tmp_path / "a", 1, transfer() + transfer(b"other", ELSEWHERE))
    status, process, _ = decode(path)
    assert status == 2 and "10.77.0.2:5000, 10.77.0.2:5001; pick one" in process.stderr
    status, process, _ = decode(path, "--listen=7000")
    assert status == 1 and "but some for 10.77.0.2:5000" in process.stderr
    assert decode(path, "--listen=5001")[::2] == (0, [b"other"])


def test_damage_that_repeats_is_no_second_destination(decode, tmp_path):
    made = [frame[:22] + b"\x3f\x10" + frame[24:] for frame in transfer()]  # the protocol is hit
    made[5:7] = [frame[:32] + b"\x01\xfd" + frame[34:] for frame in made[5:7]]
    assert decode(write_pcap(tmp_path / "a", 1, made))[::2] == (0, [DATA])


@pytest.mark.parametrize(
    ("share", "status", "files"), [(0.95, 0, [DATA]), (0.5, 1, [])], ids=["late", "early"]
)
def test_a_recording_that_is_cut_off_gives_what_it_has(decode, tmp_path, share, status, files):
    path = write_pcap(tmp_path / "a", 1, transfer())
    os.truncate(path, int(path.stat().st_size * share))
    got, process, delivered = decode(path)
    assert (got, delivered) == (status, files)
    assert "is cut off after" in process.stderr


def test_what_cannot_be_read_to_its_end_is_a_failure(decode, tmp_path):
    path = write_pcap(tmp_path / "a", 1, transfer())
    path.write_bytes(path.read_bytes() + b"\xff" * 100)
    status, process, files = decode(path)
    assert (status, files) == (1, [DATA])
    assert "cannot be read beyond frame" in process.stderr


@pytest.mark.parametrize(
    ("make", "status", "words"),
    [
        (lambda path: None, 2, "no such file"),
        (lambda path: path.mkdir(), 2, "is a directory"),
        (lambda path: path.touch(), 2, "is empty"),
        (lambda path: path.write_text("some text, and no recording"), 2, "not pcap or pcapng"),
        (lambda path: path.write_bytes(gzip.compress(b"")), 2, "unpack it first, with zcat"),
        (lambda path: os.truncate(write_pcap(path, 1, []), 10), 2, "is cut off"),
        (lambda path: write_pcap(path, 189, [bytes(99)]), 2, "link type 189"),
        (lambda path: write_pcap(path, 1, []), 1, "has no frames"),
        (lambda path: write_pcap(path, 1, [DATA[:99]]), 1, "has a packet of fecd"),
        (lambda path: write_pcap(path, 1, transfer(), snap=68), 1, "tcpdump -s 0"),
    ],
)
def test_a_useless_file_is_explained(decode, tmp_path, make, status, words):
    make(tmp_path / "a")
    got, process, _ = decode(tmp_path / "a")
    assert got == status and words in process.stderr and "Traceback" not in process.stderr


def test_a_pipe_feeds_a_slow_reader(rig, tmp_path):
    data = DATA * 20
    path = write_pcap(tmp_path / "a", 1, transfer(data))
    feeder = rig.start("cat", path, stdout=subprocess.PIPE)
    slow = rig.start("sh", "-c", f"sleep 0.5; cat >{tmp_path}/out", stdin=subprocess.PIPE)
    streams = {"stdin": feeder.popen.stdout, "stdout": slow.popen.stdin}
    process = rig.fecd("receive", "--pcap=-", "--listen=5000", "--out=-", **streams)
    assert process.wait() == 0, process.stderr
    slow.popen.stdin.close()
    feeder.popen.stdout.close()
    assert slow.wait() == 0 and (tmp_path / "out").read_bytes() == data


def test_a_signal_ends_the_wait_on_a_pipe(rig, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    process = rig.fecd("receive", "--pcap", pipe, "--listen=5000", "--out", tmp_path / "in")
    with pipe.open("wb", 0) as writer:
        writer.write(write_pcap(tmp_path / "a", 1, transfer()[:100]).read_bytes())
        process.ready()
        assert process.stop() == 1
    assert process.summary["files_delivered"] == 0


def test_a_stream_of_datagrams_is_sent_on(rig, new_app, tmp_path):
    app, link, out = new_app(), new_app(), new_app()
    sent = [bytes([number]) * (100 + number) for number in range(50)]
    sender = rig.send("udp://127.0.0.1:0", f"127.0.0.1:{link.getsockname()[1]}", "--latency=100ms")
    for each in sent:
        app.sendto(each, ("127.0.0.1", int(sender.address.rpartition(":")[2])))
    packets = [link.recv(2000)]
    while sent[-1] not in packets[-1]:
        packets.append(link.recv(2000))
    path = write_pcap(tmp_path / "a", 101, [datagram(V4, each) for each in packets], step=1e-3)
    process = rig.fecd("receive", "--pcap", path, f"--out=udp://127.0.0.1:{out.getsockname()[1]}")
    assert process.wait() == 0, process.stderr
    assert [out.recv(2000) for _ in sent] == sent
