"""These options and timeouts are settled before a receiver's first packet."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from fecd.cores import ONE_CORE, Cores
from fecd.engine.feedback.reporter import ReceiverIdentity
from fecd.wire.header import Kind
from fecd.wire.keyring import Keyring

STALE = 2.0
"""Seconds without a packet after which a generation or a transfer gives way to newer ones."""
SENDER_GONE = 10.0
"""Seconds of silence after which a sender is taken to have gone. It is its default patience."""
EXPIRY = 600.0
"""Seconds of silence after which an unfinished transfer's memory is given back."""


@dataclass(frozen=True)
class ReceiverOptions:
    """These are a receiver's limits, and what its output can take."""

    memory: int = 256 << 20
    """Unfinished generations may take this many bytes."""
    repair: bool = True
    keyring: Keyring = field(default_factory=Keyring)
    identity: ReceiverIdentity | None = None
    """A receiver that has an identity answers the senders that ask for feedback."""
    kinds: frozenset[Kind] = frozenset({Kind.FILES, Kind.BYTES, Kind.DATAGRAMS})
    single: bool = False
    """The output takes one transfer, which is the first that proves genuine."""
    picky: bool = False
    """The output wants only some names. With `single`, it says itself which transfer it takes."""
    follow: bool = False
    """A `single` output goes on with the next byte stream once its own has fallen silent."""
    past_gaps: bool = False
    """The output has a use for the bytes of a stream that follow a gap."""
    started: float = -math.inf
    """The receiver began to listen at this time."""
    ordered: bool = False
    """Datagrams go out in the order in which they were sent."""
    deadline: float | None = None
    """A hole in a stream is awaited for this many seconds. With None the stream decides."""
    rebuilds: bool = False
    """A store keeps the packets of short generations, and rebuilds blocks from them."""
    finished: Mapping[int, frozenset[int]] = field(default_factory=dict)
    """For each watcher's series, these are the latest numbers that earlier runs finished."""
    cores: Cores = ONE_CORE
    """These cores decode and check the generations of files."""
    gets_junk: bool = False
    """A TNC may pass on noise and others' frames, so what cannot be read is not missed data."""
    expires: bool = True
    """Silence settles a transfer's losses and ends it. If this is false, only want of room does."""
    tick: float = 0.005
    """The engine looks at its timeouts after this many seconds, while a transfer needs it to."""

    @property
    def relates_contents(self) -> bool:
        """Says whether the output is a directory, which keeps order and blocks across contents."""
        return self.rebuilds and Kind.FILES in self.kinds and not self.single
