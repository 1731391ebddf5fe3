"""The proxy daemon: a bad link for any UDP traffic. Replies go back unharmed."""

import asyncio
import contextlib
import itertools
import math
import time
from typing import Any, cast

import numpy as np

from fecd.channel.gilbert import LossModel
from fecd.channel.path import Impairment, Path, ProxyCounters
from fecd.counting import Gauge
from fecd.daemons.console import Console
from fecd.daemons.daemon import Daemon, Timer
from fecd.daemons.host_names import NameFollower
from fecd.daemons.listener import Listener
from fecd.daemons.settings import LinkSettings, ProxySettings
from fecd.errors import FecdError
from fecd.kernels.batch import Batch
from fecd.net import sockets, udp
from fecd.net.address import Address
from fecd.text import reason

MAX_FLOWS = 1024
"""Pairs of client and destination that can get replies. The one unused longest gives way."""
_GLANCE = 0.2


class _Relay:
    """Moves packets from one socket along the paths, and replies back."""

    def __init__(
        self,
        listener: Listener,
        paths: list[tuple[Address, Path]],
        settings: ProxySettings,
        counters: ProxyCounters,
        console: Console,
    ) -> None:
        self._socket, self._replies = listener.socket, listener.replies
        self._paths, self._settings = paths, settings
        self.counters, self.console, self.loop = counters, console, asyncio.get_running_loop()
        self._flows: dict[tuple[Address, Address], udp.UdpSocket] = {}
        self._timer = Timer(self._release)
        self._indexes: dict[int, int] = {}
        """Of the interface that each path names, by its place in the list."""

    def follow_interfaces(self) -> None:
        """A flow is tied to its interface's index, so it starts afresh when that changes."""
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
            self._close(flow)

    def _interface_for(self, to: Address) -> str | None:
        return self._settings.interface if to.needs_interface else None

    def read(self) -> None:
        now, batch = time.monotonic(), self._socket.receive()
        self.counters.packets_received += len(batch.starts)
        for client, run in self._socket.by_origin(batch):
            for to, path in self._paths:
                if passed := path.handle_batch(run, client, now):
                    self._forward(passed, client, to)
                else:
                    self._timer.fire_by(path.deadline, now)

    def _release(self) -> None:
        now = time.monotonic()
        for to, path in self._paths:
            for client, batch in path.poll(now).items():
                self._forward(batch, cast(Address, client), to)
            self._timer.fire_by(path.deadline, now)

    def _forward(self, batch: Batch, client: Address, to: Address) -> None:
        try:
            sent = self._send(self._flow(client, to), batch, to)
        except FecdError as error:
            self.console.warn("socket", str(error))
            sent = 0
        self.counters.packets_forwarded += sent
        self.counters.packets_overflowed += len(batch.starts) - sent

    def _send(self, sock: udp.UdpSocket, batch: Batch, to: Address) -> int:
        errors = sock.send_all(batch, to)
        for error in errors.values():
            self.console.warn("send", f"cannot send to {to}: {reason(error)}")
        return len(batch.starts) - len(errors)

    def _flow(self, client: Address, to: Address) -> udp.UdpSocket:
        """Each client has its own socket towards a destination, so that replies find their way."""
        sock = self._flows.pop((client, to), None)
        if sock is None:
            if not to.host:
                raise FecdError(f"cannot send to {to}: its name has no address")
            self._settings.check_destination(to)  # this host's addresses may have changed
            if len(self._flows) >= MAX_FLOWS:
                self._close(next(iter(self._flows)))
            settings, interface = self._settings, self._interface_for(to)
            checksum = not settings.no_udp_checksum
            sock = udp.wrap(sockets.open_sender(to, interface, settings.ttl, checksum=checksum))
            self.loop.add_reader(sock.fd, self._reply, sock, client)
        self._flows[client, to] = sock
        return sock

    def _close(self, flow: tuple[Address, Address]) -> None:
        sock = self._flows.pop(flow)
        self.loop.remove_reader(sock.fd)
        sock.close()

    def _reply(self, sock: udp.UdpSocket, client: Address) -> None:
        self.counters.replies += self._send(self._replies.for_host(client), sock.receive(), client)


class ProxyDaemon(Daemon):
    """`fecd proxy`: runs a relay, and takes its paths through the schedule."""

    role = "proxy"

    def __init__(self, settings: ProxySettings, console: Console) -> None:
        super().__init__(settings, console)
        self._settings, self.counters = settings, ProxyCounters()
        self.try_network(self._check_interfaces)
        self._names = [self.follow_name(to, settings.check_destination) for to in settings.to]
        self._steps = [
            (_impairment(settings, step), step.duration) for step in settings.schedule
        ] or [(_impairment(settings), math.inf)]
        self._link = self._steps[0][0]
        seeds = np.random.SeedSequence(settings.seed).spawn(len(settings.to))
        self._paths = [
            (to, Path(self._link, seed, self.counters, to.frame_overhead))
            for to, seed in zip(settings.to, seeds, strict=True)
        ]

    def kernels(self) -> list[str]:
        return ["sockets", "proxy"]

    def _check_interfaces(self) -> None:
        for name in (self._settings.interface, *(to.zone for to in self._settings.to)):
            sockets.interface_index(name)

    def bind(self) -> None:
        self._check_interfaces()
        at, checksum = self._settings.listen, not self._settings.no_udp_checksum
        interface = self._settings.interface if at.is_multicast else None
        self._listener = Listener(at, self.network, self.console, interface, checksum=checksum)

    async def serve(self) -> int:
        settings, listener = self._settings, self._listener.socket
        relay = _Relay(self._listener, self._paths, settings, self.counters, self.console)
        relay.follow_names(self._names)
        relay.follow_interfaces()
        self.network.follow(lambda: relay.follow_names(self._names))
        self.network.follow(relay.follow_interfaces)
        self._listener.read_with(relay.read)
        gauges = [
            Gauge("injected_loss_ratio", "Set loss", lambda: self._link.loss.mean_loss),
            Gauge("injected_bit_error_ratio", "Set bit error rate", lambda: self._link.ber),
            Gauge("injected_burst_length", "Set mean burst in bits", lambda: self._link.burst),
        ]
        at, to = str(listener.address), [str(name.address) for name in self._names]
        self.announce_ready(f"relaying {at} to {', '.join(to)}", gauges, listen=at, to=to)
        steps, step_ends = itertools.cycle(self._steps), time.monotonic()
        while not self.stopping.is_set():
            if time.monotonic() >= step_ends:
                self._link, duration = next(steps)
                step_ends += duration
                for _, path in self._paths:
                    path.change(self._link)
            self.console.status(self.summary()[0])
            await self.pause(min(_GLANCE, max(step_ends - time.monotonic(), 0)))
            self.counters.kernel_drops += listener.new_drops()
        return 0

    def summary(self) -> tuple[str, dict[str, Any]]:
        counters = self.counters
        text = (
            f"{counters.packets_received} packets in, {counters.packets_forwarded} out, "
            f"{counters.packets_lost} lost, {counters.packets_damaged} damaged"
        )
        return text, {}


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
    impairment.noise(seed=0)  # refuses settings that no chain can give
    return impairment
