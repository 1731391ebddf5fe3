import json
import os
import signal
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from typer.testing import CliRunner

from fecd.cli.simulate import app
from fecd.errors import FecdError, UsageError
from fecd.simulate import plots, sweep, values
from fecd.simulate.estimates import Estimate, Moments
from fecd.simulate.sweep import Point


@dataclass(frozen=True)
class Coin:
    chance: float
    parent: int
    fatal: bool = False

    def run(self, trials, seed):
        away = os.getpid() != self.parent
        if away and self.fatal:
            os._exit(1)
        tosses = np.random.default_rng(seed).random(trials) < self.chance
        return {"decoded": tosses, "away": np.full(trials, away)}


def simulate(command):
    return CliRunner().invoke(app, command.split(), catch_exceptions=False).stdout


def points(command):
    return [json.loads(line) for line in simulate(command + " --json").splitlines()]


def test_lists_of_values():
    assert values.integers("-n", "10..13,20,1e3") == [10, 11, 12, 13, 20, 1000]
    assert values.reals("--ebn0", "-1..0:0.5,4.5") == [-1, -0.5, 0, 4.5]
    assert values.reals("--ebn0", "0..0.3:0.1") == [0, 0.1, 0.2, 0.3]
    assert values.shares("--loss", "1%..3%,1e-4") == [0.01, 0.02, 0.03, 1e-4]


@pytest.mark.parametrize("text", ["", "4,", "5..4", "1..2:0", "1..", "nan", "1.5", "0..1e9", "x"])
def test_a_wrong_list_names_its_flag(text):
    with pytest.raises(UsageError, match=r"^-n: "):
        values.integers("-n", text)


def test_intervals_are_wilsons():
    assert Moments(263, 81, 81).as_share()[1:] == pytest.approx((0.2553, 0.3662), abs=1e-4)
    assert Moments(20, 0, 0).as_share() == pytest.approx((0, 0, 0.1611), abs=1e-4)


def test_intervals_cover_a_rate_whose_errors_come_in_clumps():
    rng = np.random.default_rng(0)
    runs = (rng.random((400, 1000)) < 0.03) * rng.uniform(0, 0.02, (400, 1000))
    for estimate in (Moments.as_share, Moments.as_amount):
        intervals = [estimate(Moments.of(run)) for run in runs]
        assert 0.9 < np.mean([low < 3e-4 < high for _, low, high in intervals]) < 0.99


def test_results_depend_on_the_seed_and_not_on_the_cores(monkeypatch):
    grid = [Point(Coin(0.3, os.getpid()), 1001), Point(Coin(0.6, os.getpid()), 777)]
    finished = []
    here = list(sweep.sweep(grid, 1, jobs=2, advance=finished.append))
    monkeypatch.setattr(sweep, "_POOL_SECONDS", 0)
    pooled = list(sweep.sweep(grid, 1, jobs=2))
    assert (here[1]["away"].mean, pooled[1]["away"].mean) == (0, 1)
    assert [point["decoded"] for point in here] == [point["decoded"] for point in pooled]
    assert sum(finished) == 1778
    assert list(sweep.sweep(grid[1:], 1, jobs=1)) == here[1:]
    assert list(sweep.sweep(grid, 2, jobs=1)) != here


def test_a_dead_worker_is_an_error_and_no_hang(monkeypatch):
    monkeypatch.setattr(sweep, "_POOL_SECONDS", 0)
    with pytest.raises(FecdError, match="worker"):
        list(sweep.sweep([Point(Coin(0.5, os.getpid(), fatal=True), 1000)], 0, jobs=2))


@pytest.mark.parametrize("stop", ["ctrl-c", "kill"])
@pytest.mark.slow_except("ctrl-c")
def test_stopping_a_sweep_leaves_no_worker_behind(rig, stop):
    script = (
        "import signal; signal.signal(2, signal.default_int_handler)\n"  # a background job has none
        "from fecd.simulate import sweep; sweep._POOL_SECONDS = 0\n"
        "from fecd.cli.simulate import app; app()"
    )
    arguments = "packets -n 10..5000 --loss 5% --trials 400 --jobs 2 --json"
    command = (sys.executable, "-c", script, *arguments.split())
    process = rig.start(*command, stdout=subprocess.PIPE, start_new_session=True)
    assert json.loads(process.popen.stdout.readline())["n"] == 10
    if stop == "kill":
        process.kill()
    else:
        os.killpg(process.popen.pid, signal.SIGINT)
    process.popen.stdout.read()  # the pipe closes when the last worker ends
    assert process.wait() == (130 if stop == "ctrl-c" else -signal.SIGKILL)
    assert "Traceback" not in process.stderr


@pytest.mark.parametrize(
    ("command", "metric", "expected"),
    [
        ("packets --code rlc -k 20 -n 24 --loss 10% --trials 3000", "decoded", 0.6933),
        ("rm --order 3 --variables 6 --decoder ml --trials 2000", "overhead", 0.0506),
        ("block --code crc:128,116:0x11E7 --ebn0 4 --trials 5000", "bler", 0.106),
        ("product --code ebch:64,57 --ebn0 2 --decoder chase --list 32 --trials 20", "ber", 0.0529),
    ],
)
def test_each_command_prints_its_metric_and_interval(command, metric, expected):
    (point,) = points(command)
    low, high = point[f"{metric}_interval"]
    assert point["event"] == "point"
    assert low < point[metric] < high
    assert point[metric] == pytest.approx(expected, rel=0.15)


def test_a_sweep_covers_every_combination():
    found = points("packets --code rlc,uncoded -n 9..10 --at-least 9 --trials 5")
    assert [(p["code"], p["n"], p["m"], p["decoded"], p["at_least"]) for p in found] == [
        ("rlc", 9, 9, 0, 1),
        ("rlc", 10, 9, 1, 1),
        ("uncoded", 9, 9, 0, 1),
        ("uncoded", 10, 9, 1, 1),
    ]


def test_a_table_and_a_plot(tmp_path):
    lines = simulate(f"packets -n 9..10 --trials 20 --plot {tmp_path}/a.png").splitlines()
    assert lines[-3].split()[:2] == ["n", "decoded"]
    assert lines[-2].split()[:3] == ["9", "0", "(0..0.1611)"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def test_a_plot_has_a_curve_for_each_other_value():
    rows = [
        plots.Row({"decoder": decoder, "ebn0": ebn0}, {"bler": Estimate(bler, 0, 1)})
        for decoder in ("a", "b")
        for ebn0, bler in ((5.0, 0.0), (4.0, 0.1))
    ]
    (panel,) = plots.plot_sweep(rows, "block").axes
    assert [text.get_text() for text in panel.get_legend().texts] == ["decoder a", "decoder b"]
    assert panel.get_yscale() == "log"
    np.testing.assert_array_equal(panel.lines[0].get_xydata(), [[4, 0.1], [5, np.nan]])


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("block --code bch:31,26 --ebn0 4", "write ebch:128,106"),
        ("block --code ebch:32,25 --ebn0 4", "21 or 26"),
        ("block --code ebch:32,26 --ebn0 4 --constraints 0..3", "at most 2"),
        ("block --code ebch:32,26 --ebn0 4000", "--ebn0"),
        ("product --code ebch:32,26 --ebn0 4 --decoder chase --list 5", "power of two"),
        ("packets --loss 5", "--loss: 5 is ambiguous"),
        ("packets -k 1..200 -n 1..200", "40,000 points"),
        ("packets --plot missing/a.png", "No such file"),
        ("packets --plot a.txt", "must end in"),
    ],
)
def test_a_wrong_call_is_refused_before_the_run(command, message):
    with pytest.raises(UsageError, match=message):
        simulate(f"{command} --trials {10**12}")


def test_a_missing_matplotlib_is_reported_before_the_run(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(FecdError, match="pip install matplotlib"):
        simulate(f"packets --trials {10**12} --plot {tmp_path}/a.png")
    assert not list(tmp_path.iterdir())


def test_the_commands_import_nothing_heavy():
    script = "import sys, fecd.cli.simulate, fecd.cli.plan; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=30).split()
    assert not {"numpy", "numba", "pydantic", "rich"} & set(loaded)


def test_ragged_bursts_and_fading_can_be_swept():
    link = "packets -k 10 -n 14 --bits 1000 --ber 1e-2 --burst 20 --repair off --trials 100"
    steady, fading = points(link + " --burst-density 50% --fading 0,15")
    assert (steady["burst_density"], fading["fading"]) == (0.5, 15)
    assert steady["decoded"] + 0.3 < fading["decoded"]
