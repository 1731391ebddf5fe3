import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from checks.fuzz import TARGETS, fuzz_marks, fuzz_queue, fuzz_rebuild, fuzz_rows, fuzz_shipments
from checks.fuzz_windows import fuzz_tunnel, fuzz_window
from fecd.engine.receive.receiver import Receiver
from fecd.storage.results import NotNeeded, Rebuilt
from tests.pair import Station

REBUILDING = (fuzz_rebuild, fuzz_rows)
OF_WINDOWS = (fuzz_window, fuzz_tunnel)
_UNTIMED_ROUNDS = """
from checks import fuzz, fuzz_windows
fuzz_windows._SLOW = float("inf")
fuzz.main()
"""


@pytest.fixture(autouse=True)
def untimed(monkeypatch):
    """Only `make fuzz` limits the time of a step, since that depends on the machine."""
    monkeypatch.setattr("checks.fuzz_windows._SLOW", math.inf)


@pytest.mark.parametrize(
    "target", [each for each in TARGETS if each not in REBUILDING + OF_WINDOWS]
)
@pytest.mark.parametrize("seed", range(100, 112))
@pytest.mark.slow_except("100-*")
def test_a_round_keeps_every_promise(target, seed, tmp_path):
    assert target(seed, tmp_path) is None


@pytest.mark.parametrize("target", OF_WINDOWS)
@pytest.mark.parametrize("seed", range(100, 103), ids=["no key", "outsider", "insider"])
@pytest.mark.slow_except("insider-*")
def test_a_round_of_windows_keeps_every_promise(target, seed, tmp_path):
    assert target(seed, tmp_path) is None


@pytest.mark.parametrize("target", REBUILDING)
def test_rounds_get_as_far_as_rebuilding_blocks(target, tmp_path_factory, monkeypatch):
    stations, apply = set(), Station.apply
    monkeypatch.setattr(Station, "apply", lambda s, *rest: (stations.add(s), apply(s, *rest)))
    for seed in range(0, 4):
        target(seed, tmp_path_factory.mktemp("round"))
    assert any(isinstance(each, Rebuilt) for station in stations for each in station.outcomes)


@pytest.mark.parametrize("target", [fuzz_shipments, fuzz_marks])
@pytest.mark.slow
def test_rounds_get_as_far_as_adopting_blocks(target, tmp_path_factory, monkeypatch):
    stations, apply = set(), Station.apply
    monkeypatch.setattr(Station, "apply", lambda s, *rest: (stations.add(s), apply(s, *rest)))
    for seed in range(0, 4):
        target(seed, tmp_path_factory.mktemp("round"))
    assert any(isinstance(each, NotNeeded) for station in stations for each in station.outcomes)


def test_a_round_fails_if_a_harmed_queue_is_believed(tmp_path, monkeypatch):
    monkeypatch.setattr("fecd.storage.source.queue._SOUND", {})
    with pytest.raises((AssertionError, TypeError)):
        fuzz_queue(3, tmp_path)


@pytest.mark.parametrize("target", [each for each in TARGETS if each is not fuzz_queue])
def test_a_round_fails_if_nothing_is_delivered(target, tmp_path, monkeypatch):
    monkeypatch.setattr(Receiver, "handle_batch", lambda *_: None)
    monkeypatch.setattr("fecd.engine.tunnel.end.End._deliver", lambda *_: None)
    monkeypatch.setattr("fecd.engine.feedback.poller.Poller.handle_report", lambda *_, **__: False)
    with pytest.raises(AssertionError, match=r"not delivered|left a receiver short"):
        target(100, tmp_path)


@pytest.mark.timeout(900)
@pytest.mark.slow
def test_rounds_with_bounds_checking():
    """It compiles most kernels again, so its time limit is long."""
    done = subprocess.run(
        [sys.executable, "-c", _UNTIMED_ROUNDS, "--rounds=6"],
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
