"""The real receiver listens on standard input, a serial port and a TNC."""

import os
import socket
import subprocess

import numpy as np
import pytest

import fecd
from fecd.daemons.settings import ReceiveSettings
from fecd.links.address import Callsign
from fecd.links.framing.counters import FrameCounters
from fecd.links.framing.deframer import Deframer
from fecd.links.framing.framer import PREAMBLE, frame
from fecd.links.kiss import KissPacking
from rig.air import noisy, symbols_of
from rig.daemons import ANY_PORT, random_file
from rig.serial_cable import SerialCable
from rig.waiting import PATIENCE, wait_until

DATA = np.random.default_rng(0).bytes(40_000)
CODE = "ebch:64,57"
METRICS = "--metrics", ANY_PORT


def packets(size=800):
    return list(fecd.encode(DATA, packet_size=size, redundancy=0.5))


def framed(some, code=None):
    return PREAMBLE + b"".join(frame(packet, code) for packet in some)


def on_air(data, esn0):
    return noisy(symbols_of(data), esn0, seed=1).astype("<f4").tobytes()


def delivered(out):
    return [path.read_bytes() for path in out.iterdir() if path.is_file()]


def problems(receiver):
    return [problem["kind"] for problem in receiver.status()["problems"]]


def write(receiver, data):
    receiver.popen.stdin.write(data)
    receiver.popen.stdin.flush()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def receive(rig, tmp_path, out):
    """Starts a receiver whose standard input is a file with these bytes."""

    def start(data, *flags, to=out, **options):
        (path := tmp_path / "input").write_bytes(data)
        with path.open("rb") as file:
            return rig.receive(to, *flags, at="-", stdin=file, **options)

    return start


@pytest.fixture
def sent(rig, tmp_path):
    """Returns the packets that the real sender writes to standard output."""

    def run(source, *flags, **options):
        with (path := tmp_path / "sent").open("wb") as file:
            assert rig.send(source, "-", *flags, stdout=file, **options).wait() == 0
        return Deframer(None, FrameCounters()).feed(path.read_bytes())

    return run


def test_soft_values_give_the_file_the_signal_and_what_each_layer_mended(receive, out):
    everything = packets()
    del everything[5:8]
    receiver = receive(on_air(framed(everything, CODE), 3.0), "--soft", "f32")
    assert receiver.wait() == 0
    assert delivered(out) == [DATA]
    summary = receiver.summary
    assert summary["estimated_esn0_db"] == pytest.approx(3.0, abs=0.5)
    assert summary["link_frames"] == summary["link_frames_corrected"] == len(everything)
    assert summary["packets_filled_in"] == 3
    assert receiver.stderr == ""


def test_the_end_of_input_finishes_repair_without_any_notice(receive, out):
    everything = packets()
    full = [bytearray(each) for each in everything if len(each) == max(map(len, everything))]
    for number, packet in enumerate(full):
        packet[100 + number] ^= 4
    receiver = receive(framed(map(bytes, full)))
    assert receiver.wait() == 0
    assert delivered(out) == [DATA]
    assert receiver.summary["generations_repaired"] == 1
    assert "estimated_esn0_db" not in receiver.summary


def test_a_receiver_that_is_done_exits_though_its_input_stays_open(rig, out):
    receiver = rig.receive(out, "--once", at="-", stdin=subprocess.PIPE)
    write(receiver, framed(packets()))
    assert receiver.wait() == 0
    assert delivered(out) == [DATA]
    assert receiver.stderr == ""


def test_input_that_ends_too_soon_is_a_failure(receive, out):
    receiver = receive(framed(packets()[:30])[:-100])
    assert receiver.wait() == 1
    assert delivered(out) == []
    assert "missing 1 of 1 generations" in receiver.stderr


def test_a_stream_waits_for_a_reader_that_is_slower_than_its_deadline(rig, receive, sent, tmp_path):
    source = random_file(tmp_path / "source", 200_000)
    with source.open("rb") as file:
        everything = sent("-", stdin=file)
    del everything[20::25]
    flags = "--deadline", "50ms", *METRICS
    receiver = receive(framed(everything), *flags, to="-", stdout=subprocess.PIPE)
    wait_until(lambda: receiver.status()["uptime_seconds"] > 0.5)
    assert receiver.popen.stdout.read() == source.read_bytes()
    assert receiver.wait() == 0


def test_a_signed_and_encrypted_mirror_crosses_a_pipe(rig, receive, sent, tmp_path, out):
    key, signer, tree = tmp_path / "key", tmp_path / "signer", tmp_path / "tree"
    for flags in ([key], [signer, "--signing"]):
        assert rig.command("keygen", *flags).wait() == 0
    tree.mkdir()
    (tree / "a").write_bytes(DATA)
    everything = sent(tree, "--mirror", "--key-file", key, "--sign-key", signer)
    receiver = receive(framed(everything), "--key-file", key, "--trust", f"{signer}.pub")
    assert receiver.wait() == 0
    assert delivered(out / "tree") == [DATA]
    assert len(receiver.events("synced")) == 1


@pytest.mark.parametrize(
    ("flags", "advice"), [((), "need --soft f32 or i8"), (("--soft", "i8"), "as --soft i8 says")]
)
def test_input_of_the_wrong_type_gets_advice(receive, flags, advice):
    receiver = receive(on_air(framed(packets()[:3]), 10), *flags)
    assert receiver.wait() == 1
    assert "no frame was found" in receiver.stderr and advice in receiver.stderr


def test_a_code_that_mostly_fails_gets_advice(receive):
    signal = on_air(framed(packets(1800)[2:8], "ebch:128,120"), 1.5)
    receiver = receive(signal, "--soft", "f32", "--repair", "off")
    assert receiver.wait() == 1
    assert "give the sender --frame-code ebch:64,57 or ebch:32,26" in receiver.stderr


def test_endless_noise_times_out(rig, out):
    with open("/dev/zero", "rb") as zeros:
        receiver = rig.receive(out, "--timeout", "0.2", at="-", stdin=zeros)
    assert receiver.wait() == 1
    assert "no frame was found" in receiver.stderr


def test_the_signal_is_shown_only_once_it_is_known(rig, out):
    receiver = rig.receive(out, "--soft", "f32", *METRICS, at="-", stdin=subprocess.PIPE)
    gauge = "fecd_receive_estimated_esn0_db"
    assert gauge not in receiver.metrics()
    assert receiver.status()["link"]["esn0_db"] is None
    write(receiver, on_air(framed(packets()[:12], CODE), 4.0))
    wait_until(lambda: receiver.status()["link"]["esn0_db"] is not None)
    wait_until(lambda: receiver.status()["mended"]["frames_corrected"] == 12)
    assert receiver.metrics()[gauge] == pytest.approx(4.0, abs=0.7)
    view = rig.command("status", receiver.ready()["metrics"])
    view.wait()
    assert "Es/N0" in view.stdout and f"frame code {CODE}" in view.stdout


def test_a_receiver_on_a_network_has_no_figures_of_a_link(rig, out):
    receiver = rig.receive(out, *METRICS)
    assert "link_" not in receiver.metrics_page() and "esn0" not in receiver.metrics_page()
    assert receiver.status()["mended"] is None


@pytest.mark.parametrize("scheme", ["serial", "kiss"])
@pytest.mark.slow_except("serial")
def test_a_port_is_waited_for_and_carries_reports_back(rig, tmp_path, out, scheme):
    (source := tmp_path / "source").write_bytes(DATA[:5000])
    with SerialCable(tmp_path, 460_800) as cable:
        cable.far.pull()
        receiver = rig.receive(out, "--feedback", *METRICS, at=cable.far.address(scheme))
        assert problems(receiver) == ["link_down"]
        cable.far.plug_in()
        wait_until(lambda: not problems(receiver))
        cable.far.pull()
        wait_until(lambda: problems(receiver) == ["link_down"])
        cable.far.plug_in()
        wait_until(lambda: not problems(receiver))
        assert rig.send(source, cable.near.address(scheme), "--feedback", "--rate=300k").wait() == 0
        assert receiver.stop() == 0
    assert delivered(out) == [DATA[:5000]]
    assert receiver.stderr.count("waiting for") == 2


def test_junk_from_a_tnc_is_not_missed_data(rig, out):
    pack, draw = KissPacking(Callsign()).pack, np.random.default_rng(2)
    junk = [draw.bytes(size) for size in draw.integers(1, 250, 3000)]
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(PATIENCE)
        receiver = rig.receive(out, *METRICS, at=f"kiss://127.0.0.1:{server.getsockname()[1]}")
        with server.accept()[0] as tnc:
            tnc.sendall(b"".join(map(pack, junk + packets(196))))
            wait_until(lambda: receiver.status()["link"]["recovery"] is not None)
            assert problems(receiver) == []
            assert receiver.stop() == 0
    assert delivered(out) == [DATA]
    assert receiver.summary["bytes_missed"] == 0


def test_a_terminal_is_refused(rig, out):
    ends = os.openpty()
    receiver = rig.receive(out, at="-", stdin=ends[1])
    assert receiver.wait() == 2
    assert "standard input is a terminal" in receiver.stderr
    for end in ends:
        os.close(end)


@pytest.mark.parametrize(
    ("given", "error"),
    [
        ({"listen": "-", "feedback": True}, "--feedback needs a way back"),
        ({"listen": "5000", "soft": "f32"}, "--soft needs a modem's output"),
        ({"listen": "kiss://tnc:8001", "soft": "i8"}, "--soft needs a modem's output"),
        ({"listen": "-", "pcap": "-"}, "--pcap is for a network"),
        ({"listen": "-", "capture": True}, "--capture is for a network"),
        ({"listen": "serial:/dev/ttyS0", "interface": "lo"}, "--interface is for a network"),
        ({"listen": "-", "source": "127.0.0.1"}, "--source is for a network"),
        ({"listen": "-", "no_udp_checksum": True}, "--no-udp-checksum is for a network"),
    ],
)
def test_flags_that_mean_nothing_on_a_link_are_refused(given, error):
    with pytest.raises(ValueError, match=error):
        ReceiveSettings(out="out", **given)
