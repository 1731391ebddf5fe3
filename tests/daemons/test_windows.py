"""`fecd send --latency`, through the real commands on loopback."""

import os
import subprocess

import pytest

from rig.daemons import ANY_PORT, MIB, digest, random_file, wait_until
from tests.daemons.test_streams import address_of, check_slow_pipe, name_of, relay_until
from tests.pair import noise


@pytest.mark.parametrize("code, keyed", [("rlc", False), ("rlc256", True)])
@pytest.mark.slow_except("rlc256-True")
def test_a_byte_stream_crosses_a_bad_link(rig, tmp_path, code, keyed):
    assert rig.command("keygen", tmp_path / "key").wait() == 0
    key = ["--key-file", tmp_path / "key"] * keyed
    source = random_file(tmp_path / "source", 3 * MIB)
    receiver = rig.receive(tmp_path / "inbox", "--once", "--deadline=30s", *key)
    noisy = "--loss=3%", "--ber=2e-5", "--reorder=1%", "--duplicate=1%", "--seed=1"
    flags = "--latency=120ms", "--redundancy=30%", "--rate=20M", "--code", code, *key
    with source.open("rb") as stdin:
        sender = rig.send("-", rig.proxy([receiver], *noisy), *flags, stdin=stdin)
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert [digest(path) for path in (tmp_path / "inbox").glob("stream-*")] == [digest(source)]
    assert receiver.summary["packets_recovered"] > 0 < receiver.summary["packets_repaired"]
    assert sender.ready()["latency"] == 0.12


def test_a_slow_pipe_is_protected_and_an_interrupted_one_fails(rig, new_app):
    check_slow_pipe(rig, new_app(), "--latency=50ms")


def test_a_lost_line_that_nothing_follows_ends_the_receiver(rig, new_app):
    link, receiver = new_app(), rig.receive("-", "--deadline=500ms", stdout=subprocess.PIPE)
    receiver.ready()
    sender = rig.send("-", address_of(link), "--latency=50ms", stdin=subprocess.PIPE)
    os.write(sender.popen.stdin.fileno(), b"line\n")
    relay_until(lambda: False, link, receiver, {"source", "repair"})
    assert (receiver.wait(), sender.running) == (1, True)
    assert "5 bytes missing at offset 0" in receiver.stderr


def test_datagrams_of_any_size_arrive_once_and_in_order(rig, new_app):
    app, sent = new_app(), [noise(size, size) for size in (0, 1, 1316, 1500, 65507, 160)] * 4
    receiver = rig.receive(f"udp://{address_of(app)}", "--ordered", "--deadline=30s")
    proxy = rig.proxy([receiver], "--loss=5%", "--duplicate=5%", "--seed=1")
    flags = "--latency=3s", "--code=rlc256", "--redundancy=50%"
    sender = rig.send(f"udp://{ANY_PORT}", proxy, *flags)
    for datagram in sent:
        app.sendto(datagram, name_of(sender))
    assert [app.recv(65536) for _ in sent] == sent
    assert sender.stop() == 0
    assert receiver.stop() == 0
    assert (receiver.summary["datagrams_delivered"], receiver.summary["datagrams_lost"]) == (24, 0)


def test_a_redundancy_that_skips_packets_is_pointed_out(rig, new_app):
    app = new_app()
    flags = "--latency=100ms", "--redundancy=1%"
    sender = rig.send(f"udp://{ANY_PORT}", address_of(new_app()), *flags)
    entrance = name_of(sender)
    wait_until(
        lambda: app.sendto(b"x", entrance) and "raise --redundancy" in sender.stderr, 30, 0.01
    )
