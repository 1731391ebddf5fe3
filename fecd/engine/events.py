"""What a receiver tells the shell around it."""

from typing import NamedTuple, TypeAlias

from fecd.wire.block import Block


class ContentAnnounced(NamedTuple):
    """Answer with `handle_stored`, so that generations kept from before are not decoded again."""

    content: bytes


class BlockDecoded(NamedTuple):
    block: Block
    sent_at: int | None
    """The authenticated start of its transfer, in nanoseconds. None without a key."""


class ContentDropped(NamedTuple):
    """No transfer that is still remembered carries this content."""

    content: bytes


class StreamData(NamedTuple):
    transfer: int
    kind: int
    pieces: list[bytes]


class StreamJoined(NamedTuple):
    """A byte stream was under way when it was first heard."""

    transfer: int
    offset: int


class StreamGap(NamedTuple):
    transfer: int
    offset: int
    size: int | None
    """None if the gap reaches the end of what was sent."""


class StreamEnded(NamedTuple):
    transfer: int
    kind: int
    whole: bool
    """Whether it reached the end that its sender marked."""


class TransferFailed(NamedTuple):
    subject: bytes
    """The content id where known, since a later transfer may complete the same content."""
    reason: str
    ended: bool
    """Whether its sender said that it had finished."""


class ReportReady(NamedTuple):
    packet: bytes
    notice_at: int
    """Where the notice that it answers starts in the current batch."""


class Advice(NamedTuple):
    topic: str
    text: str


Event: TypeAlias = (
    ContentAnnounced
    | BlockDecoded
    | ContentDropped
    | StreamData
    | StreamJoined
    | StreamGap
    | StreamEnded
    | TransferFailed
    | ReportReady
    | Advice
)
