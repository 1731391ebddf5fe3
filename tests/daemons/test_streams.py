"""The real commands, carrying pipes and datagrams over loopback."""

import fcntl
import os
import select
import signal
import socket
import subprocess
from pathlib import Path

import numpy as np
import pytest

from fecd.net.address import Address
from fecd.wire.header import HEADER, Kind
from rig.daemons import ANY_PORT, MIB, random_file, wait_until
from rig.waiting import PATIENCE
from tests.engine.receive.streams.test_stream_edges import sort_of
from tests.pair import coding, datagrams_of, noise, stream_sender

PIPE = subprocess.PIPE


@pytest.fixture
def app():
    """An application's socket."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * MIB)
        sock.bind(("127.0.0.1", 0))
        sock.settimeout(PATIENCE)
        yield sock


def name_of(process):
    return Address.parse(process.address).name


def address_of(sock):
    return str(Address.of(sock.getsockname()))


def hold_up(process):
    """Stop a process, and return only once the signal has taken effect."""
    process.popen.send_signal(signal.SIGSTOP)
    wait_until(lambda: "State:\tT" in Path(f"/proc/{process.popen.pid}/status").read_text())


def relay_until(condition, link, receiver, loses):
    """Pass on what comes to the socket `link`, but for the sorts of packet that it loses."""
    to = name_of(receiver)

    def relayed_and_met():
        while select.select([link], [], [], 0)[0]:
            if sort_of(packet := link.recv(2000)) not in loses:
                link.sendto(packet, to)
        return condition() or not receiver.running

    wait_until(relayed_and_met)


def check_slow_pipe(rig, link, *flags):
    """Every source packet is lost, so each line must come from the repair packets that follow."""
    receiver = rig.receive("-", "--deadline=30s", stdout=PIPE)
    output = receiver.popen.stdout
    receiver.ready()
    sender = rig.send("-", address_of(link), *flags, stdin=PIPE)
    for number in range(8):
        os.write(sender.popen.stdin.fileno(), b"line %d\n" % number)
        relay_until(lambda: select.select([output], [], [], 0)[0], link, receiver, {"source"})
        assert output.readline() == b"line %d\n" % number
    sender.popen.terminate()
    relay_until(lambda: False, link, receiver, {"source"})
    assert (sender.wait(), receiver.wait()) == (1, 1)
    assert "stopped before its end" in receiver.stderr


def test_tar_goes_through_the_proxy(rig, tmp_path):
    (tmp_path / "dir").mkdir()
    (tmp_path / "copy").mkdir()
    random_file(tmp_path / "dir/file", 5 * MIB)
    untar = rig.start("tar", "x", "-C", tmp_path / "copy", stdin=PIPE)
    receiver = rig.receive("-", "--deadline=30s", stdout=untar.popen.stdin)
    untar.popen.stdin.close()
    noisy = "--loss=5%", "--ber=1e-4", "--reorder=1%", "--duplicate=1%", "--seed=1"
    proxy = rig.proxy([receiver], *noisy)
    tar = rig.start("tar", "c", "-C", tmp_path, "dir", stdout=PIPE)
    sender = rig.send("-", proxy, "--redundancy=40%", "--rate=30M", stdin=tar.popen.stdout)
    assert [process.wait() for process in (tar, sender, receiver, untar)] == [0] * 4
    subprocess.run(["diff", "-r", tmp_path / "dir", tmp_path / "copy/dir"], check=True)


def test_a_slow_pipe_is_flushed_and_an_interrupted_one_fails(rig, app):
    check_slow_pipe(rig, app)


@pytest.mark.parametrize("size", [0, 100_000])
def test_a_stream_sent_to_a_directory_becomes_a_file(rig, tmp_path, size):
    receiver = rig.receive(tmp_path / "out", "--count=1")
    with random_file(tmp_path / "in", size).open("rb") as stdin:
        assert (rig.send("-", receiver, stdin=stdin).wait(), receiver.wait()) == (0, 0)
    [copy] = (tmp_path / "out").iterdir()
    assert copy.read_bytes() == (tmp_path / "in").read_bytes()


@pytest.mark.parametrize("skip", [False, True])
def test_a_gap_ends_a_byte_stream_unless_told_to_skip(rig, tmp_path, app, skip):
    """All its packets fit the receiver's socket, however slowly that is read."""
    data, block = noise(50_000), 16 * 1377
    sender = stream_sender(Kind.BYTES, coding(k=16, interleave=1))
    sender.handle_bytes(data, 0)
    sender.handle_end(0)
    with (tmp_path / "copy").open("wb") as copy:
        receiver = rig.receive("-", "--deadline=200ms", *["--skip-gaps"] * skip, stdout=copy)
    to = name_of(receiver)
    for datagram in datagrams_of(sender):
        if HEADER.unpack_from(datagram)[7] != 1:
            app.sendto(datagram, to)
    assert receiver.wait() == (not skip)
    assert f"missing at offset {block}" in receiver.stderr
    assert (tmp_path / "copy").read_bytes() == data[:block] + data[2 * block :] * skip


def test_a_blocked_output_is_noticed_and_cannot_hold_up_a_signal(rig):
    receiver = rig.receive("-", "--memory=16MiB", "--metrics", ANY_PORT, stdout=PIPE)
    with open("/dev/zero", "rb") as zeros:
        rig.send("-", receiver, "--rate=300M", stdin=zeros)
    wait_until(lambda: receiver.metrics()["fecd_receive_output_stalls_total"])
    wait_until(lambda: "the output cannot keep up" in receiver.stderr)
    assert receiver.stop() == receiver.summary["status"] == 1


def test_a_closed_output_is_a_clear_error(rig):
    receiver = rig.receive("-", stdout=PIPE)
    receiver.popen.stdout.close()
    with open("/dev/zero", "rb") as zeros:
        rig.send("-", receiver, stdin=zeros)
    assert receiver.wait() == 1
    assert "cannot write to standard output: broken pipe" in receiver.stderr
    assert "Traceback" not in receiver.stderr


def test_a_fast_pipe_is_held_back(rig, app):
    sender = rig.send("-", address_of(app), "--rate=100k", stdin=PIPE)
    fd, taken = sender.popen.stdin.fileno(), 0
    fcntl.fcntl(fd, fcntl.F_SETFL, os.O_NONBLOCK)
    for _ in range(12):
        try:
            while taken < 8 * MIB:
                taken += os.write(fd, bytes(65536))
        except BlockingIOError:
            app.recv(2000)
    assert taken < 2 * MIB


def test_the_tunnel_carries_datagrams_of_any_size(rig, app):
    receiver = rig.receive(f"udp://{address_of(app)}", "--ordered", "--deadline=30s")
    noisy = "--loss=3%", "--loss-burst=2", "--ber=1e-4", "--duplicate=5%", "--seed=1"
    sender = rig.send("udp://127.0.0.1:0", rig.proxy([receiver], *noisy), "--redundancy=100%")
    entrance = name_of(sender)
    for size in [0, 1, 100, 1316, 1470, 9000, 65507] * 4:
        app.sendto(noise(size, size), entrance)
        assert app.recv(65536) == noise(size, size)
    assert (sender.stop(), receiver.stop()) == (0, 0)
    assert receiver.summary["datagrams_delivered"] == sender.summary["datagrams_sent"] == 28


def test_the_proxy_impairs_any_traffic_as_set(rig, app):
    flags = ("--loss=10%", "--loss-burst=3", "--ber=1e-3", "--burst=5", "--seed=7")
    proxy, lengths, bits = rig.proxy([address_of(app)], *flags), [], []
    to = name_of(proxy)
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        # Noise spares a datagram's length, so the length numbers it.
        for _ in range(1500):
            for size in range(500, 560):
                client.sendto(bytes(size), to)
            while len(data := app.recv(2000)):
                lengths.append(len(data))
                bits.append(data)
                if len(data) >= 535:
                    break
    steps = (np.diff(lengths) - 1) % 60
    errors = np.unpackbits(np.frombuffer(b"".join(bits), np.uint8)).astype(int)
    assert steps.sum() / (steps.sum() + len(lengths)) == pytest.approx(0.1, rel=0.1)
    assert steps[steps > 0].mean() == pytest.approx(3, rel=0.1)
    assert errors.mean() == pytest.approx(1e-3, rel=0.05)
    assert errors.sum() / np.count_nonzero(np.diff(errors) == 1) == pytest.approx(5, rel=0.05)


def test_the_proxy_passes_replies_to_each_client_and_gives_each_path_its_own_noise(rig, app):
    proxy = rig.proxy([address_of(app)] * 2, "--ber=1e-2", "--delay=5ms", "--seed=1")
    with socket.socket(type=socket.SOCK_DGRAM) as a, socket.socket(type=socket.SOCK_DGRAM) as b:
        for client, size in ((a, 1000), (b, 1001)):
            client.settimeout(PATIENCE)
            client.sendto(bytes(size), name_of(proxy))
        heard = [app.recvfrom(2000) for _ in range(4)]
        for data, origin in heard:
            app.sendto(b"%d" % len(data), origin)
        assert (a.recv(99), b.recv(99)) == (b"1000", b"1001")
    assert len({data for data, _ in heard}) == 4
