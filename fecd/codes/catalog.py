"""The codes by name and by the one-byte id in each packet header.

Id 0 is `rlc`, 1 is `rlc256`, and `m << 4 | r` is RM(r, m). Ids and sizes come from the network, so
`is_valid` admits only those whose cost is bounded. A code's kernels are imported when it is first
used, so that a sender loads only its own.
"""

from typing import Literal, TypeAlias

from fecd.codes.generation import ABSENT, Code, Generation
from fecd.codes.rlc import BinaryRlc
from fecd.codes.rm_shape import Shape, choose_shape
from fecd.errors import UsageError

CodeName: TypeAlias = Literal["rlc", "rlc256", "rm"]

RLC, RLC256 = 0, 1
MAX_K = 4096
"""Elimination is cubic in k. Over GF(2), the worst generation of this size takes under a second."""
MAX_K_RLC256 = 512
"""Keeps GF(256) within that bound on every CPU, though each coefficient costs a product."""


def largest_k(name: CodeName) -> int:
    return MAX_K_RLC256 if name == "rlc256" else MAX_K


def choose_code(name: CodeName, k: int, repair: int) -> int:
    """The id of the code for `k` source packets and a first pass of `repair` repair packets."""
    limit = largest_k(name)
    if not 1 <= k <= limit:
        raise UsageError(f"a generation of {name} has 1 to {limit} packets, not {k}")
    if name == "rm":
        shape = choose_shape(k, repair)
        return shape.m << 4 | shape.r
    return {"rlc": RLC, "rlc256": RLC256}[name]


def is_valid(code_id: int, k: int) -> bool:
    """Whether the id names a code for `k` source packets. `Shape.fits` has the limits on m."""
    if code_id == RLC256:
        return 1 <= k <= MAX_K_RLC256
    return 1 <= k <= MAX_K and (code_id == RLC or _shape(code_id).fits(k))


def is_binary(code_id: int) -> bool:
    """Whether the code is a `BinaryCode`, whose damaged packets can be repaired."""
    return code_id != RLC256


def describe(code_id: int) -> str:
    return {RLC: "rlc", RLC256: "rlc256"}.get(code_id) or str(_shape(code_id))


def make_code(code_id: int, k: int, seed: int, generation: int) -> Code:
    if not is_valid(code_id, k):
        raise ValueError(f"no code has id {code_id} and {k} source packets")
    if code_id == RLC:
        return BinaryRlc(k, seed, generation)
    if code_id == RLC256:
        from fecd.codes.rlc256 import Rlc256

        return Rlc256(k, seed, generation)
    from fecd.codes.rm import ReedMuller

    return ReedMuller(_shape(code_id), k, seed, generation)


def warm_up(name: CodeName) -> None:
    """Compile or load every kernel of a code, by coding one small generation."""
    k, repair, width = 11, 24, 32
    code = make_code(choose_code(name, k, repair), k, 0, 0)
    sent, held = Generation.empty(k, width, repair), Generation.empty(k, width, repair)
    code.encode(sent.rows, width, k, repair)
    for index in range(k + repair):
        held.add(index, sent.rows[index])
    for lost in (1, k):  # an easy loss and a total one take different paths
        held.state[:lost] = ABSENT
        code.decode(held)


def _shape(code_id: int) -> Shape:
    return Shape(r=code_id & 15, m=code_id >> 4)
