"""The other half of `forking.py`. It runs as a script, with whichever fecd is on its path."""

import contextlib
import ctypes
import gc
import importlib
import json
import os
import pkgutil
import random
import signal
import socket
import sys
import traceback
from typing import Any, NoReturn

_CLONE_NEWNET = 0x40000000


def _load() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for name in ("fecd.cli", "fecd.daemons"):
        for module in pkgutil.walk_packages(importlib.import_module(name).__path__, f"{name}."):
            importlib.import_module(module.name)
    warm = importlib.import_module("fecd.daemons.warm")
    if hasattr(warm, "load_cached"):
        warm.load_cached(list(warm.GROUPS))
    else:  # release 0.1
        for group, load in warm._GROUPS.items():
            if warm.compiled_marker(group).exists():
                load()
    gc.freeze()


def _run(request: dict[str, Any], streams: list[int]) -> NoReturn:
    status: Any = 1
    try:
        for number, fd in enumerate(streams):
            os.dup2(fd, number)
        if request["host"]:
            namespace = os.open(f"/run/netns/{request['host']}", os.O_RDONLY)
            if ctypes.CDLL(None, use_errno=True).setns(namespace, _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "cannot enter the network namespace")
        os.closerange(3, 1024)
        os.chdir(request["cwd"])
        os.environ.update(request["env"])
        # `SystemRandom`, and through it numpy's default seed, has its own name for `os.urandom`.
        os.urandom = random._urandom = random.Random(request["seed"]).randbytes
        sys.argv[1:] = request["arguments"]
        sys.modules["fecd.cli.main"].main()
    except SystemExit as leaving:
        status = leaving.code or 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


def _supervise(request: dict[str, Any], streams: list[int], line: socket.socket) -> NoReturn:
    """Tell the daemon's process id and then its status, and reap it once that has been read."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if (pid := os.fork()) == 0:
        _run(request, streams)
    for fd in (0, *streams):
        os.close(fd)
    with contextlib.suppress(OSError):
        line.send(b"%d" % pid)
        ended = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
        line.send(b"%d" % (ended.si_status * (1 if ended.si_code == os.CLD_EXITED else -1)))
        line.recv(1)
    os.waitpid(pid, 0)
    os._exit(0)


def main() -> None:
    _load()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    requests = socket.socket(fileno=0)
    while True:
        message, fds, _, _ = socket.recv_fds(requests, 1 << 16, 4)
        if not message:
            return
        if os.fork() == 0:
            _supervise(json.loads(message), fds[:3], socket.socket(fileno=fds[3]))
        for fd in fds:
            os.close(fd)


if __name__ == "__main__":
    main()
