"""A sender's other parts see this much of a place that its packets go to."""

from collections.abc import Callable
from typing import Protocol

from fecd.kernels.batch import Batch
from fecd.wire.header import AT_KIND, COMPRESSED, SEALED, SIGNED, VERSION, Kind
from fecd.wire.inner import first_byte_at


class Destination(Protocol):
    link_up: bool
    back_at: float
    """At this time the link last came up."""
    full_at: float
    """At this time packets last had to wait for the link to take earlier ones."""

    @property
    def to(self) -> object:
        """Returns the address, whose text names the destination to the user."""

    @property
    def takes_packets(self) -> bool:
        """Says whether the latest packet got out."""

    def send_call(self, batch: Batch) -> None:
        """Sends the packets of a message that belongs to no engine. They may be lost."""

    def read_with(self, reader: Callable[["Destination", Batch], bool]) -> None:
        """Has the reader called with what comes back. It says whether any of that was genuine."""


def is_data(batch: Batch) -> bool:
    """Says whether a batch has source or repair packets, as opposed to control messages."""
    start = first_byte_at(batch)
    is_short = batch.data[start] != VERSION
    flags = SEALED | SIGNED | COMPRESSED
    return bool(is_short or int(batch.data[start + AT_KIND]) & ~flags < Kind.NOTICE)
