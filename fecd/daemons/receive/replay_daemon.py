"""`fecd receive --pcap`: which packets it takes from a recording, and when it ends."""

import asyncio
import ipaddress
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

from fecd.daemons.console import Console
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.receive.daemon import ReceiveDaemon
from fecd.daemons.receive.replay import Replay, ReplayClock
from fecd.daemons.receive.replay_pieces import CarryOver
from fecd.daemons.settings import ReceiveSettings
from fecd.daemons.worker import Worker
from fecd.engine.receive.status import TransferStatus
from fecd.errors import FecdError, UsageError
from fecd.net import sockets
from fecd.net.address import UDP_SCHEME, Address
from fecd.net.capture.extractor import Extractor
from fecd.net.capture.flows import Wanted
from fecd.net.capture.recording import Chunk, Recording
from fecd.net.capture.survey import Survey
from fecd.storage.staging.blocks import state_of
from fecd.text import reason

Result = TypeVar("Result")

_GLANCE = 0.02
"""Seconds between looks at the output, the progress and the signals."""
_AFTERMATH = 60.0
"""Seconds of silence that follow the last frame, in which the engine's waits run out."""
_MOST_LISTED = 8
_SNAP_ADVICE = "record whole frames, with tcpdump -s 0"


class ReplayDaemon(ReceiveDaemon):
    """A receiver that opens no socket to listen on."""

    def __init__(
        self, settings: ReceiveSettings, console: Console, environment: Environment = REAL
    ) -> None:
        assert settings.pcap is not None
        self._recording = Recording(settings.pcap)
        if not (settings.listen.port or self._recording.is_file):
            raise UsageError("a pipe cannot be searched for the address, so give it with --listen")
        super().__init__(settings, console, environment)
        self._clock, self._reader = ReplayClock(), Worker("recording")
        self._at = settings.listen
        self._replay: Replay | None = None
        to_directory = settings.out != "-" and not settings.out.startswith(UDP_SCHEME)
        self._carry_over = CarryOver(state_of(Path(settings.out))) if to_directory else None
        self._at_the_end: dict[int, TransferStatus] = {}
        """The transfers that the engine knew at the last frame."""

    def kernels(self) -> list[str]:
        return [*super().kernels(), "capture"]

    def bind(self) -> None:
        sockets.interface_index(self._out_interface)

    def _now(self) -> float:
        return self._clock.now

    async def serve(self) -> int:
        if not (self._at.port or await self.wait_with_grace(self._find_address(), grace=0)):
            return 1
        playing = asyncio.create_task(self._play())
        while not (playing.done() or self.stopping.is_set()):
            await asyncio.wait([playing], timeout=_GLANCE)
            if self._replay is not None:
                self._look_around(self._replay)
        read_all = playing.done() and playing.result()
        playing.cancel()
        if self._replay is None:
            return 1
        status = await self._conclude(self._replay)
        if carry_over := self._carry_over:
            at_exit = self._replay.engine.file_transfers()
            transfers = [at_exit.get(number, old) for number, old in self._at_the_end.items()]
            self._leave_for_next_piece(carry_over, transfers)
            if carry_over.passed_over and not self._replay.heard:
                rest = "has only the rest of what an earlier recording delivered"
                self.console.say(f"{self._recording.name} {rest}")
                return int(not read_all)
        if not (self._replay.heard or self.stopping.is_set()):
            await self.wait_with_grace(self._explain_silence(), grace=0)
        return status or int(not (read_all or self._has_enough() or self._outcomes.closed))

    def _leave_for_next_piece(self, carry_over: CarryOver, transfers: list[TransferStatus]) -> None:
        try:
            if carry_over.save(transfers, goes_on=not self._is_over()):
                advice = "if it has a next piece, read that into the same directory"
                self.console.say(f"{self._recording.name} ends within a transfer; {advice}")
        except OSError as error:
            self.console.say(f"cannot keep packets for the recording's next piece: {reason(error)}")

    async def _in_thread(self, work: Callable[[], Result]) -> Result:
        """A read from a pipe can block for ever, and must not keep a signal waiting."""
        future: asyncio.Future[Result | FecdError] = self.loop.create_future()

        def attempt() -> Result | FecdError:
            try:
                return work()
            except FecdError as error:
                return error

        self._reader.submit(
            attempt, lambda done: None if future.done() else future.set_result(done)
        )
        if isinstance(result := await future, FecdError):
            raise result
        return result

    async def _survey(self) -> Survey:
        self._recording.rewind()
        return await self._in_thread(partial(Survey, self._recording))

    async def _find_address(self) -> None:
        survey = await self._survey()
        if not (found := survey.destinations):
            raise FecdError(self._describe_lack(survey))
        if len(found) > 1:
            several = f"{self._recording.name} has packets for {_listed(found)}"
            raise UsageError(f"{several}; pick one with --listen")
        self._at = found[0]
        self._recording.rewind()

    def _describe_lack(self, survey: Survey) -> str:
        recording = self._recording
        if survey.counters.frames_truncated:
            return f"{recording.name} has only the start of each datagram; {_SNAP_ADVICE}"
        if not recording.frames:
            return recording.flaw or f"{recording.name} has no frames"
        text = f"none of the {recording.frames} frames of {recording.name} has a packet of fecd"
        if recording.has_wifi:
            text += "; encrypted Wi-Fi cannot be read"
        return "; ".join(filter(None, [text, recording.unknown_links, recording.flaw]))

    async def _explain_silence(self) -> None:
        if self.counters.frames_truncated:
            return
        text = f"{self._recording.name} has no packets for {self._at}"
        if self._recording.is_file:
            survey = await self._survey()
            found = survey.destinations
            text = (
                f"{text}, but some for {_listed(found)}" if found else self._describe_lack(survey)
            )
        self.console.say(text)

    async def _read(self) -> Chunk | None:
        """None if a pipe has been silent for `--timeout`."""
        patience = None if self._recording.is_file else self._settings.timeout
        try:
            return await asyncio.wait_for(self._in_thread(self._recording.read), patience)
        except TimeoutError:
            self.console.say(f"{self._recording.name} has been silent for {patience:g} s")
            return None

    async def _play(self) -> bool:
        """Says whether it left nothing unread."""
        recording = self._recording
        if (chunk := await self._read()) is None:
            return False
        replay = self._replay = self._start_replay()
        while chunk is not None and not self._is_over():
            await replay.play(chunk, last=recording.ended)
            if self.counters.frames_truncated:
                self.console.warn("snap", f"{recording.name} has packets cut short; {_SNAP_ADVICE}")
            chunk = None if recording.ended or self._is_over() else await self._read()
        self._at_the_end = replay.engine.file_transfers()
        if not self._is_over():
            if recording.flaw:
                self.console.say(recording.flaw)
            await replay.pass_time(self._clock.now + _AFTERMATH + (self._settings.deadline or 0))
        return not recording.partly_read

    def _is_over(self) -> bool:
        return bool(self._has_enough() or self._outcomes.closed)

    def _start_replay(self) -> Replay:
        at, source = self._at, self._settings.source
        hosts = [] if ipaddress.ip_address(at.host).is_unspecified else [at.host]
        wanted = Wanted.of(at.port, hosts, [source.host] if source else [])
        extractor = Extractor(None, wanted, self.counters)
        paced = self._settings.out.startswith(UDP_SCHEME)
        parts = self._build(), self.console, self._clock, extractor
        replay = Replay(*parts, self._is_over, self._carry_over, paced=paced)
        text = f"reading the packets for {at} from {self._recording.name}"
        self.announce_ready(text, self._gauges(replay), listen=str(at), interface=None)
        return replay


def _listed(addresses: list[Address]) -> str:
    more = len(addresses) - _MOST_LISTED
    return ", ".join(map(str, addresses[:_MOST_LISTED])) + f" and {more} more" * (more > 0)
