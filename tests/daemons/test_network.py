"""Real kernels at both ends of a private LAN. Multicast is used nowhere else."""

import os
import subprocess
import sys

import pytest

from rig.cable import configure
from rig.daemons import GROUP, MIB, digest, in_host, random_file, wait_until
from rig.noisy_lan import lan

pytestmark = pytest.mark.usefixtures("namespaces")

ETH0 = "--interface=eth0"
GROUP6 = "[ff15::77]:5000"


@pytest.fixture
def source(tmp_path):
    return random_file(tmp_path / "a.bin", 2 * MIB)


def ip(host, words):
    subprocess.run([*in_host(host), "ip", *words.split()], check=True)


@pytest.mark.parametrize("group", [GROUP, GROUP6])
@pytest.mark.slow_except("239*")
def test_multicast_crosses_a_wire_that_damages_nearly_every_frame(rig, tmp_path, source, group):
    flags = (ETH0, "--no-udp-checksum")
    with lan(receivers=2, ber=1e-3, one_way=True) as hosts:
        receivers = [
            rig.receive(tmp_path / host, *flags, "--count=1", "--timeout=20", at=group, host=host)
            for host in hosts[1:]
        ]
        assert [receiver.ready()["interface"] for receiver in receivers] == ["eth0"] * 2
        rig.send(source, group, *flags, "--redundancy=30%", "--rate=20M", host=hosts[0])
        assert [receiver.wait() for receiver in receivers] == [0, 0]
    for host, receiver in zip(hosts[1:], receivers, strict=True):
        assert digest(tmp_path / host / "a.bin") == digest(source)
        assert receiver.summary["packets_damaged"] > 10 * receiver.summary["packets_intact"]


@pytest.mark.parametrize(("group", "first"), [(GROUP, "10.77.0.1"), (GROUP6, "fd77::1")])
@pytest.mark.slow_except("*ff15*")
def test_two_senders_share_a_group_and_a_receiver_can_choose_one(
    rig, tmp_path, source, group, first
):
    other = random_file(tmp_path / "b.bin", 2 * MIB, seed=1)
    with lan(receivers=2) as hosts:
        common = {"at": group, "host": hosts[2]}
        both = rig.receive(tmp_path / "both", ETH0, "--count=2", "--feedback", **common)
        one = rig.receive(tmp_path / "one", ETH0, "--source", first, **common)
        both.ready(), one.ready()
        senders = [
            rig.send(path, group, ETH0, "--receivers=1", host=host)
            for path, host in ((source, hosts[0]), (other, hosts[1]))
        ]
        assert [process.wait() for process in (*senders, both)] == [0, 0, 0]
        wait_until(lambda: one.events("file"))
        one.stop()
    assert digest(tmp_path / "both/b.bin") == digest(other)
    assert os.listdir(tmp_path / "one") == ["a.bin"]


def test_a_link_that_goes_down_costs_one_line_and_no_data(rig, tmp_path, source):
    with lan() as (near, far):
        receiver = rig.receive(tmp_path / "out", "--count=1", at="10.77.0.2:5000", host=far)
        shaping = "qdisc replace dev eth0 root handle 1: tbf burst 4k limit 20m rate"
        configure(near, f"{shaping} 8kbit", tool="tc")  # so that it cannot finish too soon
        sender = rig.send(source, receiver, "--rate=10M", host=near)
        sender.ready()
        ip(near, "route add unreachable 10.77.0.2/32")
        wait_until(lambda: "waiting for the link" in sender.stderr)
        ip(near, "route del unreachable 10.77.0.2/32")
        configure(near, f"{shaping} 10mbit", tool="tc")
        assert (sender.wait(), receiver.wait()) == (0, 0)
    assert sender.stderr.count("cannot send") == 1
    assert sender.summary["send_errors"] > 0
    assert receiver.summary["packets_lost"] == 0


def test_packets_fit_the_path_or_the_message_gives_a_size_that_does(rig, source):
    with lan() as (near, _):
        assert rig.send(source, "[fd77::2]:5000", host=near).ready()["packet_size"] == 1436
        ip(near, "link set eth0 mtu 1300")
        fitted = rig.send(source, GROUP, host=near).ready()
        assert (fitted["packet_size"], fitted["interface"]) == (1272, "eth0")
        refused = rig.send(source, GROUP, "--packet-size=1400", host=near)
        assert refused.wait() == 2
        assert "--packet-size 1272" in refused.stderr
        ip(near, "route del 224.0.0.0/4")
        unrouted = rig.send(source, GROUP, host=near)
        assert unrouted.wait() == 1
        assert "--interface" in unrouted.stderr


@pytest.mark.parametrize("fills_later", [False, True])
@pytest.mark.slow_except("True")
def test_a_full_disk_is_a_clear_error_and_harms_nothing(rig, tmp_path, source, fills_later):
    script = f'mount -t tmpfs -o size={3 if fills_later else 1}m none "$0" && exec "$@"'
    out = tmp_path / "out"
    out.mkdir()
    receiver = rig.start(
        *("unshare", "--mount", "sh", "-c", script, out, sys.executable, "-m", "fecd", "receive"),
        *("--json", "--listen=127.0.0.1:0", "--out", out),
    )
    receiver.ready()
    inside = tmp_path.joinpath(f"/proc/{receiver.popen.pid}/root", *out.parts[1:])
    (inside / "a.bin").write_bytes(b"old")
    if fills_later:
        # At this rate the file takes longer than a wait may, so it cannot be whole too soon.
        slow = rig.send(source, receiver, "--rate=500k", "--generation=16", "--interleave=1")
        wait_until(lambda: list(inside.glob(".fecd/*/*/*.data")))
        slow.kill()
        (inside / "filler").write_bytes(bytes(MIB + MIB // 2))
    rig.send(source, receiver, "--rate=10M", "--generation=16", "--interleave=1")
    wait_until(lambda: "a.bin was not delivered" in receiver.stderr)
    assert "no space left" in receiver.stderr.partition("a.bin was not delivered")[2]
    assert (inside / "a.bin").read_bytes() == b"old"
    assert receiver.stop() == 1
