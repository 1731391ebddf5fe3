"""`encode`, `decode` and `Decoder` run the daemons' engines, for a link of the caller's own.

A *message* is what one call of `encode` takes. On the wire it is a transfer of one file. Kernels
check no bounds, so every argument is checked here, and they see only copies of the caller's bytes.
"""

import dataclasses
import itertools
import math
import os
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from fecd.arguments import choice, number, switch, whole_number
from fecd.codes.catalog import CodeName, largest_k
from fecd.engine.receive import events
from fecd.engine.receive.files.collector import SILENCE
from fecd.engine.receive.options import ReceiverOptions
from fecd.engine.receive.receiver import Receiver
from fecd.engine.send import defaults
from fecd.engine.send.coding import Coding, Pacing, TransferIdentity
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files.block_encoder import block_size, check_room
from fecd.engine.send.files.content import MemoryContent
from fecd.engine.send.files.fitting import fit_coding, fit_limits
from fecd.engine.send.files.sender import FileSender
from fecd.engine.send.limits import DEFAULT_LIMITS
from fecd.kernels.batch import Batch
from fecd.library_arguments import Buffer, Key, Trust, bytes_of, key_of, signing_key_of, trusted_of
from fecd.library_frames import FrameInput
from fecd.links.framing.framer import PREAMBLE, frame, frame_size
from fecd.links.framing.names import FrameCode, SoftFormat
from fecd.repair.repairer import Repairer, RepairMode
from fecd.text import dated_name
from fecd.wire.block import Block, digest_of
from fecd.wire.header import MAX_GENERATION_BYTES, MAX_PACKET, MIN_PACKET, Kind
from fecd.wire.keyring import Keyring
from fecd.wire.manifest import Entry, EntryType, unpack_manifest

_PACKET_TIME = 0.1
"""A decoder's clock counts packets, in these seconds, so that no result depends on timing.

Three closing notices then make the silence after which the engine searches what it holds.
"""
_BATCH = 256
"""`decode` gives the engine this many packets at once, to spread the cost of each call."""
_COUNTERS = (
    *("packets_intact", "packets_damaged", "packets_repaired", "headers_repaired"),
    *("packets_corrected", "bytes_corrected"),
    *("packets_invalid", "packets_refused", "generations_plain", "generations_repaired"),
    *("checks_failed", "transfers_untrusted"),
)
"""These counters hold for packets in any order. The daemons' counts of loss do not."""
_HINTS = {
    events.Obstacle.NO_KEY: "packets are encrypted, and no key was given",
    events.Obstacle.NOT_SEALED: "packets were encoded without a key",
    events.Obstacle.WRONG_KEY: "packets were encoded with another key",
    events.Obstacle.UNREPAIRABLE_CODE: "packets are damaged, and rlc256 cannot repair them",
    events.Obstacle.OUT_OF_MEMORY: "packets were dropped for want of memory",
    events.Obstacle.TOO_MANY_TRANSFERS: "packets were refused, since too many messages were open",
    events.KindRefused(Kind.BYTES): "packets are of a stream, which needs fecd receive",
    events.KindRefused(
        Kind.DATAGRAMS
    ): "packets are of a stream of datagrams, which needs fecd receive",
}


class Incomplete(Exception):
    """The packets are not enough to give the data. The message says what is missing."""


def encode(
    data: Buffer,
    *,
    redundancy: float = defaults.FILES.redundancy,
    code: CodeName = "rlc",
    generation: int | None = None,
    packet_size: int = defaults.DEFAULT_PACKET,
    inner: float = 0.0,
    key: Key = None,
    sign_key: Key = None,
    framed: bool = False,
    frame_code: FrameCode | None = None,
) -> Iterator[bytes]:
    """Returns the packets that carry `data`, in the order in which to send them.

    `redundancy` is repair packets per source packet, and `generation` the source packets that are
    coded together, 256 by default. `inner` is the share of each packet for a code against bit
    errors. `key` and `sign_key` are 32 bytes, or the path of a file from `fecd keygen`.

    With `framed`, or a `frame_code`, it returns a preamble and then each packet in a frame, as
    `fecd send --to -` writes them. `fecd plan --esn0` gives the best `packet_size` for those.
    """
    view = bytes_of("data", data)
    choice("code", code, CodeName)
    if frame_code is not None:
        choice("frame_code", frame_code, FrameCode)
    framed = switch("framed", framed) or frame_code is not None
    redundancy = float(number("redundancy", redundancy, 0, defaults.MAX_REDUNDANCY))
    size = whole_number("packet_size", packet_size, MIN_PACKET, MAX_PACKET)
    share = float(number("inner", inner, 0, defaults.MAX_INNER))
    most = min(largest_k(code), MAX_GENERATION_BYTES // size)
    k = None if generation is None else whole_number("generation", generation, 1, most)
    coding = Coding.from_defaults(defaults.FILES, code, k, redundancy, size, inner=share)
    now = time.time_ns()
    identity = TransferIdentity.draw(key_of(key), now, os.urandom, signing_key_of(sign_key))
    check_room(coding, identity.form)
    name = dated_name("message", now // 10**9, identity.transfer).encode()
    entry = Entry(EntryType.FILE, 0o644, now, len(view), name)
    content = MemoryContent({entry: view}, block_size(coding, identity.form))
    pacing = Pacing(math.inf, cost=partial(frame_size, code=frame_code) if framed else None)
    coding = fit_coding(coding, content.layout, identity, pacing, polled=False)
    limits = fit_limits(DEFAULT_LIMITS, content.layout)
    sender = FileSender(content, identity, coding, pacing, SendCounters(), limits=limits)
    if not framed:
        return _packets_of(sender)
    return itertools.chain([PREAMBLE], (frame(each, frame_code) for each in _packets_of(sender)))


def _packets_of(sender: FileSender) -> Iterator[bytes]:
    now = 0.0
    while not sender.finished:
        if batch := sender.poll_transmit(now):
            yield from batch.datagrams()
        now = max(now, sender.deadline())


def decode(
    packets: Iterable[Buffer] | Buffer,
    *,
    repair: RepairMode = "turbo",
    key: Key = None,
    trust: Trust = None,
    framed: bool = False,
    soft: SoftFormat | None = None,
) -> bytes:
    """Returns the data of one message, from its packets in any order, some lost or damaged.

    Reads `packets` to their end. Raises Incomplete if they are not enough. With `trust`, which
    is one public key or several, it takes only a message that one of them has signed.

    With `framed` or `soft`, `packets` is a stream of frames, whole or in pieces; see `Decoder`.
    """
    decoder = Decoder(repair=repair, key=key, trust=trust, framed=framed, soft=soft)
    rest = _packets_in(packets, decoder._frames)
    # Each is copied as it comes, since the source may use one buffer for all.
    while batch := [bytes(bytes_of("a packet", p)) for p in itertools.islice(rest, _BATCH)]:
        decoder._handle(batch)
    decoder._search_all()
    if decoder._messages_seen > 1:
        raise ValueError(f"these packets are of {decoder._messages_seen} messages; use a Decoder")
    return decoder.take()


def _packets_in(packets: Any, frames: FrameInput | None) -> Iterator[Buffer]:
    if frames:
        return frames.read_to_end(packets)
    if isinstance(packets, bytes | bytearray | str) or not isinstance(packets, Iterable):
        raise TypeError(f"packets must be an iterable of packets, not {type(packets).__name__}")
    return iter(packets)


class Decoder:
    """A decoder takes packets one at a time, and gives each message that they complete, once.

    With `framed` it takes a stream of frames instead, as bytes in pieces of any size, and finds
    their code by itself. With `soft` that stream has one value for each bit, of either sign and
    any scale: "f32" is a little-endian float32, and "i8" a signed byte.
    """

    def __init__(
        self,
        *,
        repair: RepairMode = "turbo",
        key: Key = None,
        trust: Trust = None,
        framed: bool = False,
        soft: SoftFormat | None = None,
    ) -> None:
        choice("repair", repair, RepairMode)
        if soft is not None:
            choice("soft", soft, SoftFormat)
        self._frames = FrameInput(soft) if switch("framed", framed) or soft else None
        options = ReceiverOptions(
            memory=os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2,
            repair=repair != "off",
            keyring=Keyring(Keyring.of(key_of(key)).keys, trusted_of(trust)),
            kinds=frozenset({Kind.FILES}),
            expires=False,
        )
        self._engine = Receiver(options)
        self._repairer = Repairer("turbo" if repair == "off" else repair, self._engine.estimator)
        self._lock = threading.Lock()
        """The engine holds raw addresses, so it must be neither shared nor copied."""
        self._now = 0.0
        self._messages_seen = self._messages_dropped = 0
        self._blocks: dict[bytes, dict[int, Block]] = {}
        """These are the blocks of each unfinished message, by its content id."""
        self._complete: deque[dict[int, Block]] = deque()
        self._hints: dict[str, None] = {}

    @property
    def counters(self) -> dict[str, int]:
        """Returns `messages_dropped`, and other totals as `fecd receive --json` names them."""
        counters = {name: int(getattr(self._engine.counters, name)) for name in _COUNTERS}
        of_frames = dataclasses.asdict(self._frames.counters) if self._frames else {}
        return counters | {"messages_dropped": self._messages_dropped} | of_frames

    @property
    def esn0(self) -> float | None:
        """Returns the recent Es/N0 in decibels, or None until a frame has come as soft values."""
        return self._frames.esn0 if self._frames else None

    def add(self, packet: Buffer) -> bool:
        """Takes in one packet in whatever state, or the next piece of a stream of frames.

        Says whether a message is ready to `take`.
        """
        with self._lock:
            frames = self._frames
            for datagram in frames.read(packet) if frames else [bytes_of("a packet", packet)]:
                self._handle([bytes(datagram)])
                self._advance(_PACKET_TIME)
            return bool(self._complete)

    def take(self) -> bytes:
        """Returns the oldest complete message. If there is none, it tries repair on all it holds.

        Raises Incomplete if that gives none either. Nothing is lost then, and more may be added.
        """
        with self._lock:
            if not self._complete:
                if self._frames and (early := self._frames.read_ahead()):
                    self._handle(early)
                self._search_all()
            if not self._complete:
                raise Incomplete("; ".join([self._what_is_missing(), *self._hints]))
            self._hints.clear()
            return _sole_file(self._complete.popleft())

    def _handle(self, datagrams: list[bytes]) -> None:
        self._engine.handle_batch(Batch.of(datagrams), self._now)
        self._react()

    def _search_all(self) -> None:
        self._advance(2 * SILENCE)

    def _advance(self, seconds: float) -> None:
        self._now += seconds
        self._engine.handle_tick(self._now)
        while job := self._engine.poll_repair():
            try:
                job.run(self._repairer)
            finally:  # after Ctrl-C too, or the generation would wait for this search for ever
                self._engine.handle_repair(job, self._now)
        self._react()

    def _react(self) -> None:
        engine = self._engine
        while engine.events:
            match event := engine.events.popleft():
                case events.ContentAnnounced(content):
                    self._messages_seen += content not in self._blocks
                    engine.contents.handle_stored(content, [*self._blocks.get(content, ())], 0)
                    self._blocks.setdefault(content, {})
                case events.BlockDecoded(block) if block.packed:
                    self._hints["packets are compressed, which needs fecd receive"] = None
                case events.BlockDecoded(block) if block.head.content in self._blocks:
                    content, total, generation, *_ = block.head
                    self._blocks[content][generation] = block
                    if len(self._blocks[content]) == total:
                        self._complete.append(self._blocks.pop(content))
                        engine.contents.handle_outcome(content, delivered=True)
                case events.ContentDropped(content):
                    self._blocks.pop(content, None)
                    self._messages_dropped += 1
                    self._hints["unfinished messages were dropped, since too many were open"] = None
                case events.Distrusted():
                    self._hints["packets were refused, since no trusted key has signed them"] = None
                case events.Obstacle() | events.KindRefused() if event in _HINTS:
                    self._hints[_HINTS[event]] = None

    def _what_is_missing(self) -> str:
        if self._frames and not self._frames.counters.link_frames:
            return "no whole frame was found in the stream"
        latest = self._engine.latest()
        if latest is None or latest.total is None:
            return "no message is complete, and too little has come to tell what is missing"
        return f"{latest.total - latest.done} of {latest.total} generations are missing"


def _sole_file(by_generation: dict[int, Block]) -> bytes:
    """Returns the file in some checked blocks, once it has checked that they belong together."""
    blocks = [block for _, block in sorted(by_generation.items())]
    part = blocks[0].head.part
    raw = b"".join(block.data for block in blocks[: len(part.generations)])
    digests = b"".join(block.head.digest for block in blocks[: len(part.generations)])
    if digest_of(digests) != blocks[len(part.generations) - 1].head.part_digest:
        raise Incomplete("the packets are of two versions of a file")
    data, entries = raw[: -part.manifest_size], unpack_manifest(raw[-part.manifest_size :])
    found = [(entry.type, entry.size) for entry in entries]
    if found == [(EntryType.VOID, len(data))]:
        raise Incomplete("the file changed while it was being sent")
    if found != [(EntryType.FILE, len(data))] or len(blocks) > len(part.generations):
        raise ValueError("these packets carry a directory or several files; use fecd receive")
    return data
