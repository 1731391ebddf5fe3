"""Files at full size through bad links, with the real daemons."""

import os
import shutil
from pathlib import Path

import llvmlite
import pytest

from rig.daemons import GROUP, MIB, digest, random_file, wait_until
from rig.noisy_lan import lan

pytestmark = pytest.mark.timeout(900)


def damaged_share(summary):
    return summary["packets_damaged"] / (summary["packets_damaged"] + summary["packets_intact"])


def through_proxy(rig, source, link, sending):
    """One pass, which must deliver the file. Returns the sender's and the receiver's summary."""
    out = source.with_name("out")
    receiver = rig.receive(out, "--count=1", "--timeout=15")
    proxy = rig.proxy([receiver], *link)
    sender = rig.send(source, proxy, *sending)
    assert (sender.wait(600), receiver.wait(600)) == (0, 0)
    proxy.stop()
    assert digest(out / source.name) == digest(source)
    return sender.summary, receiver.summary


@pytest.mark.parametrize("mode", ["turbo", "tgrand"])
def test_a_lan_that_damages_94_percent_of_packets(namespaces, rig, tmp_path, mode):
    source = tmp_path / "real.bin"
    with max(Path(llvmlite.__path__[0]).rglob("*.so"), key=os.path.getsize).open("rb") as library:
        source.write_bytes(library.read(16 * MIB))
    both = ("--interface=eth0", "--no-udp-checksum")
    with lan(receivers=3, ber=1e-3, burst=4, one_way=True) as hosts:
        flags = (*both, "--count=1", "--timeout=10")
        fleet = [
            rig.receive(tmp_path / host, *flags, "--repair", mode, at=GROUP, host=host)
            for host in hosts[1:]
        ]
        plain = rig.receive(tmp_path / "off", *flags, "--repair=off", at=GROUP, host=hosts[1])
        for receiver in (*fleet, plain):
            receiver.ready()
        coding = ("--generation=256", "--redundancy=30%", "--rate=30M")
        rig.send(source, GROUP, *both, *coding, host=hosts[0])
        assert [receiver.wait() for receiver in (*fleet, plain)] == [0, 0, 0, 1]
    assert {digest(tmp_path / host / "real.bin") for host in hosts[1:]} == {digest(source)}
    assert "real.bin: missing" in plain.stderr
    assert os.listdir(tmp_path / "off") == []
    print(f"{mode}: 3 of 3 intact, {damaged_share(fleet[0].summary):.1%} of packets damaged")


def test_the_defaults_through_5_percent_loss(rig, tmp_path):
    sent, got = through_proxy(rig, random_file(tmp_path / "a", 256 * MIB), ["--loss=5%"], [])
    redundancy = (sent["repair_packets"] - sent["cross_packets"]) / sent["source_packets"]
    print(f"256 MiB intact at {redundancy:.1%} redundancy, {got['packets_lost']} packets lost")
    assert redundancy <= 0.2


def test_a_bit_error_rate_of_one_percent(rig, tmp_path):
    sending = ["--generation=32", "--redundancy=150%", "--rate=10M"]
    _, got = through_proxy(rig, random_file(tmp_path / "a", 2 * MIB), ["--ber=1e-2"], sending)
    print(f"2 MiB intact, {damaged_share(got):.1%} of packets damaged")
    assert got["packets_intact"] == 0


def test_a_million_damaged_packets_at_the_edge_of_failure(rig, tmp_path):
    """As a byte stream, so that no file digest stands between repair and the output."""
    # The sender reads a file 256 KiB at a time, and cuts each reading into records.
    source, reading, record = random_file(tmp_path / "in", 1400 * MIB), 256 << 10, 1377
    with (tmp_path / "out").open("wb") as out:
        receiver = rig.receive("-", "--skip-gaps", "--timeout=10", stdout=out)
    proxy = rig.proxy([receiver], "--ber=1e-3", "--loss=3%")
    with source.open("rb") as stdin:
        rig.send("-", proxy, "--generation=64", "--redundancy=20%", "--rate=120M", stdin=stdin)
    assert receiver.wait(800) == 0
    copy, matched = (tmp_path / "out").read_bytes(), 0
    with source.open("rb") as original:
        while chunk := original.read(reading):
            for piece in (chunk[at : at + record] for at in range(0, reading, record)):
                matched += len(piece) * copy.startswith(piece, matched)
    shutil.rmtree(tmp_path)
    assert matched == len(copy) > 700 * MIB, "the output is not the input with gaps"
    got = receiver.summary
    decoded = got["generations_plain"] + got["generations_repaired"]
    print(
        f"{got['packets_damaged']} damaged packets, {decoded} generations decoded and "
        f"{got['generations_failed']} failed, {got['checks_failed']} caught by the second check"
    )
    assert got["packets_damaged"] > 1_000_000
    assert got["generations_failed"] > 0


def test_5_gib_arrive_in_flat_memory(rig, tmp_path):
    source = random_file(tmp_path / "a", 5 << 30)
    receiver = rig.receive(tmp_path / "out", "--count=1", "--feedback")
    sender = rig.send(source, receiver, "--rate=4G", "--receivers=1")
    wait_until(lambda: sender.poll() & receiver.poll(), 600)
    assert (sender.wait(), receiver.wait()) == (0, 0)
    assert digest(tmp_path / "out/a") == digest(source)
    shutil.rmtree(tmp_path)
    peaks = sender.peak_memory // MIB, receiver.peak_memory // MIB
    print("5 GiB intact; peak memory {} MiB sending, {} MiB receiving".format(*peaks))
    assert max(peaks) < 400
