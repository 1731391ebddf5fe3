"""802.11 A-MSDUs give all their datagrams, whatever else they hold."""

import pytest

from rig import frames
from rig.frames import LINKS, V4, V6, datagram
from tests.net.test_frames import Reader, payloads

RADIOTAP = LINKS["radiotap"]
OTHERS = {
    "tcp": frames.ip(V4, payloads(1, 333)[0], 6),
    "tcp of zeros": frames.ip(V4, bytes(200), 6),
    "tcp over ipv6": frames.ip(V6, payloads(1, 20)[0], 6),
    "icmp": frames.ip(V4, bytes(9), 1),
    "no ip": bytes(28),
    "empty udp": datagram(V4, b""),
    "tcp that quotes a frame": frames.ip(V4, bytes(20) + frames.wifi(datagram(V4, bytes(50))), 6),
}


@pytest.mark.parametrize("size", [1, 40, 257])
@pytest.mark.parametrize("at_once", [1, 50])
def test_any_number_of_subframes_is_read(size, at_once):
    sent = payloads(1200, size)
    packets = [datagram(V4, each) for each in sent]
    made = [frames.radiotap(*packets[at : at + 24], qos=True) for at in range(0, 1200, 24)]
    assert Reader(RADIOTAP).read(made, at_once) == sent


@pytest.mark.parametrize("other", OTHERS.values(), ids=OTHERS)
@pytest.mark.parametrize("checksum", ["full", "none"])
@pytest.mark.parametrize("flow", [V4, V6], ids=["v4", "v6"])
def test_other_protocols_hide_no_subframe(other, checksum, flow):
    made, sent, reader = [], [], Reader(RADIOTAP)
    for size in range(100, 104):
        for place in range(4):
            sent += (own := payloads(3, size, place))
            packets = [datagram(flow, each, checksum) for each in own]
            packets[place:place] = [other] * (1 + size % 2)
            made.append(frames.radiotap(*packets, qos=True, check=True, four=place == 0))
    assert reader.read(made) == sent


def test_aggregates_do_not_hide_the_count_of_other_frames():
    ours, reader = frames.radiotap(*[datagram(V4, b"ours")] * 5, qos=True), Reader(RADIOTAP)
    assert len(reader.read([ours, frames.radiotap(OTHERS["tcp"])])) == 5
    assert reader.counters.frames_ignored == 1


def test_no_one_byte_of_a_subframes_headers_is_needed():
    sent = payloads(3)
    frame = frames.radiotap(*(datagram(V4, each) for each in sent), qos=True)
    hit = []
    for payload in sent:
        for at in range(frame.index(payload) - 50, frame.index(payload)):
            hit += [frame[:at] + bytes([frame[at] ^ bits]) + frame[at + 1 :] for bits in (4, 0xFF)]
    assert Reader(RADIOTAP).read([frame] * 100 + hit, 1000) == sent * (100 + len(hit))
