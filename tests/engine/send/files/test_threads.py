"""The engines with more threads than most test machines have cores."""

import pytest

from fecd import cores
from fecd.cores import Cores
from fecd.engine.send.coding import Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.files import block_encoder
from fecd.engine.send.files.block_encoder import block_size, packets_in_pass
from fecd.engine.send.files.cross_encoder import CrossEncoder
from fecd.engine.send.files.outage import plan_outage
from fecd.engine.send.files.sender import FileSender
from fecd.wire.block import Form
from tests.pair import (
    KEY,
    Station,
    coding,
    content_of,
    datagrams_of,
    identity,
    impairment,
    noise,
    poller,
    run,
)

FILES = {b"a": noise(2_500_000), b"b": noise(1_200_000, 1), b"small": b"x"}
THREADS = Cores(5)


@pytest.fixture(autouse=True)
def small_jobs(monkeypatch):
    monkeypatch.setattr(cores, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(block_encoder, "_JOB_BYTES", 100_000)


def sender_on(threads, code="rlc", key=None, passes=1, outage=0.0, polls=None):
    how, who, pacing = coding(code, 32, 0.3, interleave=16), identity(key=key), Pacing(10e9)
    content = content_of(FILES, block_size(how, Form(keyed=key is not None)))
    packets = packets_in_pass(content.layout, how, Form(keyed=key is not None))
    layout = plan_outage(content.layout.generations, packets, how, pacing, outage).layout
    assert bool(layout) == bool(outage)
    cross = layout and CrossEncoder(layout, who.transfer, None)
    setup = who, how, pacing, SendCounters(), passes, polls
    return FileSender(content, *setup, cross=cross, cores=threads)


@pytest.mark.parametrize(
    "settings",
    [{}, {"key": KEY, "passes": 2}, {"code": "rlc256", "outage": 0.0004}, {"code": "rm"}],
    ids=str,
)
def test_threads_make_the_very_packets_that_one_core_does(settings):
    alone = datagrams_of(sender_on(cores.ONE_CORE, **settings))
    assert datagrams_of(sender_on(THREADS, **settings)) == alone


def test_a_thread_withdraws_a_block_that_has_changed_since_the_first_pass():
    sender, station = sender_on(THREADS, passes=2), Station()
    content, read, reads = sender.content, sender.content.read, []
    first = max(range(len(content.parts)), key=lambda part: len(content.parts[part]))

    def read_then_change(part, offset, into):
        read(part, offset, into)
        reads.append((part, offset))
        if (part, offset) == (first, 0) and reads.count((first, 0)) > 1:
            into[0] ^= 1

    content.read = read_then_change
    station.feed(datagrams_of(sender)[::-1]).settle()
    assert sender.withdrawn == {first}
    assert station.has(sender)


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
@pytest.mark.parametrize("link", [{}, {"loss": 0.03}, {"loss": 0.02, "ber": 1e-4}], ids=str)
def test_both_ends_deliver_on_threads(key, link):
    sender = sender_on(THREADS, key=key, polls=poller(1, cap=10e9))
    station = Station(impairment(**link), feedback=True, key=key, cores=THREADS)
    run(sender, [station], linger=0.1)
    assert station.has(sender)
    assert sender.poller.succeeded
