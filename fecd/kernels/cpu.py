"""Which special instructions the kernels may use.

`FECD_CPU` caps the choice, so that one machine can test every variant.
"""

import os

import llvmlite.binding

from fecd.errors import UsageError

_NEEDS = {
    "portable": (),
    "avx2": ("sse4.2", "avx2"),
    "gfni": ("sse4.2", "avx2", "gfni", "avx512f", "avx512bw", "vpclmulqdq"),
}


def supported_levels() -> list[str]:
    """The levels that this CPU can run, slowest first."""
    if os.environ.get("NUMBA_CPU_NAME"):  # numba is compiling for some other CPU
        return ["portable"]
    try:
        features = llvmlite.binding.get_host_cpu_features()
    except RuntimeError:
        features = {}
    return [level for level, needs in _NEEDS.items() if all(map(features.get, needs))]


def describe() -> str:
    return str(llvmlite.binding.get_host_cpu_name())


def _choose() -> str:
    levels = supported_levels()
    wanted = os.environ.get("FECD_CPU") or levels[-1]
    if wanted not in levels:
        raise UsageError(f"FECD_CPU={wanted}: this CPU can run {', '.join(levels)}")
    return wanted


LEVEL = _choose()
