"""A sender, a link and receivers in memory, on a virtual clock."""

import math
import random

import numpy as np
from blake3 import blake3

from fecd.channel.gilbert import LossModel
from fecd.channel.path import Impairment, Path, ProxyCounters
from fecd.engine.feedback.poller import Poller, PollSettings
from fecd.engine.feedback.reporter import ReceiverIdentity
from fecd.engine.receive import events
from fecd.engine.receive.options import ReceiverOptions
from fecd.engine.receive.receiver import Receiver
from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size
from fecd.engine.send.files.content import MemoryContent
from fecd.engine.send.files.layout import lay_out
from fecd.engine.send.files.sender import FileSender
from fecd.engine.send.limits import DEFAULT_LIMITS
from fecd.engine.send.streams.generations import StreamSender
from fecd.kernels.batch import Batch
from fecd.repair.repairer import Repairer
from fecd.storage import results
from fecd.storage.directory.store import DirectoryStore
from fecd.storage.results import BlocksLost, ContentDone, RebuildOver, Rebuilt, Resumed
from fecd.wire.holes import HoleMap
from fecd.wire.keyring import Keyring
from fecd.wire.manifest import Entry, EntryType
from fecd.wire.part_ids import PartId
from fecd.wire.sealing import new_session
from fecd.wire.shipment import shipment_id

KEY = bytes(range(32))


def noise(size, seed=0):
    return np.random.default_rng(seed).bytes(size)


def prose(size, seed=0):
    """These bytes shrink to about a third."""
    return np.random.default_rng(seed).integers(97, 101, size, np.uint8).tobytes()


def coding(code="rlc", k=64, redundancy=0.4, packet_size=1436, interleave=4):
    return Coding(code, k, redundancy, packet_size, interleave)


def identity(
    transfer=0x1234ABCD, key=None, time_ns=1_700_000_000 * 10**9, signing_key=None, compressed=False
):
    session = new_session(time_ns, noise(8, transfer))
    return TransferIdentity(transfer, session, key, signing_key, compressed)


def impairment(loss=0.0, loss_burst=None, **others):
    return Impairment(loss=LossModel.from_rate(loss, loss_burst), **others)


def sparse(name, size, extents):
    """An entry and its packed bytes, for `content_of`. `extents` maps offsets to data."""
    edges = np.array([(at, at + len(data)) for at, data in extents.items()], np.int64)
    holes = HoleMap.of(size, edges.reshape(-1))
    entry = Entry(EntryType.FILE, 0o644, 1_700_000_000 * 10**9, size, name, holes=holes)
    return {entry: holes.raw + b"".join(extents.values())}


def unpacked(size, extents):
    data = bytearray(size)
    for at, piece in extents.items():
        data[at : at + len(piece)] = piece
    return bytes(data)


def content_of(files, size, limits=DEFAULT_LIMITS):
    """`files` maps a name, or a whole Entry, to its bytes."""

    def entry(name, data):
        return Entry(EntryType.FILE, 0o644, 1_700_000_000 * 10**9, len(data), name)

    entries = {n if isinstance(n, Entry) else entry(n, data): data for n, data in files.items()}
    return MemoryContent(entries, size, limits)


def shipment_of(files, size, token, *, confirmed):
    """`files` maps entries to their bytes. Its parts are in order, and have ids."""
    content, data = MemoryContent(files, size), list(files.values())
    layout = content.layout = lay_out(list(files), size, DEFAULT_LIMITS, in_order=True)
    content.parts = [
        b"".join([*(data[at] for at in members), *(layout.entries[at].pack() for at in members)])
        for members in layout.members
    ]
    digests = [blake3(part).digest() for part in content.parts]
    content.part_ids = [
        PartId(part.first, digest[:12], digest[12:20])
        for part, digest in zip(layout.parts, digests, strict=True)
    ]
    content.id = shipment_id(token, blake3(b"".join(digests)).digest(), confirmed=confirmed)
    return content


def file_sender(files, how=None, who=None, rate=100e6, passes=1, poller=None):
    how, who = how or coding(), who or identity()
    size = block_size(how, who.form)
    content = content_of(files, size)
    return FileSender(content, who, how, Pacing(rate), SendCounters(), passes, poller)


def stream_sender(kind, how=None, who=None, rate=100e6, flush=0.05):
    how = how or coding(interleave=1)
    return StreamSender(kind, who or identity(), how, Pacing(rate), SendCounters(), flush)


def poll_settings(expected, patience, cap, frame_bits, *, adapt_first):
    slowest, quickest = DEFAULT_LIMITS.poll_interval, DEFAULT_LIMITS.quickest_polls
    return PollSettings(expected, patience, cap, frame_bits, adapt_first, slowest, quickest)


def poller(expected=None, cap=100e6, patience=10.0):
    return Poller(poll_settings(expected, patience, cap, 8 * (1436 + 42), adapt_first=True))


def datagrams_of(sender):
    """Everything that a sender has left to send."""
    now, datagrams = 0.0, []
    while not sender.finished:
        batch = sender.poll_transmit(now)
        datagrams += batch.datagrams() if batch else []
        now = max(now + 1e-6, sender.deadline())
    return datagrams


class Station:
    """A receiver behind its own link. Without a store it keeps the blocks in memory."""

    def __init__(
        self, link=None, seed=0, mode="turbo", store=None, feedback=False, key=None, **options
    ):
        who = ReceiverIdentity(seed.to_bytes(8), b"station %d" % seed, random.Random(seed))
        options.setdefault("keyring", Keyring.of(key))
        options = ReceiverOptions(
            repair=mode != "off",
            rebuilds=store is not None,
            identity=who if feedback else None,
            **options,
        )
        self.engine = Receiver(options)
        self.counters, self.store = self.engine.counters, store
        self.injected = ProxyCounters()
        self.path = Path(link or Impairment(), np.random.SeedSequence(seed), self.injected, 42)
        self.repairer = Repairer("tgrand" if mode == "off" else mode, self.engine.estimator)
        self.hears = lambda now: True
        self.repairs = True
        self.blocks, self.events, self.outcomes, self.reports = {}, [], [], []
        self.pieces, self.arrivals = [], []
        self.complete_at = None
        self.output, self.reading, self._unread = bytearray(), True, []
        """What a spool has written, and whether its reader takes more."""

    def carry(self, batch, now):
        if self.hears(now) and (passed := self.path.handle_batch(batch, None, now)):
            self.engine.handle_batch(passed, now)
            self.react(now)

    def feed(self, datagrams, now=0.0):
        for at in range(0, len(datagrams), 64):
            self.carry(Batch.of(datagrams[at : at + 64]), now)
        return self

    def step(self, now):
        if self._unread:
            self.apply([], now)
        for batch in self.path.poll(now).values():
            self.engine.handle_batch(batch, now)
        if now >= self.engine.deadline:
            self.engine.handle_tick(now)
        self.react(now)
        while self.repairs and (job := self.engine.poll_repair()):
            job.run(self.repairer)
            self.engine.handle_repair(job, now)
            self.react(now)

    def settle(self, start=0.0, seconds=3.0):
        for now in np.arange(start, start + seconds, 0.05):
            self.step(float(now))
        return self

    def react(self, now):
        while self.engine.events:
            match event := self.engine.events.popleft():
                case events.ContentAnnounced(content, run) if self.store:
                    self.apply(self.store.open(content, run), now)
                case events.ContentAnnounced(content):
                    self.engine.contents.handle_stored(content, [], now)
                case events.Previewed() if self.store:
                    self.apply(self.store.handle_preview(event), now)
                case events.BlockDecoded() if self.store:
                    self.apply(self.store.add([event]), now)
                case events.SeriesInfoHeard():
                    self.apply(self.store.handle_series_info(event), now)
                case events.PartsListed(content) if isinstance(self.store, DirectoryStore):
                    busy = self.engine.contents.brought_beside(content)
                    self.apply(self.store.handle_parts(event, busy), now)
                case events.QueueHeard() if isinstance(self.store, DirectoryStore):
                    self.apply(self.store.handle_queue_status(event), now)
                case events.RowsHeld():
                    self.apply(self.store.keep_rows(event), now)
                case events.RebuildDue():
                    self.apply(self.store.rebuild(event), now)
                case events.BlockDecoded(block):
                    blocks = self.blocks.setdefault(block.head.content, {})
                    blocks[block.head.generation] = bytes(block.expanded().data)
                    if len(blocks) == block.head.total:
                        self.complete_at = now
                        self.engine.contents.handle_outcome(block.head.content, delivered=True)
                case events.ReportReady(packet):
                    self.reports.append(packet)
                case events.StreamData(pieces=pieces):
                    self.pieces += pieces.datagrams()
                    self.arrivals += [now] * len(pieces.sizes)
                case events.GenerationDecoded() | events.Previewed():
                    pass
                case _:
                    self.events.append(event)

    def apply(self, outcomes, now):
        while self.store.busy:
            outcomes += self.store.step()
        self.outcomes += outcomes
        for outcome in outcomes:
            if isinstance(outcome, Resumed):
                self.engine.contents.handle_stored(outcome.content, outcome.generations, now)
            elif isinstance(outcome, BlocksLost):
                self.engine.contents.handle_lost(outcome.content, outcome.generations, now)
            elif isinstance(outcome, Rebuilt):
                self.engine.contents.handle_rebuilt(*outcome, now)
            elif isinstance(outcome, RebuildOver):
                stored = outcome.cross_rows_stored
                self.engine.contents.handle_rebuild_over(
                    outcome.transfer, now, cross_rows_stored=stored
                )
            elif isinstance(outcome, results.NotNeeded):
                self.engine.contents.handle_unwanted(*outcome, now)
            elif isinstance(outcome, results.OutputLimit):
                self.engine.contents.handle_limit(*outcome)
            elif isinstance(outcome, results.ToOutput):
                self._unread.append(outcome)
            elif isinstance(outcome, ContentDone):
                content, delivered, _, declined, _ = outcome
                self.complete_at = now if delivered else None
                self.engine.contents.handle_outcome(content, delivered=delivered, declined=declined)
        while self._unread and self.reading:
            content, pieces = self._unread.pop(0)
            self.output += b"".join(piece for piece in pieces if isinstance(piece, memoryview))
            self.outcomes += (piece for piece in pieces if not isinstance(piece, memoryview))
            self.apply(self.store.output_took(content, None), now)

    def has(self, sender):
        signer = sender.identity.signing_key
        blocks = self.blocks.get(sender.content.id + (signer.public if signer else b""), {})
        return b"".join(blocks[at] for at in sorted(blocks)) == b"".join(sender.content.parts)

    def said(self, kind):
        return [event for event in self.events if isinstance(event, kind)]


def run(sender, stations, seconds=60.0, each_step=None, until=None, step=0.002, linger=3.0):
    """Returns when the sender finished, or infinity."""
    finished_at = math.inf
    for tick in range(round(seconds / step)):
        now = tick * step
        if each_step:
            each_step(now)
        for _ in range(64):
            if sender.finished or (sender.deadline() > now and not each_step):
                break
            if batch := sender.poll_transmit(now):
                for station in stations:
                    station.carry(batch, now)
            elif sender.deadline() > now:
                break
        for station in stations:
            station.step(now)
            if station.reports:
                sender.handle_batch(Batch.of(station.reports), now + step)
                station.reports.clear()
        if sender.finished:
            finished_at = now
            break
        if until and until():
            return finished_at
    for station in stations:
        station.settle(now, linger)
    return finished_at
