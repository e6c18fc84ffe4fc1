"""Standard errors, correlations and the goodness of a fit, from the slopes at its maximum."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pmqkd_jax.model.grid import Floats, Mask

# Of the information, scaled to a diagonal of 1: a direction with less than this is not fixed by the counts at all.
_LEAST_EIGENVALUE = 1e-12
_LEAST_SHARE = 1e-7  # a parameter with less than this of its square in such directions does not move along them
_LEAST_FREEDOM = 0.5


class Statistics(NamedTuple):
    """With a row for each block."""

    errors: Floats  # inf for a parameter that the counts do not fix
    correlations: Floats
    are_confounded: Mask  # for each two parameters, whether they can change together and leave the counts as they are
    deviance: Floats
    freedom: Floats  # the deviance that is expected
    p_value: Floats  # NaN where no count is left to test the fit


def _weights(slopes: Any) -> Floats:
    """1/(m + 1) for each outcome: k events leave their mean a variance of k + 1, which is not 0 even for none."""
    return 1 / (np.maximum(slopes.outcomes.expected, 0.0) + 1)


@np.errstate(invalid="ignore", over="ignore")
def information(slopes: Any) -> Floats:
    """The Fisher information Σ ∇m·∇mᵀ/m, over the outcomes' expected counts m. It is 0 where a slope is undefined."""
    return np.nan_to_num((slopes.jacobian * _weights(slopes)[:, :, None]).transpose(0, 2, 1) @ slopes.jacobian)


@functools.cache
def _deviance_table() -> tuple[Floats, Floats, Floats]:
    means, counts = np.geomspace(1e-7, 300.0, 400)[:, None], np.arange(500.0)
    chances = np.exp(special.xlogy(counts, means) - means - special.gammaln(counts + 1))
    deviances = 2 * (special.xlogy(counts, counts / means) - counts + means)
    first, second = ((chances * deviances**power).sum(axis=1) for power in (1, 2))
    return np.log(means[:, 0]), first, second - first**2


def _deviance_moments(means: Floats) -> Floats:
    """The mean and the variance of a Poisson count's deviance. They are χ²'s 1 and 2 only if it is large."""
    logs, *moments = _deviance_table()
    at = np.log(np.maximum(means, 1e-300))
    return np.array([np.interp(at, logs, moment, 0.0, limit) for moment, limit in zip(moments, (1, 2), strict=True)])


@np.errstate(invalid="ignore", divide="ignore")
def statistics_of(slopes: Any) -> Statistics:
    fisher = information(slopes)
    size = np.sqrt(np.diagonal(fisher, axis1=1, axis2=2) + 1e-300)
    sizes = size[:, :, None] * size[:, None, :]
    eigenvalues, vectors = np.linalg.eigh(fisher / sizes)
    is_flat = eigenvalues < _LEAST_EIGENVALUE
    scaled, flat = (
        (vectors * weights[:, None, :]) @ vectors.transpose(0, 2, 1)
        for weights in (np.where(is_flat, 0.0, 1 / eigenvalues), is_flat)
    )
    spread, shares = (np.sqrt(np.abs(np.diagonal(matrix, axis1=1, axis2=2))) for matrix in (scaled, flat))
    is_loose = shares**2 > _LEAST_SHARE
    both, either = is_loose[:, :, None] & is_loose[:, None, :], is_loose[:, :, None] | is_loose[:, None, :]
    along_flat = flat / (shares[:, :, None] * shares[:, None, :])
    usual = scaled / (spread[:, :, None] * spread[:, None, :])
    correlations = np.clip(np.where(both, along_flat, np.where(either, 0.0, usual)), -1.0, 1.0)
    are_confounded = both & (np.abs(along_flat) > 1e-3)

    # Each outcome adds to the deviance as far as the fit has not used it up, and each sum that is given takes one off.
    directions = slopes.jacobian / size[:, None, :]
    leverage = np.clip(((directions @ scaled) * directions).sum(axis=2) * _weights(slopes), 0.0, 1.0)
    outcomes = slopes.outcomes
    mean, variance = (_deviance_moments(outcomes.expected) * (1 - leverage)).sum(axis=2)
    mean, variance = [mean, variance] - _deviance_moments(outcomes.trials).sum(axis=2)
    deviance, scale = np.maximum(outcomes.deviances.sum(axis=1), 0.0), np.maximum(variance, mean) / mean
    p_value = np.where(mean >= _LEAST_FREEDOM, special.gammaincc(mean / scale, deviance / scale), np.nan)
    errors = np.where(is_loose, np.inf, spread / size)
    return Statistics(errors, correlations, are_confounded, deviance, np.maximum(mean, 0.0), p_value)
