"""These records are the JSON object of `/api/status`, field for field.

None means that a figure is not known, as a rate is not while nothing flows. Shares run from 0 to 1.
"""

from dataclasses import dataclass, field
from typing import Literal, TypeAlias

Role: TypeAlias = Literal["send", "receive", "tunnel", "proxy"]
TransferState: TypeAlias = Literal["running", "waiting", "done", "failed"]
HostState: TypeAlias = Literal["failing", "silent", "receiving", "in_step"]
"""The states are listed with the worst first."""


@dataclass(frozen=True, slots=True)
class Problem:
    """A problem is something that is wrong now, or was in the last minutes."""

    kind: str
    """This word is the same each time, such as `wrong_key`, so that a script can test it."""
    text: str
    """This says what is wrong and what would help. It has no file's name."""
    file: str | None = None
    detail: str | None = None
    """This is the line of the log, if that says more than `text`. It may name files."""
    grave: bool = False
    """True if data does not get through. The daemon's state is then `failing`."""
    age_seconds: float = 0.0
    """It was last noticed this long ago."""


@dataclass(frozen=True, slots=True)
class TransferProgress:
    """A transfer is a set of files or a stream that is under way, or has just ended."""

    id: str
    state: TransferState
    file: str | None
    """This names the file that it has got to."""
    files: int | None
    size_bytes: int | None
    done_bytes: int
    seconds_left: float | None = None


@dataclass(frozen=True, slots=True)
class HostStatus:
    """A host is one receiver, as its sender knows it."""

    name: str
    state: HostState
    behind_bytes: int
    loss: float | None
    """The link loses this share of the packets to it."""
    repair: float | None
    """It has had to repair this share of the packets."""
    expected: bool
    """True if `--expect` names it."""
    confirmed_files: int
    confirmed_bytes: int
    version: str | None
    silent_seconds: float | None
    """It was last heard this long ago, or with None never."""
    why: str | None
    """This says why it is failing or silent. It has no file's name."""
    tree_version: str | None = None
    """It was last level with this version of the tree that the sender mirrors."""


@dataclass(frozen=True, slots=True)
class LinkFigures:
    """These figures say how well a daemon's link has worked over the last few seconds."""

    recovery: float | None = None
    """This share of the data that should have arrived has been decoded."""
    recovery_without_repair: float | None = None
    loss: float | None = None
    bit_error_rate: float | None = None
    goodput_bits: float | None = None
    """This many bits of files and streams have been decoded, or sent, in a second."""
    wire_bits: float | None = None
    esn0_db: float | None = None
    """A receiver with `--soft` estimates this ratio of a symbol's energy to the noise."""


@dataclass(frozen=True, slots=True)
class MendingCounts:
    """This is what each layer has mended since the start. KISS has no figures for frames."""

    frames: int | None
    frames_realigned: int | None
    frame_code: str | None
    """The latest frame had this code."""
    frames_corrected: int | None
    frames_uncorrected: int | None
    bits_corrected: int | None
    packets_by_inner_code: int
    packets_by_repair: int
    packets_by_erasure_code: int


@dataclass(frozen=True, slots=True)
class DaemonStatus:
    """A status says what a daemon is doing, and what is wrong."""

    role: Role
    name: str
    version: str
    uptime_seconds: float
    state: Literal["starting", "idle", "working", "failing"]
    activity: str
    """This sentence says what the daemon is doing. It has no file's name."""
    problems: list[Problem] = field(default_factory=list)
    transfers: list[TransferProgress] = field(default_factory=list)
    link: LinkFigures = LinkFigures()
    receivers: list[HostStatus] | None = None
    """A sender lists its hosts with the worst first. Any other daemon has None."""
    mended: MendingCounts | None = None
    """Only a receiver on a serial line, a radio or a pipe has this."""
    shows_files: bool = True
    """False if each `file` and `detail` has been made None, since the client may not see them."""
