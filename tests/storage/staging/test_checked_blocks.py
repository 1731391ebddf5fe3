"""A checksum stands in for a digest only where the same bytes have passed that digest."""

import pytest

from fecd.storage.results import BlocksLost, FileDelivered
from fecd.storage.staging import checked_blocks
from fecd.storage.staging.checked_blocks import CheckedBlocks
from fecd.wire.block import (
    Form,
    checksum_of,
    digest_of,
    open_block,
    seal_block,
)
from fecd.wire.keyring import Keyring
from fecd.wire.sealing import Opener, Sealer
from tests.storage.directory.test_delivery import (
    BLOCK,
    BLOCKS,
    CONTENT,
    FILES,
    A,
    feed,
    limited,
    of_kind,
    opened,
    overwrite_quietly,
)


def as_received(block, key=None):
    form = Form(keyed=key is not None)
    raw = memoryview(bytearray(len(block.data) + form.overhead))
    raw[form.data_offset :][: len(block.data)] = block.data
    seal_block(Sealer(key, b"", bytes(16)), block.head, block.data, raw)
    return open_block(Opener(Keyring.of(key), b""), block.head.generation, raw)


RECEIVED = list(map(as_received, BLOCKS))


@pytest.fixture
def hashed(monkeypatch):
    """This lists the blocks whose digests are worked out as they are read back."""
    seen = []
    monkeypatch.setattr(
        checked_blocks, "digest_of", lambda data: seen.append(bytes(data)) or digest_of(data)
    )
    return seen


def test_a_block_that_passed_its_digest_on_arrival_is_not_hashed_again(tmp_path, hashed):
    assert of_kind(feed(opened(tmp_path), RECEIVED[A.start : A.stop]), FileDelivered)
    assert (tmp_path / "a").read_bytes() == FILES[b"a"] and not hashed


def test_a_block_that_only_a_tag_has_checked_must_pass_its_digest(tmp_path, hashed):
    blocks = [as_received(BLOCKS[at], key=bytes(32)) for at in A]
    assert of_kind(feed(opened(tmp_path), blocks), FileDelivered)
    assert set(hashed) == {BLOCKS[at].data for at in A}


@pytest.mark.parametrize("limits", [{}, {"reader_share": 2 * BLOCK}, {"checked_blocks": 2}])
def test_a_quiet_change_to_a_remembered_block_is_found(tmp_path, limits):
    store = opened(tmp_path, resources=limited(**limits))
    feed(store, RECEIVED[: A[-1]])
    overwrite_quietly(store.state / CONTENT.id.hex() / f"{A[0]}.data", 7 * BLOCK)
    assert feed(store, [RECEIVED[A[-1]]])[-1] == BlocksLost(CONTENT.id, A[0], [A[7]], 1)
    assert not (tmp_path / "a").exists()
    assert of_kind(feed(store, [RECEIVED[A[7]]]), FileDelivered)
    assert (tmp_path / "a").read_bytes() == FILES[b"a"]


def test_an_entry_vouches_for_no_other_digest():
    checked, one, other = CheckedBlocks(1), RECEIVED[A[0]], RECEIVED[A[1]]
    checked.remember(one)
    assert one.checksum == checksum_of(one.data)
    assert not checked.passes(one.data, other.head.digest)
    assert checked.passes(other.data, other.head.digest)
