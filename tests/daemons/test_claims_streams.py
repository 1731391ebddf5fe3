"""Streams and tunnels deliver what reaches them, and say truly what did not."""

import os
import re
import signal
import socket
import subprocess
import sys
import time

import pytest

from rig.daemons import ANY_PORT, FECD, digest, random_file, wait_until
from rig.noisy_lan import ip, lan
from rig.relay import Relay
from rig.waiting import PATIENCE, eventually
from tests.daemons.test_streams import hold_up

FAR = "10.77.0.2:5000"
ENTRANCE = "udp://127.0.0.1:0"


@pytest.fixture
def copy(tmp_path):
    return tmp_path / "copy"


@pytest.fixture
def app():
    """An application's socket."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        yield sock


def receive_copy(rig, copy, *flags, **options):
    with copy.open("wb") as stdout:
        return rig.receive("-", *flags, stdout=stdout, **options)


def send_pipe(rig, to, data=b""):
    """A sender whose input stays open."""
    sender = rig.send("-", to, stdin=subprocess.PIPE, bufsize=0)
    sender.popen.stdin.write(data)
    return sender


def lines(numbers):
    return [b"line %d\n" % number for number in numbers]


def port_of(process):
    return int(process.address.rpartition(":")[2])


SHORT_DEADLINE, LONG_OUTAGE = "--deadline=150ms", 2.0
"""The outage is over ten deadlines long, as one of 23 s is with the default."""


@pytest.mark.usefixtures("namespaces")
def test_a_byte_stream_loses_nothing_while_its_sender_has_no_address(rig, tmp_path, copy):
    source = random_file(tmp_path / "in", 400_000)
    with lan() as (near, far), source.open("rb") as stdin:
        receiver = receive_copy(rig, copy, SHORT_DEADLINE, at=FAR, host=far)
        sender = rig.send("-", receiver, "--rate=3M", stdin=stdin, host=near)
        wait_until(lambda: copy.stat().st_size)
        ip(f"-n {near} addr del 10.77.0.1/24 dev eth0")
        time.sleep(LONG_OUTAGE)
        ip(f"-n {near} addr add 10.77.0.1/24 dev eth0")
        status = receiver.wait()
        assert (copy.stat().st_size, digest(copy)) == (source.stat().st_size, digest(source))
        assert (sender.wait(), status) == (0, 0)


SEND_ARGUMENTS = """
import socket, sys
for text in sys.argv[2:]:
    socket.socket(type=socket.SOCK_DGRAM).sendto(text.encode(), ("127.0.0.1", int(sys.argv[1])))
"""


@pytest.mark.usefixtures("namespaces")
@pytest.mark.slow
def test_a_tunnel_carries_on_once_its_sender_has_its_address_again(rig, copy):
    with lan() as (near, far):
        receiver = receive_copy(rig, copy, SHORT_DEADLINE, at=FAR, host=far)
        # With this flush timer, one generation spans the outage however slow the test is.
        sender = rig.send(ENTRANCE, receiver, "--flush=60s", host=near)

        def enter(*texts):
            command = (sys.executable, "-c", SEND_ARGUMENTS, port_of(sender), *texts)
            assert rig.start(*command, host=near).wait() == 0

        enter("before;")
        wait_until(copy.read_text)
        ip(f"-n {near} addr del 10.77.0.1/24 dev eth0")
        time.sleep(LONG_OUTAGE)
        ip(f"-n {near} addr add 10.77.0.1/24 dev eth0")
        wait_until(lambda: f"sending to {FAR} again" in sender.stderr)
        enter(*(after := [f"after {number};" for number in range(20)]))
        assert (sender.stop(), receiver.wait()) == (0, 0)
    assert copy.read_text() == "".join(["before;", *after])


def restart_the_sender(rig, receiver, copy):
    old = send_pipe(rig, receiver, b"old\n")
    wait_until(copy.read_bytes)
    old.kill()
    new = send_pipe(rig, receiver, b"new\n")
    new.ready()
    return new


@pytest.mark.slow
def test_with_skip_gaps_a_receiver_follows_a_restarted_sender(rig, copy):
    sender = restart_the_sender(rig, receive_copy(rig, copy, "--skip-gaps"), copy)
    assert eventually(lambda: copy.read_bytes() == b"old\nnew\n"), copy.read_bytes()
    sender.popen.stdin.write(b"more\n")
    assert eventually(lambda: copy.read_bytes() == b"old\nnew\nmore\n"), copy.read_bytes()


def test_without_skip_gaps_a_restarted_sender_ends_the_receiver(rig, copy):
    receiver = receive_copy(rig, copy)
    restart_the_sender(rig, receiver, copy)
    assert eventually(lambda: "another stream has begun" in receiver.stderr)
    assert (receiver.wait(), copy.read_bytes()) == (1, b"old\n")


@pytest.mark.slow
def test_a_second_stream_beside_an_idle_one_is_reported_and_counted(rig, copy):
    receiver = receive_copy(rig, copy)
    with Relay(receiver.address) as relay:
        first = send_pipe(rig, relay.address)
        wait_until(lambda: relay.seen)
        second = send_pipe(rig, receiver, b"second\n")
        second.popen.stdin.close()
        assert second.wait() == 0
        assert eventually(lambda: "ignoring" in receiver.stderr)
        first.popen.stdin.write(b"first\n")
        first.popen.stdin.close()
        assert (first.wait(), receiver.wait()) == (0, 1)
    assert (receiver.summary["transfers_ignored"], copy.read_bytes()) == (1, b"first\n")


def test_a_directory_keeps_both_sides_of_a_gap_in_a_stream(rig, tmp_path):
    source, out, k = random_file(tmp_path / "in", 200_000), tmp_path / "out", 32
    data = source.read_bytes()
    receiver = rig.receive(out, "--deadline=200ms")

    def has_the_end():
        return any(path.read_bytes().endswith(data[-100:]) for path in out.glob("stream-*"))

    with (
        Relay(receiver.address, drop=lambda packet: packet.generation == 1) as relay,
        source.open("rb") as stdin,
    ):
        sender = rig.send("-", relay.address, f"--generation={k}", stdin=stdin)
        assert sender.wait() == 0
        assert eventually(has_the_end)
    assert receiver.stop() == 1
    before, after = sorted(out.glob("stream-*"), key=lambda path: len(path.name))
    assert re.fullmatch(r"stream-\w+-\w+\.partial", before.name)
    named = re.fullmatch(rf"{before.stem}-from-(\d+)\.partial", after.name)
    assert named, after.name
    gap_start, gap_end = before.stat().st_size, int(named[1])
    assert 0 < gap_start < gap_end <= gap_start + k * sender.ready()["packet_size"]
    assert (before.read_bytes(), after.read_bytes()) == (data[:gap_start], data[gap_end:])


def test_a_receiver_that_joins_after_one_line_delivers_the_rest(rig, copy):
    first, *rest = lines(range(21))
    with Relay(None) as relay:
        sender = send_pipe(rig, relay.address, first)
        wait_until(lambda: any(packet.last for packet in relay.seen))
        receiver = receive_copy(rig, copy)
        relay.to = receiver.address
        for line in rest:
            sender.popen.stdin.write(line)
            time.sleep(0.01)
        sender.popen.stdin.close()
        status = receiver.wait()
    assert copy.read_bytes() == b"".join(rest)
    assert "joined the stream late" in receiver.stderr
    assert status == 1


K, SENT = 10, 330
LOST = range(110, 220)
"""The datagrams of whole generations, so that none of them can be recovered."""


def cross_an_outage(rig, app, to):
    """Send datagrams through a tunnel whose link is down for 2 s. Returns how many came out."""
    down = False

    def outage(packet):
        nonlocal down
        if packet.generation is not None:
            down = packet.generation * K in LOST
        return down

    arrived = set()
    app.settimeout(PATIENCE)
    with Relay(to, drop=outage) as relay:
        sender = rig.send(ENTRANCE, relay.address, f"--generation={K}", "--flush=60s")
        entrance = ("127.0.0.1", port_of(sender))
        for number, line in enumerate(lines(range(SENT))):
            app.sendto(line, entrance)
            if number in LOST:
                time.sleep(2 / len(LOST))
            else:
                arrived.add(app.recv(100))
        assert sender.stop() == 0
    assert len(arrived) == SENT - len(LOST)
    return len(arrived)


def exit_to(app):
    return f"udp://127.0.0.1:{app.getsockname()[1]}"


def test_the_recovery_rate_of_a_tunnel_shows_an_outage(rig, app):
    receiver = rig.receive(exit_to(app))
    arrived = cross_an_outage(rig, app, receiver.address)
    receiver.stop()
    summary = receiver.summary
    assert (summary["datagrams_delivered"], summary["datagrams_lost"]) == (arrived, len(LOST))
    assert summary["generations_failed"] > 0
    decoded = summary["generations_plain"] + summary["generations_repaired"]
    recovery = decoded / (decoded + summary["generations_failed"])
    assert recovery == pytest.approx(arrived / SENT, abs=0.15)


@pytest.mark.slow
def test_the_summary_line_of_a_tunnel_gives_the_datagrams_lost(rig, app):
    receiver = rig.start(*FECD, "receive", "--listen", ANY_PORT, "--out", exit_to(app))
    listening = wait_until(lambda: re.search(r"listening at (\S+)\s", receiver.stderr))
    cross_an_outage(rig, app, listening[1])
    receiver.stop()
    summary = receiver.stderr.splitlines()[-1]
    assert "datagrams" in summary
    assert re.search(rf"\b{len(LOST)}\b", summary)


@pytest.mark.parametrize("loss", ["0%", "5%"])
@pytest.mark.slow_except("5%")
def test_a_late_packet_is_not_counted_as_lost(rig, app, loss):
    metrics = ("--metrics", ANY_PORT)
    receiver = rig.receive(exit_to(app), *metrics)
    link = (f"--loss={loss}", "--delay=50ms", "--jitter=45ms", "--seed=1")
    proxy = rig.proxy([receiver], *link, *metrics)
    sender = rig.send(ENTRANCE, proxy)
    entrance = ("127.0.0.1", port_of(sender))
    for line in lines(range(600)):
        app.sendto(line, entrance)
        time.sleep(0.001)
    assert sender.stop() == 0
    sent = sender.summary["source_packets"] + sender.summary["repair_packets"]

    def accounted_for():
        heard = receiver.metrics()["fecd_receive_packets_intact_total"]
        return heard + proxy.metrics()["fecd_proxy_packets_lost_total"]

    wait_until(lambda: accounted_for() >= sent)
    proxy.stop()
    receiver.stop()
    lost = proxy.summary["packets_lost"]
    assert bool(lost) == (loss != "0%")
    # The proxy counts the notices that it loses, and the receiver does not.
    slack = sender.summary["notices"] if lost else 0
    assert receiver.summary["packets_lost"] == pytest.approx(lost, abs=slack)


def test_a_signal_to_the_whole_pipeline_does_not_pass_for_its_end(rig, tmp_path):
    receiver = rig.receive(tmp_path / "out")
    sender = rig.send("-", receiver, stdin=subprocess.PIPE)
    os.write(sender.popen.stdin.fileno(), b"the first half")
    wait_until(lambda: list(tmp_path.glob("out/*.partial")))
    hold_up(sender)  # so that it finds both at once
    sender.popen.stdin.close()
    sender.popen.send_signal(signal.SIGINT)
    sender.popen.send_signal(signal.SIGCONT)
    wait_until(lambda: "stopped before its end" in receiver.stderr)
    assert (sender.wait(), receiver.stop()) == (1, 1)
    assert [path.suffix for path in (tmp_path / "out").iterdir()] == [".partial"]
