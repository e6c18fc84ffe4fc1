"""A small seeded part of the comparison with SciPy's multi-start search."""

import numpy as np
import pytest

from experiments.fresh_links import compare


@pytest.mark.parametrize(
    ("analysis", "count"),
    [("asymptotic", 80), ("chernoff", 25), ("joint", 15), ("joint, saturated", 15), ("chernoff, data sheet", 15)],
)
@pytest.mark.slow
def test_scipy_finds_no_better_optimum(analysis, count):
    table = compare(analysis, count, seed=11)
    assert (table["scipy"] > 0).sum() > count / 2
    np.testing.assert_allclose(table["key_rate"], table["scipy"], rtol=1e-6, atol=0)
    np.testing.assert_array_equal(table["status"], np.where(table["scipy"] > 0, "ok", "no_key"))
