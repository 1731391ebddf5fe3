"""Live loads through a one-way window or a tunnel, in memory and on a virtual clock."""

import math
import random

import numpy as np

from fecd.channel.path import Impairment, Path, ProxyCounters
from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.streams.window import WindowSender
from fecd.engine.tunnel.client import Client
from fecd.engine.tunnel.connection import TunnelOptions
from fecd.engine.tunnel.counters import TunnelCounters
from fecd.engine.tunnel.end import Changed, Delivered
from fecd.engine.tunnel.server import Server
from fecd.kernels.batch import Batch
from fecd.wire.header import Kind
from tests.pair import coding, identity

IP_UDP = 28
VIDEO, VOICE, LONE = (1316, 475), (160, 50), (160, 1)
"""Bytes in a datagram, and datagrams a second."""
BUDGET = 0.12


def numbered(number, size):
    return number.to_bytes(4) + random.Random(number).randbytes(size - 4)


def load(kind, count, start=0.0):
    size, rate = kind
    return [(start + number / rate, numbered(number, size)) for number in range(count)]


def delays(sent, pieces, times):
    """Of each datagram that arrived. Any that was not sent, or came twice, is an error."""
    waiting = {data: at for at, data in sent}
    return np.array([at - waiting.pop(data) for data, at in zip(pieces, times, strict=True)])


def window_sender(kind=Kind.DATAGRAMS, code="rlc256", redundancy=0.3, rate=math.inf, **others):
    how = coding(code, redundancy=redundancy, packet_size=others.get("packet_size", 1436))
    who, latency = others.get("who") or identity(), others.get("latency", BUDGET)
    return WindowSender(kind, who, how, Pacing(rate), SendCounters(), latency)


def play(sender, inputs, stations=(), whole=True, end_after=1.0):
    """Give it each input at its time, and end it. Returns its packets, with their times."""
    inputs, packets, now = list(inputs)[::-1], [], 0.0
    ends_at = (inputs[0][0] if inputs else 0) + end_after
    while not sender.finished:
        while inputs and inputs[-1][0] <= now:
            data = inputs.pop()[1]
            if sender.stream.of_bytes:
                sender.handle_bytes(data, now)
            else:
                sender.handle_datagrams(Batch.of([data]), now)
        if now >= ends_at:
            ends_at = math.inf
            sender.handle_end(now, whole=whole)
        while batch := sender.poll_transmit(now):
            packets += [(now, packet) for packet in batch.datagrams()]
            for station in stations:
                station.carry(batch, now)
        due = [sender.deadline(), ends_at, inputs[-1][0] if inputs else math.inf]
        for station in stations:
            station.step(now)
            due += [station.path.deadline, station.engine.deadline]
        now = max(now + 1e-5, min(due))
    for station in stations:
        station.settle(now, 4.0)
    return packets


class Host:
    """An end of a tunnel, its address, and the link by which its packets leave."""

    def __init__(self, engine, address, link, seed):
        self.engine, self.address, self.counters = engine, address, engine.counters
        self.path = Path(link or Impairment(), np.random.SeedSequence(seed), ProxyCounters(), 42)
        self.pieces, self.arrivals, self.flows, self.events = [], [], [], []
        self.sent, self.cut = [], False
        self.echoes = False

    @property
    def ip_bytes(self):
        return sum(len(packet) + IP_UDP for _, packet, _ in self.sent)

    def give(self, data, now, flow=0, connection=None):
        connection = connection or getattr(self.engine, "connection", None)
        connection = connection or self.engine.connections[0]
        self.engine.handle_datagrams(connection, Batch.of([data]), np.array([flow]), now)

    def changes(self):
        return [event.change for event in self.events if isinstance(event, Changed)]

    def react(self, now):
        while self.engine.events:
            if not isinstance(event := self.engine.events.popleft(), Delivered):
                self.events.append(event)
                continue
            for data in event.datagrams.datagrams():
                self.pieces.append(data)
                self.arrivals.append(now)
                self.flows.append(event.flow)
                if self.echoes:
                    self.give(data, now, event.flow, event.connection)


class Network:
    """A server and its clients. A packet goes to whichever host has its address when it arrives."""

    def __init__(self, link=None, seed=0, **options):
        self.link, self.options, self.now = link, options, 0.0
        self._random, self.hosts = random.Random(seed), []
        self.server = self.start_server()

    def _add(self, engine, address):
        self.hosts.append(Host(engine, address, self.link, self._random.getrandbits(32)))
        return self.hosts[-1]

    def start_server(self, **options):
        self.hosts = [host for host in self.hosts if host.address != "server"]
        options = TunnelOptions(**self.options | options)
        self.server = self._add(Server(options, TunnelCounters(), self._random.randbytes), "server")
        return self.server

    def start_client(self, address="client", **options):
        options = TunnelOptions(**self.options | options)
        who = identity(self._random.getrandbits(32), options.key)
        return self._add(Client(who, "server", options, TunnelCounters(), self.now), address)

    def inject(self, packets, origin, to="server"):
        self._arrive(Batch.of(packets), (origin, to))

    def _arrive(self, batch, route):
        for host in self.hosts:
            if host.address == route[1]:
                host.engine.handle_batch(batch, route[0], self.now)
                host.react(self.now)

    def transmit(self, host, batch, to):
        host.sent += [(self.now, packet, to) for packet in batch.datagrams()]
        route = host.address, to
        if not host.cut and (passed := host.path.handle_batch(batch, route, self.now)):
            self._arrive(passed, route)

    def run(self, seconds, inputs=(), host=None):
        """`inputs` have times from now, and go to the host."""
        until = self.now + seconds
        inputs = [(self.now + at, data) for at, data in inputs][::-1]
        while self.now < until:
            while inputs and inputs[-1][0] <= self.now:
                host.give(inputs.pop()[1], self.now)
            for each in self.hosts:
                for route, batch in each.path.poll(self.now).items():
                    self._arrive(batch, route)
            for each in self.hosts:
                while each.engine.deadline() <= self.now:
                    if not (packets := each.engine.poll_transmit(self.now)):
                        break
                    self.transmit(each, *packets)
                each.react(self.now)
            due = [min(each.engine.deadline(), each.path.deadline) for each in self.hosts]
            self.now = max(self.now + 1e-5, min(*due, until, inputs[-1][0] if inputs else until))
        return self
