"""Other people's programs through the tunnel, unchanged."""

import re
import shutil
import subprocess
import time

import pytest

from rig.daemons import free_port

FFMPEG = ("ffmpeg", "-nostdin", "-loglevel", "error")


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def frames(path):
    return [line.split()[-1] for line in path.read_text().splitlines() if line[0] != "#"]


@needs("ffmpeg")
def test_every_frame_of_a_video_matches(rig, tmp_path):
    video, port = tmp_path / "video.ts", free_port()
    pattern = ("-f", "lavfi", "-i", "testsrc2=size=1280x720:rate=30:duration=20")
    subprocess.run([*FFMPEG, *pattern, "-c:v", "mpeg2video", "-b:v", "5M", video], check=True)
    subprocess.run([*FFMPEG, "-i", video, "-f", "framemd5", tmp_path / "sent"], check=True)
    receiver = rig.receive(f"udp://127.0.0.1:{port}", "--ordered")
    proxy = rig.proxy([receiver], "--loss=3%", "--loss-burst=2", "--ber=1e-4")
    sender = rig.send("udp://127.0.0.1:0", proxy)
    entrance = f"udp://{sender.address}?pkt_size=1316"
    exit_ = f"udp://127.0.0.1:{port}?timeout=3000000"
    player = rig.start(*FFMPEG, "-i", exit_, "-f", "framemd5", tmp_path / "played")
    time.sleep(1)
    subprocess.run(
        [*FFMPEG, "-re", "-i", video, "-c", "copy", "-f", "mpegts", entrance], check=True
    )
    player.wait()
    sender.stop(), receiver.stop()
    got, sent = receiver.summary, sender.summary
    print(
        f"{len(frames(tmp_path / 'played'))} of 600 frames; {got['packets_lost']} packets lost and "
        f"{got['packets_damaged']} damaged; {sent['wire_bytes'] / sent['source_bytes']:.2f} bytes "
        "on the wire per byte"
    )
    assert frames(tmp_path / "played") == frames(tmp_path / "sent")


@needs("iperf")
def test_iperf_at_200_mbit_loses_next_to_nothing(rig):
    port = free_port()
    server = rig.start("iperf", "-s", "-u", "-B", "127.0.0.1", "-p", port, "-w", "4M")
    receiver = rig.receive(f"udp://127.0.0.1:{port}")
    sender = rig.send("udp://127.0.0.1:0", rig.proxy([receiver], "--loss=2%"))
    entrance = sender.address.split(":")[1]
    client = rig.start(
        "iperf", "-c", "127.0.0.1", "-p", entrance, "-u", "-b", "200M", "-t", 15, "-e"
    )
    client.wait()
    sender.stop(), receiver.stop(), server.stop()
    lost, total = map(int, re.search(r"(-?\d+)/\s*(\d+) \(", server.stdout).groups())
    print(f"{lost} of {total} datagrams lost, after {receiver.summary['packets_lost']} on the link")
    assert total > 240_000
    assert lost < 1e-4 * total
