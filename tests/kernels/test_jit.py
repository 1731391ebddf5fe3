"""How values cross between Python and a kernel."""

import gc
import sys
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np
import pytest

from fecd.kernels.jit import inline, kernel, routine
from rig.waiting import wait_until


class Pair(NamedTuple):
    values: np.ndarray
    scale: float


@kernel
def same(value):
    return value


@kernel
def total(rows):
    result = 0
    for row in range(rows.shape[0]):
        for column in range(rows.shape[1]):
            result += rows[row, column] * (row + 1)
    return result


def test_numbers_keep_their_values_whatever_came_before():
    numbers = [
        -(2**63),
        True,
        np.uint64(2**64 - 1),
        1.5,
        np.uint8(200),
        np.int32(-5),
        np.float32(0.25),
    ]
    numbers += [np.int64(7), 2**63 - 1, np.False_, np.float64(2), None, (1, (2.5, False))]
    for number in numbers * 2:
        plain = number.item() if isinstance(number, np.generic) else number
        assert same(number) == plain
        assert isinstance(plain, type(same(number)))


@pytest.mark.parametrize("value", [2**63, 2**64, -(2**63) - 1, object(), np.zeros(1, ">i4")])
def test_what_has_no_machine_type_is_refused(value):
    assert same(1) == 1
    with pytest.raises((numba.TypingError, OverflowError)):
        same(value)


def test_each_layout_and_type_of_array_gets_its_own_code():
    rows = np.arange(24).reshape(4, 6)
    frozen = rows.copy()
    frozen.flags.writeable = False
    variants = [rows, rows.T, rows[::2, ::-3], rows.astype(np.uint8), frozen]
    for variant in [*variants, rows[:1], rows[:0], *variants]:
        assert total(variant) == variant.sum(1) @ np.arange(1, len(variant) + 1)
    assert len(total.signatures) == len(variants)


def test_a_read_only_array_never_reaches_code_that_writes():
    @kernel
    def clear(data):
        data[0] = 0

    clear(np.ones(1, np.uint8))
    with pytest.raises(numba.TypingError, match="readonly"):
        clear(np.frombuffer(b"1", np.uint8))


def test_fields_are_found_by_name_in_tables_and_records():
    @kernel
    def swap(table, record):
        table[0].low, record.low = record.low, table[0].low

    for fields in ([("low", "i4"), ("high", "i4")], [("high", "i4"), ("low", "i4")]):
        table = np.zeros(2, fields)
        table["low"] = 1, 2
        swap(table, table[1])
        assert (table["low"].tolist(), table["high"].tolist()) == ([2, 1], [0, 0])


def test_named_tuples_defaults_and_keywords():
    @kernel
    def scaled(pair, by=2):
        return Pair(pair.values[1:], pair.scale * by)

    pair = Pair(np.arange(3), 1.5)
    assert [scaled(pair).scale, scaled(pair, by=3).scale, scaled(pair, 4).scale] == [3, 4.5, 6]
    assert scaled(pair).values.tolist() == [1, 2]
    assert len(scaled.signatures) == 2, "an argument that is left out has a type of its own"


def test_a_view_keeps_its_argument_alive_and_then_lets_go():
    tail = kernel(lambda data: data[1:])
    data = np.arange(4)
    watched, view = weakref.ref(data), tail(data)
    del data
    gc.collect()
    assert watched() is not None and view.tolist() == [1, 2, 3]
    del view
    assert watched() is None


def test_nothing_leaks():
    @inline
    def new(size):
        return np.zeros(size, np.uint8)

    @kernel
    def halves(data, size):
        made, dropped = new(size), new(size)
        return made[: size // 2], made[size // 2 :], data, len(dropped)

    data, size = np.zeros(1), np.int64(10_000)
    assert halves(data, size)[2] is data
    references = [sys.getrefcount(each) for each in (data, data.dtype, size.dtype)]
    tracemalloc.start()
    try:
        kept = halves(data, size)[0]
        for _ in range(1000):
            halves(data, size)
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert size <= held < 2 * size and len(kept) == size // 2
    assert references == [sys.getrefcount(each) for each in (data, data.dtype, size.dtype)]


def test_exceptions_reach_the_caller():
    @kernel
    def refuse(size):
        if not size:
            raise KeyError("no values")
        raise ValueError("too many", size)

    with pytest.raises(KeyError, match="no values"):
        refuse(0)
    with pytest.raises(ValueError, match="too many"):
        refuse(3)


def test_other_threads_run_meanwhile():
    @kernel
    def await_answer(flags, most_steps):
        """The index varies, so that the compiler reads the flags anew in each step."""
        flags[0] = 1
        for step in range(most_steps):  # noqa: SIM110
            if flags[step * step % len(flags)] == 2:
                return True
        return False

    flags = np.zeros(3, np.int64)
    assert not await_answer(flags.copy(), 1)
    with ThreadPoolExecutor(1) as thread:
        answered = thread.submit(await_answer, flags, 5_000_000_000)
        wait_until(lambda: flags[0])
        flags[1] = 2
        assert answered.result(), "this thread did not run until the kernel had given up"


def test_python_can_call_a_helper_and_a_kernel_can_call_a_kernel():
    @routine
    def first(data):
        return data[0]

    outer = kernel(lambda data: same(first(data)) + same(1))
    assert (first(np.arange(5, 8)), outer(np.arange(5, 8))) == (5, 6)


@pytest.mark.slow
def test_numba_still_serves_other_code_in_the_process():
    ours, theirs = (jit(lambda size: np.ones(size, np.int16).sum()) for jit in (kernel, numba.njit))
    assert (ours(3), theirs(4)) == (3, 4)
