"""This module groups decoded blocks so that a store can write them with few calls."""

from collections.abc import Iterator, Sequence

from fecd.engine.receive.events import BlockDecoded
from fecd.wire.block import Block


def consecutive_blocks(decoded: Sequence[BlockDecoded]) -> Iterator[tuple[list[Block], int]]:
    """Yields runs of consecutive blocks of one part and transfer, with their sending time or 0."""
    transfers: dict[int | None, list[BlockDecoded]] = {}
    for each in decoded:
        transfers.setdefault(each.transfer, []).append(each)
    for events in transfers.values():
        run: list[Block] = []
        sent_at = events[0].sent_at or 0
        for block in sorted((each.block for each in events), key=lambda one: one.head.generation):
            if run and not _follows(run[-1], block):
                yield run, sent_at
                run = []
            run.append(block)
        yield run, sent_at


def _follows(before: Block, after: Block) -> bool:
    one, other = before.head, after.head
    same_part = one.content == other.content and one.part == other.part
    return same_part and one.generation + 1 == other.generation
