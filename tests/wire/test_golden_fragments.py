"""The golden fragments: what we send, what we read, and what the specification says of them."""

import zlib
from collections import defaultdict

import pytest

from fecd.kernels.batch import Batch
from fecd.storage.directory.store import DirectoryStore
from fecd.wire.control import Notice, open_reports, report_context
from fecd.wire.fragments import FragmentJoiner
from rig.impostor import HONEST, trusting
from tests import golden
from tests.pair import Station, identity


@pytest.mark.parametrize("name", golden.FRAGMENTS)
def test_these_packets_are_made_and_read(name, tmp_path):
    packets, key = golden.read(name), golden.key_of(name)
    assert golden.make(name) == packets and max(map(len, packets)) == 160
    keyring = trusting(key, HONEST)
    store = DirectoryStore(tmp_path, keyring=keyring, asks=True)
    station = Station(seed=golden.CLEARED, store=store, keyring=keyring, feedback=True)
    station.feed(packets).settle(seconds=4)
    assert (tmp_path / "first").read_bytes() == golden.TEXT[:100]
    context = report_context(0x5678EF01, identity(0x5678EF01).session)
    [report] = open_reports(Batch.of(packets[-2:]), key, context, FragmentJoiner())
    assert report.needs == golden.NEEDS


def test_the_fields_lie_where_the_specification_says():
    messages = defaultdict(list)
    for packet in golden.read("fragments-plain"):
        if packet[1] & 15 == 15:
            messages[packet[2], packet[16:20], packet[28:32]].append(packet)
    labels = set()
    for (code, _, crc), fragments in messages.items():
        assert [each[3] for each in fragments] == list(reversed(range(code >> 4)))
        whole = b"".join(each[32:-4] for each in fragments)
        assert zlib.crc32(whole).to_bytes(4, "little") == crc
        if code & 15 == 3:
            assert {each[4:6] for each in fragments} == {(160).to_bytes(2, "little")}
            labels.add(Notice.unpack(whole[16:-104]).label)
    assert labels == {b"first"}
