"""The minimax search, on functions whose answer is known or that SciPy can solve."""

import numpy as np
import pytest
from scipy import optimize

from pmqkd_jax.search.minimax import Keys, Starts, maximise_least
from pmqkd_jax.search.simplex import best_step


@pytest.mark.parametrize(("functions", "size"), [(1, 3), (2, 1), (7, 4), (200, 6)])
def test_a_step_achieves_the_gain_of_its_dual_which_proves_both_optimal(functions, size):
    random = np.random.default_rng(functions)
    values, gradients = random.random((300, functions)) ** 4, random.normal(size=(300, functions, size))
    values[::2, -1], gradients[::2, -1] = values[::2, 0], gradients[::2, 0]  # two links that are the same
    roots = random.normal(size=(300, size, size))
    inverse = roots @ roots.transpose(0, 2, 1) + 0.01 * np.eye(size)
    direction, weights, gain = best_step(values, gradients, inverse)

    bend = np.einsum("pc,pc->p", direction, np.linalg.solve(inverse, direction[..., None])[..., 0]) / 2
    achieved = (values + np.einsum("pfc,pc->pf", gradients, direction)).min(axis=1) - bend
    assert (weights >= 0).all()
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-12, atol=0)
    np.testing.assert_allclose((weights * values).sum(axis=1) + bend - values.min(axis=1), gain, rtol=1e-6, atol=0)
    np.testing.assert_allclose(achieved - values.min(axis=1), gain, rtol=2e-3, atol=0)


def climbed(centres, widths, tops, start):
    """For the keys 1e-9·(top − Σ width·(x − centre)²)."""

    def evaluate(which, points):
        away = points[:, None] - centres[which]
        margin = tops[which] - (widths[which] * away**2).sum(axis=2)
        return Keys(margin, np.full_like(margin, 1e-9), -2 * widths[which] * away)

    count, size = start.shape
    starts = Starts(np.arange(count), start, np.tile(5 * np.eye(size), (count, 1, 1)), np.full(count, 12))
    return maximise_least(evaluate, starts, np.full(count, -np.inf))


def test_the_top_of_a_curved_kink_is_found_from_where_there_is_no_key():
    random = np.random.default_rng(0)
    centres, widths = random.normal(0, 0.3, (20, 6, 4)), 10 ** random.uniform(-1.5, 0, (20, 6, 4))
    tops = random.uniform(0.5, 1, (20, 6))
    found = climbed(centres, widths, tops, np.full((20, 4), 3.0))
    assert found.converged.all()
    for centre, width, top, height in zip(centres, widths, tops, found.height, strict=True):
        above = {"type": "ineq", "fun": lambda x, c=centre, w=width, t=top: t - (w * (x[1:] - c) ** 2).sum(1) - x[0]}
        best = optimize.minimize(lambda x: -x[0], np.zeros(5), constraints=above, method="SLSQP", tol=1e-13)
        assert height == pytest.approx(1e-9 * best.x[0], rel=1e-7, abs=0)


@pytest.mark.parametrize("overlap", [1e-7, -1e-7, -0.5])
def test_two_regions_with_key_that_barely_overlap_have_some_and_two_that_barely_miss_have_none(overlap):
    centres = np.array([[[-1.0, 0.0], [1.0, 0.0]]])
    found = climbed(centres, np.ones((1, 2, 2)), np.full((1, 2), 1 + overlap), np.array([[0.7, 2.0]]))
    assert found.converged.all()
    assert found.height[0] == pytest.approx(overlap * (1e-9 if overlap > 0 else 1), rel=1e-4, abs=0)
