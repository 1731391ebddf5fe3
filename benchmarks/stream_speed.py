"""How fast streams go on loopback: datagrams beside a bare relay, and bytes beside a file.

Files and byte streams are read from and written to memory (/dev/shm). Their times run from the
sender being ready to the receiver's exit, at the best `--rate` that delivers every byte.
"""

import argparse
import contextlib
import filecmp
import itertools
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from functools import partial
from pathlib import Path

from benchmarks.datagram_rate import Rate, RateSearch, Sink
from benchmarks.live_carriers import Carrier, FecdOneWay, FecdTunnel
from benchmarks.relays import Hop
from benchmarks.table import Row, print_table
from fecd.units import format_size, parse_size
from rig.daemons import FECD, MIB, Process, Rig, random_file, wait_until
from rig.waiting import LONG_PATIENCE

_PATHS = ("tunnel", "keyed", "window", "send", "window-bytes", "bytes")
_LATENCY = "--latency=120ms"
_SIZES = (1316, 160)
"""Bytes in a datagram of video, and of voice."""
_ENOUGH, _SHARE_OF_RELAY = 200_000, 0.6
"""The tunnel's target is the less of these: datagrams a second, and a share of two bare relays'."""
_SHARE_OF_FILE = 0.7
"""A byte stream's target."""
_STREAM_SIZE = 512 * MIB
"""Several times what socket buffers hold, and about a second of the fastest transfer."""
_LINE_RATES = (
    *("250M", "500M", "700M", "1G", "1.4G", "2G", "2.5G", "3G"),
    *("3.5G", "4G", "5G", "6G", "7G", "8G", "10G"),
)
"""Fifteen, which four bisections cover."""
_REDUNDANCY = "--redundancy=20%"
"""A file's default, for all alike."""
_PATIENCE = 120
"""Seconds for one transfer, several times what the slowest rate needs."""

Feed = tuple[int, bool]
"""The size of the datagrams, and whether they leave the source in trains."""
Transfer = Callable[[Rig, Path, Path, str], tuple[Process, Process]]
"""Starts a sender and a receiver, given the source, the copy to make and the rate."""


@contextlib.contextmanager
def _rig() -> Iterator[Rig]:
    with (
        tempfile.TemporaryDirectory() as directory,
        Rig(Path(directory), forks=True, patience=LONG_PATIENCE) as rig,
    ):
        yield rig


def _relay(rig: Rig, to: str) -> str:
    process = rig.start(sys.executable, "-m", "benchmarks.batched_relay", to)
    return wait_until(lambda: process.stdout.strip())


def _two_relays(rig: Rig, to: str) -> str:
    return _relay(rig, _relay(rig, to))


def _both_ends(carrier: Carrier, rig: Rig, to: str) -> str:
    return carrier.start_entrance(rig, carrier.start_exit(rig, to))


def _highest_rates(name: str, hop: Hop) -> dict[Feed, Rate]:
    """Each search gets new processes, which remember nothing of an earlier overload."""
    rates = {}
    for size, trains in itertools.product(_SIZES, (True, False)):
        with _rig() as rig, contextlib.closing(Sink()) as sink:
            search = RateSearch(hop(rig, sink.address), sink, size, trains=trains)
            with contextlib.closing(search):
                rates[size, trains] = search.highest()
    cells = (f"{rate.per_second / 1000:,.0f} ({rate.probe_share:.0%})" for rate in rates.values())
    print(f"| {name} | {' | '.join(cells)} |", flush=True)
    return rates


def _feed_name(size: int, trains: bool) -> str:
    return f"{size:,} bytes, {'in trains' if trains else 'singly'}"


def _datagram_rows(paths: Collection[str], key: Path) -> Iterator[Row]:
    carriers: dict[str, tuple[str, Carrier]] = {
        "tunnel": ("Tunnel", FecdTunnel(())),
        "keyed": ("Tunnel with a key", FecdTunnel((f"--key-file={key}",))),
        "window": (f"Send and receive, {_LATENCY}", FecdOneWay((_LATENCY,))),
        "send": ("Send and receive", FecdOneWay(())),
    }
    if not (chosen := [path for path in carriers if path in paths]):
        return
    feeds = " | ".join(itertools.starmap(_feed_name, itertools.product(_SIZES, (True, False))))
    print("Thousands of datagrams a second, and the share of a core that source and sink took:\n")
    print(f"| Path | {feeds} |\n|---|---|---|---|---|")
    _highest_rates("One bare relay", _relay)
    relays = _highest_rates("Two bare relays", _two_relays)
    for path in chosen:
        name, carrier = carriers[path]
        for feed, rate in _highest_rates(name, partial(_both_ends, carrier)).items():
            ours, bare = rate.per_second / 1000, relays[feed].per_second / 1000
            yield Row(f"{name}, {_feed_name(*feed)}", ours, "two bare relays", bare, "thousand/s")
            if path == "tunnel":
                goal = min(_ENOUGH / 1000, _SHARE_OF_RELAY * bare)
                rule = f"the less of {_ENOUGH:,} and {_SHARE_OF_RELAY:.0%} of theirs"
                yield Row("The same", ours, rule, goal, "thousand/s", 1)
    print()


def _file(rig: Rig, source: Path, copy: Path, rate: str) -> tuple[Process, Process]:
    receiver = rig.receive(copy.parent, "--count=1", "--timeout=1")
    return rig.send(source, receiver, "--rate", rate, _REDUNDANCY), receiver


def _byte_stream(
    flags: tuple[str, ...], rig: Rig, source: Path, copy: Path, rate: str
) -> tuple[Process, Process]:
    with source.open("rb") as stdin, copy.open("wb") as stdout:
        receiver = rig.receive("-", "--count=1", "--timeout=1", stdout=stdout)
        return rig.send("-", receiver, "--rate", rate, _REDUNDANCY, *flags, stdin=stdin), receiver


def _goodput(transfer: Transfer, source: Path, rate: str) -> float:
    """Gbit/s, or 0 if the receiver could not keep up. Other bytes than were sent are an error."""
    copy = source.parent / "out" / source.name
    shutil.rmtree(copy.parent, ignore_errors=True)
    copy.parent.mkdir()
    with _rig() as rig:
        sender, receiver = transfer(rig, source, copy, rate)
        sender.ready()
        started = time.monotonic()
        wait_until(lambda: not receiver.running, _PATIENCE)
        seconds = time.monotonic() - started
        if receiver.wait():
            return 0
    filecmp.clear_cache()
    if not filecmp.cmp(source, copy, shallow=False):
        raise RuntimeError("the copy differs")
    return 8 * source.stat().st_size / seconds / 1e9


def _best_goodput(transfer: Transfer, source: Path) -> tuple[float, str]:
    """Nothing slows a one-way sender, so if `max` overruns the receiver, bisect for a rate."""
    best = _goodput(transfer, source, "max"), "max"
    rates = () if best[0] else _LINE_RATES
    while rates:
        middle = len(rates) // 2
        goodput = _goodput(transfer, source, rates[middle])
        best = max(best, (goodput, rates[middle]))
        rates = rates[middle + 1 :] if goodput else rates[:middle]
    if not best[0]:
        raise RuntimeError("fecd delivered at no rate")
    return max(best, (_goodput(transfer, source, best[1]), best[1]))


def _byte_rows(paths: Collection[str], directory: Path, size: int) -> Iterator[Row]:
    streams = {"bytes": (), "window-bytes": (_LATENCY,)}
    if not (chosen := [flags for path, flags in streams.items() if path in paths]):
        return
    source = random_file(directory / "file", size)
    file, file_rate = _best_goodput(_file, source)
    for flags in chosen:
        stream, rate = _best_goodput(partial(_byte_stream, flags), source)
        work = " ".join([f"A byte stream of {format_size(size)},", *flags, f"--rate={rate}"])
        yield Row(work, stream, f"a file, --rate={file_rate}", file, "Gbit/s", _SHARE_OF_FILE)


def run(paths: Collection[str] = _PATHS, size: int = _STREAM_SIZE) -> list[Row]:
    with tempfile.TemporaryDirectory(dir="/dev/shm") as name:
        key = Path(name, "key")
        subprocess.run([*FECD, "keygen", key], check=True, capture_output=True)
        return [*_datagram_rows(paths, key), *_byte_rows(paths, Path(name), size)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--paths",
        nargs="+",
        choices=_PATHS,
        default=_PATHS,
        help="those named window use --latency; keyed is the tunnel with a key",
    )
    parser.add_argument("--size", type=parse_size, default=_STREAM_SIZE, help="of a byte stream")
    options = parser.parse_args()
    subprocess.run([sys.executable, "-m", "fecd.daemons.warm"], check=True)
    print_table(run(**vars(options)))


if __name__ == "__main__":
    main()
