"""Packet-level forward error correction.

The names exported here are the whole public Python API. Every submodule is internal.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fecd.soft.block import decode_block
    from fecd.soft.code import LinearCode
    from fecd.soft.product import decode_product

__all__ = ["LinearCode", "decode_block", "decode_product"]

_HOMES = {"LinearCode": "code", "decode_block": "block", "decode_product": "product"}


def __getattr__(name: str) -> object:
    """Import on first use, so that the command line does not wait for numba."""
    if name not in _HOMES:
        raise AttributeError(f"module 'fecd' has no attribute {name!r}")
    return getattr(importlib.import_module(f"fecd.soft.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
