"""With `--pcap`, the packets come from a recording, and the receiver ends when that does."""

import asyncio
import ipaddress
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fecd.daemons.daemon import Daemon
from fecd.daemons.receive.goal import ExitGoal
from fecd.daemons.receive.pipeline import Pipeline
from fecd.daemons.receive.sources.carry_over import CarryOver
from fecd.daemons.receive.sources.replay import Replay
from fecd.daemons.worker import Worker
from fecd.engine.receive.options import EXPIRY
from fecd.engine.receive.status import TransferStatus
from fecd.errors import FecdError, UsageError
from fecd.kernels.batch import Batch
from fecd.net.address import Address
from fecd.net.capture.extractor import Extractor
from fecd.net.capture.flows import Wanted
from fecd.net.capture.recording import Chunk, Recording
from fecd.net.capture.survey import Survey
from fecd.storage.fs.state_directory import state_directory
from fecd.text import reason

_LONGEST_GAP = 2 * EXPIRY
"""A silence counts for at most this many seconds, since a longer one changes nothing more."""
_DISORDER = 2.0
"""Seconds by which one interface's frames may be written after later ones of another."""
_MOST_LISTED = 8
"""A message lists this many of the addresses in a recording."""
_SNAP_ADVICE = "record whole frames, with tcpdump -s 0"


class _Timeline:
    """This turns recorded times into the engine's, which are seconds since the first frame."""

    def __init__(self) -> None:
        self._stamp: float | None = None
        """This is the latest frame's time as it was recorded."""
        self._elapsed = 0.0
        """This is the same frame's time on the engine's clock."""

    def steady(self, stamps: NDArray[np.float64]) -> NDArray[np.float64]:
        """Returns one time or more, which never fall even if the recording host's clock was set."""
        if not len(stamps):
            return np.array([self._elapsed])
        times = []
        for stamp in stamps.tolist():
            if self._stamp is None or stamp < self._stamp - _DISORDER:
                self._stamp = stamp
            elif stamp > self._stamp:
                self._elapsed += min(stamp - self._stamp, _LONGEST_GAP)
                self._stamp = stamp
            times.append(self._elapsed)
        return np.array(times)


class RecordingSource:
    """This source reads the recording on a thread, and plays each chunk through a `Replay`."""

    def __init__(self, daemon: Daemon, goal: ExitGoal) -> None:
        settings = self._settings = goal.settings
        assert settings.pcap is not None
        self._recording = Recording(settings.pcap)
        if not (settings.address.port or self._recording.is_file):
            raise UsageError("a pipe cannot be searched for the address, so give it with --listen")
        self._daemon = daemon
        self._console = daemon.console
        self._goal = goal
        self._reader = Worker("recording", daemon.environment)
        """A thread reads, since a pipe can block for ever and a signal must not wait."""
        self._timeline = _Timeline()
        self._at = settings.address
        self._chunk: Chunk | None = None
        """This is the chunk to play next."""
        self._replay: Replay | None = None
        self._carry_over: CarryOver | None = None
        self._at_the_end: dict[int, TransferStatus] = {}
        """The engine knew these transfers at the last frame."""
        self._read_all = False

    def now(self) -> float:
        return self._replay.now if self._replay else 0.0

    def describe(self) -> str:
        return f"reading the packets for {self._at} from a recording"

    def describe_silence(self) -> None:
        """A recording's silence is judged at its end."""

    def bind(self) -> None:
        """A recording needs no socket."""

    async def prepare(self) -> bool:
        if self._settings.out_is_directory:
            self._carry_over = CarryOver(
                state_directory(Path(self._settings.out)), self._daemon.environment.clock
            )
        if self._at.port or await self._daemon.wait_with_grace(self._find_address(), grace=0):
            await self._daemon.wait_with_grace(self._read_chunk(), grace=0)
        return self._chunk is not None

    async def feed(self, pipeline: Pipeline) -> None:
        daemon, at, source = self._daemon, self._at, self._settings.source
        hosts = [] if ipaddress.ip_address(at.host).is_unspecified else [at.host]
        wanted = Wanted.of(at.port, hosts, [source.host] if source else [])
        extractor = Extractor(None, wanted, daemon.counters)
        self._replay = Replay(pipeline, has_enough=lambda: self._goal.needs_no_more)
        text = f"reading the packets for {at} from {self._recording.name}"
        daemon.announce_ready(text, pipeline.gauges(), listen=str(at), interface=None)
        playing = asyncio.create_task(self._play(self._replay, extractor, pipeline))
        while not (playing.done() or daemon.stopping.is_set()):
            await asyncio.wait([playing], timeout=daemon.environment.intervals.receiver_check)
            pipeline.look_around(self.now())
        self._read_all = playing.done() and playing.result()
        playing.cancel()

    async def _play(self, replay: Replay, extractor: Extractor, pipeline: Pipeline) -> bool:
        """Plays the recording and the silence after it, and says whether nothing went unread."""
        recording, goal = self._recording, self._goal
        while self._chunk is not None and not goal.needs_no_more:
            packets, times = self._packets_in(self._chunk, extractor)
            if len(times):
                pipeline.note_arrival(pipeline.clock.monotonic())
            await replay.play(packets, times)
            if self._daemon.counters.frames_truncated:
                self._console.warn(
                    "snap", f"{recording.name} has packets cut short; {_SNAP_ADVICE}"
                )
            if recording.ended or goal.needs_no_more:
                break
            await self._read_chunk()
        self._at_the_end = pipeline.engine.file_transfers()
        if not goal.needs_no_more:
            if recording.flaw:
                self._console.say(recording.flaw)
            await replay.play_out()
        return not recording.partly_read

    def _packets_in(self, chunk: Chunk, extractor: Extractor) -> tuple[Batch, NDArray[np.float64]]:
        """Returns the packets to play and their times, after any that an earlier piece left."""
        times, last = self._timeline.steady(chunk.times), self._recording.ended
        packets, frames, _ = extractor.extract(
            chunk.frames, chunk.lengths, times[0], last=last, links=chunk.links
        )
        times = times[frames]
        if self._carry_over is None or not len(times):
            return packets, times
        earlier, wanted = self._carry_over.join(packets)
        packets, first, times = packets.select(wanted), times[0], times[wanted]
        if count := len(earlier.starts):
            packets = Batch.of(earlier.datagrams() + packets.datagrams())
        return packets, np.concatenate([np.full(count, first), times])

    async def finish(self, pipeline: Pipeline, status: int) -> int:
        if carry_over := self._carry_over:
            at_exit = pipeline.engine.file_transfers()
            transfers = [at_exit.get(number, old) for number, old in self._at_the_end.items()]
            self._leave_for_next_piece(carry_over, transfers)
            if carry_over.passed_over and not pipeline.heard:
                rest = "has only the rest of what an earlier recording delivered"
                self._console.say(f"{self._recording.name} {rest}")
                return int(not self._read_all)
        if not (pipeline.heard or self._daemon.stopping.is_set()):
            await self._daemon.wait_with_grace(self._explain_silence(), grace=0)
        return status or int(not (self._read_all or self._goal.needs_no_more))

    def _leave_for_next_piece(self, carry_over: CarryOver, transfers: list[TransferStatus]) -> None:
        try:
            if carry_over.save(transfers, goes_on=not self._goal.needs_no_more):
                advice = "if it has a next piece, read that into the same directory"
                self._console.say(f"{self._recording.name} ends within a transfer; {advice}")
        except OSError as error:
            self._console.say(
                f"cannot keep packets for the recording's next piece: {reason(error)}"
            )

    async def _survey(self) -> Survey:
        self._recording.rewind()
        return await self._reader.call(partial(Survey, self._recording))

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
        if self._daemon.counters.frames_truncated:
            return
        text = f"{self._recording.name} has no packets for {self._at}"
        if self._recording.is_file:
            survey = await self._survey()
            found = survey.destinations
            text = (
                f"{text}, but some for {_listed(found)}" if found else self._describe_lack(survey)
            )
        self._console.say(text)

    async def _read_chunk(self) -> None:
        """Reads the next chunk. There is none if a pipe stays silent for `--timeout`."""
        patience = None if self._recording.is_file else self._settings.timeout
        try:
            self._chunk = await asyncio.wait_for(self._reader.call(self._recording.read), patience)
        except TimeoutError:
            self._chunk = None
            self._console.say(f"{self._recording.name} has been silent for {patience:g} s")


def _listed(addresses: list[Address]) -> str:
    more = len(addresses) - _MOST_LISTED
    return ", ".join(map(str, addresses[:_MOST_LISTED])) + f" and {more} more" * (more > 0)
