"""The real daemons cross two real direwolf at 9600 baud, whose air is simulated."""

import shutil

import pytest

from rig.daemons import digest, random_file
from rig.direwolf import two_stations

pytestmark = [
    pytest.mark.skipif(not shutil.which("direwolf"), reason="direwolf is not installed"),
    pytest.mark.usefixtures("namespaces"),
]

SIZE = 20_000
SNR = 5.5
"""At this many decibels, about one frame in five has a wrong bit, as measured."""


def cross(rig, directory, mode, *flags):
    """Returns the summaries of the sender and the receiver."""
    source, out = random_file(directory / "a", SIZE), directory / "out"
    with two_stations(rig, directory, 9600, mode, SNR) as (host, near, far):
        receiver = rig.receive(out, "--count=1", "--timeout=60", *flags, at=far.address, host=host)
        receiver.ready()
        sender = rig.send(source, f"{near.address}?call=N0CALL", "--rate=6400", *flags, host=host)
        assert (sender.wait(), receiver.wait()) == (0, 0)
    assert digest(out / "a") == digest(source)
    sent, got = sender.summary, receiver.summary
    counts = (f"{got[f'packets_{how}']} {how}" for how in ("intact", "damaged", "lost", "invalid"))
    print(f"{mode}: {sent['seconds']:.0f} s, {sent['wire_bytes']} bytes; {', '.join(counts)}")
    return sent, got


def test_fx25_hands_over_only_sound_frames(rig, tmp_path):
    _, got = cross(rig, tmp_path, "fx25")
    assert got["packets_damaged"] == 0


def test_passall_hands_over_damaged_frames_and_junk(rig, tmp_path):
    _, got = cross(rig, tmp_path, "passall")
    assert got["packets_damaged"] and got["packets_invalid"]


def test_reports_get_their_turn_on_the_one_frequency(rig, tmp_path):
    sent, _ = cross(rig, tmp_path, "fx25", "--feedback")
    assert sent["files_confirmed"] == 1
