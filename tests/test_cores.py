import threading

import pytest

from fecd.cores import Cores
from rig.waiting import PATIENCE

LARGE = 64 << 20


def test_large_work_is_shared_and_its_results_keep_their_order():
    together = threading.Barrier(4, timeout=PATIENCE)

    def square(number):
        if number % 5 == 0:
            together.wait()
        return number * number

    assert Cores(3).map(square, range(20), LARGE) == [number**2 for number in range(20)]


@pytest.mark.parametrize(("threads", "size"), [(0, LARGE), (3, 1000)])
def test_work_stays_with_the_caller_if_it_is_small_or_no_core_is_spare(threads, size):
    cores, here = Cores(threads), threading.get_ident()
    assert cores.map(lambda _: threading.get_ident(), range(9), size) == [here] * 9
    assert cores.start(threading.get_ident, size).result() == here


def test_an_error_is_raised_only_once_no_thread_uses_the_items():
    failed, finished = threading.Event(), []

    def work(number):
        if number == 0:
            failed.set()
            raise OSError
        assert failed.wait(PATIENCE), "the first item was never begun"
        finished.append(number)

    with pytest.raises(OSError):
        Cores(2).map(work, range(3), LARGE)
    assert sorted(finished) == [1, 2]
