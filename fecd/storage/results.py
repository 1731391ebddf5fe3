"""These are the outcomes that a store gives its daemon.

A store makes a claim only once it is true and durable. Each outcome names a content by its id, and
a part by its range of generations or by the first of them.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from fecd.storage.directory.journal import JournalEntry


class ContentDone(NamedTuple):
    """The store will take no more of this content from the transfers that are under way."""

    content: bytes
    delivered: bool
    why: str | None = None
    """This says what went wrong, unless another outcome has said so."""
    declined: bool = False
    """True if the content is not `delivered` only because some of its files were not wanted."""
    took_some: bool = True
    """False if none of its files was wanted."""


class Resumed(NamedTuple):
    """The store answers a transfer's announcement with the generations that it has already."""

    content: bytes
    generations: list[int]
    files: int
    """An earlier run delivered this many files, less any of this run's that must come again."""
    transfer: int | None = None
    done_earlier: ContentDone | None = None
    """If a watcher is sending a finished transfer again, this is how it ended before."""


class BlocksLost(NamedTuple):
    """The store does not have these generations, though it may have had them."""

    content: bytes
    part_first: int
    generations: Sequence[int]
    harmed: int = 0
    """This many of them were removed or changed on disk by something else."""
    for_room: bool = False
    """True if the store deleted all that an idle content had left, to make room for another."""


class NotNeeded(NamedTuple):
    """The store has these generations from another content, or does not want their files."""

    content: bytes
    generations: Sequence[int]


class WriteStatus(Enum):
    """A part that the disk would not take is in one of these conditions."""

    RETRYING = auto()
    """It has met an error that may pass, and the store goes on trying."""
    OVERDUE = auto()
    """It has met only errors for a long time. The store goes on trying until `give_up`."""
    CROWDED = auto()
    """It only lacks room that other parts or hooks may yet free, so it is not failing."""
    DEFERRED = auto()
    """It is crowded out, and its sender is not asked for it again until there is room."""
    CLEARED = auto()
    """It has got further, has room again, or is about to fail for good."""
    REFUSED = auto()
    """It has failed for good. The store goes on with the rest of the content."""


class SetBack(NamedTuple):
    """Writing or delivering a part has failed, or such a part's condition has changed."""

    content: bytes
    part: range
    status: WriteStatus
    why: str = ""


class Rebuilt(NamedTuple):
    """The store has made a block of the packets that it kept, and has checked it."""

    content: bytes
    generation: int
    size: int


class RebuildOver(NamedTuple):
    """The store has done what it can about a `RebuildDue` event."""

    transfer: int
    cross_rows_stored: bool
    rejected: int = 0
    """This many rebuilt generations failed their check."""


class Waiting(NamedTuple):
    """Files have arrived whole, and wait for a hook or for an earlier shipment."""

    content: bytes
    hook_of: bytes | None = None
    """The hook of this file has yet to run. With None, it is an earlier shipment that is late."""


class SkippedMissing(NamedTuple):
    """Files of a shipment are being delivered, though something that precedes them is missing."""

    content: bytes


class Working(NamedTuple):
    """A long delivery has made progress, or a part waits for something that is under way."""

    content: bytes


class FileDelivered(NamedTuple):
    """A file is whole and durable under its name."""

    name: bytes
    size: int
    written: bool
    """False if the same file was there already."""
    content: bytes = b""
    entry: "JournalEntry | None" = None
    """This records the event and the hook that are now owed for the file."""


class EntryPlaced(NamedTuple):
    """A directory or a link has its name, or an earlier delivery has placed this file."""

    name: bytes
    content: bytes


class FileFailed(NamedTuple):
    """A file has arrived, and could not be delivered."""

    name: bytes
    why: str
    for_good: bool
    """False if the fault is this host's, so that the data is worth keeping for another try."""
    content: bytes = b""
    void: bool = False
    """True if the file changed while its sender read it, or could not be read."""
    errno: int | None = None
    """This is the number of the error, if that kept the file from getting its name."""


class LeftOut(NamedTuple):
    """A file or link is not delivered, because `--only` does not match its name."""

    name: bytes
    content: bytes


class Owed(NamedTuple):
    """An earlier run delivered this file, and ended before its event or its hook."""

    entry: "JournalEntry"


class Trouble(NamedTuple):
    """Something is worth a message, though nothing is lost yet."""

    text: str


class OutputLimit(NamedTuple):
    """Standard output is slow, so a sender that can wait should stop short of this generation."""

    content: bytes
    generation: int


class ToOutput(NamedTuple):
    """These bytes are for standard output. Each file stands behind its last byte.

    The daemon answers with `output_took`.
    """

    content: bytes
    pieces: "list[memoryview | FileDelivered]"


Outcome: TypeAlias = (
    ContentDone
    | Resumed
    | BlocksLost
    | NotNeeded
    | SetBack
    | Rebuilt
    | RebuildOver
    | Waiting
    | SkippedMissing
    | Working
    | FileDelivered
    | EntryPlaced
    | FileFailed
    | LeftOut
    | Owed
    | Trouble
    | OutputLimit
    | ToOutput
)
