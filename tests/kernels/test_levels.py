"""Every variant of the kernels that this CPU can run, with bounds checking on."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from fecd.kernels.cpu import supported_levels

TESTS = Path(__file__).parents[1]


@pytest.mark.timeout(630)  # it compiles
@pytest.mark.parametrize("level", supported_levels())
@pytest.mark.slow
def test_level(level):
    files = [TESTS / "kernels/test_kernels.py"]
    if level == supported_levels()[-1]:  # the codes' own kernels have no variants
        files.append(TESTS / "codes/test_codes.py")
    environment = os.environ | {"FECD_CPU": level, "NUMBA_BOUNDSCHECK": "1"}
    command = [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", *files]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout + result.stderr
