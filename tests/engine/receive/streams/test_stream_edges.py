"""A slow stream that stays open, and loses its first piece or its latest."""

import pytest

from fecd.engine.receive import events
from fecd.kernels.batch import Batch
from fecd.wire import short
from fecd.wire.header import HEADER, VERSION, Kind
from tests.live import window_sender
from tests.pair import Station, stream_sender

LINES = [b"line %d\n" % number for number in range(3)]
FORMS = pytest.mark.parametrize("form", ["window", "generations"])
KINDS = pytest.mark.parametrize("kind", [Kind.BYTES, Kind.DATAGRAMS], ids=lambda kind: kind.name)


def sort_of(packet):
    if packet[0] != VERSION:
        return "source" if packet[0] == short.SOURCE else "repair"
    _, kind, _, _, k, *_ = HEADER.unpack_from(packet)
    return "notice" if kind >= Kind.NOTICE else "repair" if k else "source"


def carry(form, kind, station, loses, inputs=None, seconds=12):
    """Send a line a second, or the `inputs` by their hundredths of a second, and never end."""
    sender = window_sender(kind, "rlc", latency=0.05) if form == "window" else stream_sender(kind)
    inputs = inputs or {100 * number: line for number, line in enumerate(LINES)}
    for step in range(100 * seconds):
        now = step / 100
        if step in inputs and kind == Kind.BYTES:
            sender.handle_bytes(inputs[step], now)
        elif step in inputs:
            sender.handle_datagrams(Batch.of([inputs[step]]), now)
        while batch := sender.poll_transmit(now):
            station.feed([each for each in batch.datagrams() if not loses(sort_of(each), now)], now)
        station.step(now)
    return station


def all_data_from(start, end=99):
    return lambda sort, now: sort != "notice" and start <= now < end


def the_opening(notices_until):
    return lambda sort, now: now < {"notice": notices_until, "source": 0.5, "repair": 0}[sort]


@FORMS
def test_the_loss_of_the_latest_line_is_reported_once(form):
    station = carry(form, Kind.BYTES, Station(), all_data_from(2))
    assert station.pieces == LINES[:2]
    assert [gap.offset for gap in station.events] == [14]
    assert station.counters.stream_gaps == 1


@FORMS
def test_the_loss_of_the_latest_datagram_is_counted(form):
    station = carry(form, Kind.DATAGRAMS, Station(), all_data_from(2))
    assert (station.pieces, station.events) == (LINES[:2], [events.DatagramsLost(1)])


@FORMS
def test_a_link_that_goes_on_passing_only_notices_is_reported(form):
    inputs = dict.fromkeys(range(0, 1200, 10), b"x")
    station = carry(form, Kind.BYTES, Station(), all_data_from(0.95), inputs)
    assert station.said(events.StreamGap)[0].offset == len(b"".join(station.pieces)) > 0


@FORMS
def test_bytes_that_follow_a_reported_gap_do_not_count_as_another(form):
    inputs = {0: LINES[0], 100: LINES[1], 1000: LINES[2]}
    station = carry(form, Kind.BYTES, Station(), all_data_from(1, 9), inputs)
    assert (station.pieces, station.counters.stream_gaps) == (LINES[::2], 1)
    assert station.said(events.StreamGap)[-1][1:] == (7, 7)


@FORMS
@KINDS
@pytest.mark.parametrize("past_gaps", [False, True])
def test_a_new_receiver_recovers_the_first_line(form, kind, past_gaps):
    station = carry(form, kind, Station(started=-0.1, past_gaps=past_gaps), the_opening(0.005))
    assert (station.pieces, station.events) == (LINES, [])


@FORMS
def test_it_does_so_when_no_opening_notice_comes(form):
    station = carry(form, Kind.BYTES, Station(started=-0.1), the_opening(0.5))
    assert (station.pieces, station.events) == (LINES, [])


def test_a_first_datagram_that_is_stale_when_a_notice_comes_is_counted():
    station = carry(
        "window", Kind.DATAGRAMS, Station(started=-0.1), the_opening(0.5), {0: b"a", 70: b"b"}
    )
    assert (station.pieces, station.events) == ([b"b"], [events.DatagramsLost(1)])


@pytest.mark.parametrize("past_gaps", [False, True])
def test_a_receiver_that_joins_an_idle_window_says_so_and_delivers_the_rest(past_gaps):
    """Its first notice comes over a second after its start."""
    inputs, station = {0: LINES[0], 1000: LINES[1]}, Station(started=1.8, past_gaps=past_gaps)
    carry("window", Kind.BYTES, station, lambda _, now: now < 1.8, inputs)
    assert station.pieces == [LINES[1]]
    assert station.events == [events.StreamJoined(0x1234ABCD, 7)]
    assert station.counters.packets_missing == station.counters.packets_lost == 0


def test_datagrams_from_before_a_receivers_start_are_not_lost():
    station = carry("window", Kind.DATAGRAMS, Station(started=0.9), lambda _, now: now < 0.9)
    assert (station.pieces, station.events) == (LINES[1:], [])
