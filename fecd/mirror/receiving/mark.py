"""A tree's mark is all that a host must remember of it for certain, even after a power cut."""

import struct
from pathlib import Path
from typing import NamedTuple, Self

from fecd.mirror import saved
from fecd.mirror.index import pack_list, unpack_list
from fecd.wire.mirror import Offer

_NUMBERS = struct.Struct("<QQ?")


class Mark(NamedTuple):
    """A mark says which version a tree was last offered, and which it was last level with.

    The first four fields are of the newest offer, so that no replay can undo it.
    """

    version: bytes = b""
    since_ns: int = 0
    sent_ns: int = 0
    signer: bytes = b""
    name: bytes = b""
    level: bytes = b""
    """The tree was last level with this version."""
    owes_hook: bool = False
    mounts: tuple[bytes, ...] = ()
    """These directories have been mount points at the source."""

    def admits(self, offer: Offer) -> bool:
        """Says whether an offer has a newer version, or vouches for this one at a later time."""
        if offer.version == self.version:
            return offer.sent_ns > self.sent_ns
        return offer.since_ns > self.since_ns

    def after(self, offer: Offer, signer: bytes) -> Self:
        since_ns, sent_ns = max(offer.since_ns, self.since_ns), offer.sent_ns
        return self._replace(
            version=offer.version, since_ns=since_ns, sent_ns=sent_ns, signer=signer
        )

    def save(self, path: Path) -> None:
        numbers = _NUMBERS.pack(self.since_ns, self.sent_ns, self.owes_hook)
        fields = self.version, self.signer, self.name, self.level, pack_list(self.mounts), numbers
        saved.save(path, fields, durably=True)

    @classmethod
    def load(cls, path: Path) -> Self:
        if not (fields := saved.load(path)):
            return cls()
        version, signer, name, level, mounts, numbers = fields
        since_ns, sent_ns, owes_hook = _NUMBERS.unpack(numbers)
        mounted = tuple(unpack_list(mounts))
        return cls(version, since_ns, sent_ns, signer, name, level, owes_hook, mounted)
