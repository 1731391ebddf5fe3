"""These routes carry a daemon's status from its event loop to the server's thread."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from dataclasses import replace
from http import HTTPStatus
from typing import Generic, TypeVar

from fecd.daemons.observer import Observer
from fecd.status.privacy import is_local, without_files
from fecd.status.report import DaemonStatus, LinkFigures, Problem
from fecd.status.server import Request, Response, Route, refusal
from fecd.status.site import json_response

Value = TypeVar("Value")

STALLED = 2.0
"""A loop that has not answered for this many seconds counts as stalled."""
_COST_SHARE = 0.01
"""An answer is used again until making it has taken no more than this share of the time."""
_LONGEST_REUSE = 3.0
"""No answer is used for more than this many seconds, however many hosts it lists."""
STALLED_TEXT = "the daemon's event loop does not answer, so no data is moving"


class LoopReader(Generic[Value]):
    """A reader calls a function on the daemon's loop. All who ask meanwhile share the one call."""

    def __init__(self, read: Callable[[], Value]) -> None:
        self._read = read
        self._loop = asyncio.get_running_loop()
        self._call: asyncio.Future[Value] | None = None
        self.seconds = 0.0
        """The latest call took this much of the loop's CPU time."""

    async def get(self, patience: float) -> Value:
        """Runs in the server's thread, and raises TimeoutError if the loop does not answer."""
        if self._call is None or self._call.done():
            call: Future[Value] = Future()
            self._loop.call_soon_threadsafe(self._run, call)
            self._call = asyncio.wrap_future(call)
        return await asyncio.wait_for(asyncio.shield(self._call), patience)

    def _run(self, call: Future[Value]) -> None:
        started = time.thread_time()
        try:
            value = self._read()
        except Exception as error:  # It fails the request, and must not end the daemon.
            call.set_exception(error)
        else:
            self.seconds = time.thread_time() - started
            call.set_result(value)


class _Reused:
    """This route keeps its answer for a time in proportion to what that cost."""

    def __init__(
        self, make: Callable[[], Awaitable[object]], cost_on_loop: Callable[[], float]
    ) -> None:
        self._make, self._cost_on_loop = make, cost_on_loop
        self._response: Response | None = None
        self._until = -math.inf

    async def get(self) -> Response:
        if not self._is_fresh():
            value = await self._make()
            if not self._is_fresh():  # Another request may have waited for the same value.
                started = time.thread_time()
                self._response = json_response(value)
                cost = time.thread_time() - started + self._cost_on_loop()
                self._until = time.monotonic() + min(cost / _COST_SHARE, _LONGEST_REUSE)
        assert self._response is not None
        return self._response

    def _is_fresh(self) -> bool:
        return time.monotonic() < self._until


class StatusRoutes:
    """These are the HTTP routes that give a daemon's status and history.

    This is made on the daemon's loop. Its routes run on the server's.
    """

    def __init__(self, observer: Observer, *, exposes_files: bool) -> None:
        self._exposes_files = exposes_files
        self._latest = observer.status()
        self._status = status = LoopReader(observer.status)
        self._whole = _Reused(self._read_status, lambda: status.seconds)
        self._public = _Reused(self._read_public, lambda: status.seconds)
        history = LoopReader(observer.history)
        self._history = _Reused(lambda: history.get(STALLED), lambda: history.seconds)

    def by_path(self) -> dict[str, Route]:
        return {"/api/status": self._answer_status, "/api/history": self._answer_history}

    async def _answer_status(self, request: Request) -> Response:
        shows_files = self._exposes_files or is_local(request)
        return await (self._whole if shows_files else self._public).get()

    async def _answer_history(self, request: Request) -> Response:
        try:
            return await self._history.get()
        except TimeoutError:
            return refusal(HTTPStatus.SERVICE_UNAVAILABLE, STALLED_TEXT)

    async def _read_public(self) -> DaemonStatus:
        return without_files(await self._read_status())

    async def _read_status(self) -> DaemonStatus:
        try:
            self._latest = await self._status.get(STALLED)
        except TimeoutError:
            return _stalled(self._latest)
        return self._latest


def _stalled(latest: DaemonStatus) -> DaemonStatus:
    """Keeps only who the daemon is, since all else that it once said may no longer be so."""
    return replace(
        latest,
        state="failing",
        activity="not responding",
        problems=[Problem("stalled", STALLED_TEXT, grave=True)],
        transfers=[],
        link=LinkFigures(),
        receivers=None if latest.receivers is None else [],
    )
