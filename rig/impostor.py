"""An impostor has a transfer's shared key, if there is one, but not its signing key.

These tools make what it can send to the receivers of a test: transfers of its own, and an honest
transfer's messages in a changed form, with good CRCs and seals.
"""

from collections.abc import Iterable, Sequence

from fecd.engine.send.coding import TransferIdentity
from fecd.kernels.crc import CRC_SIZE
from fecd.wire.block import Block, Form, open_block, seal_block
from fecd.wire.header import HEADER, HEADER_SIZE, KIND_MASK, Header, Kind
from fecd.wire.keyring import Keyring
from fecd.wire.packets import finish
from fecd.wire.sealing import Opener, transfer_context
from fecd.wire.signing import SigningKey

HONEST_SEED = bytes(range(32, 64))
HONEST = SigningKey(HONEST_SEED)
STRANGER = SigningKey(bytes(range(64, 96)))


class FalseKey(SigningKey):
    """Its proofs name the honest public key, and have the stranger's signature."""

    def __init__(self) -> None:
        super().__init__(bytes(range(64, 96)))
        self.public = HONEST.public


IMPOSTORS = {"unsigned": None, "another key": STRANGER, "false signature": FalseKey()}
"""These are the keys with which an impostor may sign a transfer of its own."""


def trusting(key: bytes | None, *signers: SigningKey) -> Keyring:
    return Keyring([key] if key else [], {signer.public: "signer" for signer in signers})


def kind_of(packet: bytes) -> int:
    return packet[1] & KIND_MASK


def _opener(who: TransferIdentity) -> Opener:
    context = transfer_context(who.transfer)
    return Opener(Keyring.of(who.key), context, signed=True, compressed=who.compressed)


def blocks_in(packets: Iterable[bytes], who: TransferIdentity) -> list[Block]:
    """Returns a signed transfer's blocks, with their proofs, from all its source packets."""
    payloads: dict[int, dict[int, bytes]] = {}
    for packet in packets:
        _, _, _, _, k, _, _, generation, index, _, _ = HEADER.unpack_from(packet)
        if kind_of(packet) == Kind.FILES and index < k:
            payloads.setdefault(generation, {})[index] = packet[HEADER_SIZE:-CRC_SIZE]
    return [
        open_block(_opener(who), number, memoryview(b"".join(rows[at] for at in sorted(rows))))
        for number, rows in sorted(payloads.items())
    ]


def packets_of(
    block: Block, who: TransferIdentity, payload: int, generation: int | None = None
) -> list[bytes]:
    """Seals a block with the proof that it has. Its headers may name another `generation`."""
    sealer, data = who.sealer(), bytes(block.data)
    form = Form(sealer.keyed, signed=True)
    k = form.packets_for(len(data), payload)
    raw = bytearray(bytes(form.data_offset) + data).ljust(k * payload, b"\0")
    seal_block(sealer, block.head, memoryview(data), memoryview(raw), block.proof)
    number = block.head.generation if generation is None else generation
    header = Header(who.kind_byte(Kind.FILES), who.transfer, number, k=k)
    drafts = [
        header._replace(packet_index=at).draft(bytes(raw[at * payload : (at + 1) * payload]))
        for at in range(k)
    ]
    return finish(drafts, 0).datagrams()


def messages_in(
    packets: Iterable[bytes], who: TransferIdentity
) -> list[tuple[int, int, bytes, bytes]]:
    """Returns the kind, the counter, the bytes and the proof of each signed control message."""
    found = []
    for packet in packets:
        if (kind := kind_of(packet)) not in (Kind.FILES, Kind.CROSS):
            counter, sealed = HEADER.unpack_from(packet)[8], packet[HEADER_SIZE:-CRC_SIZE]
            found.append((kind, counter, *_opener(who).open_with_proof(kind, counter, sealed, 0)))
    return found


def packet_of(who: TransferIdentity, kind: int, counter: int, pieces: Sequence[bytes]) -> bytes:
    """Seals a control message, whose last piece is any proof."""
    sealed = who.sealer().seal(kind, counter, b"".join(pieces))
    draft = Header(who.kind_byte(kind), who.transfer, 0, counter).draft(sealed)
    return finish([draft], 0).datagrams()[0]
