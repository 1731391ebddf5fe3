"""What a receiver says of files is true: their bytes, their order, their safety, its failures."""

import fcntl
import json
import os
import signal
import subprocess
import time

import pytest

from rig import disks
from rig.daemons import MIB, digest, random_file, wait_until
from rig.relay import Relay, everything
from rig.waiting import eventually, next_tick

IN_TURN = ("--generation=64", "--redundancy=50%", "--interleave=1", "--rate=40M", "--outage=0")
"""Generations go one after another, and none can be rebuilt from the others."""
PER_FILE = 12
"""Generations in a file of 1 MiB, when sent `IN_TURN`."""
IN_FIRST_FILE, IN_SECOND_FILE = 5, 17
PAUSE = 0.3
"""Long enough for a receiver to take a silence for the end of a pass."""


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def require(why_not):
    if why_not:
        (pytest.fail if os.environ.get("REQUIRE_NAMESPACES") else pytest.skip)(why_not)


def make_files(root, sizes):
    for name in sizes:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
    return [random_file(root / name, size, seed) for seed, (name, size) in enumerate(sizes.items())]


def digests(root):
    return {str(path.relative_to(root)): digest(path) for path in root.rglob("*") if path.is_file()}


def send(rig, sources, to, *flags):
    return rig.fecd("send", *sources, "--to", to, *flags)


def end_of_first_file(packet):
    """In the first pass only."""
    return packet.generation in range(IN_FIRST_FILE, PER_FILE) and packet.round == 0


def second_pass(packet):
    return packet.round == 1


def overwrite(path):
    with path.open("r+b") as file:
        file.write(bytes(1000))


HARMS = {"deleted": os.unlink, "truncated": lambda p: os.truncate(p, 0), "overwritten": overwrite}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.slow_except("overwritten")
def test_stored_blocks_that_are_harmed_come_again_from_a_later_pass(rig, tmp_path, out, harm):
    sources = make_files(tmp_path, {"a.bin": MIB, "b.bin": MIB})
    receiver = rig.receive(out, "--count=2", "--timeout=20")
    with Relay(receiver.address, drop=end_of_first_file, hold=second_pass) as relay:
        send(rig, sources, relay.address, *IN_TURN, "--passes=2")
        wait_until(lambda: relay.holding and receiver.events("file"))
        [stored] = out.glob(".fecd/v1/*/*.data")
        next_tick()
        HARMS[harm](stored)
        wait_until(lambda: "was removed or changed" in receiver.stderr)
        relay.release()
        status = receiver.wait()
    assert digests(out) == {source.name: digest(source) for source in sources}
    assert (status, receiver.summary["failures"]) == (0, 0)


def receive_to_standard_output(rig, copy):
    with copy.open("wb") as stdout:
        return rig.receive("-", stdout=stdout)


def files_in(copy, sources):
    """The names of the files that were joined to make `copy`, with "?" for any other bytes."""
    data, names = copy.read_bytes(), []
    while data:
        source = next((path for path in sources if data.startswith(path.read_bytes())), None)
        if source is None:
            return [*names, "?"]
        names.append(source.name)
        data = data[source.stat().st_size :]
    return names


@pytest.mark.parametrize(
    "sizes",
    [
        pytest.param({"aa": MIB, "ab": MIB, "ac": 5000}, id="split"),
        pytest.param({"z": 100, "y": MIB, "x": 200, "w": MIB + 1, "v": MIB - 1}, id="mixed"),
    ],
)
def test_standard_output_gets_files_in_the_order_named(rig, tmp_path, out, sizes):
    sources = make_files(tmp_path, sizes)
    receiver = receive_to_standard_output(rig, out)
    sender = send(rig, sources, receiver.address)
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert files_in(out, sources) == list(sizes)


def test_standard_output_gets_the_files_of_a_directory_in_sorted_order(rig, tmp_path, out):
    sources = make_files(tmp_path / "tree", {"e": 100, "b/d": MIB, "b/c": 200, "a": MIB})
    receiver = receive_to_standard_output(rig, out)
    assert (rig.send(tmp_path / "tree", receiver).wait(), receiver.wait()) == (0, 0)
    assert files_in(out, sources) == ["a", "c", "d", "e"]


def test_standard_output_keeps_the_order_when_a_later_file_completes_first(rig, tmp_path, out):
    sources = make_files(tmp_path, {"a": MIB, "b": MIB})
    receiver = receive_to_standard_output(rig, out)
    with Relay(receiver.address, drop=end_of_first_file) as relay:
        send(rig, sources, relay.address, *IN_TURN, "--passes=2")
        assert receiver.wait() == 0
    assert files_in(out, sources) == ["a", "b"]


def test_standard_output_gets_nothing_that_follows_a_missing_file(rig, tmp_path, out):
    sources = make_files(tmp_path, {"a": MIB, "b": MIB, "c": MIB})
    receiver = receive_to_standard_output(rig, out)
    with Relay(receiver.address, drop=lambda p: p.generation == IN_SECOND_FILE) as relay:
        send(rig, sources, relay.address, *IN_TURN, "--passes=1")
        assert receiver.wait() == 1
    assert files_in(out, sources) == ["a"]


@pytest.mark.parametrize(
    "sizes",
    [
        pytest.param({"tree/large": 2 * MIB}, id="large"),
        pytest.param({"tree/a": 10, "tree/b/c": 5000, "tree/b/d/e": 100}, id="few"),
        pytest.param({f"tree/{n % 3}/{n % 4}/{n}": 100 * n for n in range(40)}, id="many"),
    ],
)
def test_confirmed_files_survive_a_power_cut(rig, tmp_path, sizes):
    require(disks.why_no_ext4())
    make_files(tmp_path, sizes)
    with disks.ext4(image := tmp_path / "disk.img") as root:
        receiver = rig.receive(root / "inbox", "--feedback")
        assert rig.send(tmp_path / "tree", receiver, "--receivers=1").wait() == 0
        disks.cut_power(root)
        receiver.kill()
    with disks.rebooted(image) as root:
        assert digests(root / "inbox/tree") == digests(tmp_path / "tree")


def test_a_stream_that_was_announced_as_a_file_survives_a_power_cut(rig, tmp_path):
    require(disks.why_no_ext4())
    source = random_file(tmp_path / "in", 100_000)
    with disks.ext4(image := tmp_path / "disk.img") as root, source.open("rb") as stdin:
        receiver = rig.receive(root / "inbox")
        rig.send("-", receiver, stdin=stdin)
        [event] = wait_until(lambda: receiver.events("file"))
        disks.cut_power(root)
        receiver.kill()
    with disks.rebooted(image) as root:
        assert digests(root / "inbox").get(event["name"]) == digest(source)


@pytest.mark.parametrize("size", [1000, MIB])
def test_of_two_names_that_the_disk_takes_for_one_the_second_fails(rig, tmp_path, size):
    require(disks.why_no_exfat())
    first, second = make_files(tmp_path, {"Makefile": size, "makefile": size})
    with disks.exfat(tmp_path / "disk.img") as root:
        receiver = rig.receive(root)
        assert send(rig, [first, second], receiver.address, *IN_TURN).wait() == 0
        wait_until(lambda: len(receiver.events("file")) == 2 or "not delivered" in receiver.stderr)
        status = receiver.stop()
        assert [event["name"] for event in receiver.events("file")] == ["Makefile"]
        assert digest(root / "Makefile") == digest(first)
    assert "makefile was not delivered" in receiver.stderr
    assert (status, receiver.summary["failures"]) == (1, 1)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=lambda n: n.name)
@pytest.mark.slow_except("SIGKILL")
def test_hooks_that_are_owed_run_after_a_restart(rig, tmp_path, out, number):
    sources = make_files(tmp_path / "tree", {f"{n:02}": 100 for n in range(16)})
    names = [source.name for source in sources]
    hook, log = tmp_path / "hook.sh", tmp_path / "hook.log"
    # Each but the first waits for the test to unlock the log.
    hook.write_text('test -s "$1" && flock "$1" sleep 0.2; echo "${2##*/}" >> "$1"')
    log.touch()
    flags = ("--exec", f"sh {hook} {log}")

    def hooked():
        return sorted(log.read_text().split())

    with log.open() as gate:
        fcntl.flock(gate, fcntl.LOCK_EX)
        first = rig.receive(out, *flags)
        sender = rig.send(tmp_path / "tree", first)
        wait_until(lambda: len(first.events("file")) == len(names) and hooked())
        first.popen.send_signal(number)
    first.wait()
    assert sender.wait() == 0
    assert len(hooked()) < len(names)
    second = rig.receive(out, *flags)
    second.ready()
    assert eventually(lambda: set(hooked()) == set(names)), hooked()
    assert second.stop() == 0
    if number == signal.SIGTERM:
        assert hooked() == names


def test_a_failed_hook_is_counted_and_does_not_fail_the_receiver(rig, tmp_path, out):
    sources = make_files(tmp_path, {"good": 100, "bad": 100})
    receiver = rig.receive(out, "--count=2", "--exec", f"test {out / 'good'} =")
    assert (send(rig, sources, receiver.address).wait(), receiver.wait()) == (0, 0)
    assert receiver.summary.get("hooks_failed") == 1


def test_keyed_senders_that_share_a_directory_name_are_no_replay(rig, tmp_path, out):
    early, late = make_files(tmp_path, {"early/outbox/a": 100, "late/outbox/b": 100})
    assert rig.command("keygen", tmp_path / "key").wait() == 0
    key = ("--key-file", tmp_path / "key")
    receiver = rig.receive(out, *key, "--count=2")
    with Relay(receiver.address, hold=everything) as relay:
        assert rig.send(early.parent, relay.address, *key).wait() == 0
        rig.send(late.parent, receiver, *key)
        wait_until(lambda: receiver.events("file"))
        relay.release()
        status = receiver.wait()
    assert digests(out / "outbox") == {"a": digest(early), "b": digest(late)}
    assert "replay" not in receiver.stderr
    assert (status, receiver.summary["failures"]) == (0, 0)


def alarms(receiver):
    """Whatever would make an operator look."""
    counts = {
        name: receiver.summary[name] for name in ("failures", "generations_failed", "status")
    } | {"missing": receiver.stderr.count("missing")}
    return {name: count for name, count in counts.items() if count}


def starves(packet):
    """Leaves one generation a few packets, with the one that says its round is over."""
    return packet.generation == IN_FIRST_FILE and packet.packet_index >= 8 and not packet.last


def test_a_carousel_version_that_is_replaced_unfinished_is_no_failure(rig, tmp_path, out):
    source, update = make_files(tmp_path, {"a.bin": MIB, "update": MIB})
    receiver = rig.receive(out)

    def old(packet):
        return packet.transfer == (relay.seen or [packet])[0].transfer

    with Relay(receiver.address, drop=lambda packet: starves(packet) and old(packet)) as relay:
        sender = rig.send(source, relay.address, *IN_TURN, "--loop")
        wait_until(lambda: any(map(second_pass, relay.seen)))
        assert not receiver.events("file")
        update.replace(source)
        wait_until(lambda: receiver.events("file"))
        assert sender.stop() == 0
        time.sleep(PAUSE)
    receiver.stop()
    assert digest(out / "a.bin") == digest(source)
    assert alarms(receiver) == {}


def test_a_generation_that_completes_in_a_later_pass_is_no_failure(rig, tmp_path, out):
    source = random_file(tmp_path / "a.bin", MIB)
    receiver = rig.receive(out, "--count=1", "--timeout=20")

    def outage(packet):
        return packet.round < 2 and (starves(packet) or packet.generation == IN_FIRST_FILE + 1)

    with Relay(receiver.address, drop=outage, hold=second_pass) as relay:
        rig.send(source, relay.address, *IN_TURN, "--passes=3")
        wait_until(lambda: relay.holding)
        time.sleep(PAUSE)
        relay.release()
        receiver.wait()
    assert digest(out / "a.bin") == digest(source)
    assert alarms(receiver) == {}


def test_events_that_nobody_read_come_at_the_next_start(rig, tmp_path):
    out, source = tmp_path / "out", random_file(tmp_path / "a.bin", 1000)
    first = rig.receive(out, "--count=1", stdout=subprocess.PIPE)
    address = json.loads(first.popen.stdout.readline())["listen"]
    first.popen.stdout.close()
    assert (rig.send(source, address).wait(), first.wait()) == (0, 1)
    second = rig.receive(out)
    assert eventually(lambda: second.events("file"))
    assert (second.stop(), os.listdir(out)) == (0, ["a.bin"])


def test_a_watcher_that_is_stopped_inside_a_file_says_so(rig, tmp_path):
    (tmp_path / "box").mkdir()
    random_file(tmp_path / "box/a.bin", 2 * MIB)
    with Relay(None) as relay:
        sender = rig.send(tmp_path / "box", relay.address, "--watch", "--rate=200k")
        wait_until(lambda: any(packet.generation is not None for packet in relay.seen))
        assert sender.stop() == 1
    assert "stopped before all packets of box" in sender.stderr


def test_a_sender_that_is_stopped_inside_a_window_claims_no_size(rig, tmp_path):
    source = random_file(tmp_path / "a.bin", 2 * MIB)
    with Relay(None) as relay:
        sender = rig.command("send", source, "--to", relay.address, "--rate=200k")
        wait_until(lambda: any(packet.generation is not None for packet in relay.seen))
        assert sender.stop() == 1
    assert " source and " in sender.stderr and "B as " not in sender.stderr
