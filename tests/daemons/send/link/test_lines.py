"""The real sender writes to pipes, serial ports and TNCs."""

import os
import select
import socket
import subprocess

import pytest

from fecd.daemons.config import load
from fecd.daemons.settings import SendSettings
from fecd.errors import UsageError
from fecd.links.framing.counters import FrameCounters
from fecd.links.framing.deframer import Deframer
from fecd.links.framing.framer import PREAMBLE
from fecd.links.kiss import KissReader
from rig.daemons import digest, random_file
from rig.serial_cable import SerialCable
from rig.waiting import PATIENCE, wait_until


@pytest.fixture
def source(tmp_path):
    (tmp_path / "box").mkdir()
    return random_file(tmp_path / "box" / "a", 40_000)


@pytest.fixture
def cable(tmp_path):
    with SerialCable(tmp_path, 921_600) as plugged:
        yield plugged


def settings(**flags):
    return load(SendSettings, "send", {"sources": ["a"], **flags})


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"to": ["-", "127.0.0.1:9"]}, "- must be the only destination"),
        ({"to": ["serial:/a", "serial:/b"]}, "must be the only destination"),
        ({"to": "-", "feedback": True}, "--feedback needs a way back"),
        ({"to": "-", "expect": ["b"]}, "--expect needs a way back"),
        ({"to": "-", "outage": "5s"}, "needs the --rate"),
        ({"to": "serial:/a", "ttl": 4}, "--ttl is for UDP"),
        ({"to": "serial:/a", "from_": ":9"}, "--from is for UDP"),
        ({"to": "kiss:/a", "no_udp_checksum": True}, "--no-udp-checksum is for UDP"),
        ({"to": "kiss:/a", "frame_code": "ebch:64,57"}, "not for KISS"),
        ({"to": "127.0.0.1:9", "frame_code": "ebch:64,57"}, "over UDP, use --inner"),
        ({"to": "-", "frame_code": "ldpc"}, "--frame-code: it should be 'ebch:128,120'"),
    ],
)
def test_flags_that_do_not_suit_the_link_are_refused(flags, words):
    with pytest.raises(UsageError, match=words):
        settings(**flags)


def test_hosts_that_are_called_serial_and_kiss_stay_hosts(monkeypatch):
    monkeypatch.setattr(
        socket,
        "getaddrinfo",
        lambda _, port, **__: [(socket.AF_INET, 0, 0, "", ("127.0.0.1", port))],
    )
    read = settings(to="serial:5000,kiss:8001")
    assert read.link is None
    assert [(to.hostname, to.port) for to in read.to] == [("serial", 5000), ("kiss", 8001)]


def test_a_link_can_come_from_a_variable_or_a_file(monkeypatch, tmp_path):
    (config := tmp_path / "c.toml").write_text('to = "kiss://tnc.example:8001"\nloop = true')
    assert settings(config=str(config)).link.endpoint == ("tnc.example", 8001)
    monkeypatch.setenv("FECD_TO", "serial:/dev/ttyS9?baud=300")
    assert settings().link.endpoint == ("/dev/ttyS9", 300)


@pytest.mark.parametrize("flags", [[], ["--frame-code=ebch:64,57", "--compress", "--inner=5%"]])
def test_standard_output_has_frames_alone_and_each_byte_is_counted(rig, source, tmp_path, flags):
    with (tmp_path / "frames").open("wb") as frames:
        sender = rig.send(source, "-", *flags, stdout=frames)
    assert sender.wait() == 0
    data, sent = (tmp_path / "frames").read_bytes(), sender.summary
    assert data.startswith(PREAMBLE) and len(data) == sent["wire_bytes"]
    packets = Deframer(None, FrameCounters()).feed(data)
    assert len(packets) == sent["source_packets"] + sent["repair_packets"] + sent["notices"]
    with (tmp_path / "frames").open("rb") as frames:
        assert rig.receive(tmp_path / "out", at="-", stdin=frames).wait() == 0
    assert digest(tmp_path / "out" / "a") == digest(source)


@pytest.mark.parametrize("form", [[], ["--latency=1s"]])
def test_a_stream_crosses_a_pipe(rig, source, tmp_path, form):
    with source.open("rb") as data, (tmp_path / "out").open("wb") as out:
        sender = rig.send("-", "-", *form, stdin=data, stdout=subprocess.PIPE)
        receiver = rig.receive("-", at="-", stdin=sender.popen.stdout, stdout=out)
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert digest(tmp_path / "out") == digest(source)


@pytest.mark.parametrize("end", ["closed", "stopped"])
def test_a_file_that_is_still_in_the_pipe_is_neither_sent_nor_removed(rig, source, end):
    source.write_bytes(b"the only copy")
    sender = rig.send(source.parent, "-", "--remove-sent", stdout=subprocess.PIPE)
    assert select.select([sender.popen.stdout], [], [], PATIENCE)[0]
    if end == "closed":
        sender.popen.stdout.close()
    assert (sender.wait() if end == "closed" else sender.stop()) == 1
    assert source.exists() and not sender.events("file")
    assert ("its reader has closed it" in sender.stderr) == (end == "closed")


def test_a_terminal_is_refused(rig, source):
    screen, terminal = os.openpty()
    with open(screen, "rb"), open(terminal, "wb") as out:
        sender = rig.send(source, "-", stdout=out)
        assert sender.wait() == 2
    assert "would write frames to a terminal" in sender.stderr


def test_a_port_is_waited_for_and_drained_before_a_file_is_removed(rig, source, cable, tmp_path):
    cable.near.pull()
    receiver = rig.receive(tmp_path / "out", "--count=1", at=cable.far.address())
    receiver.ready()
    sender = rig.send(source.parent, cable.near.address(), "--remove-sent", "--metrics=127.0.0.1:0")
    assert sender.ready()["rate"] == 921_600
    assert sender.metrics()["fecd_send_link_up"] == 0
    assert source.exists() and not sender.events("file")
    expected = digest(source)
    cable.near.plug_in()
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert digest(tmp_path / "out" / "box" / "a") == expected and not source.exists()


@pytest.mark.parametrize(("scheme", "end"), [("serial", "near"), ("kiss", "far")])
def test_feedback_outlasts_a_pulled_port(rig, source, cable, tmp_path, scheme, end):
    receiver = rig.receive(tmp_path / "out", "--feedback", at=cable.far.address(scheme))
    receiver.ready()
    sender = rig.send(source, cable.near.address(scheme), "--receivers=1", "--rate=max")
    wait_until(lambda: cable.far.sent)
    getattr(cable, end).pull()
    getattr(cable, end).plug_in()
    assert sender.wait() == 0
    assert sender.events("confirmed") and digest(tmp_path / "out" / "a") == digest(source)


def test_a_tnc_gets_small_frames_under_the_callsign_at_a_safe_rate(rig, source):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        sender = rig.send(source, f"kiss://127.0.0.1:{server.getsockname()[1]}?call=N0CALL-1")
        with server.accept()[0] as tnc:
            first = tnc.recv(4096)
    assert (sender.ready()["rate"], sender.ready()["packet_size"]) == (800, 196)
    assert bytes(letter >> 1 for letter in first[9:16]) == b"N0CALL1"
    assert KissReader().feed(first)
