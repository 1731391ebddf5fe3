import re
from pathlib import Path

import numpy as np
import pytest

from fecd.simulate.awgn import transmit
from fecd.simulate.product import ProductExperiment
from fecd.soft.block import decode_block
from fecd.soft.code import LinearCode
from fecd.soft.product import ALPHA, decode_product
from tests.soft.test_code import all_words

ROWS, COLUMNS = LinearCode.ebch(32, 26), LinearCode.crc(15, 11, 0b10011)


def received(ebn0, frames=20):
    rng = np.random.default_rng(0)
    sent = COLUMNS.encode(ROWS.encode(rng.integers(0, 2, (frames, 11, 26))), axis=-2)
    return sent, transmit(sent, ebn0, 11 * 26 / (15 * 32), rng)


def test_a_list_of_every_codeword_gives_max_log_decoding():
    code = LinearCode.ebch(8, 4)
    codebook = code.encode(all_words(4)).astype(bool)

    def soft_output(llrs):
        cost = (llrs @ codebook.T)[..., None]
        ones, zeros = np.where(codebook, cost, np.inf), np.where(codebook, np.inf, cost)
        return ones.min(axis=-2) - zeros.min(axis=-2)

    llrs = np.random.default_rng(0).normal(size=(200, 8, 8))
    after_rows = llrs + ALPHA * (soft_output(llrs) - llrs)
    expected = soft_output(after_rows.swapaxes(1, 2)).swapaxes(1, 2) < 0
    result = decode_product(code, code, llrs, list_size=16, iterations=1)
    assert np.array_equal(result.codeword, expected)


@pytest.mark.parametrize("decoder", ["orbgrand", "orbgrand1", "chase"])
def test_rows_and_columns_may_have_different_codes(decoder):
    sent, llrs = received(4)
    result = decode_product(ROWS, COLUMNS, llrs, decoder=decoder)
    assert ((llrs < 0) != sent).any(axis=(1, 2)).all()
    assert np.array_equal(result.codeword, sent)
    assert result.found.all()
    assert result.iterations.max() < 4


def test_found_means_that_all_rows_and_columns_are_codewords():
    result = decode_product(ROWS, COLUMNS, received(1.5, 60)[1])
    rows_fail = (result.codeword @ ROWS.parity_checks.T % 2).any(axis=(1, 2))
    columns_fail = (COLUMNS.parity_checks @ result.codeword % 2).any(axis=(1, 2))
    assert np.array_equal(result.found, ~(rows_fail | columns_fail))
    assert 0 < result.found.mean() < 1


def test_the_scale_of_the_ratios_does_not_matter():
    llrs = received(1)[1]
    small, large = (decode_product(ROWS, COLUMNS, llrs * scale) for scale in (2**-20, 2**20))
    assert np.array_equal(small.codeword, large.codeword)


def test_wrong_calls_say_what_is_wrong():
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 15, 32\)"):
        decode_product(ROWS, COLUMNS, np.ones((32, 15)))
    with pytest.raises(ValueError, match="iterations"):
        decode_product(ROWS, COLUMNS, np.ones((15, 32)), iterations=0)
    with pytest.raises(ValueError, match="LinearCode"):
        decode_product(ROWS, np.ones((4, 15)), np.ones((15, 32)))


@pytest.mark.parametrize(
    ("code", "ebn0", "trials", "aff3ct"),
    [("ebch:32,26", 2, 600, 2.75e-3), ("ebch:64,57", 2.5, 100, 1.2e-2)],
)
def test_chase_is_level_with_aff3ct(code, ebn0, trials, aff3ct):
    ber = ProductExperiment(code, ebn0, "chase", 32, 8).run(trials, seed=0)["ber"].mean()
    assert aff3ct / 2 < ber < aff3ct * 2


def test_orbgrand_beats_chase_on_a_short_list():
    chase, orbgrand = (
        ProductExperiment("ebch:64,57", 3, decoder, 4).run(100, seed=0)["ber"].mean()
        for decoder in ("chase", "orbgrand1")
    )
    assert orbgrand < chase / 10


def test_the_example_in_the_docs_runs():
    page = (Path(__file__).parents[2] / "docs/reference/library.md").read_text()
    example = page.split("## Soft decoding")[1].split("```python\n")[1].split("```")[0]
    names = {
        "LinearCode": LinearCode,
        "decode_block": decode_block,
        "decode_product": decode_product,
    }
    exec(re.sub(r"from fecd import .*", "", example), names)
    assert names["result"].found
