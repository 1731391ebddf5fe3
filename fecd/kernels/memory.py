"""Kernels use these wide loads, stores and copies on contiguous byte arrays.

Each takes an array and a byte offset from its start, whatever its number of dimensions. They obey
`NUMBA_BOUNDSCHECK` as indexing does. Lanes are plain LLVM vectors, which every CPU can run.
"""

from typing import Any

from numba.extending import models, register_model

from fecd.kernels.arrays import CACHE_LINE, LANE
from fecd.kernels.jit import cgutils, intrinsic, ir, types

_WORD = ir.IntType(64)
_VECTOR = ir.VectorType(_WORD, LANE // 8)


class _LaneType(types.Type):  # type: ignore[misc]
    """This is numba's type for a lane, which LLVM holds as a vector of words."""


register_model(_LaneType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
lane_type = _LaneType(name="Lane")


def pointer(context: Any, builder: Any, kind: Any, value: Any, offset: Any, size: Any) -> Any:
    """Emits the address of `size` bytes at `offset` in a contiguous array."""
    if kind.layout != "C":
        raise TypeError("wide memory access needs a contiguous array")
    array = context.make_array(kind)(context, builder, value)
    size = _WORD(size) if isinstance(size, int) else size
    if context.enable_boundscheck:
        limit = builder.add(builder.mul(array.nitems, array.itemsize), _WORD(1))
        for edge in (offset, size, builder.add(offset, size)):
            cgutils.do_boundscheck(context, builder, edge, limit)
    return builder.gep(builder.bitcast(array.data, cgutils.voidptr_t), [offset])


def _accessors(size: int) -> tuple[Any, Any]:
    """Returns the load and the store for an unsigned integer of this many bytes, or for a lane."""

    def value_type() -> Any:
        return lane_type if size == LANE else types.Integer.from_bitwidth(8 * size, signed=False)

    def address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at = pointer(context, builder, signature.args[0], args[0], args[1], size)
        return builder.bitcast(at, context.get_value_type(value_type()).as_pointer())

    def load(_: Any, array: Any, offset: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(address(context, builder, signature, args), align=1)

        return value_type()(array, types.int64), emit

    def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            builder.store(args[2], address(context, builder, signature, args), align=1)

        return types.void(array, types.int64, value_type()), emit

    return intrinsic(load), intrinsic(store)


# Integers are little-endian, as on every CPU that numba supports.
load16, store16 = _accessors(2)
load32, store32 = _accessors(4)
load64, store64 = _accessors(8)
load_lane, store_lane = _accessors(LANE)


@intrinsic
def zero_lane(_: Any) -> Any:
    return lane_type(), lambda context, builder, signature, args: _VECTOR(None)


@intrinsic
def xor_lanes(_: Any, left: Any, right: Any) -> Any:
    return lane_type(left, right), lambda context, builder, signature, args: builder.xor(*args)


@intrinsic
def copy_bytes(_: Any, target: Any, to: Any, source: Any, start: Any, size: Any) -> Any:
    """Copies between ranges that do not overlap."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        into = pointer(context, builder, target, args[0], args[1], args[4])
        out_of = pointer(context, builder, source, args[2], args[3], args[4])
        cgutils.raw_memcpy(builder, into, out_of, args[4], 1)

    return types.void(target, types.int64, source, types.int64, types.int64), emit


@intrinsic
def prefetch(_: Any, target: Any, start: Any, size: Any) -> Any:
    """Starts fetching a range that will soon be written.

    As a mere hint, it may lie out of bounds.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        i32, array = ir.IntType(32), context.make_array(target)(context, builder, args[0])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, i32, i32, i32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        data, end = builder.bitcast(array.data, cgutils.voidptr_t), builder.add(*args[1:])
        for_writing, keep_close, is_data = i32(1), i32(3), i32(1)
        with cgutils.for_range_slice(builder, args[1], end, _WORD(CACHE_LINE)) as (offset, _):
            builder.call(hint, [builder.gep(data, [offset]), for_writing, keep_close, is_data])

    return types.void(target, types.int64, types.int64), emit


@intrinsic
def byte_pointer(_: Any, address: Any) -> Any:
    """Returns an integer address as an argument for `carray`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], cgutils.voidptr_t)

    return types.CPointer(types.uint8)(types.int64), emit
