"""What checking and syncing at delivery cost: the checkout beside the release, which did neither.

The time runs from the sender's `ready` to the receiver's exit. The two take turns, and each figure
is a median.
"""

import filecmp
import os
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.machine import memory_kept_at_hand
from benchmarks.table import RUNS, Row, print_table
from rig.daemons import MIB, Rig, random_file
from rig.release import CHECKOUT, RELEASES, ROOT, Version, prepare
from rig.waiting import LONG_PATIENCE

_SMALL_FILES = 20_000


def _seconds(version: Version, source: Path, place: Path) -> float:
    files = [source] if source.is_file() else list(source.iterdir())
    with (
        tempfile.TemporaryDirectory(dir=place) as work,
        Rig(Path(work), version.fecd, patience=LONG_PATIENCE) as rig,
    ):
        out = rig.directory / "out"
        receiver = rig.receive(out, "--feedback", "--repair=off", f"--count={len(files)}")
        os.sync()
        sender = rig.send(source, receiver, "--receivers=1", "--rate=max")
        sender.ready()
        started = time.monotonic()
        failed = receiver.wait(600)
        seconds = time.monotonic() - started
        copies = (out / file.relative_to(source.parent) for file in files)
        if failed or not all(map(filecmp.cmp, files, copies, [False] * len(files))):
            raise RuntimeError(f"the transfer failed: {receiver.stderr}")
    return seconds


def _row(work: str, source: Path, place: Path) -> Row:
    versions = CHECKOUT, prepare(RELEASES[0])
    runs = [[_seconds(version, source, place) for version in versions] for _ in range(RUNS)]
    ours, theirs = map(statistics.median, zip(*runs, strict=True))
    return Row(work, ours, "release 0.1", theirs, "s", lower_is_better=True)


def run() -> list[Row]:
    memory, disk = Path("/dev/shm"), ROOT / ".venv"
    with tempfile.TemporaryDirectory(dir=memory) as directory, memory_kept_at_hand(4096 * MIB):
        large = random_file(Path(directory, "large"), 1024 * MIB)
        (tree := Path(directory, "tree")).mkdir()
        for number in range(_SMALL_FILES):
            (tree / str(number)).write_bytes(b"%4000d" % number)
        return [
            _row("1 GiB into memory", large, memory),
            _row("1 GiB onto the checkout's disk", large, disk),
            _row(f"{_SMALL_FILES:,} files of 4 kB onto that disk", tree, disk),
        ]


if __name__ == "__main__":
    print_table(run())
