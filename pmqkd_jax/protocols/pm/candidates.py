"""The groups, tilts and slacks among which `analyze` may choose after it has seen the clicks.

The family depends neither on the clicks nor on which rows a file lists. Each member is bounded at ε over the
family's size, so by the union bound all hold at once, whichever is then chosen.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.protocols.pm import LEAST_SLACK, MOST_SLACK, SLACK_FACTOR

# Parts of the largest admissible tilt, from 3e-10 to 0.9975. The best tilt goes as 1/√clicks, so they are
# evenly spaced in logarithm, and they close up again towards the edge, where it lies if dark counts are few.
TILT_FRACTIONS = 1 / (1 + np.exp(-np.linspace(-22.0, 6.0, 64)))


def arcs(group_count: int) -> NDArray[np.bool_]:
    """Every run of neighbours on the circle of n groups, as n(n − 1) + 1 rows that mark their members."""
    steps = (np.arange(group_count) - np.arange(group_count)[:, None]) % group_count
    partial = [steps < length for length in range(1, group_count)]
    return np.concatenate([*partial, np.ones((1, group_count), bool)])


def slacks(brighter: float, phase_slices: int) -> NDArray[np.float64]:
    """The distinct slacks that a prediction would take for single-photon yields of 10^(−i/2), i = 0 … 14."""
    lossless = math.exp((phase_slices * math.log(brighter) - math.lgamma(phase_slices + 2)) / 2)
    return np.unique(np.clip(SLACK_FACTOR * lossless * 10 ** (np.arange(15) / 4), LEAST_SLACK, MOST_SLACK))
