"""Ten million damaged packets at the edge of failure give no wrong byte.

Each setting's bit error rate rises after a transfer that arrives whole, and falls after one that
does not. Weak inner codes are among them, since those often make a word into another.
"""

import dataclasses
import math
from collections import Counter

import pytest

from fecd.engine.send.coding import Coding, Pacing
from fecd.engine.send.counters import SendCounters
from fecd.engine.send.defaults import FILES
from fecd.engine.send.streams.window import WindowSender
from fecd.kernels.batch import Batch
from fecd.wire.header import Kind
from tests.live import numbered
from tests.pair import KEY, Station, file_sender, identity, impairment, noise, run, stream_sender

pytestmark = pytest.mark.timeout(3600)

PACKETS = 10_000_000
EACH_TRANSFER = 10_000
STEP = 1.04


def files(how, who, station, seed):
    sender = file_sender({b"f": noise(EACH_TRANSFER * how.payload, seed)}, how, who, rate=1e9)
    run(sender, [station], linger=0.5)
    sent, size = b"".join(sender.content.parts), sender.content.layout.parts[0].block_size
    for number, block in station.blocks.get(sender.content.id, {}).items():
        assert block == sent[number * size : (number + 1) * size]
    assert set(station.blocks) <= {sender.content.id}
    return station.has(sender)


def datagrams(make, how, who, station, seed):
    sent = [numbered(seed * EACH_TRANSFER + number, 200) for number in range(EACH_TRANSFER)]
    sender, waiting = make(how, who), [sent[at : at + 100] for at in range(0, len(sent), 100)]

    def feed(now):
        if waiting:
            sender.handle_datagrams(Batch.of(waiting.pop(0)), now)
            if not waiting:
                sender.handle_end(now)

    run(sender, [station], each_step=feed, step=0.01, linger=0.5)
    assert set(station.pieces) <= set(sent) and len(set(station.pieces)) == len(station.pieces)
    return len(station.pieces) == len(sent)


def in_generations(*arguments):
    return datagrams(lambda how, who: stream_sender(Kind.DATAGRAMS, how, who, math.inf), *arguments)


def in_a_window(*arguments):
    def make(how, who):
        return WindowSender(Kind.DATAGRAMS, who, how, Pacing(math.inf), SendCounters(), 0.12)

    return datagrams(make, *arguments)


@pytest.mark.parametrize(
    "share, carry, code, k, redundancy, size, inner, key, ber, burst",
    [
        (0.25, files, "rlc", 1024, 0.04, 1436, 0.11, None, 1e-2, 4),
        (0.15, files, "rlc", 1024, 0.04, 1436, 0.26, KEY, 1e-2, 1),
        (0.15, files, "rlc", 256, 0.08, 510, 0.008, None, 1e-3, 4),
        (0.15, files, "rlc", 256, 0.08, 510, 0.025, None, 2e-3, 1),
        (0.15, files, "rlc256", 256, 0.3, 510, 0.025, None, 1e-3, 1),
        (0.05, files, "rlc", 64, 0.2, 510, 0, None, 2e-3, 4),
        (0.05, in_generations, "rlc", 128, 0.15, 510, 0.025, None, 3e-3, 1),
        (0.05, in_a_window, "rlc", 128, 0.15, 510, 0.025, None, 3e-3, 1),
    ],
)
def test_no_wrong_byte(share, carry, code, k, redundancy, size, inner, key, ber, burst):
    how = Coding.from_defaults(FILES, code, k, redundancy, size, 1, inner)
    totals, whole = Counter(), []
    while totals["packets_damaged"] < share * PACKETS:
        seed = len(whole)
        station = Station(impairment(0.01, ber=ber, burst=burst), seed, key=key)
        whole.append(carry(how, identity(seed + 1, key), station, seed))
        ber *= STEP if whole[-1] else 1 / STEP
        totals.update(dataclasses.asdict(station.counters))
    shown = "packets_damaged", "packets_corrected", "packets_repaired", "checks_failed"
    print(
        f"\n{sum(whole)} of {len(whole)} whole, ending at {ber:.1e};",
        *(f"{totals[name]} {name}" for name in shown),
    )
    assert 0.2 < sum(whole) / len(whole) < 0.8
