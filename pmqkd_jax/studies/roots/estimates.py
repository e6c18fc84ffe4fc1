"""Interpolates the root from the trials so far."""

from __future__ import annotations

import numpy as np

from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.studies.roots.probe import MARGIN, RATIO, VALUE

_LEAST_MARGIN = -1000.0  # lower margins only rank settings that have no private information
_SMALL_MARGIN = 0.03  # a margin below this is close to where the key vanishes
_CLOSE = 1e-3  # relative; between trials this close, the residual is all but linear
_SURELY_BEFORE = 0.8  # of the way to the next value, which leaves room for an error in the slope


@np.errstate(all="ignore")
def residuals(trials: Floats, inside: Floats) -> Floats:
    """The residual of each trial: positive above the level, and smooth at the root. `inside` is a passing trial.

    It is ln(key/level). Where the key is about to vanish that diverges, so the residual is then the margin minus the
    margin needed, which continues smoothly into the region without key.
    """
    margin, ratio = trials[MARGIN], trials[RATIO]
    has_key = ratio > 0
    needed = np.where(has_key, margin / ratio, inside[MARGIN] / inside[RATIO])
    is_far = np.where(has_key, needed, 0.0).max(axis=0) > _SMALL_MARGIN
    surplus = np.where(margin > _LEAST_MARGIN, margin - needed, np.nan)
    return np.where(is_far, np.where(has_key, np.log(ratio), np.nan), surplus)


def _secant(x: Floats, residual: Floats) -> Floats:
    return x[0] - residual[0] * (x[1] - x[0]) / (residual[1] - residual[0])


def _hyperbola(x: Floats, residual: Floats) -> Floats:
    """The root of the linear fractional function through three points, which unlike a parabola can level off."""
    steps = x[1:] - x[0]
    slopes = (residual[1:] - residual[0]) / steps
    return x[0] - residual[0] * (residual[2] - residual[1]) / (slopes[0] * residual[2] - slopes[1] * residual[1])


@np.errstate(all="ignore")
def estimate(nearest: Floats, residual: Floats, bracket: Floats, power: float) -> Floats:
    """Interpolate the root from the three `nearest` trials, in a `power` of the value (its logarithm for 0).

    The secant method is the fallback. The result is NaN if no estimate lies within the `bracket`.
    """
    found, low, high = np.full(residual.shape[1], np.nan), bracket[VALUE].min(axis=0), bracket[VALUE].max(axis=0)
    for root, values, ordinates in (
        (_hyperbola, nearest[VALUE], residual),
        (_secant, nearest[VALUE, :2], residual),
        (_secant, bracket[VALUE], residuals(bracket, bracket[:, 0])),
    ):
        value = root(values**power, ordinates) ** (1 / power) if power else np.exp(root(np.log(values), ordinates))
        found = np.where(np.isnan(found) & (low <= value) & (value <= high), value, found)
    return found


@np.errstate(all="ignore")
def is_root_before(following: Floats, nearest: Floats, residual: Floats, bracket: Floats) -> Mask:
    """Whether the root lies between the `bracket`'s pass and the `following` value, which then need not be tried."""
    values, passing = nearest[VALUE], bracket[VALUE, 0]
    are_close = (values[0] == passing) & (np.abs(values[1] / passing - 1) < _CLOSE)
    # The hyperbola takes a third trial, and disagrees with the secant where the rate has a kink or a step.
    ways = np.stack([root(values, residual) - passing for root in (_secant, _hyperbola)]) / (following - passing)
    return are_close & ((ways > 0) & (ways < _SURELY_BEFORE)).all(axis=0)
