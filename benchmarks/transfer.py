"""A file by multicast between two network namespaces: fecd, UFTP, udpcast and a bare copy.

Times run from the sender's start until the receiver has the file, so they include the sender's
start-up. Files are in memory (/dev/shm), so that no tool is measured against the disk. The tools
take turns, all with the same socket buffers and no rate limit. Needs root.

A veth carries fecd's trains uncut, so the kernel handles 45 packets for the price of one, while the
peers send single packets. The rows in which the kernel cuts trains up are the fairer comparison.
One way, nothing slows the sender, so with uncut trains it can outrun the receiver and fail.
"""

import argparse
import contextlib
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import peer_buffers
from benchmarks.machine import debian_version, memory_kept_at_hand
from benchmarks.table import RUNS, Median, Row, print_table
from fecd.net.sockets import RECEIVE_BUFFER
from fecd.units import format_size, parse_size
from rig.daemons import FECD, GROUP, MIB, Process, Rig, in_host, random_file, wait_until
from rig.noisy_lan import lan
from rig.waiting import LONG_PATIENCE

Tool = Callable[[], float | None]
"""Returns the seconds that it took, or None if it said that it had failed."""

RECEIVER = "10.77.0.2"
UFTP_TUNING = ("-R", -1, "-r", "0.01:0.01:1", "-b", 1400, "-H", RECEIVER)
"""No rate limit, a short round trip, full packets, and no wait for other receivers."""
_PATIENCE, _GLANCE = 300, 0.02
_LOSS = """
table inet loss {
    chain in { type filter hook input priority 0; meta l4proto udp numgen random mod 100 < 2 drop; }
}
"""


class Course:
    def __init__(self, rig: Rig, hosts: list[str], size: int) -> None:
        self.rig, (self.sender, self.receiver) = rig, hosts
        self.source, self.out = random_file(rig.directory / "file", size), rig.directory / "out"
        self.size, self.peak_memory = size, 0

    def race(self, runs: int, *tools: Tool) -> list[Median]:
        """The goodput of each, in Gbit/s. A run that fails counts as 0."""
        turns = [[self.goodput(tool) for tool in tools] for _ in range(runs)]
        return [Median(each) for each in zip(*turns, strict=True)]

    def goodput(self, tool: Tool) -> float:
        """Any run that delivers other bytes is an error."""
        self.out.mkdir()
        seconds = tool()
        if seconds and subprocess.run(["cmp", "-s", self.source, self.out / "file"]).returncode:
            raise RuntimeError("the copy differs")
        shutil.rmtree(self.out)
        return 8 * self.size / seconds / 1e9 if seconds else 0.0

    def one_way(self, *both: object) -> float | None:
        return self._time_fecd(*self.start_fecd(both, ()))

    def feedback(self, *both: object) -> float | None:
        return self._time_fecd(*self.start_fecd(("--feedback", *both), ("--receivers=1",)))

    def start_fecd(
        self, both: tuple[object, ...], sending: tuple[object, ...]
    ) -> tuple[Process, Process]:
        common = ("--interface", "eth0", *both)
        receiver = self.rig.receive(
            self.out, "--count=1", "--timeout=5", *common, at=GROUP, host=self.receiver
        )
        receiver.ready()
        self._started = time.monotonic()
        flags = ("--rate", "max", *common, *sending)
        return self.rig.send(self.source, GROUP, *flags, host=self.sender), receiver

    def _time_fecd(self, sender: Process, receiver: Process) -> float | None:
        def ended() -> bool:
            sender.poll()
            return receiver.poll() or bool(receiver.events("file"))

        wait_until(ended, _PATIENCE, _GLANCE)
        seconds = time.monotonic() - self._started
        failed = sender.wait() | receiver.wait()
        self.peak_memory = max(self.peak_memory, sender.peak_memory, receiver.peak_memory)
        return None if failed else seconds

    def uftp(self) -> float:
        common = ("-I", "eth0", "-B", RECEIVE_BUFFER)
        receiver = self.rig.start("uftpd", "-d", *common, "-D", self.out, host=self.receiver)
        await_peer(receiver)
        seconds = self._time("uftp", *common, *UFTP_TUNING, self.source)
        receiver.stop()
        return seconds

    def udpcast(self) -> float:
        common = ("--interface", "eth0", "--nokbd", "--no-progress", "--file")
        receiver = self.rig.start("udp-receiver", *common, self.out / "file", host=self.receiver)
        await_peer(receiver)
        started, command = time.monotonic(), ("udp-sender", "--min-receivers", 1, *common)
        sender = self.rig.start(*command, self.source, host=self.sender)
        await_peer(receiver)  # it opens another socket once it has met the sender
        seconds = _ended(sender) - started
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
        return _ended(self.rig.start(*command, host=self.sender)) - started

    def cut_trains(self) -> None:
        """Make the kernel cut trains up in software, as a network card would do for free."""
        command = ["ethtool", "-K", "eth0", "tx-udp-segmentation", "off"]
        subprocess.run([*in_host(self.sender), *command], check=True, capture_output=True)

    def add_loss(self) -> None:
        """The rule would take a train as one packet, so cut them first."""
        subprocess.run(
            [*in_host(self.receiver), "nft", "-f", "-"], input=_LOSS.encode(), check=True
        )


def await_peer(receiver: Process) -> None:
    time.sleep(0.5)
    if receiver.running and not peer_buffers.enlarge(receiver):
        raise RuntimeError("cannot enlarge the peer's socket buffers")


def _ended(process: Process) -> float:
    wait_until(lambda: not process.running, _PATIENCE, _GLANCE)
    return time.monotonic()


@contextlib.contextmanager
def new_course(size: int) -> Iterator[Course]:
    subprocess.run([sys.executable, "-m", "fecd.daemons.warm"], check=True)
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as directory,
        lan() as hosts,
        Rig(Path(directory), patience=LONG_PATIENCE) as rig,
    ):
        course = Course(rig, hosts, size)
        with memory_kept_at_hand(2 * size):
            yield course


def run(size: int = 2048 * MIB, runs: int = RUNS) -> list[Row]:
    uftp, udpcast = (f"{name} {debian_version(name.lower())}" for name in ("UFTP", "udpcast"))
    with new_course(size) as course:
        key = course.rig.directory / "key"
        subprocess.run([*FECD, "keygen", key], check=True, capture_output=True)
        three = course.feedback, course.one_way, course.uftp
        keyed = partial(course.feedback, "--key-file", key)
        clean = course.race(runs, *three, course.udpcast, course.bare_copy, keyed)
        course.cut_trains()
        cut = course.race(runs, *three, course.bare_copy)
        course.add_loss()
        lossy = course.race(runs, *three)
    speed = partial(Row, unit="Gbit/s")
    return [
        speed(f"{format_size(size)}, clean, feedback", clean[0], uftp, clean[2], target=5),
        speed("The same", clean[0], udpcast, clean[3]),
        speed("The same", clean[0], "bare batched copy", clean[4], target=0.4),
        speed("The same with a key", clean[5], "fecd without", clean[0], target=0.7),
        speed("Clean, one way", clean[1], uftp, clean[2], target=4),
        Row("The same: runs that delivered", sum(map(bool, clean[1].runs)), "of", runs, "runs"),
        speed("Trains cut, feedback", cut[0], uftp, cut[2]),
        speed("The same", cut[0], "bare batched copy", cut[3]),
        speed("Trains cut, one way", cut[1], uftp, cut[2]),
        speed("2% loss of single packets, feedback", lossy[0], uftp, lossy[2], target=2),
        speed("2% loss of single packets, one way", lossy[1], uftp, lossy[2], target=2),
        Row("Peak memory of either daemon", course.peak_memory / MIB, "limit", 400, "MiB", 1, True),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=parse_size, default="2GiB")
    parser.add_argument("--runs", type=int, default=RUNS)
    print_table(run(**vars(parser.parse_args())))
