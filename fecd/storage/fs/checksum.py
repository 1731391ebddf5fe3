"""Each record in a receiver's state is followed by the first bytes of its BLAKE3 digest.

That checksum shows a record that a crash has torn, or that another program has changed.
"""

from blake3 import blake3

CHECKSUM_SIZE = 8
"""A checksum has this many bytes, unless the record's format says otherwise."""


def with_checksum(record: bytes, size: int = CHECKSUM_SIZE) -> bytes:
    return record + blake3(record).digest(size)


def checked_record(raw: bytes, length: int, size: int = CHECKSUM_SIZE) -> bytes | None:
    """Returns the first `length` bytes if their checksum follows them, and otherwise None."""
    record = raw[:length]
    return record if blake3(record).digest(size) == raw[length : length + size] else None
