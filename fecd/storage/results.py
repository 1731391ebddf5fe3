"""What a store tells the daemon. Each claim is made only once it is true and durable."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from fecd.storage.directory.journal import JournalEntry


class Resumed(NamedTuple):
    """The answer to a transfer's announcement."""

    content: bytes
    generations: list[int]
    files: int
    """Those that an earlier run delivered, less any of this run's that must come again."""
    transfer: int | None = None


class BlocksLost(NamedTuple):
    """The store does not have these generations, though it may have had."""

    content: bytes
    part_first: int
    generations: list[int]
    harmed: int = 0
    """How many of them were removed or changed on disk."""


class PartRefused(NamedTuple):
    """The store goes on with the rest of the content."""

    content: bytes
    generations: range
    why: str


class Postponed(NamedTuple):
    """An error that may pass has held up a part. The store goes on with it until `give_up`."""

    content: bytes
    part: range
    lost: Sequence[int]
    """The generations that must come again. With none, the store tries again in an `audit`."""
    why: str
    crowded: bool = False
    """It only lacks room that other parts or hooks may yet free, so it is not failing."""
    deferred: bool = False
    """What is `lost` should not be asked for until the part is `Unblocked`."""


class Unblocked(NamedTuple):
    """A part that was postponed has got further, has room now, or has failed for good."""

    content: bytes
    part: range


class GaveWay(NamedTuple):
    """What an unfinished transfer had left was deleted, to make room for another."""

    content: bytes
    parts: list[range]
    """Those that it has lost, if it is still open."""


class Rebuilt(NamedTuple):
    """The store has made a block of the packets that it kept, and has checked it."""

    content: bytes
    generation: int
    size: int


class RebuildOver(NamedTuple):
    """The answer to a `RebuildDue`."""

    transfer: int
    cross_rows_stored: bool
    rejected: int = 0
    """Generations that failed their check."""


class FinishedEarlier(NamedTuple):
    """The answer to the announcement of a transfer that a watcher is sending again."""

    content: bytes
    delivered: bool
    declined: bool = False


class Adopted(NamedTuple):
    """The store has these generations from another content, or has delivered them for one."""

    content: bytes
    generations: Sequence[int]


class WaitsForTurn(NamedTuple):
    """A shipment is all there, and has waited for an earlier one for some time."""

    content: bytes


class WaitsForHook(NamedTuple):
    """A part is all there, and would replace a file whose hook has not run."""

    content: bytes
    name: bytes


class SkippedMissing(NamedTuple):
    """Files of a shipment are delivered, though something that comes before them is missing."""

    content: bytes


class ContentDone(NamedTuple):
    """The store will take no more of this content from the transfers now under way."""

    content: bytes
    delivered: bool
    why: str | None = None
    """What went wrong, unless another outcome has said so."""
    declined: bool = False
    """It is not `delivered` only because some of its files were not wanted."""
    took_some: bool = True
    """False if none of them was."""


class LeftOut(NamedTuple):
    """A file or link is not wanted."""

    name: bytes
    content: bytes


class Unwanted(NamedTuple):
    """The store has no use for these generations."""

    content: bytes
    generations: range


class OutputLimit(NamedTuple):
    """A sender that can wait should send no generation from this one on."""

    content: bytes
    generation: int


class ToOutput(NamedTuple):
    """Bytes to write, and between them the files that they complete. Answer with `output_took`."""

    content: bytes
    pieces: "list[memoryview | FileDelivered]"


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
    ticket: "JournalEntry | None" = None


class EntryPlaced(NamedTuple):
    """A directory, a link, or a file that an earlier run delivered."""

    name: bytes
    content: bytes


class FileFailed(NamedTuple):
    """A file arrived, and could not be delivered."""

    name: bytes
    why: str
    for_good: bool
    """False if the fault is this host's, and the data is worth keeping for another try."""
    content: bytes = b""
    void: bool = False
    """The sender could not read one version of it."""
    errno: int | None = None
    """Of the error, if the file has not been given its name."""


class Owed(NamedTuple):
    """An earlier run delivered this file, and ended before its event or its hook."""

    ticket: "JournalEntry"


class Trouble(NamedTuple):
    """Worth a message, though nothing is lost yet."""

    text: str


Outcome: TypeAlias = (
    Resumed
    | BlocksLost
    | PartRefused
    | Postponed
    | Unblocked
    | GaveWay
    | Rebuilt
    | RebuildOver
    | FinishedEarlier
    | Adopted
    | WaitsForTurn
    | WaitsForHook
    | SkippedMissing
    | ContentDone
    | LeftOut
    | Unwanted
    | OutputLimit
    | ToOutput
    | Working
    | FileDelivered
    | EntryPlaced
    | FileFailed
    | Owed
    | Trouble
)
