"""What a noisy BPSK link costs fecd, beside CCSDS's codes and capacity, and how fast it decodes.

The channel is white Gaussian noise and nothing else. A cost is the number of symbols that had been
sent when a file of 1 MiB was complete, for each of its bits. So it has no margin for bad luck.
fecd's frames have each code's usual size, and its headers and notices are counted.
"""

import argparse
import math
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

import fecd
from benchmarks import soft_link_rival as rival
from benchmarks.machine import thread_times
from benchmarks.table import RUNS, Median, Row, print_table
from fecd.links.framing.counters import FrameCounters
from fecd.links.framing.deframer import Deframer
from fecd.links.framing.framer import PREAMBLE, frame, frame_size, usual_packet_size
from fecd.links.framing.names import FrameCode
from fecd.simulate import plots
from rig.air import noisy, symbols_of
from rig.daemons import FECD, MIB, Rig, digest, random_file
from rig.waiting import LONG_PATIENCE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIZE = MIB
FIGURE = Path(__file__).parents[1] / "docs/figures/soft_link.png"
CODES: dict[FrameCode, float] = {"ebch:128,120": 3.5, "ebch:64,57": 2.0, "ebch:32,26": 1.0}
"""Each code's speed is measured at this Es/N0 in decibels, near the least that it bears."""
_SWEEP = [6.0, 5.5, 5.25, 5.0, 4.5, *(quarter / 4 for quarter in range(16, -9, -1))]
"""Costs are measured at these Es/N0, from the best to the worst."""
_MOST_COST = 2.6
"""The figure ends at this cost, and a trial gives up there."""
_GENERATION = 2048
"""This many packets hold the whole file, so that any repair packet makes up for any loss."""
_TARGET_SPEED = 3.0
"""One core must take this many million symbols a second."""


class Point(NamedTuple):
    cost: float
    code: str


Curve = dict[float, Point]


def _cost(code: FrameCode, esn0: float, ceiling: float) -> float:
    """Sends frames until the file is complete, or until they have cost more than the ceiling."""
    data = np.random.default_rng(0).bytes(SIZE)
    size = usual_packet_size(code)
    packets = fecd.encode(data, redundancy=1, generation=_GENERATION, packet_size=size)
    deframer, decoder, sent = Deframer("f32", FrameCounters()), fecd.Decoder(), len(PREAMBLE)
    for seed, packet in enumerate(packets):
        framed = frame(packet, code)
        if (sent := sent + len(framed)) > ceiling * SIZE:
            break
        symbols = noisy(symbols_of(framed), esn0, seed).astype("<f4")
        if any(decoder.add(each) for each in deframer.feed(symbols.tobytes())):
            if decoder.take() != data:
                raise RuntimeError("the file was decoded wrongly")
            return sent / SIZE
    return math.inf


def _sweep(floors: Mapping[str, float], cost: Callable[..., float]) -> Curve:
    """Returns the best code at each Es/N0. `floors` has each code's cost without noise.

    A code is tried only where it could win, and no more once a stronger one has beaten it.
    """
    codes, curve = sorted(floors, key=floors.__getitem__), {}
    for esn0 in _SWEEP:
        best = Point(_MOST_COST, "")
        for code in codes:
            if floors[code] < best.cost:
                best = min(best, Point(cost(code, esn0, best.cost), code))
        if not best.code:
            break
        curve[esn0], codes = best, codes[codes.index(best.code) :]
    return curve


def measure(ccsds: rival.Ccsds) -> tuple[Curve, Curve]:
    """Returns fecd's curve and then that of CCSDS."""
    sizes = {code: usual_packet_size(code) for code in CODES}
    ours = _sweep({code: frame_size(size, code) / size for code, size in sizes.items()}, _cost)
    floors = {rate: rival.least_cost(rate) for rate in rival.RATES}
    return ours, _sweep(floors, lambda rate, esn0, _: ccsds.carry(rate, esn0, seed=1).cost)


def _children_seconds() -> float:
    return os.times().children_user + os.times().children_system


def _receiving_speed(source: Path, symbols: np.ndarray) -> tuple[float, float]:
    """Returns millions of symbols in a second of processor time, and in a second on the clock.

    Both run from the first symbol that is piped in until the receiver has exited.
    """
    with tempfile.TemporaryDirectory() as name, Rig(Path(name), patience=LONG_PATIENCE) as rig:
        one_core = ["taskset", "--cpu-list", max(os.sched_getaffinity(0))]
        flags = ["--json", "--listen=-", "--soft=f32", f"--out={name}/inbox"]
        receiver = rig.start(*one_core, *FECD, "receive", *flags, stdin=subprocess.PIPE)
        data = symbols.astype("<f4").tobytes()
        receiver.ready()
        used, started = _children_seconds() + sum(thread_times(receiver).values()), time.monotonic()
        with receiver.popen.stdin as pipe:
            pipe.write(data)
        receiver.wait()
        used, passed = _children_seconds() - used, time.monotonic() - started
        if digest(Path(name, "inbox", source.name)) != digest(source):
            raise RuntimeError("the file was delivered wrongly")
    return len(symbols) / used / 1e6, len(symbols) / passed / 1e6


def speeds(ccsds: rival.Ccsds) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        source = random_file(Path(name, "file"), SIZE)
        for (code, esn0), rate in zip(CODES.items(), ("7/8", "3/4", "2/3"), strict=True):
            flags = ["--to=-", f"--frame-code={code}", f"--generation={_GENERATION}"]
            sent = subprocess.run([*FECD, "send", source, *flags], capture_output=True, check=True)
            clean = symbols_of(sent.stdout)
            runs = [_receiving_speed(source, noisy(clean, esn0, seed)) for seed in range(RUNS)]
            used, passed = map(Median, zip(*runs, strict=True))
            peer = Median(ccsds.carry(rate, esn0, seed).speed / 1e6 for seed in range(RUNS))
            work, unit = f"`fecd receive` on one core, {code} at {esn0:g} dB", "million symbols/s"
            yield Row(f"{work}, in processor time", used, f"libfec alone, rate {rate}", peer, unit)
            yield Row(f"{work}, on the clock", passed, "The aim", _TARGET_SPEED, unit, 1)


def draw(ours: Curve, theirs: Curve) -> "Figure":
    figure, (panel,) = plots.panels(1)
    figure.set_size_inches(8, 4.6)
    curves = {"fecd": (ours, "o", -10), "CCSDS: Viterbi and Reed-Solomon": (theirs, "s", 11)}
    for label, (curve, marker, above) in curves.items():
        costs = [point.cost for point in curve.values()]
        (line,) = panel.plot(
            list(curve), costs, label=label, marker=marker, ms=3.5, lw=1.2, zorder=4
        )
        style = {"color": line.get_color(), "size": 8, "ha": "center", "va": "center"}
        style |= {"textcoords": "offset points", "bbox": {"color": "white", "pad": 0.5}}
        for code in {point.code for point in curve.values()}:
            served = [esn0 for esn0, point in curve.items() if point.code == code]
            place = np.mean(served) if above < 0 else max(served) - 0.1, curve[max(served)].cost
            panel.annotate(code, place, (0, above), **style)
    fine = np.linspace(min(_SWEEP), max(_SWEEP), 100)
    for name, limit, dashes in (("hard", rival.hard_limit, "--"), ("soft", rival.soft_limit, "-")):
        costs = [limit(esn0) for esn0 in fine]
        panel.plot(fine, costs, dashes, label=f"Capacity, {name} bits", color="C2", lw=1.2)
    panel.set(xlabel="Es/N0 (dB)", ylim=(1, _MOST_COST))
    panel.set_ylabel("Symbols sent for each bit of the file (less is better)")
    panel.legend(frameon=False)
    return figure


def run(figure: Path = FIGURE, speed_only: bool = False) -> list[Row]:
    """Redraws the figure, unless only the speed is asked for."""
    ccsds, rows = rival.Ccsds(), []
    if not speed_only:
        plots.check_target(figure)
        ours, theirs = measure(ccsds)
        plots.save(draw(ours, theirs), figure)
        for esn0, (peer, rate) in theirs.items():
            cost, code = ours.get(esn0, Point(math.inf, f"over {_MOST_COST:g} with any code"))
            work = f"1 MiB at {esn0:g} dB, {code}"
            rows.append(Row(work, cost, f"CCSDS, {rate}", peer, "symbols a bit", None, True))
    return [*rows, *speeds(ccsds)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.soft_link", description=__doc__)
    parser.add_argument("--figure", type=Path, default=FIGURE)
    parser.add_argument("--speed-only", action="store_true", help="leave out the costs")
    print_table(run(**vars(parser.parse_args())))
