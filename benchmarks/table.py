"""The table that every benchmark prints: fecd beside a peer from the same run."""

import math
import platform
import re
import statistics
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from fecd.kernels import cpu

RUNS = 5
"""Of each tool, for a figure that is given as a median."""


class Median(float):
    """The median of some runs, which prints with their lowest and highest."""

    runs: list[float]

    def __new__(cls, runs: Iterable[float]) -> Self:
        ordered = sorted(runs)
        median = super().__new__(cls, statistics.median(ordered))
        median.runs = ordered
        return median

    def __format__(self, style: str) -> str:
        return f"{float(self):{style}} ({self.runs[0]:{style}} to {self.runs[-1]:{style}})"


@dataclass(frozen=True)
class Row:
    work: str
    """What was measured, with its sizes and loss pattern."""
    ours: float
    peer_name: str
    peer: float
    unit: str
    target: float | None = None
    """The ratio to reach, if there is one."""
    lower_is_better: bool = False

    @property
    def ratio(self) -> float:
        return self.ours / self.peer if self.peer else math.nan

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        met = self.ratio <= self.target if self.lower_is_better else self.ratio >= self.target
        bound = "at most" if self.lower_is_better else "at least"
        return f"{bound} {self.target:g}: {'met' if met else 'MISSED'}"


def cpu_name() -> str:
    info = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"(?m)^(.+?)\s*: (.*)", info.read_text() if info.exists() else ""))
    if "model name" not in fields:
        return platform.machine()
    return f"{fields['model name']} (family {fields.get('cpu family', 'unknown')})"


def print_table(rows: list[Row]) -> None:
    print(f"CPU: {cpu_name()}; fecd at the level {cpu.LEVEL}\n")
    print("| Work | fecd | Peer | Ratio | Target |\n|---|---|---|---|---|")
    for row in rows:
        ours, peer = f"{row.ours:.4g} {row.unit}", f"{row.peer_name}: {row.peer:.4g}"
        print(f"| {row.work} | {ours} | {peer} | {row.ratio:.2f} | {row.verdict} |", flush=True)
