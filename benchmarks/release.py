"""This runs the checkout beside the latest release: their starts, memory, tunnels and files.

The two take turns, on loopback, with default settings and their kernels in the cache. Files are in
memory (/dev/shm), and their times run from the sender's `ready` to the last `file` event. The large
file is also timed from the start of the sender's process, which is what its user waits for.
"""

import argparse
import contextlib
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks import live_trial
from benchmarks.datagram_rate import RateSearch, Sink
from benchmarks.live_cases import VIDEO
from benchmarks.machine import memory_kept_at_hand
from benchmarks.small_files import Source, await_files
from benchmarks.table import RUNS, Median, Row, print_table
from rig.daemons import ANY_PORT, MIB, Process, Rig, random_file, wait_until
from rig.duplex_link import Conditions
from rig.punctual import awake_processors
from rig.release import CHECKOUT, RELEASES, Version, prepare
from rig.waiting import LONG_PATIENCE

_PEER = f"release {RELEASES[-1]}"
_MOST_LATER = 0.8
"""A daemon may be ready this many seconds later than the release's."""
_MOST_LARGER = 100
"""A daemon may take this many MiB more than the release's."""
_TOLERANCE = 0.15
"""A rate or a delay may be worse than the release's by this share."""
_LEAST_GAIN = 1.1
"""From the sender's start, a large file must go this many times as fast as with the release."""
_RATE_SEARCHES = 3
"""A search for a tunnel's rate takes some ten seconds, so there are no more than this many."""
_LINK = Conditions(delay=0.020, loss=0.02)
_DATAGRAMS = 2000
_LARGE_SIZE = 2048 * MIB
_SMALL_FILES = 30_000
_NOWHERE = "127.0.0.1:9"

Sides = tuple[Version, Version]
"""The checkout comes first, and the release second."""


@dataclass(frozen=True)
class Tunnel:
    """This carries a live stream through the tunnel of one version."""

    version: Version
    name: str = "fecd tunnel"

    def start_exit(self, rig: Rig, sink: str) -> str:
        return self._start(rig, f"--listen={ANY_PORT}", f"--forward={sink}")

    def start_entrance(self, rig: Rig, link: str) -> str:
        return self._start(rig, f"--accept={ANY_PORT}", f"--to={link}")

    def _start(self, rig: Rig, *flags: str) -> str:
        return rig.start(*self.version.fecd, "tunnel", "--json", *flags).address


@contextlib.contextmanager
def _rig(version: Version) -> Iterator[Rig]:
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as directory,
        Rig(Path(directory), version.fecd, patience=LONG_PATIENCE) as rig,
    ):
        yield rig


def _in_turns(
    sides: Sides, runs: int, measure: Callable[[Version], tuple[float, ...]]
) -> list[tuple[Median, Median]]:
    """Returns the checkout's median and the release's, for each figure that `measure` gives."""
    turns = [[measure(side) for side in sides] for _ in range(runs)]
    ours, peer = (map(Median, zip(*side, strict=True)) for side in zip(*turns, strict=True))
    return list(zip(ours, peer, strict=True))


def _excess(work: str, figures: tuple[Median, Median], unit: str, limit: float) -> list[Row]:
    ours, peer = figures
    return [
        Row(work, ours, _PEER, peer, unit),
        Row("The difference", ours - peer, "limit", limit, unit, 1, lower_is_better=True),
    ]


def _rate(work: str, figures: tuple[Median, Median], unit: str) -> Row:
    ours, peer = figures
    return Row(work, ours, _PEER, peer or math.nan, unit, 1 - _TOLERANCE)


def _ready_at(daemon: Process) -> float:
    wait_until(lambda: daemon.stdout or not daemon.running, LONG_PATIENCE, interval=0.002)
    now = time.monotonic()
    daemon.ready()
    return now


def _start(words: list[str], version: Version) -> tuple[float, float]:
    """Returns the seconds until a daemon is ready, and its peak memory by then in MiB."""
    with _rig(version) as rig:
        started = time.monotonic()
        daemon = rig.fecd(*words)
        return _ready_at(daemon) - started, daemon.memory("VmHWM") / MIB


def starts(sides: Sides, runs: int, work: Path) -> Iterator[Row]:
    source = random_file(work / "file", MIB)
    commands = {
        "send": [str(source), f"--to={_NOWHERE}", "--rate=1M"],
        "receive": [f"--listen={ANY_PORT}", f"--out={work}/out"],
        "tunnel": [f"--listen={ANY_PORT}", f"--forward={_NOWHERE}"],
        "proxy": [f"--listen={ANY_PORT}", f"--to={_NOWHERE}"],
    }
    for name, flags in commands.items():
        seconds, memory = _in_turns(sides, runs, partial(_start, [name, *flags]))
        yield from _excess(f"`fecd {name}` to `ready`", seconds, "s", _MOST_LATER)
        yield from _excess("Its memory by then", memory, "MiB", _MOST_LARGER)


def _delay(version: Version) -> tuple[float]:
    trial = live_trial.Trial(Tunnel(version), VIDEO, _LINK, _DATAGRAMS, seed=(1,))
    with awake_processors():
        (outcome,) = live_trial.measure([trial])
    if isinstance(outcome, live_trial.TrialFailed):
        raise outcome
    return (1000 * outcome.delay(50),)


def delays(sides: Sides, runs: int, _: Path) -> Iterator[Row]:
    ((ours, peer),) = _in_turns(sides, runs, _delay)
    work = f"A tunnel's median added delay, for video through {_LINK.loss:.0%} loss"
    yield Row(work, ours, _PEER, peer, "ms", 1 + _TOLERANCE, lower_is_better=True)


def _tunnel_rate(version: Version) -> tuple[float]:
    with _rig(version) as rig, contextlib.closing(Sink()) as sink:
        tunnel = Tunnel(version)
        entrance = tunnel.start_entrance(rig, tunnel.start_exit(rig, sink.address))
        with contextlib.closing(RateSearch(entrance, sink, VIDEO.size, trains=True)) as search:
            return (search.highest().per_second / 1000,)


def rates(sides: Sides, runs: int, _: Path) -> Iterator[Row]:
    (figures,) = _in_turns(sides, min(runs, _RATE_SEARCHES), _tunnel_rate)
    yield _rate(f"A tunnel's rate, {VIDEO.size:,} bytes in trains", figures, "thousand/s")


def _copy(source: Path, files: int, version: Version) -> tuple[float, float, float]:
    """Returns the files delivered in a second, and the peak memory of either daemon in MiB.

    The first rate is from the sender's start, and the second from its `ready`.
    """
    with _rig(version) as rig:
        out = rig.directory / "out"
        receiver = rig.receive(out, "--feedback")
        address = receiver.address
        started = time.monotonic()
        sender = rig.send(source, address, "--rate=max", "--feedback", "--receivers=1")
        ready = _ready_at(sender)
        with receiver.open_stdout() as events:
            await_files(events, files, sender)
        ended = time.monotonic()
        if sender.wait() or receiver.stop():
            raise RuntimeError(f"the transfer failed: {sender.stderr}{receiver.stderr}")
        subprocess.run(["diff", "-rq", source, out / source.name], check=True)
        memory = max(sender.peak_memory, receiver.peak_memory) / MIB
        return files / (ended - started), files / (ended - ready), memory


def _gigabits(large_files_a_second: Median) -> Median:
    return Median(8e-9 * _LARGE_SIZE * run for run in large_files_a_second.runs)


def large_file(sides: Sides, runs: int, work: Path) -> Iterator[Row]:
    source = random_file(work / "large", _LARGE_SIZE)
    with memory_kept_at_hand(2 * _LARGE_SIZE):
        from_start, from_ready, memory = _in_turns(sides, runs, partial(_copy, source, 1))
    ours, peer = map(_gigabits, from_start)
    name = f"A file of {_LARGE_SIZE // MIB} MiB with feedback, from the sender's start"
    yield Row(name, ours, _PEER, peer, "Gbit/s", _LEAST_GAIN)
    ours, peer = map(_gigabits, from_ready)
    yield _rate("The same from its `ready`", (ours, peer), "Gbit/s")
    yield from _excess("Peak memory of either daemon", memory, "MiB", _MOST_LARGER)


def small_files(sides: Sides, runs: int, work: Path) -> Iterator[Row]:
    source = Source.make(work / "small", _SMALL_FILES)
    _, per_second, memory = _in_turns(sides, runs, partial(_copy, *source))
    yield _rate(f"{source.files:,} small files, with feedback", per_second, "files/s")
    yield from _excess("Peak memory of either daemon", memory, "MiB", _MOST_LARGER)


_FIGURES = {each.__name__: each for each in (starts, delays, rates, large_file, small_files)}


def run(figures: Collection[str] = tuple(_FIGURES), runs: int = RUNS) -> list[Row]:
    sides = CHECKOUT, prepare(RELEASES[-1])._replace(variables=())
    rows: list[Row] = []
    for name in figures:
        with tempfile.TemporaryDirectory(dir="/dev/shm") as work:
            rows += _FIGURES[name](sides, runs, Path(work))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", nargs="+", choices=_FIGURES, default=tuple(_FIGURES))
    parser.add_argument("--runs", type=int, default=RUNS)
    options = parser.parse_args()
    subprocess.run([sys.executable, "-m", "fecd.daemons.warm"], check=True)
    print_table(run(**vars(options)))


if __name__ == "__main__":
    main()
