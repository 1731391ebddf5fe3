"""A tunnel sends no more than its path carries, and leaves a stream that fits alone."""

import math

import numpy as np
import pytest

from fecd.engine.rate.governor import Governor
from tests.engine.tunnel.test_tunnel import DELAY, carry, connected
from tests.live import VIDEO, VOICE, load
from tests.pair import impairment

SIZE = VIDEO[0]


def offer(bits, seconds):
    each_second = bits / 8 / SIZE
    return load((SIZE, each_second), int(each_second * seconds))


def narrowed(delay, **link):
    network, client = connected(impairment(delay=delay))
    client.path.change(impairment(delay=delay, **link))
    return network, client, client.engine.connection.outbound


@pytest.mark.parametrize(
    "rate, queue, seconds", [(50e6, 0.03, 4), (10e6, 0.005, 10), (5e6, 0.25, 10)]
)
@pytest.mark.slow
def test_a_tenth_too_much_costs_no_more_than_was_offered(rate, queue, seconds):
    network, client, outbound = narrowed(0.005, rate=rate, queue=queue)
    sent = offer(1.1 * rate, seconds)
    late = carry(network, client, network.server, sent, 0.005)
    assert client.counters.wire_bytes <= 1.15 * SIZE * len(sent)
    assert len(late) >= 0.7 * len(sent) and np.median(late) < 0.035
    assert client.counters.datagrams_sent + client.counters.datagrams_dropped == len(sent)
    assert outbound.governor.limit == pytest.approx(rate, rel=0.2)


@pytest.mark.parametrize(
    "times, delay, link",
    [
        (2, DELAY, {}),
        (5, 0.002, {}),
        (1.5, 0.15, {}),
        (1.2, DELAY, {"loss": 0.05}),
        (1.2, DELAY, {"queue": 5.0}),
    ],
)
@pytest.mark.slow_except("2-0.02-*")
def test_any_overload_is_held_to_what_the_path_carries(times, delay, link):
    network, client, outbound = narrowed(delay, **{"rate": 2e6, "queue": 0.03} | link)
    sent = offer(times * 2e6, 6)
    network.run(6, sent, client)
    wire, arrived = client.counters.wire_bytes, len(network.server.pieces)
    network.run(3, offer(times * 2e6, 3), client)
    assert 8 * (client.counters.wire_bytes - wire) < 1.2 * 3 * 2e6
    assert 8 * SIZE * (len(network.server.pieces) - arrived) > 0.7 * 3 * 2e6
    assert outbound.loss.measured < link.get("loss", 0) + 0.04


@pytest.mark.parametrize("change", ["less is offered", "the path widens", "the stream pauses"])
@pytest.mark.slow_except("the stream pauses")
def test_the_control_lets_go(change):
    network, client, outbound = narrowed(DELAY, rate=2e6, queue=0.25)
    network.run(4, offer(2.2e6, 4), client)
    assert outbound.governor.governs
    if change == "the path widens":
        client.path.change(impairment(delay=DELAY))
    bits = {"less is offered": 1e6, "the path widens": 2.2e6, "the stream pauses": 1}[change]
    network.run(16, offer(bits, 16), client)
    assert outbound.governor.limit == math.inf


@pytest.mark.slow
def test_control_goes_on_after_an_outage():
    network, client, outbound = narrowed(DELAY, rate=2e6, queue=0.03)
    for seconds, cut in ((5, False), (2, True), (2, False), (3, False)):
        client.cut = network.server.cut = cut
        arrived = len(network.server.pieces)
        network.run(seconds, offer(2.4e6, seconds), client)
    assert 8 * SIZE * (len(network.server.pieces) - arrived) > 0.7 * 3 * 2e6
    assert outbound.governor.governs


@pytest.mark.slow
def test_polls_bring_frequent_statuses_from_an_end_that_would_send_four_a_second():
    network, client, _ = narrowed(DELAY, rate=5e6, queue=0.25)
    network.run(5, offer(5.5e6, 5), client)
    statuses = sum(at > network.now - 1 for at, _, _ in network.server.sent)
    assert 25 < statuses < 60


CHANGES = {
    "random loss": {"loss": 0.1},
    "bursts of loss": {"loss": 0.1, "loss_burst": 8},
    "heavy loss": {"loss": 0.3},
    "the loss of most packets": {"loss": 0.6},
    "jitter": {"jitter": 0.04},
    "a longer route": {"longer": 0.1},
    "a longer and worse route": {"longer": 0.05, "loss": 0.1, "jitter": 0.01},
    "a path that just fits": {"rate": 5.6e6, "loss": 0.01},
    "an outage": {"loss": 1.0},
}


@pytest.fixture
def never_held_back(monkeypatch):
    def checked(self, *report):
        handle_feedback(self, *report)
        assert not (self.governs or self.data_only)

    handle_feedback = Governor.handle_feedback
    monkeypatch.setattr(Governor, "handle_feedback", checked)


@pytest.mark.usefixtures("never_held_back")
@pytest.mark.parametrize("kind, delay", [(VIDEO, DELAY), (VIDEO, 0.15), (VOICE, 0.05)])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.slow_except("random loss-kind0-0.02", "jitter-kind2-*")
def test_a_stream_that_fits_is_left_alone(change, kind, delay):
    network, client = connected(impairment(delay=delay))
    link = dict(CHANGES[change])
    changed = impairment(delay=delay + link.pop("longer", 0), **link)
    seconds = 2 if kind == VIDEO else 4
    for now in (changed, impairment(delay=delay), changed):
        for host in network.hosts:
            host.path.change(now)
        network.run(seconds, load(kind, seconds * kind[1]), client)
    assert client.counters.datagrams_dropped == 0 or change == "an outage"
    assert client.counters.datagrams_sent > 2 * seconds * kind[1]


@pytest.mark.usefixtures("never_held_back")
@pytest.mark.parametrize("stall", [0.05, 0.4])
@pytest.mark.slow_except("0.05")
def test_a_stalled_host_is_no_overload(stall):
    network, client = connected()
    for _ in range(4):
        network.run(1, load(VIDEO, VIDEO[1]), client)
        network.hosts.remove(network.server)
        before = len(client.sent)
        network.run(stall, load(VIDEO, int(stall * VIDEO[1])), client)
        network.hosts.append(network.server)
        network.inject([packet for _, packet, _ in client.sent[before:]], "client")
    assert client.counters.datagrams_dropped == 0


@pytest.mark.usefixtures("never_held_back")
@pytest.mark.slow
def test_frames_that_queue_for_a_moment_are_no_overload():
    network, client, _ = narrowed(DELAY, rate=8e6, queue=0.25)
    sizes = [80 if frame % 30 == 0 else 12 for frame in range(150)]
    frames = [(at / 30, bytes(SIZE)) for at, size in enumerate(sizes) for _ in range(size)]
    network.run(6, frames, client)
    assert len(network.server.pieces) == len(frames)


@pytest.mark.usefixtures("never_held_back")
@pytest.mark.slow
def test_a_queue_that_tcp_fills_is_no_overload():
    network, client = connected()
    for start in (0.0, 0.17, 0.17):
        for queue in np.arange(start, 0.25, 0.01):
            client.path.change(impairment(delay=DELAY + queue))
            network.run(0.1, load(VIDEO, 47), client)
        client.path.change(impairment(delay=DELAY + 0.25, loss=0.1))
        network.run(0.3, load(VIDEO, 141), client)
    assert client.counters.datagrams_dropped == 0


@pytest.mark.slow
def test_a_link_that_goes_on_losing_most_packets_is_tried_once():
    network, client, outbound = narrowed(DELAY, loss=0.6)
    dropped = []
    for _ in range(10):
        network.run(1, load(VIDEO, VIDEO[1]), client)
        assert not outbound.governor.governs
        dropped.append(client.counters.datagrams_dropped)
    assert dropped[4] == 0 and dropped[6] == dropped[-1] < 0.3 * VIDEO[1]
