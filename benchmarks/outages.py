"""What the cross code costs on a clean link: the defaults beside `--outage 0`.

Each daemon's processor time runs from its `ready` to its exit, and the receiver stays to hear the
cross packets. The two take turns, and each figure is a median.
"""

import filecmp
import os
import statistics
import tempfile
from pathlib import Path

from benchmarks.table import Row, print_table
from rig.daemons import MIB, Process, Rig, random_file, wait_until
from rig.waiting import LONG_PATIENCE

_RUNS = 3
_TARGET = 1.15
_CASES = ((1024, "100M"), (256, "100M"), (1024, "1G"), (4096, "1G"))
"""MiB and rate. The middle two add the most packets, and the last reads some blocks twice."""


def _processor_seconds(process: Process) -> float:
    fields = Path(f"/proc/{process.popen.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _seconds(source: Path, *flags: str) -> tuple[float, float]:
    """Of the sender and of the receiver."""
    with (
        tempfile.TemporaryDirectory(dir=source.parent) as work,
        Rig(Path(work), patience=LONG_PATIENCE) as rig,
    ):
        receiver = rig.receive(rig.directory / "out")
        sender = rig.send(source, receiver, *flags)
        sender.ready()
        before = _processor_seconds(sender), _processor_seconds(receiver)
        os.waitid(os.P_PID, sender.popen.pid, os.WEXITED | os.WNOWAIT)
        wait_until(lambda: receiver.events("file"), 120, interval=0.1)
        after = _processor_seconds(sender), _processor_seconds(receiver)
        if receiver.stop() or receiver.summary["generations_rebuilt"]:
            raise RuntimeError(f"the link was not clean: {receiver.stderr}")
        if not filecmp.cmp(source, rig.directory / "out" / source.name, shallow=False):
            raise RuntimeError("the copy differs")
    return after[0] - before[0], after[1] - before[1]


def _rows(size: int, rate: str) -> list[Row]:
    with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
        source = random_file(Path(directory, "large"), size * MIB)
        kinds = [f"--rate={rate}"], [f"--rate={rate}", "--outage=0"]
        runs = [[_seconds(source, *flags) for flags in kinds] for _ in range(_RUNS)]
    rows = []
    for who, pick in (("both ends", sum), ("sender", lambda ends: ends[0])):
        ours, plain = (statistics.median(map(pick, each)) for each in zip(*runs, strict=True))
        target = _TARGET if pick is sum else None
        work = f"{size:,} MiB at {rate}bit/s, {who}"
        rows.append(Row(work, ours, "--outage 0", plain, "s", target, lower_is_better=True))
    return rows


def run() -> list[Row]:
    return [row for case in _CASES for row in _rows(*case)]


if __name__ == "__main__":
    print_table(run())
