"""Two real direwolf talk through simulated air, which adds white noise to their audio.

As with radios on one frequency, a station hears nothing while it transmits.

direwolf listens on every interface, so both run in a namespace that has only a loopback.
"""

import contextlib
import fcntl
import os
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rig.daemons import Process, Rig
from rig.noisy_lan import ip
from rig.waiting import wait_until

_SAMPLE_RATE = 48_000
_STEP = 0.02
"""The air moves the audio of this many seconds at a time."""
_SAMPLES = round(_SAMPLE_RATE * _STEP)
_BUFFER = 16 << 10
"""A transmitter may be this many bytes ahead of the air, about as with a sound card."""
_NICE = -15
"""The modems and the air run at this priority, since audio that falls behind fills TNCs' queues."""
_GAIN = 0.25
"""The air weakens the signal by this factor, so that noise on top of it is not clipped."""
_LOUDNESS = 28_400
"""The 9600 baud modem's audio has this root mean square, as measured."""
_SOUND = 'pcm.tofile {{ type file; slave.pcm null; file "{}"; format raw }}\n'
_CONFIG = """\
ADEVICE stdin tofile
ARATE {rate}
MODEM {baud}
MYCALL NOCALL
AGWPORT 0
KISSPORT {port}
"""


class Station:
    """A station's transmitter plays into a pipe, and its receiver reads standard input."""

    def __init__(self, rig: Rig, host: str, home: Path, port: int, baud: int, mode: str) -> None:
        """The `mode` is `fx25`, `passall` or `plain`."""
        self.address = f"kiss://127.0.0.1:{port}"
        home.mkdir()
        os.mkfifo(audio := home / "tx.raw")
        self._audio = os.open(audio, os.O_RDWR | os.O_NONBLOCK)
        fcntl.fcntl(self._audio, fcntl.F_SETPIPE_SZ, _BUFFER)
        (home / ".asoundrc").write_text(_SOUND.format(audio))
        config = _CONFIG.format(rate=_SAMPLE_RATE, baud=baud, port=port)
        (home / "direwolf.conf").write_text(
            config + "FIX_BITS 0 NONE PASSALL\n" * (mode == "passall")
        )
        self.process: Process = rig.start(
            *("nice", "-n", _NICE, "direwolf", "-t", 0, "-q", "hd", "-c", home / "direwolf.conf"),
            *(("-X", 32) if mode == "fx25" else ()),
            host=host,
            env={"HOME": str(home)},
            stdin=subprocess.PIPE,
            bufsize=0,
        )

    def close(self) -> None:
        self.process.kill()
        os.close(self._audio)

    def transmitted(self) -> np.ndarray:
        """Returns the audio of the next step, which is silence once all has been played."""
        try:
            samples = np.frombuffer(os.read(self._audio, 2 * _SAMPLES), "<i2")
        except BlockingIOError:
            return np.zeros(_SAMPLES)
        return np.pad(samples, (0, _SAMPLES - len(samples)))

    def hear(self, audio: np.ndarray) -> None:
        self.process.popen.stdin.write(audio.clip(-32768, 32767).astype("<i2").tobytes())


@contextlib.contextmanager
def two_stations(
    rig: Rig, directory: Path, baud: int, mode: str, snr: float, seed: int = 0
) -> Iterator[tuple[str, Station, Station]]:
    """Yields the namespace and the stations. The `snr` is in dB, over the audio's 24 kHz."""
    host, stopping = f"dw{os.getpid()}", threading.Event()
    noise = _LOUDNESS / 10 ** (snr / 20)

    def carry() -> None:
        os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICE)
        rng, due = np.random.default_rng(seed), time.monotonic()
        while not stopping.wait((due := due + _STEP) - time.monotonic()):
            ours, theirs = near.transmitted(), far.transmitted()
            for station, own, other in ((near, ours, theirs), (far, theirs, ours)):
                station.hear(_GAIN * (other + rng.normal(0, noise, _SAMPLES)) * (not own.any()))

    with contextlib.ExitStack() as undo:
        ip(f"netns add {host}")
        undo.callback(ip, f"netns del {host}")
        ip(f"-n {host} link set lo up")
        near = Station(rig, host, directory / "near", 8001, baud, mode)
        undo.callback(near.close)
        far = Station(rig, host, directory / "far", 8002, baud, mode)
        undo.callback(far.close)
        (air := threading.Thread(target=carry)).start()
        undo.callback(air.join)
        undo.callback(stopping.set)
        wait_until(lambda: all("Ready to accept KISS" in s.process.stdout for s in (near, far)))
        yield host, near, far
