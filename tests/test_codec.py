"""The public codec: encode, decode and Decoder."""

import array
import copy
import pickle
import random
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fecd
from fecd.channel.gilbert import BitNoise
from fecd.codes.catalog import choose_code, make_code
from fecd.kernels.batch import Batch
from fecd.storage.keys import read_public_key, write_new_key, write_new_signing_key
from fecd.wire.packets import finish
from tests import golden
from tests.pair import KEY, datagrams_of, file_sender, noise

DATA = noise(150_000)
SMALL = {"generation": 16, "packet_size": 256, "redundancy": 1.5}


def through_link(packets, loss=0.03, ber=0.0, shuffle=True, seed=0):
    chance = random.Random(seed)
    batch = Batch.of([packet for packet in packets if chance.random() >= loss])
    BitNoise(ber, 4, seed).damage(*batch)
    arrived = batch.datagrams()
    if shuffle:
        chance.shuffle(arrived)
    return arrived


def is_data(packet):
    return packet[1] & 0x7F == 0


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize(("code", "ber"), [("rlc", 1e-3), ("rm", 1e-3), ("rlc256", 0)])
def test_data_crosses_loss_damage_and_shuffling(code, ber, key):
    packets = fecd.encode(DATA, code=code, generation=64, redundancy=0.6, key=key)
    assert fecd.decode(through_link(packets, ber=ber), key=key) == DATA


@settings(max_examples=60)
@given(
    size=st.integers(0, 3000),
    code=st.sampled_from(["rlc", "rlc256", "rm"]),
    generation=st.integers(1, 12),
    packet_size=st.integers(196, 400),
    redundancy=st.floats(0, 10),
    key=st.sampled_from([None, KEY]),
)
def test_any_settings_give_packets_of_that_size_and_the_data_back(size, **how):
    packets = list(fecd.encode(DATA[:size], **how))
    assert {type(packet) for packet in packets} == {bytes}
    longest, fills_a_generation = (
        max(map(len, packets)),
        size > how["generation"] * how["packet_size"],
    )
    assert longest == how["packet_size"] if fills_a_generation else longest <= how["packet_size"]
    assert fecd.decode(reversed(packets), key=how["key"]) == DATA[:size]


@pytest.mark.parametrize(
    ("repair", "decodes"), [("off", False), ("syndrome", True), ("tgrand", True), ("turbo", True)]
)
def test_repair_decodes_where_too_few_packets_are_intact(repair, decodes):
    packets = through_link(fecd.encode(DATA, generation=32, redundancy=1), ber=5e-4)
    decoder = fecd.Decoder(repair=repair)
    for packet in packets:
        decoder.add(packet)
    assert decoder.counters["packets_intact"] < len(DATA) / 1436
    if decodes:
        assert decoder.take() == DATA
        assert decoder.counters["generations_repaired"] > 0
    else:
        with pytest.raises(fecd.Incomplete):
            decoder.take()


def test_too_few_packets_are_refused_and_none_is_lost_by_asking():
    packets, decoder = list(fecd.encode(DATA, generation=32)), fecd.Decoder()
    late = [packet for packet in packets if is_data(packet) and packet[12] == 2][::2]
    early = [packet for packet in packets if packet not in late]
    with pytest.raises(fecd.Incomplete, match=r"^1 of 4 generations are missing$"):
        fecd.decode(early)
    assert not any(map(decoder.add, early))
    for _ in range(2000):
        with pytest.raises(fecd.Incomplete):
            decoder.take()
    assert [decoder.add(packet) for packet in late][-1]
    assert decoder.take() == DATA


def test_a_decoder_gives_each_of_many_messages_once_and_in_time():
    messages = [b"ping", b"ping", b"", DATA[:9000], b"last"]
    decoder, taken = fecd.Decoder(), []
    for seed, message in enumerate(messages):
        for packet in through_link(
            fecd.encode(message, **SMALL), ber=4e-3, shuffle=False, seed=seed
        ):
            if decoder.add(packet):
                taken.append(decoder.take())
        assert taken == messages[: seed + 1]
    with pytest.raises(fecd.Incomplete):
        decoder.take()


def test_a_message_waits_for_its_rest_however_many_packets_come_between():
    packets, decoder = list(fecd.encode(DATA)), fecd.Decoder()
    for packet in packets[:50] + [b"noise"] * 7000:
        assert not decoder.add(packet)
    assert [decoder.add(packet) for packet in packets[50:]][-1]
    assert decoder.take() == DATA


def test_messages_that_there_is_no_room_for_are_counted(monkeypatch):
    monkeypatch.setattr("fecd.engine.receive.routing.transfer_table.MAX_TRANSFERS", 16)
    decoder = fecd.Decoder()
    for _ in range(20):
        assert not decoder.add(next(fecd.encode(b"only its first notice comes")))
    assert decoder.counters["messages_dropped"] == 4
    with pytest.raises(fecd.Incomplete, match="too many were open"):
        decoder.take()


@pytest.mark.parametrize("prefix", ["", "fecd-key-1:"])
def test_a_key_in_place_of_its_path_is_not_repeated(prefix):
    with pytest.raises(
        ValueError, match=r"^key: that is a key, where the path of its file is want"
    ):
        fecd.encode(b"", key=prefix + KEY.hex())


def test_decode_does_not_choose_between_messages():
    wanted = list(fecd.encode(DATA))[:20]
    with pytest.raises(ValueError, match="2 messages"):
        fecd.decode([*wanted, *fecd.encode(b"an earlier one")])


def test_a_wrong_packet_that_passes_its_crc_gives_no_wrong_byte():
    packets = [bytearray(packet) for packet in fecd.encode(DATA, redundancy=0)]
    victim = [at for at, packet in enumerate(packets) if is_data(packet)][50]
    packets[victim][500] ^= 1
    packets[victim] = finish([bytes(packets[victim])], 50).data.tobytes()
    decoder = fecd.Decoder()
    assert not any(map(decoder.add, packets))
    assert (decoder.counters["packets_damaged"], decoder.counters["checks_failed"]) == (0, 1)


@pytest.mark.parametrize(
    ("sent_with", "held", "hint"),
    [
        (KEY, None, "no key was given"),
        (None, KEY, "without a key"),
        (KEY, bytes(32), "another key"),
    ],
)
def test_a_wrong_key_is_named(sent_with, held, hint):
    with pytest.raises(fecd.Incomplete, match=hint):
        fecd.decode(fecd.encode(b"secret", key=sent_with), key=held)


def test_packets_of_fecd_send_decode_if_they_are_of_one_file():
    assert fecd.decode(datagrams_of(file_sender({b"a": DATA}, passes=2))) == DATA
    for files in ({b"a": b"1", b"b": b"2"}, {b"a": b"1", b"b": noise(1 << 20)}):
        with pytest.raises(ValueError, match="several files"):
            fecd.decode(datagrams_of(file_sender(files)))
    with pytest.raises(fecd.Incomplete, match="stream"):
        fecd.decode(golden.read("bytes-rlc"))


def test_a_running_receiver_accepts_the_packets(rig, tmp_path):
    write_new_key(key := tmp_path / "key")
    receiver = rig.receive(tmp_path / "out", "--once", "--key-file", key)
    host, port = receiver.address.split(":")
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        packets = fecd.encode(DATA[:50_000], redundancy=1, key=key)
        for packet in through_link(packets, ber=2e-4, shuffle=False):
            link.sendto(packet, (host, int(port)))
    assert receiver.wait() == 0
    [file] = (tmp_path / "out").glob("message-*")
    assert file.read_bytes() == DATA[:50_000]


@pytest.mark.parametrize(
    "data",
    [
        bytearray(b"abc"),
        memoryview(b"abcdef")[::2],
        array.array("d", [1.5, 2]),
        np.arange(24, dtype=np.int16).reshape(2, 3, 4).T,
        np.zeros((0, 3)),
        np.ones(2, [("Oh", "u1"), ("b", "f4")]),
    ],
)
def test_any_buffer_is_taken_as_its_bytes(data):
    assert fecd.decode(fecd.encode(data)) == memoryview(data).tobytes()


def test_the_callers_buffers_are_neither_kept_nor_changed():
    data = bytearray(DATA)
    packets = fecd.encode(data, redundancy=0.5)
    data.clear()
    damaged, buffer = through_link(packets, ber=2e-4), bytearray(1436)

    def reusing_one_buffer():
        for packet in damaged:
            buffer[: len(packet)] = packet
            yield memoryview(buffer)[: len(packet)]
            assert buffer[: len(packet)] == packet

    assert fecd.decode(reusing_one_buffer()) == DATA


def test_threads_may_share_a_decoder_and_nothing_may_copy_it():
    decoder = fecd.Decoder()
    with ThreadPoolExecutor(4) as threads:
        assert any(list(threads.map(decoder.add, through_link(fecd.encode(DATA, **SMALL)))))
    assert decoder.take() == DATA
    for duplicate in (copy.deepcopy, pickle.dumps):
        with pytest.raises(TypeError):
            duplicate(decoder)


STRANGE = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.integers(-2, 70_000),
    st.floats(),
    st.text("rlcm256 \0/~", max_size=8),
    st.binary(max_size=40),
    st.lists(st.integers(0, 255), max_size=40),
    st.sampled_from([np.zeros((3, 5)), np.array([b"x", 1], object), np.int8(100), 1j, object()]),
)


@settings(max_examples=400)
@given(st.sampled_from(["data", "redundancy", "code", "generation", "packet_size", "key"]), STRANGE)
def test_encode_refuses_a_wrong_argument_at_once_and_by_name_or_it_works(name, value):
    arguments = {"data": b"hello", name: value}
    try:
        packets = fecd.encode(**arguments)
    except (TypeError, ValueError) as error:
        assert str(error).startswith(name)
    else:
        assert fecd.decode(packets, key=arguments.get("key")) == bytes(
            memoryview(arguments["data"])
        )


@settings(max_examples=300)
@given(st.sampled_from(["packets", "repair", "key"]), st.one_of(STRANGE, st.lists(STRANGE)))
def test_decode_refuses_a_wrong_argument(name, value):
    arguments = {"packets": fecd.encode(b"hello"), name: value}
    if (name, type(value)) == ("key", type(None)):
        arguments["repair"] = None
    with pytest.raises(
        (TypeError, ValueError, fecd.Incomplete), match=r"packet|repair|key|message"
    ):
        fecd.decode(**arguments)


@settings(max_examples=100)
@given(st.integers(0, 2**32), st.lists(st.tuples(st.integers(0, 99), st.integers(0, 70_000))))
def test_packets_of_any_length_are_harmless(seed, changes):
    packets = list(fecd.encode(DATA[:3000], **SMALL))
    odd = [(packets[at % len(packets)] * 300)[:size] for at, size in changes]
    arrived = through_link([*packets, *odd], loss=0, seed=seed)
    assert fecd.decode(arrived) == DATA[:3000]


@pytest.mark.parametrize("name", ["rlc", "rlc256", "rm"])
@pytest.mark.parametrize("shape", [(12, 100), (12, 64), (11, 128)])
def test_no_code_writes_into_an_array_of_the_wrong_shape(name, shape):
    code = make_code(choose_code(name, 8, 4), 8, 0, 0)
    with pytest.raises(ValueError, match="cannot hold 12 rows of 100 bytes"):
        code.encode(np.zeros(shape, np.uint8), 100, 8, 4)


@pytest.mark.parametrize("key", [None, KEY])
def test_a_signed_message_is_repaired_and_needs_its_signer(tmp_path, key):
    public = write_new_signing_key(secret := tmp_path / "ours")
    other = write_new_signing_key(tmp_path / "other")
    packets = fecd.encode(DATA, generation=64, redundancy=0.6, key=key, sign_key=secret)
    damaged = list(through_link(packets, ber=1e-4))
    for trust in (None, public, [str(other), read_public_key(public)]):
        assert fecd.decode(damaged, key=key, trust=trust) == DATA
    for refused in (damaged, fecd.encode(DATA, key=key)):
        with pytest.raises(fecd.Incomplete, match="no trusted key has signed"):
            fecd.decode(refused, key=key, trust=other)


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: fecd.Decoder(trust=[]), "trust is empty"),
        (lambda: fecd.Decoder(trust=bytes(32)), "no signing key has this public key"),
        (lambda: fecd.encode(b"", sign_key=b"short"), "sign_key must be 32 bytes"),
        (lambda: fecd.encode(b"", sign_key=KEY, packet_size=300, generation=1), "at least 2"),
    ],
)
def test_what_cannot_be_signed_or_trusted_is_named(call, text):
    with pytest.raises(ValueError, match=text):
        call()
