"""Many small files between two network namespaces onto ext4: fecd, UFTP, and tar through TCP.

Times run from the sender's start until every file is durable. For fecd that is its receiver's last
`file` event. The others sync nothing, so one sync of the file system follows them. Each run has a
new ext4 with a journal, on a loop device whose image is in memory, so that neither other programs'
writes nor a shared disk's moods count. The tools take turns. Needs root.
"""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from benchmarks.table import RUNS, Median, Row, print_table
from benchmarks.transfer import RECEIVER, await_peer
from fecd.net.sockets import RECEIVE_BUFFER
from rig import disks
from rig.daemons import GROUP, MIB, Process, Rig, wait_until
from rig.noisy_lan import lan
from rig.waiting import LONG_PATIENCE

_FILE_SIZE = 4000
_PER_DIRECTORY = 1000
_ROOM_PER_FILE = 32 << 10
"""Twice what mkfs.ext4 gives an inode for."""
_PATIENCE = 300
_TCP_PORT = 5001
_UFTP_TUNING = ("-R", -1, "-r", "0.001:0.001:0.01", "-b", 1400, "-H", RECEIVER)
"""No rate limit, the shortest round trip that it accepts, full packets, and no wait for others."""
_UNTAR = f"""
import os, socket, sys
server = socket.create_server(("{RECEIVER}", {_TCP_PORT}))
print("ready", flush=True)
connection, _ = server.accept()
os.dup2(connection.fileno(), 0)
os.execvp("tar", ["tar", "-x", "-b", "128", "-B", "--no-same-owner", "-C", sys.argv[1]])
"""
_TAR = f'exec tar -c -b 128 -C "$0" "$1" >/dev/tcp/{RECEIVER}/{_TCP_PORT}'
_FILE_EVENT = b'{"event": "file"'


class Source(NamedTuple):
    directory: Path
    files: int

    @classmethod
    def make(cls, directory: Path, files: int) -> "Source":
        generator = np.random.default_rng(0)
        for number in range(files):
            path = directory / f"set-{number // _PER_DIRECTORY:03}" / f"file-{number:06}.dat"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(generator.bytes(_FILE_SIZE))
        return cls(directory, files)


class Course:
    """Each tool copies a source into a directory, and says how many seconds that took."""

    def __init__(self, rig: Rig, hosts: list[str]) -> None:
        self.rig, (self.sender, self.receiver) = rig, hosts
        self.peak_memory = 0

    def time(self, tool: Callable[[Source, Path], float], source: Source) -> float:
        """Any run that delivers other bytes is an error."""
        with self._new_disk(source) as out:
            seconds = tool(source, out)
            compare = ["diff", "-rq", source.directory, out / source.directory.name]
            if subprocess.run(compare, capture_output=True).returncode:
                raise RuntimeError(f"the copy by {tool.__name__} differs")
        return seconds

    @contextlib.contextmanager
    def _new_disk(self, source: Source) -> Iterator[Path]:
        size = max(source.files * _ROOM_PER_FILE, 2048 * MIB)
        with (
            tempfile.TemporaryDirectory(dir=self.rig.directory) as directory,
            disks.ext4(Path(directory, "image"), size) as root,
        ):
            (root / "out").mkdir()
            yield root / "out"

    def fecd(self, source: Source, out: Path) -> float:
        common = ("--interface", "eth0", "--feedback")
        receiver = self.rig.receive(out, *common, at=GROUP, host=self.receiver)
        receiver.ready()
        started = time.monotonic()
        flags = ("--rate", "max", "--receivers", 1, *common)
        sender = self.rig.send(source.directory, GROUP, *flags, host=self.sender)
        with receiver.open_stdout() as events:
            await_files(events, source.files, sender)
        seconds = time.monotonic() - started
        if sender.wait() or receiver.stop():
            raise RuntimeError(f"the transfer failed: {sender.stderr}{receiver.stderr}")
        self.peak_memory = max(self.peak_memory, sender.peak_memory, receiver.peak_memory)
        return seconds

    def uftp(self, source: Source, out: Path) -> float:
        common = ("-I", "eth0", "-B", RECEIVE_BUFFER, "-x", 0)
        receiver = self.rig.start("uftpd", "-d", *common, "-D", out, host=self.receiver)
        await_peer(receiver)
        started = time.monotonic()
        sender = self.rig.start("uftp", *common, *_UFTP_TUNING, source.directory, host=self.sender)
        seconds = _synced_after(sender, out) - started
        receiver.stop()
        return seconds

    def tar(self, source: Source, out: Path) -> float:
        receiver = self.rig.start(sys.executable, "-c", _UNTAR, out, host=self.receiver)
        wait_until(lambda: receiver.stdout)
        started, top = time.monotonic(), source.directory
        self.rig.start("bash", "-c", _TAR, top.parent, top.name, host=self.sender)
        return _synced_after(receiver, out) - started


def await_files(events: BinaryIO, files: int, sender: Process) -> None:
    deadline, unfinished = time.monotonic() + _PATIENCE, b""
    while files > 0:
        time.sleep(0.01)
        if time.monotonic() > deadline or (sender.poll() and sender.popen.returncode):
            raise RuntimeError(f"{files} files did not arrive: {sender.stderr}")
        lines, _, unfinished = (unfinished + events.read()).rpartition(b"\n")
        files -= lines.count(_FILE_EVENT)


def _synced_after(process: Process, out: Path) -> float:
    """When the process has ended, and what it wrote is durable."""
    wait_until(lambda: not process.running, _PATIENCE, interval=0.005)
    subprocess.run(["sync", "--file-system", out], check=True)
    return time.monotonic()


def run(files: int = 50_000, runs: int = RUNS) -> list[Row]:
    work = f"{files:,} files of {_FILE_SIZE // 1000} kB onto ext4, --rate max --feedback"
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as directory,
        lan() as hosts,
        Rig(Path(directory), patience=LONG_PATIENCE) as rig,
    ):
        subprocess.run([sys.executable, "-m", "fecd.daemons.warm"], check=True)
        course = Course(rig, hosts)
        many = Source.make(Path(directory, "many"), files)
        few = Source.make(Path(directory, "few"), files // 10)
        turn = [(course.fecd, many), (course.uftp, many), (course.tar, many), (course.fecd, few)]
        times = list(zip(*([course.time(*one) for one in turn] for _ in range(runs)), strict=True))
    ours, uftp, tar = (Median(files / seconds for seconds in each) for each in times[:3])
    long, short = Median(times[0]), Median(times[3])
    return [
        Row(work, ours, "UFTP, then a sync", uftp, "files/s", 5),
        Row("The same", ours, "tar through TCP, then a sync", tar, "files/s", 0.5),
        Row("The same", long, f"{few.files:,} files", short, "s", 11, True),
        Row("Peak memory of either daemon", course.peak_memory / MIB, "limit", 400, "MiB", 1, True),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=50_000)
    parser.add_argument("--runs", type=int, default=RUNS)
    print_table(run(**vars(parser.parse_args())))
