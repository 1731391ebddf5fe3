"""A few schedules of the fault simulation, and proof that it can fail."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from checks.faults import traces
from checks.faults.disk import Disk
from checks.faults.planted import FAULTS
from checks.faults.schedule import MIRROR_SEEDS, play, scenario_of
from checks.faults.seams import patched
from checks.faults.world import COMPRESSED_SEEDS


@pytest.mark.parametrize("first", [0, 50])
@pytest.mark.slow_except("50")
def test_the_five_rules_hold(first):
    results = [play(seed) for seed in range(first, first + 50)]
    assert [(result.seed, result.complaint) for result in results if result.rule] == []
    seen = sum((result.seen for result in results), Counter())
    for what in ("power cuts", "disk errors", "confirmations", "hooks", "runs without loss"):
        assert seen[what], what
    assert seen["reused names"] and seen["small disks"]


def test_the_rules_hold_when_senders_compress():
    results = [play(COMPRESSED_SEEDS + seed) for seed in range(20)]
    assert [(result.seed, result.complaint) for result in results if result.rule] == []
    assert sum(result.seen["compressing senders"] for result in results)


def test_the_rules_hold_for_mirrors():
    """In 1860 an error follows a rename, and in 4280 the output directory is removed."""
    results = [play(MIRROR_SEEDS + seed) for seed in (*range(8), 1860, 4280)]
    assert [(result.seed, result.complaint) for result in results if result.rule] == []
    seen = sum((result.seen for result in results), Counter())
    assert seen["files mirrored"] and seen["deletions"] and seen["replays"]


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.slow
def test_a_fault_of_the_release_is_caught_when_put_back(name):
    """The search starts at a seed that is known to show it, but any other would do."""
    fault = FAULTS[name]
    seeds = range(fault.seed, fault.seed + 3000)
    with patched(fault.patches):
        results = (play(n) for n in seeds if scenario_of(n) is fault.scenario)
        caught = next(result for result in results if result.rule)
    assert caught.rule in fault.breaks
    assert play(caught.seed).rule is None


@pytest.mark.slow
def test_a_seed_gives_the_same_history_in_another_process():
    command = [sys.executable, "-m", "checks.faults", "--schedules=1", "--seed=20"]
    root = Path(__file__).parents[2]
    printed = subprocess.check_output(command, cwd=root, text=True)
    assert printed.splitlines() == [*play(20).history, "passed"]


@pytest.mark.slow
def test_a_mirror_calls_the_disk_in_one_order_however_sets_are_ordered():
    """Disk errors are drawn call by call, so another order would give another history."""
    traced = (
        "from checks.faults.schedule import *\n"
        "print([play(MIRROR_SEEDS + seed, traced=True).trace for seed in (2, 7)])"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", traced],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"PYTHONHASHSEED": order},
        ).split(b", ")
        for order in "01"
    )
    assert first == second


def test_a_recorded_trace_matches_its_own_schedule_and_shows_one_changed_call(tmp_path):
    traces.record(tmp_path, 20, play(20, traced=True).trace)
    again = play(20, traced=True).trace
    assert traces.first_difference(tmp_path, 20, again) is None
    at = next(at for at, line in enumerate(again) if ": fsync " in line)
    found = traces.first_difference(tmp_path, 20, again[:at] + again[at + 1 :])
    assert f"line {at + 1}" in found
    assert f"- {again[at]}" in found


def test_the_simulated_disk_answers_as_the_real_one_does(tmp_path):
    def answers(calls, top):
        def attempt(name, *arguments, **options):
            try:
                return getattr(calls, name)(*arguments, **options)
            except OSError as error:
                return type(error), error.errno

        a, b, d = (f"{top}/{name}" for name in "abd")
        fd = calls.open(a, os.O_RDWR | os.O_CREAT, 0o600)
        found = [attempt("pwrite", fd, b"abc", 5), attempt("pread", fd, 99, 2)]
        found += [attempt("mkdir", path) for path in (d, d, f"{a}/x", f"{b}/x")]
        found += [attempt("open", *how) for how in ((a, os.O_CREAT | os.O_EXCL), (d, os.O_RDWR))]
        found += [attempt("open", a, os.O_DIRECTORY), attempt("rename", a, d)]
        found += [attempt("rename", a, f"{d}/a"), attempt("rmdir", d), attempt("unlink", d)]
        found += [attempt("listdir", d), attempt("unlink", f"{d}/a"), attempt("stat", f"{d}/a")]
        found += [attempt("ftruncate", fd, 7), attempt("pread", fd, 9, 0), calls.fstat(fd).st_size]
        parent = calls.open(d, os.O_DIRECTORY)
        found += [attempt("rmdir", d), attempt("mkdir", "x", dir_fd=parent)]
        calls.close(fd), calls.close(parent)
        return found

    assert answers(Disk(lambda: None), "/sim") == answers(os, str(tmp_path))
