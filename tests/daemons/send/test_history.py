"""What a sender keeps in order to send it again."""

from fecd.daemons.send.history import History
from fecd.kernels.batch import Batch
from rig.daemons import MIB


def test_it_keeps_its_own_copy_of_the_last_second():
    history, buffer = History(), Batch.of([b"old", b"newer", b"newest"])
    for number, now in enumerate((0.0, 0.5, 1.2)):
        history.add(buffer.part(number, number + 1), now)
    buffer.data[:] = 0
    assert [batch.datagrams() for batch in history.batches()] == [[b"newer"], [b"newest"]]


def test_it_is_bounded_and_spares_a_fast_sender_the_copying():
    batch, kept = Batch.of([bytes(MIB)]), []
    for interval in (0.02, 0.002):
        history = History()
        for number in range(20):
            history.add(batch, number * interval)
        kept.append(len(history.batches()))
    assert kept == [16, 0]
