"""The choice of a level, for CPUs other than this one."""

import llvmlite.binding
import numba
import pytest

from fecd.kernels.cpu import supported_levels


@pytest.mark.parametrize(
    ("setting", "value", "levels"),
    [
        ("ENABLE_AVX", True, ["portable", "avx2"]),
        ("ENABLE_AVX", False, ["portable"]),  # numba's default for a CPU that it calls nocona
        ("CPU_FEATURES", "+sse4.2,-avx2", ["portable"]),
    ],
)
def test_the_level_follows_what_numba_compiles_for(monkeypatch, setting, value, levels):
    def features():
        return llvmlite.binding.targets.FeatureMap({"sse4.2": True, "avx2": True, "gfni": False})

    monkeypatch.setattr(llvmlite.binding, "get_host_cpu_features", features)
    monkeypatch.setattr(numba.config, setting, value)
    assert supported_levels() == levels
