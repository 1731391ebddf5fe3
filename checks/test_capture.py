"""Full-size transfers through raw capture, and through a recording of each."""

import subprocess

import pytest

from rig.daemons import GROUP, MIB, digest, random_file
from rig.noisy_lan import lan
from tests.daemons.receive.sources.test_capture import CAPTURE, decodes, finish, record

SIZE = 16 * MIB


@pytest.mark.timeout(600)
@pytest.mark.parametrize(
    ("group", "burst", "inner", "most"),
    [(GROUP, 4, "13%", 1.30), ("[ff15::77]:5000", 1, "26%", 1.55)],
    ids=["bursts", "single-bits"],
)
def test_three_receivers_at_one_bit_in_100(rig, namespaces, tmp_path, group, burst, inner, most):
    source, path = random_file(tmp_path / "a", SIZE), tmp_path / "link.pcap"
    with lan(3, ber=1e-2, burst=burst, one_way=True) as (near, *others):
        tcpdump = record(rig, others[0], path, "-i", "eth0", "-s", 2000)
        receivers = [
            rig.receive(tmp_path / host, *CAPTURE, "--once", at=group, host=host) for host in others
        ]
        for receiver in receivers:
            receiver.ready()
        flags = "--inner", inner, "--generation=1024", "--redundancy=4%", "--outage=0"
        sender = rig.send(source, group, *flags, "--rate=8M", "--interface=eth0", host=near)
        assert [process.wait(240) for process in (sender, *receivers)] == [0] * 4
        finish(tcpdump, near, path)
    assert {digest(tmp_path / host / "a") for host in others} == {digest(source)}
    subprocess.run(["editcap", "-F", "pcapng", path, tmp_path / "link.pcapng"], check=True)
    replays = [decodes(rig, tmp_path / name, source) for name in ("link.pcap", "link.pcapng")]
    print(f"\n{(cost := sender.summary['wire_bytes'] / SIZE):.3f} bytes on the wire for each byte")
    shown = "packets_damaged", "packets_lost", "frames_rescued", "frames_ignored", "seconds"
    for summary in [receiver.summary for receiver in receivers] + replays:
        print({name: summary[name] for name in shown})
    assert cost <= most
