import contextlib
import fcntl
import os
import shutil
import socket
import struct
import subprocess

import pytest

from fecd.net.capture import adapter
from fecd.net.capture.links import ETHERNET, RADIOTAP
from fecd.net.capture.socket_filter import keep_out_others
from rig import frames
from rig.daemons import FECD, GROUP, digest, in_host, random_file, wait_until
from rig.frames import LINKS, V4, V6, datagram
from rig.noisy_lan import IFF_TAP_NO_PI, TUNSETIFF, Wire, ip, lan

CAPTURE = "--capture", "--interface=eth0"
TUNSETLINK, ARPHRD_ETHER, ARPHRD_RADIOTAP = 0x400454CD, 1, 803
needs_tcpdump = pytest.mark.skipif(
    not (shutil.which("tcpdump") and shutil.which("editcap")), reason="needs tcpdump and editcap"
)


@pytest.fixture
def source(tmp_path):
    return random_file(tmp_path / "a", 300_000)


@pytest.fixture
def host(namespaces):
    """A namespace with no interface yet."""
    ip(f"netns add {(name := f'cap{os.getpid()}')}")
    yield name
    ip(f"netns del {name}")


@contextlib.contextmanager
def tap(host, hardware=ARPHRD_ETHER):
    """What is written to it arrives on the host's eth0."""
    with open("/dev/net/tun", "r+b", 0) as device:
        fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", host.encode(), IFF_TAP_NO_PI))
        fcntl.ioctl(device, TUNSETLINK, hardware)
        ip(f"link set {host} netns {host} name eth0 up")
        yield device


def record(rig, host, path, *flags):
    command = "tcpdump", "-Z", "root", "-U", "--immediate-mode", "-B", 32768, "-w", path
    tcpdump = rig.start(*command, *flags, host=host)
    wait_until(lambda: "listening on" in tcpdump.stderr)
    return tcpdump


def finish(tcpdump, sender_host, path):
    """Once a last datagram is in the file, so is all that came before."""
    marker = "echo the end of it all >/dev/udp/10.77.0.2/9"

    def arrived():
        subprocess.run([*in_host(sender_host), "bash", "-c", marker], check=True)
        return b"the end of it all" in path.read_bytes()

    wait_until(arrived, interval=0.05)
    tcpdump.stop()


def decodes(rig, recording, source):
    out = recording.with_name(f"{recording.name}.out")
    reader = rig.fecd("receive", "--pcap", recording, "--out", out)
    assert reader.wait() == 0, reader.stderr
    assert list(map(digest, out.glob("[!.]*"))) == [digest(source)]
    return reader.summary


@needs_tcpdump
def test_a_noisy_group_is_captured_and_its_recording_decodes(rig, host, source, tmp_path):
    wire, flow, end = Wire(0, 3e-3, 4, seed=1), V4._replace(host="239.77.0.1"), b"the end of it all"
    with tap(host) as device:
        tcpdump = record(rig, host, path := tmp_path / "link.pcap", "-i", "eth0", "-s", 2000)
        receiver = rig.receive(tmp_path / "in", *CAPTURE, "--once", at=GROUP, host=host)
        receiver.ready()
        for packet in frames.encode(source.read_bytes(), inner=0.12):
            device.write(wire.carry(frames.ethernet(datagram(flow, packet))))
        device.write(frames.ethernet(datagram(V4._replace(port=9), end)))
        assert receiver.wait() == 0, receiver.stderr
        wait_until(lambda: end in path.read_bytes())
        tcpdump.stop()
    assert list(map(digest, (tmp_path / "in").glob("[!.]*"))) == [digest(source)]
    assert receiver.summary["frames_rescued"] > 10 >= receiver.summary["packets_lost"]
    subprocess.run(["editcap", "-F", "pcapng", path, tmp_path / "link.pcapng"], check=True)
    old, new = (decodes(rig, tmp_path / name, source) for name in ("link.pcap", "link.pcapng"))
    assert old["frames_rescued"] == new["frames_rescued"] > 10


@needs_tcpdump
@pytest.mark.slow
def test_recordings_of_trains_on_all_interfaces_decode(rig, namespaces, source, tmp_path):
    with lan() as (near, far):
        paths = {kind: tmp_path / kind for kind in ("LINUX_SLL", "LINUX_SLL2")}
        recorders = [
            record(rig, near, path, "-i", "any", "-y", kind) for kind, path in paths.items()
        ]
        receiver = rig.receive(tmp_path / "in", "--once", "--feedback", at="5000", host=far)
        receiver.ready()
        assert rig.send(source, "[fd77::2]:5000", "--feedback", host=near).wait() == 0
        for tcpdump, path in zip(recorders, paths.values(), strict=True):
            finish(tcpdump, near, path)
    for path in paths.values():
        assert decodes(rig, path, source)["packets_invalid"] == 0


@pytest.mark.parametrize(
    ("at", "to", "interface"),
    [
        ("5000", "10.77.0.2:5000", "eth0"),
        ("[fd77::2]:5000", "[fd77::2]:5000", "eth0"),
        ("127.0.0.1:5000", "127.0.0.1:5000", "lo"),
    ],
)
@pytest.mark.slow_except("5000-*")
def test_unicast_is_confirmed_and_not_refused(rig, namespaces, source, tmp_path, at, to, interface):
    with lan() as (near, far):
        flags = "--capture", "--interface", interface, "--feedback"
        receiver = rig.receive(tmp_path / "in", *flags, at=at, host=far)
        receiver.ready()
        sender = rig.send(source, to, "--feedback", host=far if interface == "lo" else near)
        assert sender.wait() == 0 and sender.events("confirmed")
        statistics = subprocess.check_output([*in_host(far), "nstat", "-asz", "*DestUnreachs"])
        assert receiver.stop() == 0
    assert {line.split()[1] for line in statistics.splitlines()[1:]} == {b"0"}
    assert digest(tmp_path / "in" / "a") == digest(source)
    assert receiver.summary["packets_invalid"] == receiver.summary["frames_rescued"] == 0


@pytest.mark.parametrize(
    ("name", "hardware"),
    [("radiotap-qos-check", ARPHRD_RADIOTAP), ("stacked-vlan-check", ARPHRD_ETHER)],
)
def test_damaged_frames_come_through_a_tap(rig, host, source, tmp_path, name, hardware):
    link, wire, data = LINKS[name], Wire(0, 3e-4, 4, seed=1), source.read_bytes()
    with tap(host, hardware) as device:
        receiver = rig.receive(tmp_path / "in", *CAPTURE, "--once", at="10.77.0.2:5000", host=host)
        receiver.ready()
        for packet in frames.encode(data, redundancy=0.3):
            device.write(link.damage(link.wrap(datagram(V4, packet)), wire.carry))
        assert receiver.wait() == 0, receiver.stderr
    assert [path.read_bytes() for path in (tmp_path / "in").glob("[!.]*")] == [data]
    assert receiver.summary["packets_repaired"] > 100


def test_aggregates_that_start_with_tcp_come_through_a_tap(rig, host, source, tmp_path):
    data, tcp = source.read_bytes(), frames.ip(V4, bytes(40), 6)
    packets = [datagram(V4, each) for each in frames.encode(data, redundancy=0, packet_size=256)]
    with tap(host, ARPHRD_RADIOTAP) as device:
        receiver = rig.receive(tmp_path / "in", *CAPTURE, "--once", at="10.77.0.2:5000", host=host)
        receiver.ready()
        for at in range(0, len(packets), 24):
            device.write(frames.radiotap(tcp, *packets[at : at + 24], qos=True))
        assert receiver.wait() == 0, receiver.stderr
    assert [path.read_bytes() for path in (tmp_path / "in").glob("[!.]*")] == [data]
    assert receiver.summary["packets_lost"] == 0


def test_capture_outlives_its_interface(rig, host, tmp_path):
    def deliver(device, number):
        for packet in frames.encode(bytes([number]) * 5000):
            device.write(frames.ethernet(datagram(V4._replace(host="239.77.0.1"), packet)))
        wait_until(lambda: len(receiver.events("file")) == number)
        assert b"239.77.0.1" in subprocess.check_output(["ip", "-n", host, "maddr"])

    with tap(host) as device:
        receiver = rig.receive(tmp_path / "in", *CAPTURE, at=GROUP, host=host)
        receiver.ready()
        deliver(device, 1)
        ip(f"-n {host} link set eth0 down")
        ip(f"-n {host} link set eth0 up")
        deliver(device, 2)
    wait_until(lambda: "eth0 is gone" in receiver.stderr)
    with tap(host) as device:
        wait_until(lambda: "on eth0 again" in receiver.stderr)
        deliver(device, 3)
        assert receiver.stop() == 0


@pytest.mark.skipif(not shutil.which("setpriv"), reason="needs setpriv")
@pytest.mark.slow
def test_it_names_the_capability_that_it_lacks(rig, host, tmp_path):
    command = "receive", "--listen=5000", "--out", tmp_path / "in", "--capture", "--interface=lo"
    receiver = rig.start("setpriv", "--bounding-set=-net_raw", *FECD, *command, host=host)
    assert receiver.wait() == 1
    assert "needs the capability CAP_NET_RAW" in receiver.stderr


def test_an_adapters_features_are_read():
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        assert adapter.feature(sock, b"lo", b"rx-all") == (False, False)
        assert adapter.feature(sock, b"lo", b"loopback") == (False, True)
        assert adapter.feature(sock, b"lo", b"rx-gro")[0]
    assert adapter.bad_frames("lo") == adapter.BadFrames.UNSUPPORTED


def passes_filter(framing, made):
    """A Unix socket runs the same programs, and needs no privileges."""
    near, far = socket.socketpair(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    passed = 0
    with near, far:
        keep_out_others(far, framing, 5000)
        for frame in made:
            near.send(frame)
            with contextlib.suppress(BlockingIOError):
                passed += far.recv(2000) == frame
    return passed


@pytest.mark.parametrize("flow", [V4, V6], ids=["v4", "v6"])
@pytest.mark.parametrize("burst", [1, 4])
def test_the_kernel_keeps_out_other_traffic_but_not_damage(flow, burst):
    wire, ours = Wire(0, 1e-2, burst, seed=1), datagram(flow, bytes(20))
    for framing, link in ((ETHERNET, LINKS["ethernet"]), (RADIOTAP, LINKS["radiotap-four-ht"])):
        damaged = [link.damage(link.wrap(ours), wire.carry) for _ in range(2000)]
        assert passes_filter(framing, damaged) >= 1995
    others = [frames.ip(flow, bytes(60), 6), datagram(flow._replace(port=443), bytes(60))]
    assert passes_filter(ETHERNET, map(frames.ethernet, others)) == 0
    radiotap = frames.radiotap(ours)[:9]
    beacon, encrypted = b"\x80\x00" + bytes(99), b"\x88\x41" + bytes(range(99))
    assert passes_filter(RADIOTAP, [radiotap + beacon, radiotap + encrypted]) == 0
