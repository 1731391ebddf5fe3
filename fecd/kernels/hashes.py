"""BLAKE3 (O'Connor, Aumasson, Neves and Wilcox-O'Hearn, 2020) hashes many short messages at once.

The `blake3` package fills its vectors with the chunks of one long message. Here each of a vector's
16 words belongs to another message, so an array of words has a column for each. The vectors are
plain LLVM, which every CPU can run.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fecd.kernels.arrays import Bytes, Indexes
from fecd.kernels.jit import inline_routine, intrinsic, ir, kernel, routine, types
from fecd.kernels.lanes import emit_pick
from fecd.kernels.memory import copy_bytes, pointer

Words: TypeAlias = NDArray[np.uint32]

_COLUMNS = 16
"""This many messages are hashed side by side.

A block has as many words, so transposing is square.
"""
_BLOCK, _CHUNK = 64, 1024
_CHUNK_START, _CHUNK_END, _PARENT, _ROOT = 1, 2, 4, 8
_IV = (
    *(0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A),
    *(0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19),
)
_PERMUTATION = (2, 6, 3, 10, 7, 0, 4, 13, 1, 11, 12, 5, 9, 14, 15, 8)
_ROUNDS = 7
_QUARTERS = (
    *((0, 4, 8, 12), (1, 5, 9, 13), (2, 6, 10, 14), (3, 7, 11, 15)),
    *((0, 5, 10, 15), (1, 6, 11, 12), (2, 7, 8, 13), (3, 4, 9, 14)),
)
_ROTATIONS = ((16, 12), (8, 7))
_FIRST_CHAIN = np.repeat(np.array(_IV, np.uint32), _COLUMNS).reshape(len(_IV), _COLUMNS)
_COUNTER, _LENGTH, _FLAGS, _ACTIVE = range(4)
"""These are the rows of a compression's parameters. The last says which columns take part."""

_VECTOR = ir.VectorType(ir.IntType(32), _COLUMNS)
_WORD = ir.IntType(64)


def _splat(value: int) -> Any:
    return _VECTOR([value] * _COLUMNS)


def _emit_rows(context: Any, builder: Any, kind: Any, array: Any, offsets: Any) -> list[Any]:
    """Returns the addresses of the vectors at these byte offsets."""
    places = (pointer(context, builder, kind, array, offset, _BLOCK) for offset in offsets)
    return [builder.bitcast(place, _VECTOR.as_pointer()) for place in places]


def _first_rows(count: int) -> list[Any]:
    return [_WORD(row * _BLOCK) for row in range(count)]


def _emit_rounds(builder: Any, state: list[Any], block: list[Any]) -> None:
    def rotate(value: Any, bits: int) -> Any:
        return builder.or_(builder.lshr(value, _splat(bits)), builder.shl(value, _splat(32 - bits)))

    for _ in range(_ROUNDS):
        words = iter(block)
        for a, b, c, d in _QUARTERS:
            for first, second in _ROTATIONS:
                state[a] = builder.add(builder.add(state[a], next(words)), state[b])
                state[d] = rotate(builder.xor(state[d], state[a]), first)
                state[c] = builder.add(state[c], state[d])
                state[b] = rotate(builder.xor(state[b], state[c]), second)
        block = [block[word] for word in _PERMUTATION]


@intrinsic
def _compression(_: Any, chain: Any, block: Any, parameters: Any, rest: Any, out: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        *inputs, outputs = (
            _emit_rows(context, builder, kind, array, _first_rows(count))
            for kind, array, count in zip(signature.args, args, (8, 16, 4, 8, 8), strict=True)
        )
        start, words, (counter, length, flags, active), kept = (
            [builder.load(row, align=1) for row in rows] for rows in inputs
        )
        state = [*start, *map(_splat, _IV[:4]), counter, _splat(0), length, flags]
        _emit_rounds(builder, state, words)
        takes_part = builder.icmp_unsigned("!=", active, _splat(0))
        for word, row in enumerate(outputs):
            result = builder.xor(state[word], state[word + 8])
            builder.store(builder.select(takes_part, result, kept[word]), row, align=1)

    return types.void(chain, block, parameters, rest, out), emit


@routine
def _compress(chain: Words, block: Words, parameters: Words, rest: Words, out: Words) -> None:
    """Columns that take no part get their result from `rest`. `out` may overlap any input."""
    _compression(chain, block, parameters, rest, out)


@intrinsic
def _transpose(_: Any, chunks: Any, offset: Any, block: Any) -> Any:
    """Makes the block at `offset` in each chunk a column of `block`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        offsets = [builder.add(args[1], _WORD(column * _CHUNK)) for column in range(_COLUMNS)]
        sources = _emit_rows(context, builder, chunks, args[0], offsets)
        rows, half = [builder.load(row, align=1) for row in sources], _COLUMNS // 2
        zipped = [word // 2 + word % 2 * _COLUMNS for word in range(2 * _COLUMNS)]
        for _ in range(half.bit_length()):
            rows = [
                emit_pick(builder, rows[row], rows[row + half], words)
                for row in range(half)
                for words in (zipped[:_COLUMNS], zipped[_COLUMNS:])
            ]
        targets = _emit_rows(context, builder, block, args[2], _first_rows(_COLUMNS))
        for row, target in zip(rows, targets, strict=True):
            builder.store(row, target, align=1)

    return types.void(chunks, types.int64, block), emit


@kernel
def short_hashes(prefixes: Bytes, data: Bytes, starts: Indexes, sizes: Indexes) -> Indexes:
    """Returns the first 8 bytes of the hash of each message, after its row of `prefixes`.

    A prefix is at most a chunk long.
    """
    prefix, longest = prefixes.shape[1], 0
    for size in sizes:
        longest = max(longest, prefix + size)
    hashes, lengths = np.empty(len(starts), np.int64), np.empty(_COLUMNS, np.int32)
    chunks = np.empty(_COLUMNS * _CHUNK, np.uint8)
    chains = np.empty((longest // _CHUNK + 2, 8, _COLUMNS), np.uint32)
    block, parameters = np.empty((16, _COLUMNS), np.uint32), np.empty((4, _COLUMNS), np.uint32)
    for first in range(0, len(starts), _COLUMNS):
        count, longest = min(_COLUMNS, len(starts) - first), 0
        for column in range(_COLUMNS):
            lengths[column] = prefix + sizes[first + column] if column < count else 0
            longest = max(longest, lengths[column])
        for chunk in range(_pieces(longest, _CHUNK)):
            for column in range(count):
                at = first + column
                _stage(prefixes, at, data, starts[at], sizes[at], chunk, chunks, column * _CHUNK)
            _hash_chunks(chunks, chunk, lengths, longest, block, parameters, chains[chunk])
        _merge(chains, lengths, longest, parameters)
        for column in range(count):
            low, high = np.int64(chains[0, 0, column]), np.int64(chains[0, 1, column])
            hashes[first + column] = low | high << 32
    return hashes


@inline_routine
def _pieces(length: int, size: int) -> int:
    """An empty message has one chunk, of one block."""
    return max(1, (length + size - 1) // size)


@inline_routine
def _stage(
    prefixes: Bytes, row: int, data: Bytes, start: int, size: int, chunk: int, out: Bytes, to: int
) -> None:
    """Copies one chunk of a prefix and its message, and fills its last block with zeros."""
    prefix = prefixes.shape[1]
    length, lead = min(prefix + size - chunk * _CHUNK, _CHUNK), 0 if chunk else prefix
    if length >= 0:
        copy_bytes(out, to, prefixes, row * prefix, lead)
        copy_bytes(out, to + lead, data, start + chunk * _CHUNK + lead - prefix, length - lead)
        padding = out[to + length : to + _pieces(length, _BLOCK) * _BLOCK]
        for at in range(len(padding)):
            padding[at] = 0


@inline_routine
def _hash_chunks(
    chunks: Bytes,
    chunk: int,
    lengths: Any,
    longest: int,
    block: Words,
    parameters: Words,
    chain: Words,
) -> None:
    copy_bytes(chain, 0, _FIRST_CHAIN, 0, _FIRST_CHAIN.nbytes)
    for offset in range(0, min(max(longest, 1) - chunk * _CHUNK, _CHUNK), _BLOCK):
        for column in range(_COLUMNS):
            left = lengths[column] - chunk * _CHUNK - offset
            ends = (left <= _BLOCK) | (offset == _CHUNK - _BLOCK)
            last = _CHUNK_END | _ROOT * (lengths[column] <= _CHUNK)
            parameters[_COUNTER, column] = chunk
            parameters[_LENGTH, column] = min(left, _BLOCK)
            parameters[_FLAGS, column] = _CHUNK_START * (offset == 0) | last * ends
            parameters[_ACTIVE, column] = (left > 0) | (chunk + offset == 0)
        _transpose(chunks, offset, block)
        _compress(chain, block, parameters, chain, chain)


@inline_routine
def _merge(chains: Words, lengths: Any, longest: int, parameters: Words) -> None:
    """Joins neighbours, level by level, until the root is first. An odd one moves up as it is."""
    span = _CHUNK
    while span < longest:
        for pair in range(_pieces(longest, 2 * span)):
            for column in range(_COLUMNS):
                parameters[_COUNTER, column], parameters[_LENGTH, column] = 0, _BLOCK
                parameters[_FLAGS, column] = _PARENT | _ROOT * (lengths[column] <= 2 * span)
                parameters[_ACTIVE, column] = lengths[column] > (2 * pair + 1) * span
            children = chains[2 * pair : 2 * pair + 2]
            _compress(_FIRST_CHAIN, children, parameters, chains[2 * pair], chains[pair])
        span *= 2
