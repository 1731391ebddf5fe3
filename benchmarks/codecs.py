"""The three codes beside ISA-L, Leopard and raptorq, in Gbit/s of source data on one core.

The bindings of Leopard and raptorq copy packets in and out, so against them fecd does the same.
ISA-L works in place with its tables ready; against it fecd works in place too, but still draws its
coefficients on every call. Where there are two peers, the row shows the one with the lower ratio.
Decoding replaces half as many packets, chosen at random, as there are repair packets.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks import peer_codecs
from benchmarks.peer_codecs import Work
from benchmarks.table import Row, print_table
from fecd.codes import catalog, progressive
from fecd.codes.generation import ABSENT, INTACT, Code, Generation
from fecd.codes.rlc256 import Rlc256
from fecd.codes.rm import ReedMuller
from fecd.kernels.arrays import Indexes, Slab, new_slab
from fecd.kernels.crc import CRC_SIZE, append_crcs

WIDTH = 1408
ROUNDS, ROUND_SECONDS = 8, 0.025
PATTERNS = 8
"""Loss patterns in each timed call, so that no single lucky one sets the figure."""


class Case(NamedTuple):
    label: str
    code: Code
    rows: Slab
    """The source packets and then the repair packets."""
    losses: list[Indexes]

    @property
    def source(self) -> Slab:
        return self.rows[: self.code.k]

    @property
    def repair(self) -> int:
        return len(self.rows) - self.code.k


def make_case(name: catalog.CodeName, k: int, repair: int) -> Case:
    random, code_id = np.random.default_rng(k), catalog.choose_code(name, k, repair)
    rows = new_slab(k + repair, WIDTH)
    rows[:k] = random.integers(0, 256, (k, WIDTH), np.uint8)
    append_crcs(rows, 0, k, WIDTH)
    code = catalog.make_code(code_id, k, seed=1, generation=0)
    code.encode(rows, WIDTH, k, repair)
    losses = [random.choice(k, repair // 2, replace=False) for _ in range(PATTERNS)]
    case = Case(f"{catalog.describe(code_id)} {k} + {repair}", code, rows, losses)
    decoding(case, code.decode)  # the check of the encoder: its packets decode
    return case


def encoding(case: Case, copying: bool) -> Work:
    code, rows, source = case.code, new_slab(len(case.rows), WIDTH), case.source
    k, repair = code.k, case.repair

    def in_place() -> None:
        code.encode(rows, WIDTH, k, repair)

    def with_copies() -> bytes:
        rows[:k] = source
        code.encode(rows, WIDTH, k, repair)
        return rows[k:].tobytes()

    assert with_copies() == case.rows[k:].tobytes()
    return with_copies if copying else in_place


def decoding(case: Case, decode: Callable[[Generation], object], copying: bool = True) -> Work:
    held = Generation.empty(case.code.k, WIDTH, case.repair)
    held.index[:], held.used = np.arange(len(case.rows)), len(case.rows)

    def once(lost: Indexes, copying: bool) -> object:
        if copying:
            held.rows[:] = case.rows
            held.rows[lost] = 0
        held.state[:] = INTACT
        held.state[lost] = ABSENT
        decode(held)
        return held.rows[lost] if copying else None

    for lost in case.losses:
        once(lost, copying=True)
        assert np.array_equal(held.rows, case.rows)
    return lambda: [once(lost, copying) for lost in case.losses]


def race(bits: int, *works: Work) -> list[float]:
    """The best speed of each, over interleaved rounds so that all meet the same noise."""
    best = [float("inf")] * len(works)
    for _ in range(ROUNDS):
        for at, work in enumerate(works):
            end = time.perf_counter() + ROUND_SECONDS
            while (start := time.perf_counter()) < end:
                work()
                best[at] = min(best[at], time.perf_counter() - start)
    return [bits / seconds / 1e9 for seconds in best]


def compare(work: str, bits: int, target: float | None, pairs: dict[str, tuple[Work, Work]]) -> Row:
    rows = []
    for name, pair in pairs.items():
        ours, peer = race(bits, *pair)
        rows.append(Row(work, ours, name, peer, "Gbit/s", target))
    return min(rows, key=lambda row: row.ratio)


def encoding_row(case: Case, target: float, peers: list[str]) -> Row:
    k, pairs = case.code.k, {}
    if "ISA-L" in peers:
        matrix = Rlc256(k, 1, 0).weights(np.arange(k, k + case.repair))[:, :k]
        isal, product = peer_codecs.isal_encode(case.source, matrix)
        if isinstance(case.code, Rlc256):  # the same field and matrix, so the same bytes
            assert np.array_equal(product[:, :-CRC_SIZE], case.rows[k:, :-CRC_SIZE])
        pairs["ISA-L"] = encoding(case, copying=False), isal
    if "Leopard" in peers:
        leopard = peer_codecs.leopard_encode(case.source, case.repair)
        pairs["Leopard"] = encoding(case, copying=True), leopard
    return compare(f"Encode {case.label}", 8 * case.source.size, target, pairs)


def decoding_row(case: Case, target: float, peers: list[str]) -> Row:
    makers = {"Leopard": peer_codecs.leopard_decode, "raptorq": peer_codecs.raptorq_decode}

    def peer(name: str) -> Work:
        works = [makers[name](case.source, case.repair, lost) for lost in case.losses]
        return lambda: [work() and None for work in works]

    pairs = {name: (decoding(case, case.code.decode), peer(name)) for name in peers}
    work = f"Decode {case.label}, {case.repair // 2} lost"
    return compare(work, 8 * PATTERNS * case.source.size, target, pairs)


def recursion_row(case: Case) -> Row:
    code = case.code
    assert isinstance(code, ReedMuller)
    recursive = decoding(case, code.decode, copying=False)
    elimination = decoding(case, lambda held: progressive.decode(code, held), copying=False)
    work = f"Decode {case.label} in place, recursion first"
    pairs = {"elimination alone": (recursive, elimination)}
    return compare(work, 8 * PATTERNS * case.source.size, None, pairs)


def run() -> list[Row]:
    binary, rm = [make_case("rlc", 64, 16), make_case("rlc", 192, 48)], make_case("rm", 466, 46)
    return [
        *(encoding_row(case, 1.5, ["ISA-L", "Leopard"]) for case in binary),
        *(decoding_row(case, 5, ["raptorq", "Leopard"]) for case in binary),
        encoding_row(make_case("rlc256", 64, 16), 1, ["ISA-L"]),
        encoding_row(rm, 1.5, ["Leopard"]),
        decoding_row(rm, 3, ["Leopard"]),
        recursion_row(rm),
        recursion_row(make_case("rm", 1816, 232)),
    ]


if __name__ == "__main__":
    print_table(run())
