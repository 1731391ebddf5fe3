"""Helpers that borrow their caller's arrays.

numba counts references to each array that a helper is passed, with atomic instructions, and cannot
always prune that from a helper that branches. In an inner loop it costs many times the real work.
"""

from typing import cast

import numba

from fecd.kernels.jit import Function


def borrowing(function: Function) -> Function:
    """Like `inline`, without reference counts. The helper must not allocate or return an array."""
    return cast(Function, numba.njit(forceinline=True, error_model="numpy", _nrt=False)(function))
