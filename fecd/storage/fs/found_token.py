"""A receiver leaves a shipment's token on each directory in which it finds a file already.

A sender that sees its own token there knows that its source is the receiver's only copy.
"""

import contextlib
import os

_ATTRIBUTE = "user.fecd.found"


def leave_token(directory: int, token: bytes) -> None:
    """Records that a receiver relies on a file in this directory as its copy for a shipment."""
    with contextlib.suppress(OSError, AttributeError):
        os.setxattr(directory, _ATTRIBUTE, token)


def token_on(directory: bytes) -> bytes | None:
    """Returns the token that a receiver last left on a directory, if there is one."""
    with contextlib.suppress(OSError, AttributeError):
        return os.getxattr(directory, _ATTRIBUTE)
    return None
