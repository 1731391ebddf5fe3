"""`fecd demo --web` sends new files over a changing link to two receivers, until it is stopped."""

import contextlib
import itertools
import json
import os
import signal
import tempfile
import time
from pathlib import Path
from typing import Any, NoReturn

from fecd.cli.demo_child import ANY_PORT, Child, on_termination, start_receiver
from fecd.cli.demo_kernels import prepare
from fecd.cli.demo_link import SCHEDULE
from fecd.cli.demo_site import HOST, SIDES, DemoSite
from fecd.errors import FecdError
from fecd.text import reason

_CODING = ("--generation", "128", "--redundancy", "30%", "--rate", "8M", "--outage", "0")
"""Each file is sent once, with no resends, so that a receiver has only what the link left of it."""
_LIMITS = ("--memory", "64MiB", "--disk", "16MiB")
"""These limits bound what a receiver keeps of the files that it could not finish."""
_FILE_SIZE = 512 << 10
"""A file of this many bytes is sent within `_FILE_INTERVAL`, at the rate of `_CODING`."""
_FILE_INTERVAL = 1.0
"""A file is written once in this many seconds."""
_FILE_NAMES = 10
"""This many names are used in turn, so that new files replace old ones."""
_LOOK_INTERVAL = 0.1
"""A signal, or a daemon's end, is noticed within this many seconds."""


class _Stopped(Exception):
    """A signal has asked the demo to end."""


def run_web_demo(*, json_lines: bool) -> None:
    """Returns after a signal, or raises a FecdError. Either way it leaves nothing behind."""
    try:
        with contextlib.suppress(_Stopped), contextlib.ExitStack() as stack:
            _WebDemo(stack, json_lines=json_lines).run()
    except OSError as error:
        raise FecdError(f"the demo cannot go on: {reason(error)}") from None


def _make_up(file: Path, work: Path) -> None:
    """Gives the file new content in one step, so that the sender never finds it half written."""
    (work / "next").write_bytes(os.urandom(_FILE_SIZE))
    (work / "next").replace(file)


class _WebDemo:
    def __init__(self, stack: contextlib.ExitStack, *, json_lines: bool) -> None:
        self._stack, self._json_lines = stack, json_lines
        self._site = DemoSite()
        self._children: list[Child] = []
        self._signalled = False
        # The handler only takes note, so that no signal interrupts a start or the cleaning up.
        signal.signal(signal.SIGINT, self._note_signal)
        on_termination(self._note_signal)

    def run(self) -> NoReturn:
        work = Path(self._stack.enter_context(tempfile.TemporaryDirectory(prefix="fecd-demo-")))
        server = self._stack.enter_context(contextlib.closing(self._site.serve()))
        url = f"http://{HOST}:{server.port}/"
        self._report("serving", f"Open {url} in a browser. Ctrl-C ends the demo.", url=url)
        (outbox := work / "demo").mkdir()
        files = itertools.cycle(outbox / f"{number}.bin" for number in range(_FILE_NAMES))
        _make_up(next(files), work)  # An empty directory would get through any link.
        self._start_daemons(work, outbox)
        self._site.starting = None
        self._report("ready", "The demo is running.", url=url)
        while True:
            _make_up(next(files), work)
            self._pause(_FILE_INTERVAL)

    def _start_daemons(self, work: Path, outbox: Path) -> None:
        site = self._site
        prepare(self._begin)
        site.receivers = {
            side: self._adopt(start_receiver(f"receiver {side}", repair, work / side, *_LIMITS))
            for side, repair in SIDES.items()
        }
        to = [f"--to={each.ready(self._pause)['listen']}" for each in site.receivers.values()]
        flags = "--listen", ANY_PORT, "--metrics", ANY_PORT, "--schedule", SCHEDULE
        site.proxy = self._adopt(Child("proxy", "proxy", *flags, *to))
        to = [f"--to={site.proxy.ready(self._pause)['listen']}"]
        sender = self._adopt(Child("sender", "send", "--watch", *to, *_CODING, str(outbox)))
        sender.ready(self._pause)

    def _adopt(self, child: Child) -> Child:
        self._children.append(self._stack.enter_context(child))
        return child

    def _pause(self, seconds: float) -> None:
        """Sleeps, but raises as soon as a signal has come or a daemon has ended."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            time.sleep(min(left, _LOOK_INTERVAL))
            ended = [child for child in self._children if not child.running]
            if self._signalled:  # Ctrl-C reaches the daemons too, and their end is then no failure.
                raise _Stopped
            if ended:
                raise ended[0].failure()

    def _begin(self, text: str) -> None:
        if self._signalled:
            raise _Stopped
        if text != self._site.starting:
            self._site.starting = text
            self._report("message", f"{text}...", message=text)

    def _report(self, event: str, text: str, **fields: Any) -> None:
        line = json.dumps({"event": event, **fields}) if self._json_lines else text
        print(line, flush=True)

    def _note_signal(self, *_: object) -> None:
        self._signalled = True
