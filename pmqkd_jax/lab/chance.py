"""Binomial tail tests: whether a count is too far from its mean to be chance."""

from __future__ import annotations

import math

# The false-alarm probability of one test. A run takes a few hundred, so an honest one fails once in 1e8 at most.
FALSE_ALARM = 1e-11


def _divergence(seen: float, expected: float) -> float:
    """E − x + x·ln(x/E), without cancelling for counts up to 1e18."""
    if expected <= 0 or seen <= 0:
        return math.inf if seen > 0 else expected
    excess = (seen - expected) / expected
    return expected * ((1 + excess) * math.log1p(excess) - excess) if excess > -1 else expected


def _is_beyond_chance(seen: int, trials: int, probability: float) -> bool:
    """Chernoff's bound on a binomial tail: exp(−n·KL(x/n ‖ p))."""
    expected = trials * probability
    return _divergence(seen, expected) + _divergence(trials - seen, trials - expected) > -math.log(FALSE_ALARM)


def too_few(seen: int, trials: int, probability: float) -> bool:
    return seen < trials * probability and _is_beyond_chance(seen, trials, probability)


def too_many(seen: int, trials: int, probability: float) -> bool:
    return seen > trials * probability and _is_beyond_chance(seen, trials, probability)


def highest_probability(seen: int, trials: int) -> float:
    """The greatest probability for which `seen` in `trials` is not too few."""
    low, high = (seen / trials if trials else 1.0), 1.0
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (low, middle) if too_few(seen, trials, middle) else (middle, high)
    return high


def lowest_probability(seen: int, trials: int) -> float:
    """The least probability for which `seen` in `trials` is not too many."""
    return 1 - highest_probability(trials - seen, trials)
