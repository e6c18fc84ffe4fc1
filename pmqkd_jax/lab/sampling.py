"""Binomial and multinomial draws that stay right for 1e16 trials.

NumPy's own lose accuracy there: for n = 1e16 and p = 1e-13, the variance of `binomial` is 1.5% too small.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

_DIRECT_TRIALS = 2**30


def binomial(rng: np.random.Generator, trials: int, chance: float) -> int:
    """How many of `trials` uniform numbers fall below `chance`.

    Their median has a beta distribution. Drawing it settles half of them, and leaves the other half uniform
    on one side of it, so 1e16 trials take 24 steps.
    """
    successes = 0
    while trials > _DIRECT_TRIALS:
        rank = (trials + 1) // 2
        median = rng.beta(rank, trials + 1 - rank)
        if median <= chance:
            successes, trials, chance = successes + rank, trials - rank, (chance - median) / (1 - median)
        else:
            trials, chance = rank - 1, chance / median
    return successes + int(rng.binomial(trials, chance))


def multinomial(rng: np.random.Generator, trials: int, chances: Sequence[float]) -> list[int]:
    """The counts of outcomes with these `chances`. What they lack of 1 is an outcome not counted."""
    counts = []
    for index, chance in enumerate(chances):
        left = math.fsum([1.0, *(-earlier for earlier in chances[:index])])
        counts.append(binomial(rng, trials, chance / left if chance < left else 1.0))
        trials -= counts[-1]
    return counts
