"""What a receiver tells the shell around it: facts, which the shell puts in words."""

from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.batch import Batch
from fecd.wire.block import Block
from fecd.wire.control import Notice, SeriesInfo
from fecd.wire.cross_layout import CrossLayout
from fecd.wire.part_ids import PartId
from fecd.wire.preview import Preview


class TransferInfo(NamedTuple):
    """The transfer that carries a content. Each run of a sender makes a new one."""

    transfer: int | None = None
    sent_at: int = 0
    """Its authenticated start, in nanoseconds. Zero without a key."""
    offers_all: bool = True
    """False if it was joined late, and has no feedback by which to ask for what went before."""
    polled: bool = False
    """Whether its sender asks for feedback."""


class Origin(NamedTuple):
    """What tells whether one transfer makes up for another."""

    started: float
    """When it was first heard."""
    series_info: SeriesInfo | None = None
    totals: tuple[int, int] | None = None
    """Its files, and their bytes."""


class Lacking(NamedTuple):
    """What a transfer lacks."""

    parts: tuple[Notice, ...] = ()
    """A notice about each short part that has had one, in their order."""
    exact: bool = False
    """Whether their labels are whole names, and nothing else is missing."""
    uncounted: int = 0
    """Generations not yet counted as failed, since a later transfer should make up for them."""
    generations: int = 0
    total: int = 0
    runs: tuple[range, ...] = ()
    """The first few stretches of missing generations."""
    queued: bool = False
    """Its sender keeps it for this receiver, however long that takes."""


class ContentAnnounced(NamedTuple):
    """Answer with `handle_stored`, so that generations kept from before are not decoded again."""

    content: bytes
    run: TransferInfo


class BlockDecoded(NamedTuple):
    """A block has passed its check, and is for the store to keep."""

    block: Block
    sent_at: int | None
    """The authenticated start of its transfer, in nanoseconds. None without a key."""
    transfer: int | None = None


class Previewed(NamedTuple):
    """News of a content's files, ahead of their manifests."""

    content: bytes
    total: int
    preview: Preview
    transfer: int | None
    """The one that sent it. None if it was made of a notice's label, and so promises nothing."""
    session: bytes
    may_rebuild: bool
    """Whether a cross code may yet need blocks that are not wanted for themselves."""
    totals: tuple[int, int] | None = None
    """The content's files and their packed bytes, once a notice has given them."""


class SeriesInfoHeard(NamedTuple):
    """A transfer's first outlook, or one that takes back its cross code."""

    content: bytes
    transfer: int
    series_info: SeriesInfo


class PartsListed(NamedTuple):
    """The ids of some of a content's parts."""

    content: bytes
    total: int
    ids: tuple[PartId, ...]
    carousel: int | None
    """Its series, if it is of one."""


class QueueHeard(NamedTuple):
    """A watcher has said how far back its series may still come."""

    series: int
    oldest: int
    content: bytes = b""
    """The shipment that it is sending, if any."""
    cleared: bool = False
    """That shipment is to wait for no other at this receiver."""


class RowSource(NamedTuple):
    """All that it takes, with the key, to make sense of a transfer's packets."""

    content: bytes
    transfer: int
    session: bytes
    layout: CrossLayout | None


class RowsHeld(NamedTuple):
    """Intact packets for the store to keep: of a short generation, or of a cross generation."""

    source: RowSource
    generation: int
    code: int
    k: int
    indexes: Indexes
    rows: Bytes
    """One for each index, without padding."""


class RebuildDue(NamedTuple):
    """The store should rebuild what it can. Answer with `handle_rebuild_over`."""

    source: RowSource
    missing: NDArray[np.bool_]
    """For each generation."""
    sizes: dict[int, int]
    """The K of some of those that are short."""
    last_chance: bool


class TransfersMissed(NamedTuple):
    """Nothing came of some of a watcher's transfers, and they will not be sent again."""

    series: int
    first: int
    last: int


class ContentDropped(NamedTuple):
    """No transfer that is still remembered carries this content."""

    content: bytes


class StreamData(NamedTuple):
    """Checked bytes of a stream, or whole datagrams."""

    transfer: int
    kind: int
    pieces: Batch
    """They lie back to back, and fill a buffer that is theirs alone."""
    offset: int
    """Of the first piece, in a byte stream."""


class StreamJoined(NamedTuple):
    """A byte stream was under way when it was first heard."""

    transfer: int
    offset: int


class StreamGap(NamedTuple):
    """Bytes of a stream have been given up."""

    transfer: int
    offset: int
    size: int | None
    """None if the gap reaches the end of what was sent."""


class DatagramsLost(NamedTuple):
    """Datagrams of a stream have missed their deadline."""

    datagrams: int


class Displaced(NamedTuple):
    """The one transfer that the output took has fallen silent, and another has begun."""

    kind: int
    followed: bool
    """Whether the output goes on with the new one."""


class StreamEnded(NamedTuple):
    """A stream's last event."""

    transfer: int
    kind: int
    whole: bool
    """Whether it reached the end that its sender marked."""


class TransferFailed(NamedTuple):
    """Files were not delivered. If nothing is lacking, the store had not finished with them."""

    transfer: int
    content: bytes | None
    notice: Notice | None
    ended: bool
    """Whether its sender said that it had finished."""
    late: bool
    """Whether it was under way when it was first heard."""
    origin: Origin
    lacking: Lacking


class ReportReady(NamedTuple):
    """A packet for a sender that asked for feedback."""

    packet: bytes
    notice_at: int
    """Where the notice that it answers starts in the current batch."""


class GenerationDecoded(NamedTuple):
    """What a generation took: the packets that it had beyond K, and the time."""

    spare: int
    seconds: float


class JoinedLate(NamedTuple):
    """A transfer of files was under way when it was first heard."""

    notice: Notice


class KindRefused(NamedTuple):
    """The output cannot take this kind of transfer."""

    kind: int


class RivalIgnored(NamedTuple):
    """The output takes one transfer, and has another."""

    transfer: int


class Obstacle(Enum):
    """Why packets are going to waste. It may come with every batch."""

    OVERLOAD = auto()
    OUT_OF_MEMORY = auto()
    TOO_MANY_TRANSFERS = auto()
    NO_KEY = auto()
    NOT_SEALED = auto()
    WRONG_KEY = auto()
    UNREPAIRABLE_CODE = auto()
    TUNNEL = auto()
    NO_NOTICE = auto()


Caution: TypeAlias = Obstacle | JoinedLate | KindRefused | RivalIgnored
RowEvent: TypeAlias = SeriesInfoHeard | RowsHeld | RebuildDue
DirectoryEvent: TypeAlias = PartsListed | QueueHeard | TransfersMissed
FileEvent: TypeAlias = (
    ContentAnnounced | BlockDecoded | RowEvent | ContentDropped | TransferFailed | DirectoryEvent
)
StreamEvent: TypeAlias = StreamData | StreamJoined | StreamGap | DatagramsLost | StreamEnded
Event: TypeAlias = (
    Caution | FileEvent | Previewed | StreamEvent | Displaced | ReportReady | GenerationDecoded
)
