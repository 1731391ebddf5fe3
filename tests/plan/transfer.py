"""Sends a file with a plan's flags, through the real engines and a real store, in virtual time."""

import shutil
from typing import NamedTuple

from fecd.daemons.settings import SendSettings
from fecd.engine.send.coding import Coding, Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.defaults import FILES, FRAME_HEADERS
from fecd.engine.send.files.block_encoder import block_size, packets_in_pass
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.fitting import fit_coding, fit_limits
from fecd.engine.send.files.outage import plan_outage
from fecd.engine.send.files.sender import FileSender
from fecd.engine.send.limits import DEFAULT_LIMITS
from fecd.storage.directory.store import DirectoryStore
from fecd.wire.block import Form
from tests.pair import Station, content_of, identity, impairment

NAME = "x" * 255
"""A plan leaves room for a name this long."""


class Result(NamedTuple):
    delivered: list
    wire_bytes: int
    """Control packets are not counted."""
    rebuilt: int


def sender_for(arguments, data, seed, cost=None):
    """Returns the sender that `fecd send` would make of these flags."""
    names = (name[2:].replace("-", "_") for name in arguments[::2])
    flags = SendSettings(
        sources=["file"], to=["127.0.0.1:9"], **dict(zip(names, arguments[1::2], strict=False))
    )
    coding = Coding.from_defaults(
        FILES,
        flags.code,
        flags.generation,
        flags.redundancy,
        flags.packet_size,
        flags.interleave,
        flags.inner,
    )
    content = content_of({NAME.encode(): data}, block_size(coding, Form()))
    who = identity(seed + 1)
    pacing = Pacing(flags.rate or FILES.rate, cost=cost)
    coding = fit_coding(coding, content.layout, who, pacing, polled=False)
    packets = packets_in_pass(content.layout, coding, Form())
    plan = plan_outage(content.layout.generations, packets, coding, pacing, flags.outage)
    cross = plan.layout and CrossEncoder(plan.layout, who.transfer, None)
    passes = max(flags.passes or 1, 1 + bool(plan.pause))
    return FileSender(
        content,
        who,
        coding,
        pacing,
        SendCounters(),
        passes=passes,
        cross=cross,
        pause=plan.pause,
        limits=fit_limits(DEFAULT_LIMITS, content.layout),
    )


def transfer(arguments, link, data, starts, directory, seed=0):
    """Sends to one receiver for each moment at which an outage starts."""
    sender, stations = sender_for(arguments, data, seed), []
    noise = impairment(link.loss, link.loss_burst, ber=link.ber, burst=link.burst)
    mode = "turbo" if "--no-udp-checksum" in arguments or link.captured else "off"
    for number, start in enumerate(starts):
        (out := directory / f"out-{number}").mkdir()
        stations.append(Station(noise, seed * len(starts) + number, mode, DirectoryStore(out)))
        stations[-1].hears = lambda now, start=start: not start <= now < start + link.outage
    now = stepped = 0.0
    while not sender.finished:
        batch = sender.poll_transmit(now)
        for station in stations:
            if batch:
                station.carry(batch, now)
            if now >= stepped + 0.02:
                station.step(now)
        stepped = now if now >= stepped + 0.02 else stepped
        now = max(now + 1e-6, sender.deadline())
    delivered = []
    for station in stations:
        station.settle(now)
        copy = station.store.root / NAME
        delivered.append(copy.exists() and copy.read_bytes() == data)
        station.store.close()
        shutil.rmtree(station.store.root)
    packets = sender.counters.source_packets + sender.counters.repair_packets
    rebuilt = sum(station.counters.generations_rebuilt for station in stations)
    return Result(delivered, packets * (sender.coding.wire_size + FRAME_HEADERS), rebuilt)
