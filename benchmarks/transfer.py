"""A file by multicast between two network namespaces: fecd, UFTP, udpcast and a bare copy.

Times run from the sender's start to the receiver having the file, so they include the sender's
start-up. Files are in memory (/dev/shm), so that no tool is measured against the disk. Needs root.
"""

import argparse
import contextlib
import filecmp
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.table import Row, print_table
from fecd.units import format_size, parse_size
from rig.daemons import FECD, GROUP, MIB, Rig, in_host, random_file, wait_until
from rig.noisy_lan import lan

_PATIENCE = 300
_RATES = ("max", "10G", "9G", "8G", "7G", "6G", "5G", "4G", "3G", "2G", "1G", "500M")
_LOSS = """
table inet loss {
    chain in { type filter hook input priority 0; meta l4proto udp numgen random mod 100 < 2 drop; }
}
"""


class Overrun(Exception):
    """The receiver could not keep up."""


class Course:
    def __init__(self, rig: Rig, hosts: list[str], size: int) -> None:
        self.rig, (self.sender, self.receiver) = rig, hosts
        self.source, self.out = random_file(rig.directory / "file", size), rig.directory / "out"
        self.size, self.peak_memory = size, 0

    def best(self, tool: Callable[[], float], runs: int) -> float:
        """The best goodput in Gbit/s. Any run that delivers other bytes is an error."""
        seconds = []
        for _ in range(runs):
            shutil.rmtree(self.out, ignore_errors=True)
            self.out.mkdir()
            seconds.append(tool())
            filecmp.clear_cache()
            if not filecmp.cmp(self.source, self.out / "file", shallow=False):
                raise RuntimeError("the copy differs")
        return 8 * self.size / min(seconds) / 1e9

    def one_way(self, runs: int, *both: object) -> tuple[float, str]:
        """With no feedback nothing slows the sender, so find the highest rate that gets through."""
        for rate in _RATES:
            with contextlib.suppress(Overrun):
                tool = partial(self.fecd, rate, *both)
                return self.best(tool, runs), f"--rate {rate}"
        raise RuntimeError("fecd delivered at no rate")

    def fecd(self, rate: str, *both: object) -> float:
        common = ("--interface", "eth0", *both)
        receiver = self.rig.receive(
            self.out, "--count=1", "--timeout=3", *common, at=GROUP, host=self.receiver
        )
        receiver.ready()
        started = time.monotonic()
        sender = self.rig.send(self.source, GROUP, "--rate", rate, *common, host=self.sender)
        while not (sender.poll() & receiver.poll()):
            time.sleep(0.02)
        seconds = time.monotonic() - started
        if receiver.wait():
            raise Overrun(receiver.stderr)
        self.peak_memory = max(self.peak_memory, sender.peak_memory, receiver.peak_memory)
        return seconds

    def uftp(self) -> float:
        common = ("-I", "eth0", "-B", 4 * MIB)
        receiver = self.rig.start("uftpd", "-d", *common, "-D", self.out, host=self.receiver)
        time.sleep(0.5)
        tuning = ("-R", "-1", "-r", "0.05:0.01:1", "-H", "10.77.0.2")
        seconds = self._time("uftp", *common, *tuning, self.source)
        receiver.stop()
        return seconds

    def udpcast(self) -> float:
        common = ("--interface", "eth0", "--nokbd", "--no-progress", "--file")
        receiver = self.rig.start("udp-receiver", *common, self.out / "file", host=self.receiver)
        time.sleep(0.5)
        seconds = self._time("udp-sender", "--min-receivers", 1, *common, self.source)
        receiver.wait()
        return seconds

    def bare_copy(self) -> float:
        program = (sys.executable, "-m", "benchmarks.bare_copy")
        receiver = self.rig.start(
            *program, "receive", self.out / "file", self.size, GROUP, host=self.receiver
        )
        wait_until(lambda: receiver.stdout)
        return self._time(*program, "send", self.source, self.size, GROUP)

    def _time(self, *command: object) -> float:
        started = time.monotonic()
        self.rig.start(*command, host=self.sender).popen.wait(_PATIENCE)
        return time.monotonic() - started

    def add_loss(self) -> None:
        """The rule sees a train of packets as one, so fecd loses its 2% in runs of up to 45."""
        subprocess.run(
            [*in_host(self.receiver), "nft", "-f", "-"], input=_LOSS.encode(), check=True
        )

    def split_trains(self) -> None:
        """Make the kernel cut trains up in software, as a network card would do for free."""
        command = ["ethtool", "-K", "eth0", "tx-udp-segmentation", "off"]
        subprocess.run([*in_host(self.sender), *command], check=True, capture_output=True)


def run(size: int = 2048 * MIB, runs: int = 2) -> list[Row]:
    work = f"{format_size(size)} by multicast"
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as directory,
        lan() as hosts,
        Rig(Path(directory)) as rig,
    ):
        course, key = Course(rig, hosts, size), Path(directory, "key")
        subprocess.run([*FECD, "keygen", key], check=True, capture_output=True)
        subprocess.run([sys.executable, "-m", "fecd.daemons.warm"], check=True)
        peers = {
            "UFTP": course.best(course.uftp, runs),
            "udpcast": course.best(course.udpcast, runs),
        }
        bare = course.best(course.bare_copy, runs)
        clean, rate = course.one_way(runs)
        steered = course.best(partial(course.fecd, "max", "--feedback"), runs)
        keyed, keyed_rate = course.one_way(runs, "--key-file", key)
        course.add_loss()
        uftp_lossy = "UFTP with feedback", course.best(course.uftp, runs), "Gbit/s"
        lossy, lossy_rate = course.one_way(runs)
        course.split_trains()
        single, single_rate = course.one_way(runs)
    return [
        *(Row(f"{work}, {rate}", clean, name, peer, "Gbit/s", 3) for name, peer in peers.items()),
        Row(f"{work}, {rate}", clean, "bare batched copy", bare, "Gbit/s"),
        Row("The same, --rate max --feedback", steered, "UFTP", peers["UFTP"], "Gbit/s"),
        Row(f"The same with a key, {keyed_rate}", keyed, "fecd without", clean, "Gbit/s", 0.7),
        Row(f"The same at 2% loss of trains, {lossy_rate}", lossy, *uftp_lossy, 3),
        Row(f"The same at 2% loss of single packets, {single_rate}", single, *uftp_lossy),
        Row("Peak memory of either daemon", course.peak_memory / MIB, "limit", 400, "MiB", 1, True),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=parse_size, default="2GiB")
    parser.add_argument("--runs", type=int, default=2)
    print_table(run(**vars(parser.parse_args())))
