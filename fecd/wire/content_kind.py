"""Reads from a content's id whether it is a shipment, and of which kind of queue."""

from typing import NamedTuple, Self

from fecd.wire.shipment import awaits_confirmation, token_of


class ContentKind(NamedTuple):
    """A receiver reads this once from each content id. The default is that of no shipment."""

    token: bytes | None = None
    """A shipment keeps this part of its id when its sender takes files out of it."""
    awaits_confirmation: bool = False
    """True if its sender keeps the shipment until receivers confirm it."""

    @classmethod
    def of(cls, content: bytes) -> Self:
        return cls(token_of(content), awaits_confirmation(content))

    @property
    def is_shipment(self) -> bool:
        return self.token is not None
