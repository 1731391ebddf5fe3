"""Kernels use these vector operations on lanes, beside the XOR that `memory` has.

A lane is wider than a register, so each instruction is emitted once per register of the lane.
An *octet* is a tuple of eight lanes. Callers check `cpu.LEVEL` before they use an x86 instruction.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fecd.kernels.arrays import CACHE_LINE, LANE, Bytes
from fecd.kernels.jit import cgutils, inline, intrinsic, ir, types
from fecd.kernels.memory import lane_type, pointer

BYTE = ir.IntType(8)
WORD = ir.IntType(64)
LANE_BYTES = ir.VectorType(BYTE, LANE)
LANE_WORDS = ir.VectorType(WORD, LANE // 8)
_OCTET = types.UniTuple(lane_type, 8)


def emit_pick(builder: Any, left: Any, right: Any, elements: list[int]) -> Any:
    """Returns the chosen elements of two vectors laid end to end."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(elements)), elements)
    return builder.shuffle_vector(left, right, mask)


def emit_repeat(builder: Any, value: Any, count: int) -> Any:
    """Returns a vector of `count` copies of a scalar."""
    one = builder.insert_element(ir.VectorType(value.type, 1)(None), value, WORD(0))
    return emit_pick(builder, one, one, [0] * count)


def emit_instruction(builder: Any, name: str, register: Any, lanes: Any, *constants: Any) -> Any:
    """Applies to whole lanes an LLVM intrinsic whose operands and result are each a `register`."""
    size = register.count
    whole = ir.VectorType(register.element, 8 * LANE // register.element.width)
    kind = ir.FunctionType(register, [register] * len(lanes) + [each.type for each in constants])
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    lanes = [builder.bitcast(lane, whole) for lane in lanes]
    parts = []
    for start in range(0, whole.count, size):
        operands = [emit_pick(builder, x, x, [*range(start, start + size)]) for x in lanes]
        parts.append(builder.call(function, [*operands, *constants]))
    while len(parts) > 1:
        size *= 2
        pairs = zip(parts[::2], parts[1::2], strict=True)
        parts = [emit_pick(builder, low, high, [*range(size)]) for low, high in pairs]
    return builder.bitcast(parts[0], LANE_WORDS)


def emit_affine(builder: Any, lane: Any, block: Any) -> Any:
    """GFNI multiplies each byte by an 8 x 8 bit matrix whose row i is byte 7 - i of `block`."""
    operands = [lane, emit_repeat(builder, block, LANE_WORDS.count)]
    name = "llvm.x86.vgf2p8affineqb.512"
    return emit_instruction(builder, name, ir.VectorType(BYTE, 64), operands, BYTE(0))


@intrinsic
def and_lanes(_: Any, left: Any, right: Any) -> Any:
    return lane_type(left, right), lambda context, builder, signature, args: builder.and_(*args)


@intrinsic
def word_as_lane(_: Any, word: Any) -> Any:
    """Returns one word followed by zeros."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.insert_element(LANE_WORDS(None), args[0], WORD(0))

    return lane_type(types.int64), emit


@intrinsic
def repeat_block(_: Any, array: Any, offset: Any) -> Any:
    """Returns a lane filled with copies of the 16 bytes at a byte offset."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        at = pointer(context, builder, array, args[0], args[1], 16)
        block = builder.load(builder.bitcast(at, ir.VectorType(WORD, 2).as_pointer()), align=1)
        return emit_pick(builder, block, block, [0, 1] * (LANE // 16))

    return lane_type(array, types.int64), emit


@intrinsic
def prefetch_lane(_: Any, array: Any, offset: Any) -> Any:
    """Starts fetching a lane from memory, as far as the second-level cache.

    That cache can wait for more lines at once than the first, which doubles the rate on an EPYC.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        i32, start = ir.IntType(32), pointer(context, builder, array, args[0], args[1], LANE)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, i32, i32, i32])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading, second_level, is_data = i32(0), i32(2), i32(1)
        for line in range(0, LANE, CACHE_LINE):
            at = builder.gep(start, [WORD(line)])
            builder.call(hint, [at, for_reading, second_level, is_data])

    return types.void(array, types.int64), emit


@intrinsic
def sum_blocks(_: Any, lane: Any) -> Any:
    """Returns the XOR of a lane's 16-byte blocks, as two words."""
    pair = types.UniTuple(types.uint64, 2)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = args[0]
        while (half := words.type.count // 2) > 1:
            low, high = (emit_pick(builder, words, words, [*range(i, i + half)]) for i in (0, half))
            words = builder.xor(low, high)
        halves = [builder.extract_element(words, WORD(i)) for i in range(2)]
        return context.make_tuple(builder, pair, halves)

    return pair(lane_type), emit


def _octet_emitter(emit_lanes: Callable[..., list[Any]]) -> Callable[..., Any]:
    """Lets an emitter take and return octets as lists of lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = [
            cgutils.unpack_tuple(builder, value) if kind == _OCTET else value
            for kind, value in zip(signature.args, args, strict=True)
        ]
        return context.make_tuple(builder, _OCTET, emit_lanes(builder, *values))

    return emit


@intrinsic
def zero_octet(_: Any) -> Any:
    return _OCTET(), _octet_emitter(lambda builder: [LANE_WORDS(None)] * 8)


@intrinsic
def transpose_octet(_: Any, octet: Any) -> Any:
    """At each byte position, this exchanges bit j of lane i with bit i of lane j."""

    def emit(builder: Any, lanes: list[Any]) -> list[Any]:
        for distance, pattern in ((1, 0x55), (2, 0x33), (4, 0x0F)):
            shift = emit_repeat(builder, WORD(distance), LANE_WORDS.count)
            keep = builder.bitcast(emit_repeat(builder, BYTE(pattern), LANE), LANE_WORDS)

            def blend(kept: Any, rest: Any, keep: Any = keep) -> Any:
                return builder.xor(rest, builder.and_(builder.xor(kept, rest), keep))

            for low in (i for i in range(8) if not i & distance):
                a, b = lanes[low], lanes[low + distance]
                lanes[low] = blend(a, builder.shl(b, shift))
                lanes[low + distance] = blend(builder.lshr(a, shift), b)
        return lanes

    return _OCTET(_OCTET), _octet_emitter(emit)


@intrinsic
def add_affine(_: Any, totals: Any, octet: Any, block: Any) -> Any:
    """Returns `totals` plus the product of one bit matrix with every byte of `octet`, by GFNI."""

    def emit(builder: Any, totals: list[Any], lanes: list[Any], block: Any) -> list[Any]:
        products = [emit_affine(builder, lane, block) for lane in lanes]
        return [builder.xor(*pair) for pair in zip(totals, products, strict=True)]

    return _OCTET(_OCTET, _OCTET, types.uint64), _octet_emitter(emit)


@inline
def new_scratch(size: int) -> Bytes:
    """Returns uninitialised bytes that start on a cache line."""
    memory = np.empty(size + CACHE_LINE, np.uint8)
    return memory[-np.int64(memory.ctypes.data) % CACHE_LINE :]
