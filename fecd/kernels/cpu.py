"""This module decides which special instructions the kernels may use.

`FECD_CPU` caps the choice, so that one machine can test every variant. `NUMBA_CPU_NAME`,
`NUMBA_CPU_FEATURES` and `NUMBA_ENABLE_AVX` mean what they do to numba.
"""

import os

import llvmlite.binding as llvm

from fecd.errors import UsageError

_NEEDS = {
    "portable": (),
    "avx2": ("sse4.2", "avx2"),
    "gfni": ("sse4.2", "avx2", "gfni", "avx512f", "avx512bw", "vpclmulqdq"),
}
_WITHOUT_AVX = {"corei7-avx", "core-avx-i", "sandybridge", "ivybridge", "nocona"}
"""numba takes AVX to be slow or misreported on these CPUs. qemu's `kvm64` passes for the last."""


def supported_levels() -> list[str]:
    """Returns the levels that this CPU can run and that the compiler will emit, slowest first."""
    if os.environ.get("NUMBA_CPU_NAME"):  # the code is for some other CPU
        return ["portable"]
    # LLVM aborts on an instruction that is off.
    usable = _turned_on(_host_features()) & _turned_on(features())
    return [level for level, needs in _NEEDS.items() if usable.issuperset(needs)]


def name() -> str:
    """Returns the name of the CPU to compile for."""
    return os.environ.get("NUMBA_CPU_NAME") or str(llvm.get_host_cpu_name())


def features() -> str:
    """Returns the features to compile for, in LLVM's notation, like `+avx2,-gfni`."""
    return os.environ.get("NUMBA_CPU_FEATURES", "" if name() == "generic" else _host_features())


def _host_features() -> str:
    try:
        found = llvm.get_host_cpu_features()
    except RuntimeError:
        return ""
    if os.environ.get("NUMBA_ENABLE_AVX", "0" if name() in _WITHOUT_AVX else "1") == "0":
        found.update({feature: False for feature in found if feature.startswith("avx")})
    return str(found.flatten())


def _turned_on(features: str) -> set[str]:
    return {feature[1:] for feature in features.split(",") if feature.startswith("+")}


def _choose() -> str:
    levels = supported_levels()
    wanted = os.environ.get("FECD_CPU") or levels[-1]
    if wanted not in levels:
        raise UsageError(f"FECD_CPU={wanted}: this CPU can run {', '.join(levels)}")
    return wanted


LEVEL = _choose()
