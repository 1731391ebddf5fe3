"""Reads and writes key files, which have one line of `fecd-key-1:` and 64 hexadecimal digits."""

import contextlib
import os
import re
from pathlib import Path

from fecd.errors import FecdError, UsageError
from fecd.storage.fs.disk import sync_directory
from fecd.storage.fs.textfile import read_text
from fecd.text import reason

_PREFIX = "fecd-key-1:"
_DIGITS = "([0-9a-fA-F]{64})"


def write_new_key(path: Path) -> None:
    try:
        fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with open(fd, "w") as file:
            file.write(f"{_PREFIX}{os.urandom(32).hex()}\n")
            file.flush()
            os.fsync(fd)
        with contextlib.suppress(OSError):  # Not every directory can be read, or synced.
            sync_directory(path.parent)
    except FileExistsError:
        raise FecdError(f"{path} exists, and a key is never overwritten") from None
    except OSError as error:
        raise FecdError(f"cannot write {path}: {reason(error)}") from None


def read_key(path: Path | None) -> bytes | None:
    if path is None:
        return None
    if re.fullmatch(f"({_PREFIX})?{_DIGITS}", str(path).strip()) and not os.path.lexists(path):
        raise UsageError("that is a key, where the path of its file is wanted")
    match = re.fullmatch(_PREFIX + _DIGITS, read_text(path).strip())
    if not match:
        raise UsageError(f"{path} is not a key file; make one with fecd keygen")
    return bytes.fromhex(match[1])
