"""The proxy imitates a bad link for any UDP traffic. Replies go back unharmed."""

import asyncio
import contextlib
import itertools
import math
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from cachetools import LRUCache

from fecd.channel.gilbert import LossModel
from fecd.channel.path import Impairment, Path, ProxyCounters
from fecd.counting import Gauge
from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon, Timer
from fecd.daemons.environment import REAL, Environment
from fecd.daemons.host_names import NameFollower
from fecd.daemons.keys import Keys
from fecd.daemons.listener import Listener
from fecd.daemons.settings import LinkSettings, ProxySettings
from fecd.errors import FecdError
from fecd.kernels.batch import Batch
from fecd.net import sockets, udp
from fecd.net.address import Address
from fecd.text import reason

if TYPE_CHECKING:
    from fecd.daemons.observer import Subject

MAX_FLOWS = 1024
"""This many pairs of client and destination can get replies. The one unused longest gives way."""
_CHECK_INTERVAL = 0.2
"""The status line and the count of the kernel's drops are updated once in this many seconds."""


class _Relay:
    """A relay moves packets from one socket along the impaired paths, and replies back."""

    def __init__(
        self,
        listener: Listener,
        paths: list[tuple[Address, Path]],
        settings: ProxySettings,
        counters: ProxyCounters,
        console: Console,
        environment: Environment,
    ) -> None:
        self._socket, self._replies = listener.socket, listener.replies
        self._paths = paths
        self._settings = settings
        self._counters = counters
        self._console = console
        self._clock = environment.clock
        self._loop = asyncio.get_running_loop()
        self._flows: LRUCache[tuple[Address, Address], udp.UdpSocket] = LRUCache(MAX_FLOWS)
        self._timer = Timer(self._release, environment)
        self._indexes: dict[int, int] = {}
        """This holds the index of each path's interface, by the path's place in the list."""

    def follow_interfaces(self) -> None:
        """Closes the sockets that are tied to an index which their interface has lost."""
        for place, (to, path) in enumerate(self._paths):
            with contextlib.suppress(FecdError):
                index = sockets.interface_index(self._interface_for(to) or to.zone)
                if self._indexes.get(place) != index:
                    self._indexes[place], self._paths[place] = index, (to.rescoped(), path)
                    self._close_flows_to(to)

    def follow_names(self, names: list[NameFollower]) -> None:
        for place, (name, (to, path)) in enumerate(zip(names, self._paths, strict=True)):
            if name.address.host != to.host:
                self._paths[place] = name.address, path
                self._close_flows_to(to)

    def _close_flows_to(self, to: Address) -> None:
        for flow in [flow for flow in self._flows if flow[1] == to]:
            self._close(self._flows.pop(flow))

    def _interface_for(self, to: Address) -> str | None:
        return to.own_interface or (self._settings.interface if to.needs_interface else None)

    def read(self) -> None:
        now = self._clock.monotonic()
        batch = self._socket.receive()
        self._counters.packets_received += len(batch.starts)
        for client, run in self._socket.by_origin(batch):
            for to, path in self._paths:
                if passed := path.handle_batch(run, client, now):
                    self._forward(passed, client, to)
                else:
                    self._timer.fire_by(path.deadline, now)

    def _release(self) -> None:
        now = self._clock.monotonic()
        for to, path in self._paths:
            for client, batch in path.poll(now).items():
                self._forward(batch, cast(Address, client), to)
            self._timer.fire_by(path.deadline, now)

    def _forward(self, batch: Batch, client: Address, to: Address) -> None:
        try:
            sent = self._send(self._flow(client, to), batch, to)
        except FecdError as error:
            self._console.warn("socket", str(error))
            sent = 0
        self._counters.packets_forwarded += sent
        self._counters.packets_overflowed += len(batch.starts) - sent

    def _send(self, sock: udp.UdpSocket, batch: Batch, to: Address) -> int:
        errors = sock.send_all(batch, to)
        for error in errors.values():
            self._console.warn("send", f"cannot send to {to}: {reason(error)}")
        return len(batch.starts) - len(errors)

    def _flow(self, client: Address, to: Address) -> udp.UdpSocket:
        """Returns the client's own socket towards a destination, by which replies find it."""
        if (sock := self._flows.get((client, to))) is not None:
            return sock
        if not to.host:
            raise FecdError(f"cannot send to {to}: its name has no address")
        settings = self._settings
        settings.check_destination(to)  # This host's addresses may have changed.
        if len(self._flows) >= MAX_FLOWS:
            self._close(self._flows.popitem()[1])
        checksum = not settings.no_udp_checksum
        opened = sockets.open_sender(to, self._interface_for(to), settings.ttl, checksum=checksum)
        sock = self._flows[client, to] = udp.wrap(opened)
        self._loop.add_reader(sock.fd, self._reply, sock, client)
        return sock

    def _close(self, sock: udp.UdpSocket) -> None:
        self._loop.remove_reader(sock.fd)
        sock.close()

    def _reply(self, sock: udp.UdpSocket, client: Address) -> None:
        self._counters.replies += self._send(self._replies.for_host(client), sock.receive(), client)


class ProxyDaemon(Daemon):
    """This is `fecd proxy`. It runs a relay, and takes its paths through the schedule."""

    role = "proxy"
    reloadable = (*LinkSettings.model_fields, "schedule")

    def __init__(
        self, settings: ProxySettings, console: Console, environment: Environment = REAL
    ) -> None:
        super().__init__(settings, console, environment)
        self._settings = settings
        self.counters = ProxyCounters()
        self.try_network(self._check_interfaces)
        self._names = [self.follow_name(to, settings.check_destination) for to in settings.to]
        self._steps = _steps(settings)
        self._link = self._steps[0][0]
        seeds = np.random.SeedSequence(settings.seed).spawn(len(settings.to))
        self._paths = [
            (to, Path(self._link, seed, self.counters, to.frame_overhead))
            for to, seed in zip(settings.to, seeds, strict=True)
        ]

    def kernels(self) -> list[str]:
        return ["sockets", "proxy"]

    def check_settings(self, settings: ProxySettings, keys: Keys) -> None:
        _steps(settings)

    def apply_settings(self, settings: ProxySettings, keys: Keys) -> None:
        if (steps := _steps(settings)) != self._steps:
            self._steps = steps
            self._begin_schedule()

    def _begin_schedule(self) -> None:
        self._cycle = itertools.cycle(self._steps)
        self._step_ends = self.environment.clock.monotonic()
        self._next_step()

    def _next_step(self) -> None:
        self._link, duration = next(self._cycle)
        self._step_ends += duration
        for _, path in self._paths:
            path.change(self._link)

    def _check_interfaces(self) -> None:
        for name in (self._settings.interface, *(to.zone for to in self._settings.to)):
            sockets.interface_index(name)

    def bind(self) -> None:
        self._check_interfaces()
        at = self._settings.listen
        checksum = not self._settings.no_udp_checksum
        interface = self._settings.interface if at.is_multicast else None
        self._listener = Listener(at, self.network, self.console, interface, checksum=checksum)

    async def serve(self) -> int:
        settings, listener = self._settings, self._listener.socket
        relay = _Relay(
            self._listener, self._paths, settings, self.counters, self.console, self.environment
        )
        relay.follow_names(self._names)
        relay.follow_interfaces()
        self.network.follow(lambda: relay.follow_names(self._names))
        self.network.follow(relay.follow_interfaces)
        self._listener.read_with(relay.read)
        gauges = [
            Gauge("injected_loss_ratio", "The loss now set", lambda: self._link.loss.mean_loss),
            Gauge("injected_bit_error_ratio", "The bit error rate now set", lambda: self._link.ber),
            Gauge(
                "injected_burst_length", "The mean burst now set, in bits", lambda: self._link.burst
            ),
        ]
        at, to = str(listener.address), [str(name.address) for name in self._names]
        self.announce_ready(f"relaying {at} to {', '.join(to)}", gauges, listen=at, to=to)
        clock = self.environment.clock
        self._begin_schedule()
        while not self.stopping.is_set():
            if clock.monotonic() >= self._step_ends:
                self._next_step()
            self.console.status(self.summary()[0])
            await self.pause(min(_CHECK_INTERVAL, max(self._step_ends - clock.monotonic(), 0)))
            self.counters.kernel_drops += listener.new_drops()
        return 0

    def subject(self) -> "Subject":
        from fecd.daemons.proxy_status import ProxySubject

        return ProxySubject(self.counters, self._describe)

    def _describe(self) -> str:
        to, link = ", ".join(str(name.address) for name in self._names), self._link
        harm = f"{100 * link.loss.mean_loss:.3g}% loss and a bit error rate of {link.ber:g}"
        return f"relaying {self._listener.socket.address} to {to}, with {harm}"

    def summary(self) -> tuple[str, dict[str, Any]]:
        counters = self.counters
        text = (
            f"{counters.packets_received} packets in, {counters.packets_forwarded} out, "
            f"{counters.packets_lost} lost, {counters.packets_damaged} damaged"
        )
        return text, {}


def _steps(settings: ProxySettings) -> list[tuple[Impairment, float]]:
    """Returns each state of the link, with the seconds that it lasts."""
    steps = [(_impairment(settings, step), step.duration) for step in settings.schedule]
    return steps or [(_impairment(settings), math.inf)]


def _impairment(base: LinkSettings, step: LinkSettings | None = None) -> Impairment:
    link = base
    if step is not None:
        changes = {name: getattr(step, name) for name in step.model_fields_set - {"duration"}}
        link = base.model_copy(update=({"gemodel": None} if "loss" in changes else {}) | changes)
    if link.gemodel is None:
        loss = LossModel.from_rate(link.loss, link.loss_burst)
    else:
        loss = LossModel(*link.gemodel)
    same = LinkSettings.model_fields.keys() - {"loss", "loss_burst", "gemodel"}
    impairment = Impairment(loss=loss, **{name: getattr(link, name) for name in same})
    impairment.noise(seed=0)  # This refuses settings that no model of noise can give.
    return impairment
