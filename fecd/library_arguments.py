"""The buffers and keys that programs pass to the library."""

import os
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from fecd.links.framing.names import SoftFormat
from fecd.paths import expand_home
from fecd.storage.keys import is_sound_public_key, read_key, read_public_key, read_signing_key
from fecd.wire.sealing import KEY_SIZE
from fecd.wire.signing import SigningKey

Buffer: TypeAlias = bytes | bytearray | memoryview | NDArray[Any]
Key: TypeAlias = bytes | str | os.PathLike[str] | None
Trust: TypeAlias = Key | Collection[bytes | str | os.PathLike[str]]
_Key = TypeVar("_Key")
_PIECE_TYPES: dict[SoftFormat | None, str] = {None: "uint8", "f32": "<f4", "i8": "int8"}


def bytes_of(name: str, value: Buffer) -> memoryview:
    try:
        view = memoryview(value)  # type: ignore[arg-type, unused-ignore]  # arrays, before 3.12
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be bytes-like, not {type(value).__name__}") from None
    if "O" in re.sub(":[^:]*:", "", view.format):  # names of fields stand between colons
        raise TypeError(f"{name} must be bytes-like, and an array of objects holds only pointers")
    plain = view.ndim == 1 and view.format == "B" and view.c_contiguous
    return view if plain else memoryview(view.tobytes())


def is_buffer(value: Any) -> bool:
    try:
        memoryview(value).release()
    except (TypeError, ValueError):
        return False
    return True


def piece_of(value: Any, soft: SoftFormat | None) -> memoryview:
    """Returns the bytes of a piece of a stream, unless they are values of another type."""
    raw, given = bytes_of("a piece of the stream", value), memoryview(value)
    untyped = given.format in ("B", "c") and not isinstance(value, np.ndarray | np.generic)
    wanted, found = np.dtype(_PIECE_TYPES[soft]), np.asarray(given).dtype
    if not untyped and found != wanted:
        advice = "" if soft else "; give soft= for soft values, or use numpy.packbits on bits"
        raise TypeError(
            f"with soft={soft!r}, a piece of the stream must be bytes or an array of {wanted}, "
            f"not of {found}{advice}"
        )
    return raw


def key_of(key: Key) -> bytes | None:
    return None if key is None else _key_of("key", key, read_key, bytes)


def signing_key_of(key: Key) -> SigningKey | None:
    return None if key is None else _key_of("sign_key", key, read_signing_key, SigningKey)


def trusted_of(trust: Trust) -> dict[bytes, str]:
    """Returns the public keys in the form that a keyring takes."""
    if trust is None:
        return {}
    keys = trust if isinstance(trust, list | tuple | set | frozenset) else [trust]
    if not keys:
        raise ValueError("trust is empty; give None to accept any sender")
    return {_key_of("trust", key, read_public_key, _public_key): "" for key in keys}


def _public_key(raw: bytes) -> bytes:
    if not is_sound_public_key(raw):
        raise ValueError("trust: no signing key has this public key")
    return raw


def _key_of(
    name: str, key: Any, read: Callable[[Path], _Key], make: Callable[[bytes], _Key]
) -> _Key:
    if isinstance(key, str | os.PathLike):
        try:
            return read(Path(expand_home(os.fspath(key))))
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    if len(raw := bytes(bytes_of(name, key))) != KEY_SIZE:
        raise ValueError(
            f"{name} must be {KEY_SIZE} bytes or a key file's path, not {len(raw)} bytes"
        )
    return make(raw)
