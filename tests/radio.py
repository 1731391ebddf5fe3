"""The radio's errors, for the tests that need them."""

import ctypes.util

import pytest

from rig.radio_relay import masks_of

IMITATIONS = {
    "steady": {"ber": 1.2e-3, "burst": 18, "burst_density": 0.55},
    "weak": {"ber": 6.5e-3, "burst": 24, "burst_density": 0.55},
    "fading": {"ber": 7e-3, "burst": 57, "burst_density": 0.5, "fading": 12},
}
"""The settings that docs/reference/tools.md gives for each profile."""
_FRAMES = {"steady": 500, "weak": 300, "fading": 1500}
"""The more the frames differ, the more of them a fair sample needs."""


def radio_masks(profile):
    if not ctypes.util.find_library("fec"):
        pytest.skip("the radio needs libfec0")
    return masks_of(profile, _FRAMES[profile])
