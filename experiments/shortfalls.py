"""The rows of the table in docs/validation.md that compares the package's optima with those of slower searches."""

import numpy as np
from numpy.typing import ArrayLike

TOLERANCE = 1e-6


def shortfall_row(name: str, ours: ArrayLike, rival: ArrayLike, is_converged: ArrayLike) -> str:
    """The cases, those with key, those that are `ok` but short, the largest such shortfall, and those not converged."""
    ours, rival, is_converged = np.asarray(ours), np.asarray(rival), np.asarray(is_converged)
    is_compared = is_converged & (rival > 0)
    shortfall = 1 - ours[is_compared] / rival[is_compared]
    return (
        f"| {name} | {len(ours):,} | {np.sum(rival > 0):,} | {np.sum(shortfall > TOLERANCE)} "
        f"| {shortfall.max(initial=0):.1e} | {np.sum(~is_converged)} |"
    )
