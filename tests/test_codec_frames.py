"""The public codec makes and reads streams of frames."""

import array
import subprocess
import sys
from typing import get_args

import numpy as np
import pytest

import fecd
from fecd.links.framing.framer import PREAMBLE
from fecd.links.framing.names import FrameCode
from rig.air import noisy, symbols_of
from rig.daemons import FECD
from tests.pair import KEY, noise

DATA = noise(20_000)


def stream_of(data=DATA, **how):
    return b"".join(fecd.encode(data, framed=True, **how))


def without_farewells(**how):
    """Returns the frames up to the last that has data, each of which is needed."""
    how |= {"redundancy": 0, "generation": 8, "packet_size": 1000}
    frames = list(fecd.encode(DATA, framed=True, **how))
    last = max(at for at, each in enumerate(frames) if len(each) > 1000)
    return frames[: last + 1]


@pytest.mark.parametrize("code", [None, *get_args(FrameCode)])
def test_hard_bytes_decode_whole_and_in_pieces_of_any_size(code):
    frames = list(fecd.encode(DATA, framed=True, frame_code=code, key=KEY))
    stream = b"".join(frames)
    assert frames[0] == PREAMBLE
    assert fecd.decode(stream, framed=True, key=KEY) == DATA
    cuts = np.sort(np.random.default_rng(0).integers(len(stream), size=100))
    assert (
        fecd.decode(np.split(np.frombuffer(stream, np.uint8), cuts), framed=True, key=KEY) == DATA
    )


def test_the_commands_write_and_read_the_same_stream(tmp_path):
    (source := tmp_path / "a").write_bytes(DATA)
    send = [*FECD, "send", source, "--to=-", "--frame-code=ebch:64,57"]
    sent = subprocess.run(send, capture_output=True, check=True).stdout
    assert fecd.decode(sent, framed=True) == DATA
    receive, stream = (
        [*FECD, "receive", "--listen=-", "--out=-"],
        stream_of(frame_code="ebch:32,26"),
    )
    assert subprocess.run(receive, input=stream, capture_output=True, check=True).stdout == DATA


@pytest.mark.parametrize("soft", ["f32", "i8"])
@pytest.mark.slow_except("i8")
def test_soft_values_upside_down_carry_what_hard_bits_cannot(soft):
    sent = b"".join(fecd.encode(DATA, frame_code="ebch:64,57"))
    symbols = -25 * noisy(symbols_of(sent), 2.2, seed=0)
    values = symbols.astype(np.float32) if soft == "f32" else symbols.clip(-127, 127).astype("i1")
    decoder, raw = fecd.Decoder(soft=soft), values.tobytes()
    assert decoder.esn0 is None
    assert [decoder.add(raw[at : at + 9999]) for at in range(0, len(raw), 9999)][-1]
    assert decoder.take() == fecd.decode(values, soft=soft) == DATA
    assert decoder.esn0 == pytest.approx(2.2, abs=0.6)
    assert decoder.counters["link_bits_corrected"] > 0.02 * len(symbols)
    with pytest.raises(fecd.Incomplete):
        fecd.decode(np.packbits(symbols < 0), framed=True)


@pytest.mark.parametrize(
    ("how", "cut"), [({}, 5), ({"frame_code": "ebch:64,57"}, 8), ({"inner": 0.2}, 40)]
)
def test_take_gets_at_a_last_frame_that_was_cut_short(how, cut):
    stream = b"".join(without_farewells(**how))[:-cut]
    decoder = fecd.Decoder(framed=True)
    assert not decoder.add(stream)
    assert decoder.take() == fecd.decode(stream, framed=True) == DATA


@pytest.mark.parametrize("code", [None, "ebch:32,26"])
def test_take_spoils_no_frame_that_is_still_arriving(code):
    *early, last = without_farewells(frame_code=code)
    decoder = fecd.Decoder(framed=True, repair="off")
    decoder.add(b"".join(early))
    for at in range(0, 900, 100):
        assert not decoder.add(last[at : at + 100])
        with pytest.raises(fecd.Incomplete):
            decoder.take()
    assert decoder.add(last[900:])
    assert decoder.take() == DATA
    counters = decoder.counters
    assert counters["link_frames"] == len(early)  # the preamble is no frame
    assert counters["packets_damaged"] == counters["link_frames_uncorrected"] == 0


def test_a_frame_that_was_taken_early_gives_its_message_only_once():
    stream, decoder = b"".join(without_farewells()), fecd.Decoder(framed=True)
    decoder.add(stream[:-1])
    assert decoder.take() == DATA
    assert not decoder.add(stream[-1:] + noise(500))
    assert decoder.add(stream_of(b"next"))
    assert decoder.take() == b"next"


@pytest.mark.parametrize(
    ("soft", "piece"),
    [
        ("f32", np.ones(4)),
        ("f32", np.ones(4, ">f4")),
        ("f32", np.ones(4, np.complex64)),
        ("f32", np.ones(4, np.uint8)),
        ("f32", array.array("d", [1])),
        ("f32", [1.0, -1.0]),
        ("i8", np.ones(4, np.uint8)),
        ("i8", memoryview(np.ones(4, np.float32))),
        (None, np.ones(4, np.float32)),
        (None, np.ones(4, np.int8)),
        (None, np.ones(4, bool)),
        (None, "text"),
        (None, None),
    ],
)
def test_values_of_another_type_are_refused(soft, piece):
    with pytest.raises(TypeError, match="a piece of the stream must be"):
        fecd.Decoder(framed=True, soft=soft).add(piece)
    with pytest.raises(TypeError, match="a piece of the stream must be"):
        fecd.decode(piece, framed=True, soft=soft)


def test_any_buffer_of_the_right_type_is_read_in_its_own_order():
    symbols = symbols_of(stream_of(b"hello")).astype(np.float32)
    for values in (array.array("f", symbols), np.repeat(symbols, 2)[::2], symbols.reshape(-1, 8)):
        assert fecd.decode(values, soft="f32") == b"hello"


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: fecd.encode(b"", frame_code="ebch"), "frame_code is one of ebch:128,120"),
        (lambda: fecd.encode(b"", framed="ebch:64,57"), "framed must be True or False"),
        (lambda: fecd.Decoder(soft=True), "soft is one of f32, i8"),
    ],
)
def test_a_wrong_argument_is_named(call, text):
    with pytest.raises(ValueError, match=text):
        call()


def test_a_stream_without_frames_is_said_to_be_so():
    with pytest.raises(fecd.Incomplete, match="no whole frame"):
        fecd.decode(stream_of(), soft="f32")


@pytest.mark.slow
def test_packets_need_no_kernel_of_the_framing_and_keep_their_counters():
    script = """
import fecd
from fecd.links.framing import head
decoder = fecd.Decoder()
assert any([decoder.add(packet) for packet in fecd.encode(b"hello")])
assert decoder.take() == b"hello" and decoder.esn0 is None
assert not any(name.startswith("link_") for name in decoder.counters)
assert not head.find_sync_words.signatures
"""
    subprocess.run([sys.executable, "-c", script], check=True)
