"""Which special instructions the kernels may use.

`FECD_CPU` caps the choice, so that one machine can test every variant.
"""

import os

import llvmlite.binding
import numba
from numba.core import codegen

from fecd.errors import UsageError

_NEEDS = {
    "portable": (),
    "avx2": ("sse4.2", "avx2"),
    "gfni": ("sse4.2", "avx2", "gfni", "avx512f", "avx512bw", "vpclmulqdq"),
}


def supported_levels() -> list[str]:
    """The levels that this CPU can run and that numba will compile, slowest first."""
    if numba.config.CPU_NAME:  # numba is compiling for some other CPU
        return ["portable"]
    features = _features()
    return [level for level, needs in _NEEDS.items() if features.issuperset(needs)]


def describe() -> str:
    return " ".join([llvmlite.binding.get_host_cpu_name(), *sorted(_features())])


def _features() -> set[str]:
    """numba turns AVX off on some CPUs that have it, and LLVM aborts on an instruction that is off.

    One is `nocona`, which is what qemu's `kvm64` passes for whatever features it is given.
    """
    host, chosen = codegen.get_host_cpu_features(), numba.config.CPU_FEATURES
    return _turned_on(host) & _turned_on(host if chosen is None else chosen)


def _turned_on(features: str) -> set[str]:
    """From LLVM's notation, like `+avx2,-gfni`."""
    return {feature[1:] for feature in features.split(",") if feature.startswith("+")}


def _choose() -> str:
    levels = supported_levels()
    wanted = os.environ.get("FECD_CPU") or levels[-1]
    if wanted not in levels:
        raise UsageError(f"FECD_CPU={wanted}: this CPU can run {', '.join(levels)}")
    return wanted


LEVEL = _choose()
