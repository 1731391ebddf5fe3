"""The uncoded messages: a sender's notice, series info and sizes, and a receiver's report.

No generation depends on them. They name things, describe the cross code, and carry feedback.
"""

import contextlib
import math
import struct
from collections.abc import Iterator
from typing import NamedTuple, Self, TypeAlias

from fecd.kernels.batch import Batch
from fecd.wire.block import CONTENT_ID_SIZE
from fecd.wire.cross_layout import LAYOUT_SIZE, CrossLayout, pack_layout
from fecd.wire.fragments import FragmentJoiner
from fecd.wire.header import (
    AGAIN,
    COMPRESSED,
    KIND_MASK,
    MAX_GENERATIONS,
    MAX_PACKET,
    MIN_PACKET,
    SIGNED,
    WRAP,
    Header,
    Kind,
    Malformed,
)
from fecd.wire.keyring import Keyring
from fecd.wire.mirror import Standing
from fecd.wire.packets import Packet, inspect, payload_of
from fecd.wire.part_ids import PartIds
from fecd.wire.preview import Preview
from fecd.wire.roll_call import Condition, RollCall
from fecd.wire.sealing import BadCheck, Opener, Sealer, transfer_context
from fecd.wire.shipment import RECEIVER_ID_SIZE, QueueStatus
from fecd.wire.signing import SigningKey
from fecd.wire.window_control import Challenge, Status, WindowNotice

MAX_LABEL = 80
"""Bytes of a name in a notice or report. With this many a notice fits a packet of 256 bytes."""
_ROOM_FOR_ANY_REPORT = 1280
"""No report has this many bytes, so a sender whose packets may have as many names no limit."""
EVERYTHING = 0xFFFF
"""The lack of a generation of which nothing was heard."""
RESUMED = 1 << 62
"""Added to a report's progress by a receiver that had some of the content already."""

_LIMIT, _DECLINED, _COUNTS, _CONDITION = 0, 1, (2, 3, 4), (5, 6, 7, 8, 9)
"""A report's remarks. Each has the form of a need for no generations, with this as its lack."""
_STANDING = 10
"""This remark gives the size of a standing, which takes up the rest of the report."""
_VERSION = _CONDITION[0]
"""Every condition has this remark. It leaves out any other that would be zero."""

_NOTICE = struct.Struct(f"<B??QQI{CONTENT_ID_SIZE}sIIIIfB")
_REPORT = struct.Struct(f"<{RECEIVER_ID_SIZE}sI???QffB")
_NEED = struct.Struct("<IHH")
_SERIES_INFO = struct.Struct("<QQ???")
_SERIES_INFO_REST = struct.Struct(f"<QQ{LAYOUT_SIZE}s")
_SIZE = struct.Struct("<IH")
NOTICE_SIZE, SIZE_ENTRY = _NOTICE.size, _SIZE.size
SERIES_INFO_SIZE = _SERIES_INFO.size + _SERIES_INFO_REST.size


class Notice(NamedTuple):
    """A sender's summary of its transfer. With a `share`, it is also a poll."""

    kind: int
    ended: bool = False
    calibrated: bool = False
    """Whether `share` rests on a count of the receivers."""
    total: int = 0
    """Generations of files; or a stream's records or datagrams so far."""
    size: int = 0
    files: int = 0
    content: bytes = bytes(CONTENT_ID_SIZE)
    part_first: int = 0
    part_generations: int = 0
    part_entries: int = 0
    frontier: int = 0
    """Every generation below this has been sent once."""
    share: float = 0.0
    """The chance with which each receiver should report. Zero asks for no feedback."""
    label: bytes = b""
    """A name in the part that `part_first` opens."""
    acknowledged: tuple[bytes, ...] = ()

    def pack(self) -> bytes:
        label = self.label[-MAX_LABEL:]
        return _NOTICE.pack(*self[:-2], len(label)) + label + b"".join(self.acknowledged)

    @classmethod
    def unpack(cls, raw: bytes) -> Self:
        fields, label, rest = _split(_NOTICE, raw, RECEIVER_ID_SIZE)
        notice = cls._make((*fields, label, tuple(rest)))
        if notice.kind > Kind.DATAGRAMS or not 0 <= notice.share <= 1:
            raise Malformed("a notice has impossible fields")
        reach = max(notice.frontier, notice.part_first + notice.part_generations, 1)
        if notice.kind == Kind.FILES and not reach <= notice.total <= MAX_GENERATIONS:
            raise Malformed("a notice contradicts itself")
        return notice


class SeriesInfo(NamedTuple):
    """What a sender of files will send later, so that a receiver raises no early alarm."""

    series: int
    """Random, and the same in all transfers of one run of the sender."""
    number: int
    """The transfer's place in its series."""
    repeats: bool = False
    """It has more than one pass."""
    resends: bool = False
    """A file that changes is sent again in a later transfer."""
    replaces: bool = False
    """Each transfer of the series has all the files, and takes the place of those before it."""
    oldest: int = 0
    """The lowest number that a one-way watcher may yet send again. Zero from any other sender."""
    age_ms: int = 0
    """Of the series."""
    cross: CrossLayout | None = None
    call: RollCall | None = None
    """With this the message is a roll call, belongs to no transfer, and says nothing else."""

    @property
    def comes_again(self) -> bool:
        return 0 < self.oldest <= self.number

    @property
    def promises_more(self) -> bool:
        """Whether this transfer or a later one may yet bring a file that is lacking."""
        return self.replaces or self.comes_again or (self.resends and not self.oldest)

    def pack(self) -> bytes:
        rest = _SERIES_INFO_REST.pack(self.oldest, self.age_ms, pack_layout(self.cross))
        return _SERIES_INFO.pack(*self[:-4]) + rest + (self.call.pack() if self.call else b"")

    @classmethod
    def unpack(cls, raw: bytes) -> Self:
        """Further bytes are left for later versions."""
        if len(raw) < _SERIES_INFO.size:
            raise Malformed("a control message is cut short")
        rest = raw[_SERIES_INFO.size :].ljust(_SERIES_INFO_REST.size, b"\0")
        oldest, age_ms, cross = _SERIES_INFO_REST.unpack_from(rest)
        layout, call = CrossLayout.unpack(cross), RollCall.unpack(raw[SERIES_INFO_SIZE:])
        return cls._make((*_SERIES_INFO.unpack_from(raw), oldest, age_ms, layout, call))

    def as_last(self) -> Self:
        """With every promise of more taken back."""
        oldest = self.number + 1 if self.oldest else 0
        return self._replace(resends=False, replaces=False, oldest=oldest)

    def follows(self, other: "SeriesInfo | None") -> bool:
        return other is not None and self.series == other.series and self.number > other.number


class Sizes(NamedTuple):
    """Some short generations, each with its K. The cross code then rebuilds only real rows."""

    entries: tuple[tuple[int, int], ...]

    def pack(self) -> bytes:
        return b"".join(_SIZE.pack(*entry) for entry in self.entries)

    @classmethod
    def unpack(cls, raw: bytes) -> Self:
        if len(raw) % _SIZE.size:
            raise Malformed("a control message is cut short")
        return cls(tuple(_SIZE.iter_unpack(raw)))


class Need(NamedTuple):
    """Each of a run of generations lacks this many packets."""

    first: int
    generations: int
    lack: int


class PacketCounts(NamedTuple):
    """A receiver has counted these since it began to hear a transfer. They wrap at 2**32."""

    sent: int
    heard: int
    gaps: int
    """This many times a packet showed that some before it had not come."""


class Report(NamedTuple):
    """A receiver's answer to a poll."""

    receiver: bytes
    poll: int
    """The index of the notice that it answers."""
    done: bool = False
    failed: bool = False
    congested: bool = False
    progress: int = 0
    """Packets put to use so far."""
    loss: float = 0.0
    """The share of packets that the link loses when it is not congested."""
    arrival_rate: float = 0.0
    """Packets a second, with those that `loss` accounts for."""
    name: bytes = b""
    needs: tuple[Need, ...] = ()
    limit: int | None = None
    """It has no room yet for generations from this one on. Only for a sender of previews."""
    declined: bool = False
    """With `failed`: it has all that it wants, which is not everything. Likewise."""
    counts: PacketCounts | None = None
    """Only a sender of previews is told these, and not by a receiver of release 0.1 or 0.2."""
    condition: Condition | None = None
    """This is told to a sender of previews, and in answer to a roll call."""
    standing: Standing | None = None
    """This is told in answer to a mirror's offer."""

    def pack(self) -> bytes:
        name = self.name[:MAX_LABEL]
        remarks = [] if self.limit is None else [Need(self.limit, 0, _LIMIT)]
        remarks += [Need(0, 0, _DECLINED)] * self.declined
        if self.counts:
            remarks += map(Need, (count % WRAP for count in self.counts), (0, 0, 0), _COUNTS)
        if self.condition:
            numbers = zip(self.condition.as_numbers(), _CONDITION, strict=True)
            remarks += [Need(n % WRAP, 0, lack) for n, lack in numbers if n or lack == _VERSION]
        needs = b"".join(_NEED.pack(*need) for need in (*self.needs, *remarks))
        if self.standing:
            standing = self.standing.pack()
            needs += _NEED.pack(len(standing), 0, _STANDING) + standing
            needs += bytes(-len(standing) % _NEED.size)
        return _REPORT.pack(*self[:-7], len(name)) + name + needs

    @classmethod
    def unpack(cls, raw: bytes) -> Self:
        fields, name, rest = _split(_REPORT, raw, _NEED.size)
        listed = [Need(*_NEED.unpack(need)) for need in rest]
        standing = None
        if (0, _STANDING) in (kinds := [need[1:] for need in listed]):
            at = kinds.index((0, _STANDING))
            standing = Standing.unpack(b"".join(rest[at + 1 :])[: listed[at].first])
            del listed[at:]
        needs = tuple(need for need in listed if need.generations)
        remarks = {need.lack: need.first for need in listed if not need.generations}
        counted = [remarks[remark] for remark in _COUNTS if remark in remarks]
        counts = PacketCounts(*counted) if len(counted) == len(_COUNTS) else None
        numbers = (remarks.get(remark, 0) for remark in _CONDITION)
        condition = Condition.from_numbers(*numbers) if _VERSION in remarks else None
        limit, declined = remarks.get(_LIMIT), _DECLINED in remarks
        report = cls._make((*fields, name, needs, limit, declined, counts, condition, standing))
        if not (0 <= report.loss <= 1 and 0 <= report.arrival_rate < math.inf):
            raise Malformed("a report has impossible fields")
        return report


def _split(
    fixed: struct.Struct, raw: bytes, item_size: int
) -> tuple[list[object], bytes, list[bytes]]:
    """Fixed fields that end in a length, a name of that length, then items of one size."""
    if len(raw) < fixed.size:
        raise Malformed("a control message is cut short")
    *fields, name_size = fixed.unpack_from(raw)
    items_at = fixed.size + name_size
    if items_at > len(raw) or (len(raw) - items_at) % item_size:
        raise Malformed("a control message is cut short")
    items = [raw[at : at + item_size] for at in range(items_at, len(raw), item_size)]
    return fields, raw[fixed.size : items_at], items


FollowUp: TypeAlias = SeriesInfo | Sizes | PartIds | QueueStatus | Preview
Control: TypeAlias = Notice | Report | FollowUp | WindowNotice | Status | Challenge
FOLLOW_UPS: dict[int, type[FollowUp]] = {
    Kind.SERIES_INFO: SeriesInfo,
    Kind.SIZES: Sizes,
    Kind.PART_IDS: PartIds,
    Kind.QUEUE_STATUS: QueueStatus,
    Kind.PREVIEW: Preview,
}
"""The messages that may follow a notice."""
_KINDS = {message: kind for kind, message in FOLLOW_UPS.items()} | {
    Notice: Kind.NOTICE,
    Report: Kind.REPORT,
    WindowNotice: Kind.WINDOW,
    Status: Kind.STATUS,
    Challenge: Kind.CHALLENGE,
}


def draft_control(
    sealer: Sealer,
    transfer: int,
    counter: int,
    message: Control,
    *,
    again: bool = False,
    signing_key: SigningKey | None = None,
    report_size: int = 0,
) -> bytes:
    """Returns a message's packet, unfinished. A poll or a call may limit the `report_size`."""
    kind, packed = _KINDS[type(message)], message.pack()
    if signing_key is not None:
        packed += sealer.prove(signing_key, kind, [(counter, packed)])[0]
    high, low = divmod(counter, 1 << 32)
    limit = report_size if report_size < _ROOM_FOR_ANY_REPORT else 0
    header = Header(kind | sealer.flags | AGAIN * again, transfer, high, low, k=limit)
    return header.draft(sealer.seal(kind, counter, packed))


def report_size(asking: Packet) -> int:
    """Returns the most bytes that a packet may have which answers this poll or call."""
    return max(asking.k, MIN_PACKET) if asking.k else MAX_PACKET


def control_counter(generation: int, index: int) -> int:
    return generation << 32 | index


def opener_for(keyring: Keyring, packet: Packet) -> Opener:
    """Returns a new opener for the transfer that a sender's packet belongs to."""
    signed, compressed = bool(packet.kind & SIGNED), bool(packet.kind & COMPRESSED)
    return Opener(keyring, transfer_context(packet.transfer), signed=signed, compressed=compressed)


def report_context(transfer: int, session: bytes) -> bytes:
    """Binds a report to the sender's session, so that it is worthless in any other."""
    return transfer_context(transfer) + session


def open_reports(
    batch: Batch, key: bytes | None, context: bytes, fragments: FragmentJoiner
) -> Iterator[Report]:
    for packet in map(Packet._make, inspect(batch, repair=True)[0].tolist()):
        counter = control_counter(packet.generation, packet.packet_index)
        payload = payload_of(batch.data, packet)
        if packet.kind & KIND_MASK == Kind.FRAGMENT:
            if (whole := fragments.add(packet, payload)) is None:
                continue
            _, payload = whole
        with contextlib.suppress(BadCheck, Malformed):
            yield Report.unpack(
                Opener(Keyring.of(key), context).open(Kind.REPORT, counter, payload)
            )
