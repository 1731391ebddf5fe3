"""Linux's `sendmmsg` and `recvmmsg` with UDP segmentation offload, called from compiled code.

With the offload, a *train* of equal datagrams crosses the kernel as one message.
"""

import socket
from typing import Any, NamedTuple, Self

import numpy as np

from fecd.kernels.arrays import CACHE_LINE, Bytes, Indexes
from fecd.kernels.jit import cgutils, inline, intrinsic, ir, kernel, types
from fecd.kernels.memory import copy_bytes

UDP_SEGMENT, UDP_GRO = 103, 104
_SOL_UDP, _DONT_WAIT = socket.IPPROTO_UDP, int(socket.MSG_DONTWAIT)

SLOT = 65536 + 64
"""Room for the largest message. The odd cache line spreads the slots over the cache's sets."""
PROMPT_BATCH = 128, 640 << 10
"""The most messages and bytes in a batch whose first datagram should not wait for long."""
BULK_BATCH = 2048, 4 << 20
"""The same where only speed counts. The interpreter's work on a batch hardly grows with it."""
MESSAGES, _PER_CALL, _PER_SEND = BULK_BATCH[0], 16, 128
BUFFER = BULK_BATCH[1] + _PER_CALL * SLOT
_MOST_IN_A_TRAIN = 128
MOST_DATAGRAMS = 18_432
_TRAIN_PACKETS, _TRAIN_BYTES = 64, 65000
NAME_SIZE = 28
_IPV4_INFO, _IPV6_INFO = 12, 20
"""Bytes of data in the control messages that name a datagram's destination."""
_ORIGIN_SIZE = NAME_SIZE + 1 + _IPV6_INFO

_MMSGHDR = np.dtype(
    {
        "names": ["name", "name_size", "iov", "iov_count", "control", "control_size", "size"],
        "formats": ["i8", "u4", "i8", "i8", "i8", "i8", "u4"],
        "offsets": [0, 8, 16, 24, 32, 40, 56],
        "itemsize": 64,
    }
)
_IOVEC = [("base", "i8"), ("length", "i8")]
_CMSG = [("cmsg_size", "i8"), ("level", "i4"), ("type", "i4"), ("segment", "i8")]
_CMSG_SPACE, _CMSG_LEN_U16, _CMSG_HEADER = 24, 18, 16
_ADDRESS_SPACE = 72
"""Bytes after the control message for a train, for those that name this host's address."""
_ADDRESS = [(f"address{word}", "i8") for word in range(_ADDRESS_SPACE // 8)]
_EXTRA = np.dtype([*_IOVEC, *_CMSG, *_ADDRESS, ("packets", "i8")])
_EXTRA_SIZE, _AT_CONTROL = _EXTRA.itemsize, np.dtype(_IOVEC).itemsize


class Messages(NamedTuple):
    """The C structures for one direction, pointing at each other."""

    headers: Any
    extras: Any
    names: Bytes
    """Each row has a sender's address, and then the size and data of its destination's message."""
    controls: Bytes
    """The same memory as `extras`."""

    @classmethod
    def new(cls) -> Self:
        headers, extras = np.zeros(MESSAGES, _MMSGHDR), np.zeros(MESSAGES, _EXTRA)
        names = np.zeros((MESSAGES, _ORIGIN_SIZE), np.uint8)
        headers["iov"] = extras.ctypes.data + np.arange(MESSAGES) * _EXTRA.itemsize
        headers["iov_count"] = 1
        headers["control"] = headers["iov"] + _AT_CONTROL
        headers["name"] = names.ctypes.data + np.arange(MESSAGES) * _ORIGIN_SIZE
        return cls(headers, extras, names, extras.view(np.uint8))


def _system_call(name: str) -> Any:
    """`call(fd, address, count, flags)` returns a count, or minus the error number."""

    def definition(_: Any, fd: Any, address: Any, count: Any, flags: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            i32, pointer = ir.IntType(32), cgutils.voidptr_t
            kind = ir.FunctionType(i32, [i32, pointer, i32, i32, pointer])
            call = cgutils.get_or_insert_function(builder.module, kind, name)
            kind = ir.FunctionType(i32.as_pointer(), [])
            errno = cgutils.get_or_insert_function(builder.module, kind, "__errno_location")
            # The last argument is recvmmsg's timeout. sendmmsg never looks at it.
            values = [args[0], builder.inttoptr(args[1], pointer), *args[2:], pointer(None)]
            result = builder.call(call, values)
            failure = builder.neg(builder.load(builder.call(errno, [])))
            return builder.select(builder.icmp_signed("<", result, i32(0)), failure, result)

        return types.int32(types.int32, types.int64, types.int32, types.int32), emit

    return intrinsic(definition)


_sendmmsg, _recvmmsg = _system_call("sendmmsg"), _system_call("recvmmsg")


@inline
def _address_of(array: Any) -> int:
    return int(np.int64(array.ctypes.data))


@kernel
def send(
    fd: int,
    data: Bytes,
    starts: Indexes,
    sizes: Indexes,
    to: Bytes,
    source: Bytes,
    trains: bool,
    headers: Any,
    extras: Any,
    controls: Bytes,
) -> int:
    """Send the first packets of a batch. Returns how many, or minus the error number.

    `source` is the control message that names the address to send from, or is empty.
    """
    count = at = 0
    while at < len(starts) and count < _PER_SEND:
        size, end = sizes[at], at + 1
        most = min(_TRAIN_PACKETS, _TRAIN_BYTES // size) if trains and size else 1
        while end < min(len(starts), at + most):
            if sizes[end] != size or starts[end] != starts[end - 1] + size:
                break
            end += 1
        header, extra = headers[count], extras[count]
        header.name, header.name_size = _address_of(to), len(to)
        control = count * _EXTRA_SIZE + _AT_CONTROL
        if len(source):
            copy_bytes(controls, control + _CMSG_SPACE, source, 0, len(source))
        skipped = 0 if end > at + 1 else _CMSG_SPACE
        header.control = _address_of(controls) + control + skipped
        header.control_size = _CMSG_SPACE - skipped + len(source)
        extra.base, extra.length = _address_of(data) + starts[at], (end - at) * size
        extra.cmsg_size, extra.level, extra.type = _CMSG_LEN_U16, _SOL_UDP, UDP_SEGMENT
        extra.segment, extra.packets = size, end - at
        count, at = count + 1, end
    sent = int(_sendmmsg(fd, _address_of(headers), count, _DONT_WAIT))
    packets = 0
    for message in range(sent):
        packets += extras[message].packets
    return packets if sent >= 0 else sent


@inline
def _note_destination(controls: Bytes, at: int, end: int, names: Bytes, row: int) -> None:
    """Copy the data of the last control message that names a destination to a row of `names`.

    Where an IPv4 datagram has two, the last is IPv4's own, which also serves for a broadcast.
    """
    names[row + NAME_SIZE] = 0
    while at + _CMSG_HEADER <= end:
        size = int(np.int64(controls[at])) - _CMSG_HEADER
        if size in (_IPV4_INFO, _IPV6_INFO):
            names[row + NAME_SIZE] = size
            copy_bytes(names, row + NAME_SIZE + 1, controls, at + _CMSG_HEADER, size)
        at += _CMSG_HEADER + (max(size, 0) + 7) // 8 * 8


@kernel
def receive(
    fd: int,
    data: Bytes,
    starts: Indexes,
    sizes: Indexes,
    headers: Any,
    extras: Any,
    names: Bytes,
    controls: Bytes,
    most_messages: int,
    enough_bytes: int,
) -> tuple[int, int, bool]:
    """Read waiting messages into `data`. Each message's `base` then says where it starts.

    Returns how many datagrams and messages there were, and whether more may be waiting.
    """
    count = messages = end = 0
    roomy = len(starts) - _PER_CALL * _MOST_IN_A_TRAIN
    while messages < most_messages and end < enough_bytes and count <= roomy:
        for slot in range(_PER_CALL):
            header, extra = headers[messages + slot], extras[messages + slot]
            header.name_size, header.control_size = NAME_SIZE, _CMSG_SPACE + _ADDRESS_SPACE
            extra.base, extra.length = _address_of(data) + end + slot * SLOT, SLOT
            extra.segment = 0
        first = _address_of(headers) + messages * headers.itemsize
        got = max(0, int(_recvmmsg(fd, first, _PER_CALL, _DONT_WAIT)))
        for message in range(messages, messages + got):
            size, extra = int(np.int64(headers[message].size)), extras[message]
            start = extra.base - _address_of(data)
            if size <= min(start - end, SLOT // 2):  # so that many small ones fit in a batch
                copy_bytes(data, end, data, start, size)
                start = end
            extra.base, end = start, (start + size + CACHE_LINE) // CACHE_LINE * CACHE_LINE
            control, control_size = (
                message * _EXTRA_SIZE + _AT_CONTROL,
                headers[message].control_size,
            )
            row = message * _ORIGIN_SIZE
            _note_destination(controls, control, control + control_size, names, row)
            train = control_size > 0 and extra.type == UDP_GRO
            step = max(1, extra.segment if train else size)
            for offset in range(0, max(size, 1), step):
                if count < len(starts):
                    starts[count], sizes[count] = start + offset, min(step, size - offset)
                    count += 1
        messages += got
        if got < _PER_CALL:
            return count, messages, False
    return count, messages, True
