"""A key file has one line: a prefix that says which kind of key it is, and 64 hexadecimal digits.

No message of this module repeats what a file holds, or a key that was given in place of a path.
"""

import contextlib
import os
import re
import stat
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from fecd.errors import FecdError, UsageError
from fecd.storage.fs.disk import sync_directory
from fecd.storage.fs.textfile import read_text
from fecd.text import reason
from fecd.wire.keyring import Keyring
from fecd.wire.signing import SigningKey


class _Kind(NamedTuple):
    prefix: str
    name: str
    mode: int
    advice: str


_SHARED = _Kind("fecd-key-1:", "a shared key", 0o600, "make one with fecd keygen")
_SIGNING = _Kind(
    "fecd-signing-key-1:", "a signing key", 0o600, "use the FILE of fecd keygen FILE --signing"
)
_PUBLIC = _Kind(
    "fecd-public-key-1:", "a public key", 0o644, "use the FILE.pub of fecd keygen FILE --signing"
)
_PUBLIC_SUFFIX = ".pub"
_DIGITS = "[0-9a-fA-F]{64}"
_FOREIGN = r"-----BEGIN |---- BEGIN SSH2|PuTTY-User-Key|\b(ssh|ecdsa)-\S+ AAAA"
"""This matches the keys of OpenSSH, PuTTY and OpenSSL."""
_PASTED = rf"key-1:\s*[0-9a-fA-F]{{8}}|^\s*{_DIGITS}\s*$|{_FOREIGN}"
_FIELD = 2**255 - 19
"""Ed25519's coordinates are integers modulo this prime (RFC 8032, section 5.1)."""
_CURVE_D = -121665 * pow(121666, -1, _FIELD)
"""This is the constant d of the curve's equation, from the same section."""


def write_new_key(path: Path) -> None:
    _write_new([(path, _SHARED, os.urandom(32))])


def write_new_signing_key(path: Path) -> Path:
    """Writes a signing key and, beside it, its public key. Returns the path of the latter."""
    if path.name.endswith(_PUBLIC_SUFFIX):
        raise UsageError(f"{path} would hold the secret key; leave out {_PUBLIC_SUFFIX}")
    seed, public = os.urandom(32), Path(f"{path}{_PUBLIC_SUFFIX}")
    _write_new([(path, _SIGNING, seed), (public, _PUBLIC, SigningKey(seed).public)])
    return public


def _write_new(files: list[tuple[Path, _Kind, bytes]]) -> None:
    """Writes all the files, which share a directory, or leaves none of them."""
    with contextlib.ExitStack() as undo:
        for path, kind, key in files:
            try:
                fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, kind.mode)
                undo.callback(path.unlink, missing_ok=True)
                with open(fd, "w") as file:
                    with contextlib.suppress(OSError):  # FAT has no modes.
                        os.fchmod(fd, kind.mode)
                    file.write(f"{kind.prefix}{key.hex()}\n")
                    file.flush()
                    os.fsync(fd)
            except FileExistsError:
                raise FecdError(f"{path} exists, and a key is never overwritten") from None
            except OSError as error:
                raise FecdError(f"cannot write {path}: {reason(error)}") from None
        undo.pop_all()
    with contextlib.suppress(OSError):  # Not every directory can be read, or synced.
        sync_directory(path.parent)


def read_key(path: Path | None) -> bytes | None:
    return None if path is None else _read(path, _SHARED)


def read_signing_key(path: Path | None) -> SigningKey | None:
    return None if path is None else SigningKey(_read(path, _SIGNING))


def is_readable_by_all(path: Path) -> bool:
    with contextlib.suppress(OSError):
        return bool(path.stat().st_mode & stat.S_IROTH)
    return False


def read_public_key(path: Path) -> bytes:
    key = _read(path, _PUBLIC)
    if not is_sound_public_key(key):
        raise UsageError(f"{path} is damaged: no signing key has this public key; copy it again")
    return key


def read_keyring(key_files: Iterable[Path], trust_files: Iterable[Path] = ()) -> Keyring:
    """Reads shared and public keys. A signer is named after the first file that has its key."""
    keys = dict.fromkeys(_read(path, _SHARED) for path in key_files)
    trusted: dict[bytes, str] = {}
    for path in trust_files:
        name = os.fsencode(path.name.removesuffix(_PUBLIC_SUFFIX) or path.name)
        trusted.setdefault(read_public_key(path), name.decode(errors="replace"))
    return Keyring(list(keys), trusted)


def _read(path: Path, kind: _Kind) -> bytes:
    if re.search(_PASTED, str(path)) and not os.path.lexists(path):
        raise UsageError("that is a key, where the path of its file is wanted")
    text = read_text(path).strip()
    if not re.fullmatch(kind.prefix + _DIGITS, text):
        raise UsageError(f"{path} {_fault(text, kind)}")
    return bytes.fromhex(text.removeprefix(kind.prefix))


def _fault(text: str, wanted: _Kind) -> str:
    """Says why a text is not a key of the wanted kind."""
    if len(re.findall(r"fecd-[a-z-]*key-1:", text)) > 1:
        return "holds several keys; give each a file of its own"
    if text.startswith(wanted.prefix):
        return f"is not a key file: {wanted.prefix} must be followed by just 64 hexadecimal digits"
    for kind in (_SHARED, _SIGNING, _PUBLIC):
        if text.startswith(kind.prefix):
            return f"holds {kind.name}, where {wanted.name} is wanted; {wanted.advice}"
    if re.search(_FOREIGN, text):
        return f"is an SSH or PEM key, which fecd does not read; {wanted.advice}"
    return f"is not a key file{'' if text else ', but empty'}; {wanted.advice}"


def is_sound_public_key(public: bytes) -> bool:
    """Says whether a key is on the curve, and not of small order, for which anyone could sign.

    `cryptography` checks neither. Points of order 1 and 2 have x = 0, those of order 4 have y = 0,
    and those of order 8 have x² + y² = 0.
    """
    y = int.from_bytes(public, "little") % 2**255
    xx = (y * y - 1) * pow(_CURVE_D * y * y + 1, -1, _FIELD)
    is_nonzero_square = pow(xx, (_FIELD - 1) // 2, _FIELD) == 1
    return is_nonzero_square and y * (xx + y * y) % _FIELD != 0
