"""Distribution to several receivers at full size, with the real daemons."""

import shutil
import subprocess
import sysconfig

import pytest

from rig.daemons import ANY_PORT, FECD, GROUP, MIB, digest, free_port, random_file, wait_until
from rig.noisy_lan import lan

pytestmark = pytest.mark.timeout(900)


def started(processes):
    for process in processes:
        process.ready()
    return processes


def test_the_standard_library_reaches_8_receivers(namespaces, rig, tmp_path):
    tree = tmp_path / "lib"
    without = shutil.ignore_patterns("site-packages", "dist-packages")
    shutil.copytree(sysconfig.get_path("stdlib"), tree, ignore=without)
    count = sum(path.is_file() for path in tree.rglob("*"))
    with lan(receivers=8, loss=0.05, one_way=True) as hosts:
        flags = (f"--count={count}", "--timeout=20")
        fleet = started([rig.receive(tmp_path / h, *flags, at=GROUP, host=h) for h in hosts[1:]])
        sender = rig.send(tree, GROUP, "--rate=60M", host=hosts[0])
        assert [process.wait(600) for process in (sender, *fleet)] == [0] * 9
    for host in hosts[1:]:
        subprocess.run(["diff", "-r", tree, tmp_path / host / "lib"], check=True)
    shutil.rmtree(tmp_path)
    print(f"{count} files, {sender.summary['source_bytes'] // MIB} MiB, identical at all 8")


@pytest.mark.parametrize("size", [16, 64])
def test_a_receiver_joins_a_carousel_halfway(rig, tmp_path, size):
    source, at = random_file(tmp_path / "a", size * MIB), f"127.0.0.1:{free_port()}"
    packets = size * MIB / 1404
    proxy = rig.proxy([at], "--loss=10%")
    sender = rig.send(source, proxy, "--loop", "--rate=40M", "--metrics", ANY_PORT)
    wait_until(lambda: sender.metrics()["fecd_send_source_packets_total"] > packets / 2)
    receiver = rig.receive(tmp_path / "out", "--count=1", at=at)
    assert receiver.wait() == 0
    assert digest(tmp_path / "out/a") == digest(source)
    ratio = receiver.summary["packets_intact"] / packets
    print(f"{size} MiB: heard {ratio:.3f} times the file's packets")
    assert ratio <= 1.15


def test_a_receiver_killed_halfway_needs_only_what_it_lacked(rig, tmp_path):
    source, at = random_file(tmp_path / "a", 64 * MIB), f"127.0.0.1:{free_port()}"
    first = rig.receive(tmp_path / "out", "--metrics", ANY_PORT, at=at)
    rig.send(source, first, "--loop")
    decoded = "fecd_receive_generations_plain_total"
    wait_until(
        lambda: (m := first.metrics())[decoded] > 93 and not m["fecd_receive_output_backlog_bytes"]
    )
    had = first.metrics()[decoded]
    first.kill()
    second = rig.receive(tmp_path / "out", "--count=1", at=at)
    assert second.wait() == 0
    assert digest(tmp_path / "out/a") == digest(source)
    print(f"{had:.0f} generations before the kill, {second.summary['generations_plain']} after")
    assert second.summary["generations_plain"] <= 187 - 93


def test_feedback_costs_little_on_the_wire(namespaces, rig, tmp_path):
    source = random_file(tmp_path / "a", 16 * MIB)
    with lan(receivers=8, loss=0.05) as hosts:
        flags = ("--count=1", "--feedback")
        fleet = started([rig.receive(tmp_path / h, *flags, at=GROUP, host=h) for h in hosts[1:]])
        sender = rig.send(source, GROUP, "--feedback", "--receivers=8", host=hosts[0])
        assert [process.wait() for process in (sender, *fleet)] == [0] * 9
        counter = [
            "ip",
            "netns",
            "exec",
            hosts[0],
            "cat",
            "/sys/class/net/eth0/statistics/tx_bytes",
        ]
        ratio = int(subprocess.check_output(counter)) / (16 * MIB)
    assert {digest(tmp_path / host / "a") for host in hosts[1:]} == {digest(source)}
    print(f"{ratio:.3f} bytes on the wire per byte of file, by the interface's counter")
    assert ratio <= 1.20


def test_the_rate_settles_near_a_bottleneck(rig, tmp_path):
    receiver = rig.receive(tmp_path / "out", "--count=1", "--feedback")
    proxy = rig.proxy([receiver], "--rate=20M", "--delay=10ms")
    sender = rig.send(random_file(tmp_path / "a", 32 * MIB), proxy, "--feedback", "--rate=200M")
    assert (sender.wait(), receiver.wait(), proxy.stop()) == (0, 0, 0)
    rate = 8 * sender.summary["wire_bytes"] / sender.summary["seconds"]
    dropped = proxy.summary["packets_overflowed"] / proxy.summary["packets_received"]
    print(f"{rate / 1e6:.1f} Mbit/s on average, {dropped:.1%} dropped at the bottleneck")
    assert 16e6 < rate < 22e6


def test_a_keyed_file_crosses_a_bit_error_rate_of_1e_3(rig, tmp_path):
    subprocess.run([*FECD, "keygen", tmp_path / "key"], check=True, capture_output=True)
    source, key = random_file(tmp_path / "a", 16 * MIB), f"--key-file={tmp_path / 'key'}"
    receiver = rig.receive(tmp_path / "out", "--count=1", key)
    rig.send(source, rig.proxy([receiver], "--ber=1e-3"), key)
    assert receiver.wait() == 0
    assert digest(tmp_path / "out/a") == digest(source)
    print(f"16 MiB intact, {receiver.summary['packets_repaired']} packets repaired")
