"""The likelihood of a run's counts on a link. Each count is drawn from the nearest recorded one that it is part of."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.numerics import TINY, log, log1p, ratio

_ROUNDING = 1e-9
# Where a model expects nothing of a count that was seen, this leaves a slope that leads away from there.
_LEAST_MEAN = 1e-12


class Means(NamedTuple):
    """What a model expects of one round."""

    counts: Array
    trials: Array | None = None  # the independent trials that it is worth, if that is not one


class Observed(NamedTuple):
    """The record of one run, with an entry for each of the model's counts."""

    seen: Array  # NaN where a count was not recorded
    wholes: Array  # the index of the count that each is drawn from; past the last, for the rounds
    is_random: Array  # false where a count was not recorded, or does not depend on the link
    rounds: Array


class Outcomes(NamedTuple):
    """Outcomes that exclude each other: each count, and then what its parts leave of each count and of the rounds."""

    seen: Array
    expected: Array
    deviances: Array  # their sum is −2·ln of the likelihood, over that of a model which expects just what was seen
    trials: Array  # each count and the rounds, as numbers of trials


def sum_of_parts(values: Array, wholes: Array) -> Array:
    """For each count and for the rounds, the sum of `values` over the counts that are drawn from it."""
    return jnp.zeros((len(wholes) + 1, *values.shape[1:])).at[wholes].add(values)


def _deviance(seen: Array, expected: Array, excess: Array) -> Array:
    """2[k·ln(k/m) − (k − m)]. The `excess` k − m is given apart, as k may be 1e16."""
    mean = jnp.where(expected >= 0, expected, 0.0) + _LEAST_MEAN
    part = ratio(excess, mean)
    logarithm = jnp.where(jnp.abs(part) < 0.5, log1p(jnp.clip(part, -0.5, 0.5)), log(ratio(seen + _LEAST_MEAN, mean)))
    return 2 * (jnp.where(seen > 0, seen * logarithm, 0.0) - excess)


def outcomes(means: Means, run: Observed) -> Outcomes:
    """The multinomial likelihood of the counts. It is NaN for a model whose parts are more than their whole."""
    recorded = jnp.nan_to_num(run.seen)
    chances = ratio(means.counts, jnp.append(means.counts + TINY, 1.0)[run.wholes])
    seen = jnp.where(run.is_random, recorded, 0.0)
    expected = jnp.where(run.is_random, chances * jnp.append(recorded, run.rounds)[run.wholes], 0.0)
    seen_parts, expected_parts = (sum_of_parts(values, run.wholes) for values in (seen, expected))
    total = run.rounds
    if means.trials is not None:  # far from the fit, the model must still have trials for all that was seen
        total *= means.trials * jnp.maximum(ratio(seen_parts[-1], expected_parts[-1] + TINY), 1.0)
    trials = jnp.append(recorded, total)
    excess = jnp.concatenate([seen - expected, expected_parts - seen_parts])
    seen, expected = jnp.concatenate([seen, trials - seen_parts]), jnp.concatenate([expected, trials - expected_parts])
    is_possible = (expected_parts <= trials * (1 + _ROUNDING) + TINY).all() & (chances >= 0).all(where=run.is_random)
    return Outcomes(seen, expected, jnp.where(is_possible, _deviance(seen, expected, excess), jnp.nan), trials)
