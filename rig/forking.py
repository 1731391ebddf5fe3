"""Starts daemons as forks of one process that has loaded fecd already.

Importing fecd takes longer than many tests do. Each fork then runs the real command
line, with its own arguments, environment, streams and network namespace. Its random bytes
follow from a seed that its parent draws, so they repeat whenever the parent's do.
"""

import atexit
import functools
import json
import os
import select
import shlex
import signal
import socket
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO, Any

from rig.waiting import PATIENCE

_SERVER = Path(__file__).with_name("fork_server.py")


@functools.cache
def _server(python: tuple[str, ...]) -> socket.socket:
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        server = subprocess.Popen([*python, _SERVER], stdin=theirs)
    atexit.register(server.wait, PATIENCE)
    atexit.register(ours.close)
    return ours


class Fork:
    """What the tests use of `subprocess.Popen`."""

    def __init__(
        self,
        python: Sequence[str],
        arguments: Sequence[str],
        host: str | None,
        env: Mapping[str, str],
        streams: Mapping[str, Any],
    ) -> None:
        self.args = ["fecd", *arguments]
        self.returncode: int | None = None
        self.stdin: IO[bytes] | None = None
        self.stdout: IO[bytes] | None = None
        self._line, far_end = socket.socketpair(type=socket.SOCK_SEQPACKET)
        fds = [self._open(name, streams[name]) for name in ("stdin", "stdout", "stderr")]
        fds.append(far_end.detach())
        request = {"arguments": arguments, "host": host, "cwd": os.getcwd(), "env": env}
        request["seed"] = os.urandom(16).hex()
        socket.send_fds(_server(tuple(python)), [json.dumps(request).encode()], fds)
        for fd in fds:
            os.close(fd)
        self.pid = self._read_number("the start", PATIENCE)

    def _read_number(self, what: str, seconds: float) -> int:
        if not select.select([self._line], [], [], seconds)[0]:
            raise TimeoutError(f"waited {seconds:g} s for {what} of `{shlex.join(self.args)}`")
        return int(self._line.recv(64))

    def _open(self, name: str, stream: Any) -> int:
        """The child's end."""
        if stream == subprocess.DEVNULL:
            return os.open(os.devnull, os.O_RDWR)
        if stream != subprocess.PIPE:
            return os.dup(stream if isinstance(stream, int) else stream.fileno())
        reading, writing = os.pipe()
        if name == "stdin":
            self.stdin = open(writing, "wb")  # noqa: SIM115
            return reading
        self.stdout = open(reading, "rb")  # noqa: SIM115
        return writing

    def poll(self) -> int | None:
        if self.returncode is None and select.select([self._line], [], [], 0)[0]:
            self.wait()
        return self.returncode

    def wait(self, timeout: float = PATIENCE) -> int:
        if self.returncode is None:
            self.returncode = self._read_number("the exit", timeout)
            self._line.close()  # only now may its process id be used again
        return self.returncode

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self) -> None:
        self.send_signal(signal.SIGTERM)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)
