"""Both demos run the real daemons as child processes, on loopback."""

import contextlib
import http.client
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, Self

from prometheus_client.parser import text_string_to_metric_families

from fecd.errors import FecdError

ANY_PORT = "127.0.0.1:0"
_KEPT_SETTINGS = ("FECD_CACHE_DIR", "FECD_CPU", "FECD_SOCKETS")
"""The user's other FECD_* settings are for their own transfers, and must not redirect the demo."""
_KEPT_LINES = 5
"""This many of a daemon's latest messages are kept, to say why it ended."""
_ANSWER_TIME = 3.0
"""A daemon has this many seconds to answer a request."""
_STOP_TIME = 10.0
"""A daemon is killed if it has not ended this many seconds after it was asked to."""
_LOOK_INTERVAL = 0.05
"""A daemon that is starting is looked at once in this many seconds."""


class Child:
    """A child is one daemon, which is stopped when its context ends.

    Threads read its output and keep only a little, so it can run for any length of time.
    """

    def __init__(self, title: str, command: str, *arguments: str) -> None:
        self.title = title
        self._prefix = f"fecd_{command}_"
        self._events: dict[str, dict[str, Any]] = {}
        """This holds the latest event of each kind."""
        self._messages: deque[str] = deque(maxlen=_KEPT_LINES)
        self._counters: dict[str, Any] = {}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "fecd.cli.demo_daemon", command, "--json", *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={
                name: value
                for name, value in os.environ.items()
                if name in _KEPT_SETTINGS or not name.startswith("FECD_")
            },
        )
        self._readers = [
            threading.Thread(target=self._read_events, args=[self._process.stdout], daemon=True),
            threading.Thread(target=self._read_messages, args=[self._process.stderr], daemon=True),
        ]
        for reader in self._readers:
            reader.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def running(self) -> bool:
        return self._process.poll() is None

    def stop(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(_STOP_TIME)
        except subprocess.TimeoutExpired:
            self._process.kill()
            self._process.wait()
        if self._process.stdin:
            self._process.stdin.close()
        for reader in self._readers:
            reader.join(_ANSWER_TIME)

    def failure(self) -> FecdError:
        """Returns an error that says how the daemon ended, and what it said last."""
        self.stop()
        status = self._process.returncode
        how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        return FecdError("\n  ".join([f"the demo's {self.title} ended ({how})", *self._messages]))

    def ready(self, pause: Callable[[float], None] = time.sleep) -> dict[str, Any]:
        """Waits for the daemon's `ready` event, and returns it."""
        while "ready" not in self._events:
            pause(_LOOK_INTERVAL)
            if not self.running:
                self.stop()
                if "ready" not in self._events:
                    raise self.failure()
        return self._events["ready"]

    def get(self, path: str) -> bytes | None:
        """Returns a page of the daemon's metrics port, or None if it gives none now."""
        if "ready" not in self._events:
            return None
        at = self._events["ready"]["metrics"]
        connection = http.client.HTTPConnection(at, timeout=_ANSWER_TIME)
        with (
            contextlib.suppress(OSError, http.client.HTTPException),
            contextlib.closing(connection),
        ):
            connection.request("GET", path)
            response = connection.getresponse()
            return response.read() if response.status == http.client.OK else None
        return None

    def counters(self) -> dict[str, Any]:
        """Returns the latest figures that the daemon has given, by their names in its summary."""
        if "summary" in self._events:
            return self._events["summary"]
        if page := self.get("/metrics"):
            self._counters = {
                family.name.removeprefix(self._prefix): family.samples[0].value
                for family in text_string_to_metric_families(page.decode())
                if family.samples
            }
        return self._counters

    def _read_events(self, pipe: IO[bytes]) -> None:
        with pipe:
            for line in pipe:
                if line.endswith(b"\n"):  # A kill can cut the last line.
                    event = json.loads(line)
                    self._events[event["event"]] = event

    def _read_messages(self, pipe: IO[bytes]) -> None:
        with pipe:
            for line in pipe:
                self._messages.append(line.decode(errors="replace").rstrip())


def on_termination(handler: Callable[..., None]) -> None:
    """Handles SIGTERM and SIGHUP, which would leave the daemons running. `nohup` still works."""
    signal.signal(signal.SIGTERM, handler)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, handler)


def start_receiver(title: str, repair: str, out: Path, *flags: str) -> Child:
    addresses = "--listen", ANY_PORT, "--metrics", ANY_PORT
    return Child(title, "receive", "--repair", repair, "--out", str(out), *addresses, *flags)
