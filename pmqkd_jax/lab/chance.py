"""Binomial tail tests: whether counts are too far from their means to be chance. They work on arrays."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pmqkd_jax.model.grid import Floats, Mask

# The false-alarm probability of one test. A run takes a few hundred, so an honest one fails once in 1e8 at most.
FALSE_ALARM = 1e-11
_CONFIDENCE = -math.log(FALSE_ALARM)
_HALVINGS = 24


@np.errstate(all="ignore")
def _divergence(seen: Any, expected: Any) -> Floats:
    """E − x + x·ln(x/E), without cancelling for counts up to 1e18."""
    excess = np.divide(seen - expected, expected)
    usual = expected * ((1 + excess) * np.log1p(excess) - excess)
    return np.where((seen <= 0) | (excess <= -1), expected, np.where(expected <= 0, np.inf, usual))


def _is_beyond_chance(seen: Any, trials: Any, probability: Any) -> Mask:
    """Chernoff's bound on a binomial tail: exp(−n·KL(x/n ‖ p))."""
    expected = trials * probability
    return _divergence(seen, expected) + _divergence(trials - seen, trials - expected) > _CONFIDENCE


def too_few(seen: Any, trials: Any, probability: Any) -> Mask:
    return (seen < trials * probability) & _is_beyond_chance(seen, trials, probability)


def too_many(seen: Any, trials: Any, probability: Any) -> Mask:
    return (seen > trials * probability) & _is_beyond_chance(seen, trials, probability)


def is_off(seen: Any, trials: Any, probability: Any) -> Mask:
    return _is_beyond_chance(seen, trials, probability)


def mean_limits(seen: Any) -> tuple[Floats, Floats]:
    """Limits on the mean of a count, for any number of trials: x − √(2βx) and x + β + √(2βx + β²)."""
    square = 2 * _CONFIDENCE * np.asarray(seen, float)
    return np.maximum(seen - np.sqrt(square), 0.0), seen + _CONFIDENCE + np.sqrt(square + _CONFIDENCE**2)


def edge_of(holds: Callable[[Floats], Mask], inside: Floats, outside: Floats) -> Floats:
    """Where a condition ends between `inside` and `outside`, by bisection. The answer errs towards `outside`."""
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        is_inside = holds(middle)
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return outside


def _probability_limit(seen: Any, trials: Any, side: int) -> Floats:
    some = np.maximum(trials, 1)
    start = np.minimum(mean_limits(seen)[side] / some, 1.0)
    return edge_of(lambda probability: ~_is_beyond_chance(seen, trials, probability), seen / some, start)


def highest_probability(seen: Any, trials: Any) -> Floats:
    """The greatest probability for which `seen` in `trials` is not too few."""
    return _probability_limit(seen, trials, 1)


def lowest_probability(seen: Any, trials: Any) -> Floats:
    """The least probability for which `seen` in `trials` is not too many."""
    return _probability_limit(seen, trials, 0)
