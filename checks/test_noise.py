"""An hour's worth of a modem's noise delivers nothing, and leaves the receiver's memory flat."""

import subprocess

import numpy as np
import pytest

from rig.daemons import MIB

pytestmark = pytest.mark.timeout(900)

SYMBOLS_A_MINUTE = 60 * 48_000
MINUTES = 60
WARM_AFTER = 10
"""By this minute the allocator has all that it needs for the largest reads."""
ODDITIES = np.array([np.nan, np.inf, -np.inf, 0.0, 3e38, -1e-45], "<f4")


def a_minute_of(soft, draw):
    if soft is None:
        return draw.bytes(SYMBOLS_A_MINUTE // 8)
    noise = draw.standard_normal(SYMBOLS_A_MINUTE, np.float32)
    if soft == "i8":
        return (50 * noise).clip(-128, 127).astype("i1").tobytes()
    noise[draw.integers(0, len(noise), 30_000)] = draw.choice(ODDITIES, 30_000)
    noise[:48_000] = draw.choice(ODDITIES, 48_000)
    noise[48_000:96_000] = draw.choice(ODDITIES)
    noise[96_000:144_000] = np.frombuffer(draw.bytes(4 * 48_000), "<f4")
    return noise.tobytes()


@pytest.mark.parametrize("soft", ["f32", "i8", None])
def test_an_hour_of_noise(rig, tmp_path, soft):
    flags = ["--soft", soft] if soft else []
    receiver = rig.receive(tmp_path, *flags, at="-", stdin=subprocess.PIPE)
    receiver.ready()
    draw, peaks = np.random.default_rng(0), []
    for _ in range(MINUTES):
        receiver.popen.stdin.write(a_minute_of(soft, draw))
        peaks.append(receiver.memory("VmHWM"))
    receiver.popen.stdin.close()
    assert receiver.wait() == 1
    growth = peaks[-1] - peaks[WARM_AFTER]
    print(f"{soft or 'bytes'}: peak {peaks[-1] / MIB:.0f} MiB, growth {growth / MIB:.1f} MiB")
    assert growth < 4 * MIB
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []
    summary = receiver.summary
    assert summary["bytes_decoded"] == summary["failures"] == summary["link_frames"] == 0
    assert "estimated_esn0_db" not in summary
    (line,) = receiver.stderr.splitlines()
    assert "no frame was found" in line
