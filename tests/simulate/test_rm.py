"""The Reed-Muller decoders against the overheads that the paper publishes."""

import numpy as np
import pytest

from fecd.errors import UsageError
from fecd.simulate.rm import RmExperiment

PUBLISHED_PERCENT = {  # recursive, maximum likelihood
    (3, 6): (5.41, 5.06),
    (3, 7): (8.59, 4.75),
    (4, 7): (3.45, 2.79),
    (4, 8): (9.08, 1.44),
    (5, 8): (2.44, 1.17),
    (5, 9): (9.23, 0.45),
    (6, 9): (1.90, 0.47),
    (6, 10): (8.05, 0.18),
}


def overheads(r, m, decoder, trials):
    return RmExperiment(r, m, decoder).run(trials, seed=1)["overhead"]


@pytest.mark.parametrize(("r", "m"), PUBLISHED_PERCENT)
@pytest.mark.slow_except("3-6")
def test_published_overheads(r, m):
    recursive, ml = PUBLISHED_PERCENT[r, m]
    trials = 2 ** (17 - m)
    assert 100 * overheads(r, m, "ml", 4 * trials).mean() == pytest.approx(ml, abs=0.4)
    assert ml - 0.4 < 100 * overheads(r, m, "recursive", trials // 2).mean() < recursive + 1


def test_the_improvements_help():
    classic, recursive = overheads(3, 7, "classic", 100), overheads(3, 7, "recursive", 100)
    assert classic.mean() > 3 * recursive.mean()


@pytest.mark.parametrize("decoder", ["classic", "recursive", "ml"])
@pytest.mark.parametrize(("r", "m"), [(0, 1), (0, 5), (4, 5)])
def test_repetition_and_single_parity_codes_need_nothing_extra(r, m, decoder):
    assert np.array_equal(overheads(r, m, decoder, 20), np.zeros(20))


@pytest.mark.parametrize("arguments", [(3, 3, "ml"), (-1, 3, "ml"), (3, 14, "ml"), (1, 3, "best")])
def test_wrong_calls(arguments):
    with pytest.raises(UsageError):
        RmExperiment(*arguments)
