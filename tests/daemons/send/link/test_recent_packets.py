"""A sender keeps copies of its latest packets, in order to send them again."""

from fecd.daemons.send.link.udp.recent_packets import RecentPackets
from fecd.kernels.batch import Batch
from rig.daemons import MIB


def test_it_keeps_its_own_copy_of_the_last_second():
    recent, buffer = RecentPackets(), Batch.of([b"old", b"newer", b"newest"])
    for number, now in enumerate((0.0, 0.5, 1.2)):
        recent.add(buffer.part(number, number + 1), now)
    buffer.data[:] = 0
    assert [batch.datagrams() for batch in recent.batches()] == [[b"newer"], [b"newest"]]


def test_it_is_bounded_and_spares_a_fast_sender_the_copying():
    batch, kept = Batch.of([bytes(MIB)]), []
    for interval in (0.02, 0.002):
        recent = RecentPackets()
        for number in range(20):
            recent.add(batch, number * interval)
        kept.append(len(recent.batches()))
    assert kept == [16, 0]
