"""Kernels call these functions of Linux's C library.

Each takes one tuple of integers, addresses among them, and returns what it does in C.
"""

from typing import Any

from fecd.kernels.jit import cgutils, intrinsic, ir, types

_INT, _WORD = 32, 64


def _function(name: str, result: int, parameters: list[int], *, fixed: int | None = None) -> Any:
    """Types are given in bits. A variadic function has some `fixed` parameters."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        given = zip(cgutils.unpack_tuple(builder, args[0]), signature.args[0], strict=True)
        words = [context.cast(builder, value, kind, types.int64) for value, kind in given]
        kinds = [ir.IntType(bits) for bits in parameters]
        values = [builder.trunc(word, kind) for word, kind in zip(words, kinds, strict=True)]
        prototype = ir.FunctionType(ir.IntType(result), kinds[:fixed], var_arg=fixed is not None)
        call = cgutils.get_or_insert_function(builder.module, prototype, name)
        return builder.sext(builder.call(call, values), ir.IntType(_WORD))

    def definition(_: Any, arguments: Any) -> Any:
        return types.int64(arguments), emit

    return intrinsic(definition)


close = _function("close", _INT, [_INT])
fchmod = _function("fchmod", _INT, [_INT, _INT])
futimens = _function("futimens", _INT, [_INT, _WORD])
openat = _function("openat", _INT, [_INT, _WORD, _INT, _INT], fixed=3)
pread = _function("pread", _WORD, [_INT, _WORD, _WORD, _WORD])
pwrite = _function("pwrite", _WORD, [_INT, _WORD, _WORD, _WORD])
renameat2 = _function("renameat2", _INT, [_INT, _WORD, _INT, _WORD, _INT])
statx = _function("statx", _INT, [_INT, _WORD, _INT, _INT, _WORD])
