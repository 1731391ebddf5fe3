"""Rate control on shared, lossy, long and slow links: fecd beside UFTP with TFMCC. Needs root.

Each trial has network namespaces of its own. Light ones run side by side, and the tunnel and the
fleet after them, one at a time. Those at 1 kbit/s only wait, so they run beside all the others.
"""

import argparse
import contextlib
import math
import multiprocessing
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, wait
from pathlib import Path

from benchmarks.machine import Theft, debian_version
from benchmarks.rates_cases import CASES, DELIVERIES, Case, Goal
from benchmarks.rates_tools import Fecd, Tool, Uftp
from benchmarks.rates_trials import LINK, Outcome, Trial
from benchmarks.table import Median, Row, print_table
from rig.daemons import Rig, random_file, why_no_namespaces

SECONDS = 20.0
"""Rates are measured for this long."""
JOBS = 3
"""This many light trials run at once, which leaves two cores time to spare."""
_SPARE_SECONDS = 20
"""The large file would fill the link for this much longer than it is measured."""
_PROGRAMS = "tc", "ss", "nft", "ethtool", "iperf3"

Results = dict[tuple[str, str], list[Outcome]]
"""These are the outcomes of all runs, by the names of the case and the tool."""


def _attempt(case: Case, tool: Tool, source: Path, seconds: float, seed: int) -> Outcome:
    with (
        tempfile.TemporaryDirectory(dir=source.parent) as directory,
        Rig(Path(directory), forks=True) as rig,
    ):
        outcome = case.measure(Trial(rig, tool, source, seconds, seed))
    figures = ", ".join(f"{figure:.3g}" for figure in outcome.figures)
    print("; ".join([f"{case.name}, {tool.name}: {figures}", *outcome.failures]), file=sys.stderr)
    return outcome


@contextlib.contextmanager
def _workers(count: int) -> Iterator[ProcessPoolExecutor]:
    """They are processes, since a namespace is named after the process that makes it."""
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _measure(
    cases: Sequence[Case], tools: Sequence[Tool], source: Path, seconds: float, jobs: int, seed: int
) -> dict[tuple[str, str], Outcome]:
    """Runs each case once with each tool."""
    entries = [(case, tool) for case in cases for tool in tools[: None if case.has_peer else 1]]
    started: dict[tuple[str, str], Future[Outcome]] = {}
    with contextlib.ExitStack() as stack:
        for load, at_once in (("idle", len(entries)), ("light", jobs), ("heavy", 1)):
            if chosen := [(case, tool) for case, tool in entries if case.load == load]:
                pool = stack.enter_context(_workers(min(at_once, len(chosen))))
                futures = {
                    (case.name, tool.name): pool.submit(_attempt, case, tool, source, seconds, seed)
                    for case, tool in chosen
                }
                started |= futures
                wait(() if load == "idle" else futures.values())
        return {names: future.result() for names, future in started.items()}


def _figure(outcomes: Sequence[Outcome], place: int, goal: Goal) -> float:
    values = [float(outcome.figures[place]) for outcome in outcomes]
    if goal.unit == DELIVERIES:
        return statistics.mean(values)
    return Median(values) if len(values) > 1 else values[0]


def _rows(case: Case, results: Results, peer_name: str) -> Iterator[Row]:
    """Gives each figure beside its target, and then beside the peer's."""
    ours, theirs = results[case.name, Fecd.name], results.get((case.name, Uftp.name))
    for place, goal in enumerate(case.goals):
        work, figure = (
            f"{'The same' if place else case.link}: {goal.figure}",
            _figure(ours, place, goal),
        )
        if goal.yardstick:
            yield Row(work, figure, *goal.yardstick, goal.unit, goal.target, goal.lower_is_better)
            work = "The same"
        if theirs:
            yield Row(work, figure, peer_name, _figure(theirs, place, goal), goal.unit)
        elif not goal.yardstick:
            yield Row(work, figure, "none", math.nan, goal.unit)


def _print_failures(results: Mapping[tuple[str, str], list[Outcome]]) -> None:
    for (case, tool), outcomes in results.items():
        failures = Counter("; ".join(outcome.failures) for outcome in outcomes if outcome.failures)
        for failure, count in failures.items():
            print(f"{tool} failed in {count} of {len(outcomes)} runs of {case}: {failure}\n")


def _is_named(case: Case, names: Collection[str]) -> bool:
    return any(f"{case.name}-".startswith(f"{name}-") for name in names)


def run(
    cases: Collection[str] = (),
    runs: int = 1,
    peer: bool = True,
    jobs: int = JOBS,
    seconds: float = SECONDS,
) -> list[Row]:
    """Prints what failed, and returns the figures. A time of `inf` means that nothing arrived."""
    if reason := why_no_namespaces():
        raise RuntimeError(reason)
    programs = (*_PROGRAMS, "uftp") if peer else _PROGRAMS
    if missing := [program for program in programs if not shutil.which(program)]:
        raise RuntimeError(f"these programs are missing: {', '.join(missing)}")
    chosen = [case for case in CASES if not cases or _is_named(case, cases)]
    tools: list[Tool] = [Fecd(), Uftp()] if peer else [Fecd()]
    results: Results = {}
    with tempfile.TemporaryDirectory(dir="/dev/shm") as directory:
        source = random_file(Path(directory, "large"), round(LINK / 8 * (seconds + _SPARE_SECONDS)))
        with Rig(Path(directory), forks=True) as rig:
            rig.command("--help").wait()  # This loads fecd once, for all the workers.
        for seed in range(1, runs + 1):
            for names, outcome in _measure(chosen, tools, source, seconds, jobs, seed).items():
                results.setdefault(names, []).append(outcome)
    _print_failures(results)
    peer_name = f"{Uftp.name} {debian_version('uftp')}"
    return [row for case in chosen for row in _rows(case, results, peer_name)]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.rates", description=__doc__)
    names = f"names, or their first words, such as tcp: {', '.join(case.name for case in CASES)}"
    add = parser.add_argument
    add("--cases", nargs="+", default=(), metavar="CASE", help=names)
    add("--runs", type=int, default=1, help="for each tool and case")
    add("--no-peer", dest="peer", action="store_false", help="leave out UFTP")
    add("--jobs", type=int, default=JOBS, help="light trials that run side by side")
    add("--seconds", type=float, default=SECONDS, help="for which a rate is measured")
    options = parser.parse_args()
    for name in options.cases:
        if not any(_is_named(case, [name]) for case in CASES):
            parser.error(f"there is no case {name!r}")
    if min(options.runs, options.jobs, options.seconds) <= 0:
        parser.error("--runs, --jobs and --seconds must be positive")
    subprocess.run([sys.executable, "-m", "fecd.daemons.warm"], check=True)
    theft = Theft()
    print_table(run(**vars(options)))
    print(f"\nThe host of this machine withheld {theft.share:.0%} of the processors' time.")


if __name__ == "__main__":
    main()
