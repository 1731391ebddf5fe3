import numpy as np
import pytest

from fecd.soft import lists
from fecd.soft.block import decode_block
from fecd.soft.code import LinearCode
from fecd.soft.first_patterns import NO_PATTERNS


@pytest.mark.parametrize("decoder", ["orbgrand", "orbgrand1"])
@pytest.mark.parametrize(
    ("n", "k", "dropped"), [(32, 26, 8), (32, 21, 0), (64, 57, 0), (128, 120, 0), (256, 247, 1)]
)
def test_the_table_changes_no_result_and_no_count(n, k, dropped, decoder, monkeypatch):
    code = LinearCode(LinearCode.ebch(n, k).parity_checks[:, dropped:])
    assert len(lists.list_decoder(code, decoder, 4, None, 100_000).rules.first_patterns)
    noise = np.random.default_rng(n).normal(size=(300, code.n))
    llrs = 1 + np.linspace(0.05, 0.7, 300)[:, None] * noise

    def decode():
        return vars(decode_block(code, llrs, decoder=decoder, list_size=4))

    with_table = decode()
    monkeypatch.setattr(lists, "first_patterns", lambda _: NO_PATTERNS)
    np.testing.assert_equal(with_table, decode())
