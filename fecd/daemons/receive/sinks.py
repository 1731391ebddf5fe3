"""A sink is where a receiver's output goes. This module has their base, and the UDP sink."""

import asyncio
import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from fecd.daemons.console import Console
from fecd.daemons.environment import Environment
from fecd.daemons.host_names import NameFollower
from fecd.daemons.receive.outcomes import Outcomes
from fecd.daemons.settings import ReceiveSettings
from fecd.daemons.worker import Worker
from fecd.engine.receive import events
from fecd.engine.receive.receiver import Receiver
from fecd.errors import FecdError, UsageError
from fecd.net import udp
from fecd.net.address import Address
from fecd.net.sockets import comes_back, interface_index, open_sender
from fecd.net.udp_url import INTERFACE_ADVICE, UdpUrl
from fecd.text import reason
from fecd.wire.header import Kind

_DRAIN_INTERVAL = 0.002
"""`drain` looks at the backlog once in this many seconds."""


@dataclass
class Sink:
    """A sink takes the engine's events, and this base judges the gaps and ends of streams.

    Each kind of sink says where a stream's bytes go, and whether it takes files.
    """

    settings: ReceiveSettings
    console: Console
    outcomes: Outcomes
    engine: Receiver
    clock: Callable[[], float]
    """This is the engine's clock, which for a recording is not the host's."""
    environment: Environment

    kinds = frozenset({Kind.BYTES, Kind.DATAGRAMS})
    single = False
    """True if the output takes only one transfer."""
    stops_at_gaps = True
    """True if the output cannot show where a gap was, and so stops there without `--skip-gaps`."""
    stores_streams = False
    """True if streams go to a disk that `--disk` is to protect."""
    exposure = "put data into the output"
    """A warning says that without a key a stranger could do this."""

    def __post_init__(self) -> None:
        self.counters = self.engine.counters
        self.worker = Worker("output", self.environment)
        self._flawed: set[int] = set()
        """Something is missing from each of these streams."""
        self._stopped: set[int] = set()
        """These streams have stopped at a gap, and the rest of them is dropped."""
        self._follows = False
        """True if another stream takes the place of the one that ends next."""

    @property
    def backlog(self) -> int:
        return self.worker.backlog

    @property
    def busy(self) -> bool:
        """Says whether something that has arrived is still on its way to the output."""
        return bool(self.worker.backlog)

    async def drain(self, *, hooks_too: bool = False) -> None:
        while self.busy or (hooks_too and self.backlog):
            await asyncio.sleep(_DRAIN_INTERVAL)

    def look_around(self) -> None:
        """Does the sink's regular chores. It is called many times a second."""

    def follow_keyring(self) -> None:
        """Stops what is under way for signers that are no longer trusted."""

    def flush(self) -> None:
        """Delivers what is being kept back, since nothing more will come, even after a restart."""

    def handle_blocks(self, blocks: list[events.BlockDecoded]) -> None:
        for block in blocks:
            self.handle(block)

    def handle(self, event: events.Event) -> None:
        match event:
            case events.StreamData() if event.transfer not in self._stopped:
                self.write(event)
            case events.StreamJoined(transfer, offset):
                self._miss(transfer, f"joined the stream late, at offset {offset}")
            case events.StreamGap(transfer, offset, size) if transfer not in self._stopped:
                extent = "the rest" if size is None else f"{size} bytes"
                self._miss(transfer, f"a gap in the stream: {extent} missing at offset {offset}")
                if self.stops_at_gaps and not self.settings.skip_gaps:
                    self._stopped.add(transfer)
                    self.outcomes.closed |= self.single
            case events.DatagramsLost():
                lost = self.counters.datagrams_lost
                self.console.warn("datagrams", f"losing datagrams: {lost} so far")
            case events.Displaced(kind, followed):
                self._displace(kind, followed=followed)
            case events.StreamEnded(transfer, kind, whole):
                stopped = transfer in self._stopped
                if kind == Kind.BYTES and not (whole or stopped):
                    self._miss(transfer, "the stream stopped before its end")
                flawed = transfer in self._flawed
                self._stopped.discard(transfer)
                self._flawed.discard(transfer)
                self.end_stream(transfer, ended=whole and not stopped, flawed=flawed)
                self.outcomes.closed |= self.single and not self._follows
                self._follows = False

    def _miss(self, transfer: int, text: str) -> None:
        if self.settings.skip_gaps or transfer in self._flawed:
            self.console.warn("gap", text, varies=True)
        else:
            self.fail_stream(transfer, text)

    def fail_stream(self, transfer: int, text: str) -> None:
        self._flawed.add(transfer)
        self.outcomes.failures.add(b"stream " + transfer.to_bytes(4), text)

    def _displace(self, kind: int, *, followed: bool) -> None:
        what = "transfer" if kind == Kind.FILES else "stream"
        text = f"the sender has fallen silent and another {what} has begun"
        if followed:
            self._follows = True
            self.counters.stream_gaps += 1
            self.console.warn("gap", f"{text}; following it", varies=True)
        else:
            hint = kind == Kind.BYTES and not self.settings.skip_gaps
            self.outcomes.failures.add(b"displaced", text + "; --skip-gaps would follow it" * hint)
            self.outcomes.closed = True

    def write(self, data: events.StreamData) -> None:
        raise NotImplementedError

    def end_stream(self, transfer: int, *, ended: bool, flawed: bool) -> None:
        """Ends a stream. `ended` is true if the output has had the end that its sender marked."""
        self.counters.streams_delivered += ended

    def close(self) -> bool:
        """Closes the output, and says whether the sink has done all that it should."""
        return True


def udp_output(settings: ReceiveSettings) -> UdpUrl:
    url = UdpUrl.parse_output(settings.out)
    _check_output(settings, url.address)
    return url


def _check_output(settings: ReceiveSettings, to: Address) -> None:
    has_socket = not (settings.pcap or settings.link)
    if (has_socket and comes_back(to, settings.address)) or not to.port:
        raise UsageError(f"--out {settings.out} needs a port of its own")


@dataclass
class UdpSink(Sink):
    """This sink sends each datagram, or each piece of a byte stream, on to one address."""

    url: UdpUrl

    def __post_init__(self) -> None:
        super().__post_init__()
        self.to = self.url.address
        self._index = interface_index(self.url.interface)
        self._socket = udp.wrap(open_sender(*self.url))
        check = partial(_check_output, self.settings)
        self._name = NameFollower(self.to, self.console, check, self.environment)

    def look_around(self) -> None:
        if self.settings.runs_until_stopped:
            self._name.look()
        if self._name.address != self.to:
            url = self.url._replace(address=self._name.address)
            with contextlib.suppress(FecdError):
                self._socket.replace(open_sender(*url))
                self.url, self.to = url, url.address

    def _follow_interface(self) -> None:
        """A socket keeps to an interface's index, and one that is made again has another."""
        with contextlib.suppress(FecdError):
            if (index := interface_index(self.url.interface)) != self._index:
                self._socket.replace(open_sender(*self.url))
                self._index = index

    def write(self, data: events.StreamData) -> None:
        pieces, counters = data.pieces, self.counters
        errors, size = self._socket.send_all(pieces, self.to), len(pieces.data)
        if errors:
            unnamed = self.to.is_multicast and not (self.url.interface or self.to.zone)
            why = reason(errors[min(errors)]) + f"; {INTERFACE_ADVICE}" * unnamed
            self.console.warn("output", f"cannot send to {self.to}: {why}")
            size -= int(pieces.sizes[list(errors)].sum())
            self._follow_interface()
        counters.datagrams_delivered += len(pieces.sizes) - len(errors)
        counters.datagrams_lost += len(errors)
        counters.bytes_delivered += size
        if errors and data.kind == Kind.BYTES:
            self._miss(data.transfer, f"a part of the stream could not be sent on to {self.to}")
