"""The decorator for the steps of a search."""

from typing import cast

import numba

from fecd.kernels.jit import Function


def routine(function: Function) -> Function:
    """A step that only kernels call, and that allocates nothing.

    Steps pass named tuples of arrays around once per bit column. Without reference counts and
    Python wrappers that is nearly free, both to compile and to run.
    """
    compiler = numba.njit(
        _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy"
    )
    return cast(Function, compiler(function))
