import os
import subprocess
import sys
from pathlib import Path

import pytest

from checks.fuzz import TARGETS


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("seed", range(100, 112))
def test_a_round_keeps_every_promise(target, seed, tmp_path):
    assert target(seed, tmp_path) is None


def test_rounds_with_bounds_checking():
    done = subprocess.run(
        [sys.executable, "-m", "checks.fuzz", "--rounds=12"],
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
