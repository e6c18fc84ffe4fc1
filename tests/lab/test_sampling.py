"""Draws with up to 1e16 trials follow the binomial law."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from pmqkd_jax.lab.sampling import binomial, multinomial

DRAWS = 3000


@pytest.mark.parametrize(("trials", "chance"), [(10**16, 0.5), (10**16 - 1, 0.95), (10**16, 1e-9), (2**31, 0.1)])
def test_large_counts_are_normal_and_exact_to_the_last_digit(trials, chance):
    rng = np.random.default_rng(1)
    draws = [binomial(rng, trials, chance) for _ in range(DRAWS)]
    scores = [float(draw - trials * Fraction(chance)) / (trials * chance * (1 - chance)) ** 0.5 for draw in draws]
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    # A float64 above 2^53 is always even.
    assert stats.binomtest(sum(draw % 2 for draw in draws), DRAWS).pvalue > 1e-3


@pytest.mark.parametrize("mean", [0.3, 1.6])
def test_a_chance_lost_in_one_minus_it_gives_poisson_counts(mean):
    rng = np.random.default_rng(2)
    seen = np.bincount(np.minimum([binomial(rng, 10**16, mean / 1e16) for _ in range(DRAWS)], 3))
    expected = [*stats.poisson.pmf(range(3), mean), stats.poisson.sf(2, mean)]
    assert stats.chisquare(seen, DRAWS * np.array(expected)).pvalue > 1e-3


def test_certain_and_impossible_outcomes():
    rng = np.random.default_rng(3)
    assert binomial(rng, 10**16, 0.0) == 0
    assert binomial(rng, 10**16 - 1, 1.0) == 10**16 - 1
    assert multinomial(rng, 10**16, [0.0, 1.0, 0.0]) == [0, 10**16, 0]


def test_multinomial_has_the_right_means_and_correlation():
    rng = np.random.default_rng(4)
    chances = np.array([0.6, 0.3, 1e-12])
    draws = np.array([multinomial(rng, 10**16, list(chances)) for _ in range(1000)])
    scores = (draws - 1e16 * chances) / np.sqrt(1e16 * chances * (1 - chances))
    assert all(stats.kstest(column, "norm").pvalue > 1e-3 for column in scores.T)
    assert np.corrcoef(scores.T)[0, 1] == pytest.approx(-np.sqrt(0.6 * 0.3 / (0.4 * 0.7)), rel=0.05, abs=0)
