import itertools

import numpy as np
import pytest

from fecd.soft.code import LinearCode
from fecd.soft.constraints import disjoint_checks


def all_words(length):
    return np.array(list(itertools.product((0, 1), repeat=length)), np.uint8)


def reed_muller_generator(order, variables):
    points = all_words(variables)
    subsets = (s for d in range(order + 1) for s in itertools.combinations(range(variables), d))
    return np.array([points[:, list(subset)].all(axis=1) for subset in subsets], np.uint8)


@pytest.mark.parametrize(("n", "k"), [(16, 7), (32, 26), (128, 106)])
@pytest.mark.slow
def test_ebch_is_the_bch_code_of_galois_and_a_parity_bit(n, k):
    import galois

    field = galois.GF(n, irreducible_poly=galois.primitive_poly(2, n.bit_length() - 1))
    field.compile("python-calculate")
    inner = np.array(galois.BCH(n - 1, k, extension_field=field).G)
    expected = np.column_stack([inner, inner.sum(axis=1) % 2])
    assert np.array_equal(LinearCode.ebch(n, k).encode(np.eye(k)), expected)


@pytest.mark.parametrize(
    ("n", "k", "distance"), [(4, 1, 4), (16, 11, 4), (32, 11, 12), (64, 7, 32)]
)
def test_ebch_has_its_textbook_distance(n, k, distance):
    assert LinearCode.ebch(n, k).encode(all_words(k)[1:]).sum(axis=1).min() == distance


def test_crc_gives_the_check_value_of_xmodem():
    message = np.unpackbits(np.frombuffer(b"123456789", np.uint8))
    codeword = LinearCode.crc(88, 72, 0x11021).encode(message)
    assert np.packbits(codeword).tobytes() == b"123456789\x31\xc3"


def test_random_codes_follow_their_seed_and_check_every_bit():
    first, again, other = (LinearCode.random(40, 37, seed=s).parity_checks for s in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert first.any(axis=0).all()


@pytest.mark.parametrize("seed", range(20))
def test_a_generator_encodes_as_given_whatever_its_form(seed):
    rng = np.random.default_rng(seed)
    generator = np.hstack([reed_muller_generator(2, 4), np.zeros((11, 1), np.uint8)])
    generator = generator[rng.permutation(11)[:6]][:, rng.integers(0, 17, 120)]
    code, messages = LinearCode.from_generator(generator), all_words(6)
    codewords = code.encode(messages)
    assert np.array_equal(codewords, messages @ generator % 2)
    assert np.array_equal(code.message(codewords), messages)
    assert not (codewords @ code.parity_checks.T % 2).any()


def test_dependent_checks_define_the_same_code():
    checks = np.array([[1, 1, 0, 0, 0], [0, 1, 1, 0, 0], [1, 0, 1, 0, 0], [0, 0, 0, 0, 0]])
    code = LinearCode(checks)
    expected = [word for word in all_words(5).tolist() if not (checks @ word % 2).any()]
    assert sorted(code.encode(all_words(code.k)).tolist()) == expected


@pytest.mark.parametrize(
    ("code", "sizes"),
    [
        (LinearCode.ebch(128, 106), [64, 64]),
        (LinearCode(reed_muller_generator(2, 5)), [8, 8, 8, 8]),
        (LinearCode([[1, 1, 1, 1, 0, 1, 1, 0], [0, 1, 0, 1, 0, 0, 1, 0]]), [3, 3]),
    ],
)
def test_constraints_are_disjoint_checks_of_the_code(code, sizes):
    rows = disjoint_checks(code.parity_checks, 8)
    assert rows.sum(axis=1).tolist() == sizes
    assert rows.sum(axis=0).max() == 1
    assert not (code.encode(np.eye(code.k)) @ rows.T % 2).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LinearCode([[0, 2]]), "zeros and ones"),
        (lambda: LinearCode([1, 1]), "must be a matrix"),
        (lambda: LinearCode(np.eye(3)), "independent checks"),
        (lambda: LinearCode(np.zeros((2, 3))), "independent checks"),
        (lambda: LinearCode.from_generator([[1, 1, 0], [1, 1, 0]]), "independent"),
        (lambda: LinearCode.from_generator(np.eye(3)), "fewer rows"),
        (lambda: LinearCode.ebch(31, 26), "power of two"),
        (lambda: LinearCode.ebch(128, 110), "try k = 106 or 113"),
        (lambda: LinearCode.ebch(32, 31), "try k = 26$"),
        (lambda: LinearCode.crc(128, 116, 0x8F3), "from 0x1000 to 0x1fff"),
        (lambda: LinearCode.random(8, 8), "k must be from 1 to 7"),
        (lambda: LinearCode.random(8.0, 4), "whole number"),
        (lambda: LinearCode.ebch(8, 4).encode([1, 0, 1]), "4 bits on axis -1"),
        (lambda: LinearCode.ebch(8, 4).message(1), "8 bits on axis -1"),
    ],
)
def test_wrong_calls_say_what_is_wrong(call, message):
    with pytest.raises(ValueError, match=message):
        call()
