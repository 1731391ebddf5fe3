"""Outages and stalls, with the real daemons."""

import time

import pytest

from rig.daemons import MIB, digest, random_file, wait_until
from rig.outages import Outage, OutageRelay, Weather
from rig.relay import Relay

RATE, SHALLOW = 200e6, "--interleave=2"
"""With shallow windows, 8 MiB needs the cross code as 128 MiB does with the defaults."""


@pytest.fixture
def source(tmp_path):
    return random_file(tmp_path / "a.bin", 8 * MIB)


@pytest.mark.parametrize("piped", [False, True])
@pytest.mark.slow_except("True")
def test_the_default_survives_the_outage_that_it_states(rig, tmp_path, source, piped):
    out = tmp_path / "copy" if piped else tmp_path / "out/a.bin"
    if piped:
        with out.open("wb") as pipe:
            receiver = rig.receive("-", stdout=pipe)
    else:
        receiver = rig.receive(out.parent, "--once")
    with OutageRelay(receiver.address, Weather(RATE, 0.02, [Outage(0.1, 0.037)])) as relay:
        sender = rig.send(source, relay.address, f"--rate={RATE:.0f}", SHALLOW)
        assert (sender.wait(), receiver.wait()) == (0, 0)
    [stated] = sender.events("protection")
    assert (stated["outage_seconds"], stated["loss"]) == (pytest.approx(0.037, abs=0.001), 0.02)
    assert digest(out) == digest(source)
    assert receiver.summary["generations_rebuilt"] > 0
    assert (receiver.summary["generations_failed"], receiver.summary["failures"]) == (0, 0)
    assert receiver.summary["packets_invalid"] == 0


def test_a_receiver_that_is_killed_in_a_transfer_rebuilds_what_it_missed(rig, tmp_path, source):
    first = rig.receive(tmp_path / "out")

    def lost(packet):
        """Half of two generations before the kill, and all that comes while nobody listens."""
        halved = packet.generation in (2, 3) and packet.packet_index % 2
        return halved or packet.generation in (10, 11)

    with Relay(first.address, drop=lost, hold=lambda packet: packet.generation == 10) as relay:
        rig.send(source, relay.address, "--rate=80M", "--outage=500ms", SHALLOW)
        wait_until(lambda: relay.holding and list(tmp_path.glob("out/.fecd/v1/*/*.rows")))
        first.kill()
        second = rig.receive(tmp_path / "out", "--once")
        relay.to = second.address
        relay.release()
        assert second.wait() == 0
    assert digest(tmp_path / "out/a.bin") == digest(source)
    assert second.summary["generations_rebuilt"] > 0


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ((), " ms, on top of 2% random loss"),
        (("--rate=max",), "add up to 8% of its length"),
        (("--outage=200ms",), "an outage of 200 ms, on top of 2% random loss, by a last pass"),
    ],
)
def test_the_sender_says_what_it_survives(rig, tmp_path, flags, words):
    source, started = random_file(tmp_path / "a", 650_000), time.monotonic()
    with Relay(None) as nowhere:
        sender = rig.command("send", source, "--to", nowhere.address, *flags)
        assert sender.wait() == 0
    assert words in sender.stderr
    assert time.monotonic() - started > 0.2 * ("--outage=200ms" in flags)


def test_with_feedback_it_costs_nothing(rig, tmp_path, source):
    receiver = rig.receive(tmp_path / "out", "--feedback", "--once")
    sender = rig.send(source, receiver, "--receivers=1", "--rate=1G", "--outage=10s", SHALLOW)
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert (sender.summary["cross_packets"], sender.summary["passes"]) == (0, 1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("-", "--outage=1s"), "--outage is for files"),
        (("README.md", "--outage=10"), "write 10ms or 10s"),
        (("README.md", "--outage=48h"), "--outage"),
    ],
)
def test_a_wrong_outage_is_refused(rig, arguments, words):
    sender = rig.command("send", *arguments, "--to", "127.0.0.1:9")
    assert sender.wait() == 2
    assert words in sender.stderr


@pytest.mark.parametrize(
    ("flags", "warns"),
    [(("--rate=max",), True), (("--rate=1G",), False), (("--rate=max", "--feedback"), False)],
)
def test_a_sender_that_nothing_slows_says_so(rig, tmp_path, flags, warns):
    receiver = rig.receive(tmp_path / "out", "--feedback")
    sender = rig.send(random_file(tmp_path / "a.bin", 1000), receiver, *flags)
    assert sender.wait() == 0
    assert ("can outrun a receiver" in sender.stderr) == warns
