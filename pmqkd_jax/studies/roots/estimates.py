"""Where the trials so far suggest that the key meets its level. That decides no answer, only how soon it comes."""

from __future__ import annotations

import numpy as np

from pmqkd_jax.model.grid import Floats
from pmqkd_jax.studies.roots.probe import EXCESS, MARGIN, VALUE

_LEAST_MARGIN = -1000.0  # lower ones only rank settings under which nothing is private
_NEAR_THE_EDGE = 0.03  # of the key, as a margin


@np.errstate(all="ignore")
def heights(trials: Floats, inside: Floats) -> Floats:
    """How far each trial is above its level, by a measure that is smooth where they meet. `inside` has passed.

    That is the logarithm of the excess. Near the edge of the key, where it dives, it is the margin to spare, which goes
    on past that edge.
    """
    margin, excess = trials[MARGIN], trials[EXCESS]
    has_key = excess > 0
    needed = np.where(has_key, margin / excess, inside[MARGIN] / inside[EXCESS])
    is_far = np.where(has_key, needed, 0.0).max(axis=0) > _NEAR_THE_EDGE
    spare = np.where(margin > _LEAST_MARGIN, margin - needed, np.nan)
    return np.where(is_far, np.where(has_key, np.log(excess), np.nan), spare)


def _secant(places: Floats, height: Floats) -> Floats:
    return places[0] - height[0] * (places[1] - places[0]) / (height[1] - height[0])


def _hyperbola(places: Floats, height: Floats) -> Floats:
    """The root of the linear fraction through three points, which unlike a parabola can level off."""
    steps = places[1:] - places[0]
    slopes = (height[1:] - height[0]) / steps
    return places[0] - height[0] * (height[2] - height[1]) / (slopes[0] * height[2] - slopes[1] * height[1])


@np.errstate(all="ignore")
def estimate(nearest: Floats, height: Floats, ends: Floats, power: float) -> Floats:
    """From the three trials `nearest` to the level, in a `power` of the value. NaN if none lies between the `ends`."""
    found, low, high = np.full(height.shape[1], np.nan), ends[VALUE].min(axis=0), ends[VALUE].max(axis=0)
    for root, values, own in (
        (_hyperbola, nearest[VALUE], height),
        (_secant, nearest[VALUE, :2], height),
        (_secant, ends[VALUE], heights(ends, ends[:, 0])),
    ):
        value = root(values**power, own) ** (1 / power) if power else np.exp(root(np.log(values), own))
        found = np.where(np.isnan(found) & (low <= value) & (value <= high), value, found)
    return found
