"""Ten times the work against one times, through the real receiver on loopback.

The time is the processor time of the daemons after `ready`, so that neither start-up nor a paced
link can hide a cost that grows faster than the work.
"""

import filecmp
import os
import socket
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from benchmarks.machine import memory_kept_at_hand, thread_times
from benchmarks.table import RUNS, Median, Row, print_table
from fecd.net.address import Address
from rig.daemons import MIB, Process, Rig, random_file, wait_until
from rig.waiting import LONG_PATIENCE
from tests.pair import datagrams_of, file_sender, identity, noise

_ABOUT_TEN = 11
_FILES_IN_MEMORY = 4608 * MIB


def _cpu(process: Process) -> float:
    return sum(thread_times(process).values())


def _one_sender(rig: Rig, receiver: Process, source: Path) -> float:
    """Sends until the receiver confirms. Returns the sender's processor time."""
    sender = rig.send(source, receiver, "--receivers=1", "--rate=2G")
    sender.ready()
    started = _cpu(sender)
    _, status, usage = os.wait4(sender.popen.pid, 0)
    files = [source] if source.is_file() else list(source.iterdir())
    out = rig.directory / "out"
    if status or not all(filecmp.cmp(f, out / f.relative_to(rig.directory), False) for f in files):
        raise RuntimeError(f"the transfer failed: {sender.stderr}")
    return usage.ru_utime + usage.ru_stime - started


def large_file(rig: Rig, receiver: Process, scale: int) -> float:
    return _one_sender(rig, receiver, random_file(rig.directory / "file", scale * 200 * MIB))


def many_files(rig: Rig, receiver: Process, scale: int) -> float:
    (rig.directory / "tree").mkdir()
    for number in range(scale * 5000):
        (rig.directory / f"tree/{number}").write_bytes(b"%2000d" % number)
    return _one_sender(rig, receiver, rig.directory / "tree")


def many_senders(rig: Rig, receiver: Process, scale: int) -> float:
    """The packets of many sender engines, all under way at once. Only the receiver is timed."""
    files = {b"%d" % number: noise(80_000, number) for number in range(scale * 100)}
    senders = [file_sender({name: files[name]}, who=identity(int(name))) for name in files]
    to = Address.parse(receiver.address).name
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for turn in zip(*map(datagrams_of, senders), strict=True):
            for number, datagram in enumerate(turn):
                sock.sendto(datagram, to)
                if number % 50 == 0:
                    time.sleep(0.004)
    wait_until(lambda: time.sleep(0.1) or len(receiver.events("file")) == len(files))
    if any((rig.directory / "out" / name.decode()).read_bytes() != files[name] for name in files):
        raise RuntimeError("a copy differs")
    return 0.0


def _measure(work: Callable[[Rig, Process, int], float], scale: int) -> tuple[float, int]:
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as directory,
        Rig(Path(directory), patience=LONG_PATIENCE) as rig,
    ):
        receiver = rig.receive(rig.directory / "out", "--feedback")
        receiver.ready()
        started = _cpu(receiver)
        seconds = work(rig, receiver, scale)
        seconds += _cpu(receiver) - started
        receiver.stop()
        return seconds, receiver.peak_memory


def run() -> list[Row]:
    rows, peak = [], 0
    for work, large, small in (
        (large_file, "A file of 2,000 MiB", "200 MiB"),
        (many_files, "50,000 files", "5,000"),
        (many_senders, "1,000 senders", "100"),
    ):
        with memory_kept_at_hand(_FILES_IN_MEMORY):
            turns = [(_measure(work, 1), _measure(work, 10)) for _ in range(RUNS)]
        base, seconds = (Median(turn[side][0] for turn in turns) for side in range(2))
        rows.append(Row(large, seconds, small, base, "s of CPU", _ABOUT_TEN, True))
        peak = max(peak, *(memory for _, (_, memory) in turns))
    return [*rows, Row("The receiver's peak in those", peak / MIB, "--memory", 512, "MiB", 1, True)]


if __name__ == "__main__":
    print_table(run())
