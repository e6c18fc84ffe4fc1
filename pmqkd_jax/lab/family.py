"""The groups and tilts among which `analyze` may choose after it has seen the clicks.

The family depends neither on the clicks nor on which rows a file lists. Each member is bounded at ε over the
family's size, so by the union bound all hold at once, whichever is then chosen.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

# Parts of the largest admissible tilt, from 3e-10 to 0.9975. The best tilt goes as 1/√clicks, so they are
# evenly spaced in logarithm, and they close up again towards the edge, where it lies if dark counts are few.
TILT_FRACTIONS = 1 / (1 + np.exp(-np.linspace(-22.0, 6.0, 64)))


def arcs(group_count: int) -> NDArray[np.bool_]:
    """Every run of neighbours on the circle of n groups, as n(n − 1) + 1 rows that mark their members."""
    steps = (np.arange(group_count) - np.arange(group_count)[:, None]) % group_count
    partial = [steps < length for length in range(1, group_count)]
    return np.concatenate([*partial, np.ones((1, group_count), bool)])
