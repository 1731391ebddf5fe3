"""The decorator for the steps of a decoder."""

from typing import cast

import numba

from fecd.kernels.jit import Function


def routine(function: Function) -> Function:
    """A step that only kernels call, and that allocates nothing.

    Steps pass tuples of arrays around every few queries. Counting references to those arrays
    would cost several times as much as the queries do.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(forceinline=True, error_model="numpy", **options)(function))
