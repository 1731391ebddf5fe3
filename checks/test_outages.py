"""One-way transfers at full size through outages and stalls, with the real daemons."""

import contextlib
import shutil
import signal
import subprocess
import time

import pytest

from checks.broadcast import Broadcast
from rig import disks
from rig.daemons import MIB, digest, free_port, random_file, wait_until
from rig.outages import Outage, OutageRelay, Weather, scattered
from rig.release import RELEASES, prepare

pytestmark = pytest.mark.timeout(1800)

GIB = 1024 * MIB
RATE, PROMISED, LENGTH = 100e6, 2.0, 111.2
"""The default rate, and at that rate the seconds of outage and of sending for 1 GiB."""
RUNS = 10


@pytest.fixture(scope="module")
def gibibyte(tmp_path_factory):
    path = random_file(tmp_path_factory.mktemp("source") / "a.bin", GIB)
    yield path, digest(path)
    path.unlink()


@pytest.fixture(autouse=True)
def tidy(tmp_path):
    yield
    shutil.rmtree(tmp_path)


def weathers(run):
    def somewhere(seconds, loss):
        start = {0: 0.0, 1: LENGTH - seconds}.get(run, scattered(LENGTH, seconds, 1, run)[0].start)
        return [Outage(start, seconds, loss)]

    return {
        "one outage": Weather(RATE, 0.02, somewhere(PROMISED, 1.0), run),
        "ten outages": Weather(RATE, 0.02, scattered(LENGTH, PROMISED, 10, run), run),
        "25% loss": Weather(RATE, 0.02, somewhere(4 * PROMISED, 0.25), run),
        "11% loss": Weather(RATE, 0.11, [], run),
    }


@pytest.mark.parametrize("run", range(RUNS))
def test_the_defaults_keep_their_promise(rig, tmp_path, gibibyte, run):
    """The first run's outages open the transfer, and the second's end it."""
    (source, expected), links = gibibyte, weathers(run)
    receivers = {name: rig.receive(tmp_path / name, "--once") for name in links}
    with contextlib.ExitStack() as stack:
        relays = [
            stack.enter_context(OutageRelay(receivers[name].address, weather))
            for name, weather in links.items()
        ]
        sender = rig.fecd("send", source, *(f"--to={relay.address}" for relay in relays))
        assert sender.wait(600) == 0
        assert [receiver.wait(120) for receiver in receivers.values()] == [0] * len(links)
    assert sender.events("protection")[0]["outage_seconds"] == pytest.approx(PROMISED)
    assert links["one outage"].seconds == pytest.approx(LENGTH, abs=0.1)
    assert {digest(tmp_path / name / source.name) for name in links} == {expected}
    rebuilt = {name: one.summary["generations_rebuilt"] for name, one in receivers.items()}
    print(f"run {run}: 4 of 4 intact, with generations rebuilt: {rebuilt}")


@pytest.mark.parametrize(("size", "runs"), [(16, 40), (23, 80), (50, 80), (128, 80), (512, 20)])
def test_8_percent_of_a_transfer_may_go_anywhere(size, runs):
    """In simulation, where the cross code has least to spare."""
    sent, failed = Broadcast(size * MIB, 1e9), []
    assert sent.plan.share == pytest.approx(0.08)
    for seed in range(runs):
        outages = scattered(sent.seconds, sent.plan.seconds, (1, 2, 4, 10)[seed % 4], seed)
        if sent.play(Weather(sent.rate, 0.02, outages, seed).thin).complete_at is None:
            failed.append(outages)
    assert failed == []


@pytest.mark.parametrize(("rate", "most"), [("100M", 1.04), ("1G", 1.10), ("max", 1.10)])
def test_what_the_default_costs_beside_the_release(rig, gibibyte, rate, most):
    with OutageRelay(f"127.0.0.1:{free_port()}", Weather(RATE, 1, [])) as nowhere:
        command = "send", gibibyte[0], f"--to={nowhere.address}", f"--rate={rate}", "--json"
        senders = [rig.command(*command), rig.start(*prepare(RELEASES[0]).fecd, *command)]
        assert [sender.wait(600) for sender in senders] == [0, 0]
    ours, theirs = (sender.summary["wire_bytes"] for sender in senders)
    print(f"1 GiB at {rate}: {ours / theirs:.4f} times the release's bytes")
    assert ours <= most * theirs


def through(rig, source, out, weather, *flags):
    receiver = rig.receive(out, "--once")
    with OutageRelay(receiver.address, weather) as relay:
        sender = rig.send(source, relay.address, *flags)
        while not all([sender.poll(), receiver.poll()]):
            time.sleep(0.05)
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert digest(out / source.name) == digest(source)
    return sender, receiver


def test_a_small_file_outlasts_the_outage_that_was_asked_for(rig, tmp_path):
    source = random_file(tmp_path / "small", 100_000)
    receiver = rig.receive(tmp_path / "out", "--once")
    with OutageRelay(receiver.address, Weather(RATE, 1, [])) as relay:
        sender = rig.send(source, relay.address, "--outage=10s")
        while not relay.weather.lost:
            time.sleep(0.001)
        time.sleep(10)
        relay.weather = Weather(RATE, 0.02, [])
        assert (sender.wait(), receiver.wait()) == (0, 0)
    assert digest(tmp_path / "out/small") == digest(source)


def test_a_large_file_outlasts_the_outage_that_was_asked_for(rig, tmp_path, gibibyte):
    weather = Weather(RATE, 0.02, [Outage(47, 10)])
    sender, receiver = through(rig, gibibyte[0], tmp_path, weather, "--outage=10s")
    more = sender.summary["cross_packets"] / (307 / 256 * sender.summary["source_packets"])
    print(f"{receiver.summary['generations_rebuilt']} generations rebuilt, for {more:.1%} more")


@pytest.mark.parametrize("outage", [Outage(5, 0.25), Outage(5, 2, 0.25)])
def test_128_mib_with_the_defaults(rig, tmp_path, outage):
    source = random_file(tmp_path / "a", 128 * MIB)
    _, receiver = through(rig, source, tmp_path / "out", Weather(RATE, 0, [outage]))
    assert receiver.summary["generations_rebuilt"] > 0


def test_a_receiver_that_is_stopped_for_a_second(rig, tmp_path):
    source = random_file(tmp_path / "a", 4 * GIB)
    receiver = rig.receive(tmp_path / "out", "--once")
    sender = rig.send(source, receiver, "--rate=1G")
    sender.ready()
    time.sleep(15)
    receiver.popen.send_signal(signal.SIGSTOP)
    time.sleep(1)
    receiver.popen.send_signal(signal.SIGCONT)
    assert (sender.wait(300), receiver.wait(300)) == (0, 0)
    assert digest(tmp_path / "out/a") == digest(source)
    got, speed = receiver.summary, 8e-9 * sender.summary["wire_bytes"] / sender.summary["seconds"]
    print(f"{got['packets_lost']} lost, {got['generations_rebuilt']} rebuilt, {speed:.2f} Gbit/s")


def test_a_disk_that_stalls(rig, tmp_path):
    """For long enough that the receiver's queue and its socket both overflow."""
    if why := disks.why_no_ext4():
        pytest.skip(why)
    source = random_file(tmp_path / "a", 2 * GIB)
    with disks.ext4(tmp_path / "image", 3 * GIB) as root:
        receiver = rig.receive(root / "out", "--once")
        sender = rig.send(source, receiver, "--rate=3G", "--metrics=127.0.0.1:0")
        wait_until(lambda: sender.metrics()["fecd_send_generations_total"] > 1000, interval=0.1)
        subprocess.run(["fsfreeze", "--freeze", root], check=True)
        try:
            wait_until(lambda: "the kernel is dropping" in receiver.stderr)
            time.sleep(0.3)
        finally:
            subprocess.run(["fsfreeze", "--unfreeze", root], check=True)
        statuses = sender.wait(300), receiver.wait(300)
        got, sent = receiver.summary, sender.summary
        lost = got["packets_lost"] / (sent["source_packets"] + sent["repair_packets"])
        print(f"{lost:.1%} lost at {8e-9 * sent['wire_bytes'] / sent['seconds']:.2f} Gbit/s")
        assert statuses == (0, 0)
        assert digest(root / "out/a") == digest(source)
    assert got["generations_rebuilt"] > 0


def test_20_gib_in_flat_memory(rig, tmp_path):
    size = min(20 * GIB, shutil.disk_usage(tmp_path).free // 3)
    source, weather = random_file(tmp_path / "a", size), Weather(800e6, 0, [Outage(30, 1.5)])
    sender, receiver = through(rig, source, tmp_path / "out", weather, "--rate=800M")
    peaks = sender.peak_memory / MIB, receiver.peak_memory / MIB
    print(f"{size / GIB:.0f} GiB: {receiver.summary['generations_rebuilt']} rebuilt, {peaks} MiB")
    assert receiver.summary["generations_rebuilt"] > 0
    assert max(peaks) < 512
