"""The key that a run reaches with a given probability: key(mean counts) − z·spread.

The spread σ follows from the key's derivatives in its counts, which are multinomial. The key of a run is close to
normal, since any run with key has many clicks, so z is the normal quantile of the probability.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from pmqkd_jax.model.common import KEY_SPREAD
from pmqkd_jax.model.formula import Formula
from pmqkd_jax.objectives.checked import Bits
from pmqkd_jax.physics.numerics import TINY, ratio
from pmqkd_jax.physics.rate import Fields, Rate, balance


def _variance(formula: Formula, counts: Fields, slopes: Fields, rounds: Array) -> Array:
    """σ² = Σ n_i·g_i·(g_i + 2G_i) − (Σ n_i·g_i)²/N, of Σ g_i·n_i over N independent rounds.

    G_i is the sum of the slopes g of all counts that the count i is a part of, since its events add to those too.
    """
    wholes = {count.name: count.part_of for count in formula.counts}
    slopes = Fields({name: jnp.where(counts[name] > 0, slopes[name], 0.0) for name in counts})

    def of_wholes(name: str) -> Array | float:
        whole = wholes.get(name)
        return slopes[whole] + of_wholes(whole) if whole else 0.0

    means = {name: counts[name] * slopes[name] for name in counts}
    squares = sum(jnp.sum(means[name] * (slopes[name] + 2 * of_wholes(name))) for name in counts)
    return squares - sum(map(jnp.sum, means.values())) ** 2 / rounds


def _with_slopes(formula: Formula, rate_of: Callable[[Fields], Rate], counts: Fields) -> tuple[Rate, Fields]:
    """The key, and its slopes in the counts over its scale. Where there is no key, they go on as the margin's."""

    def factors(counts: Fields) -> tuple[tuple[Array, Array], Rate]:
        key = rate_of(counts)
        return (key.margin, key.scale), key

    def weight(key: Rate) -> Array:
        return ratio(jnp.where(key.margin > 0, key.margin, 0.0), key.scale + TINY)

    if formula.models is not None:
        _, pull_back, key = jax.vjp(factors, counts, has_aux=True)
        return key, pull_back((jnp.ones_like(key.margin), weight(key)))[0]

    # Forwards and one count at a time, so that a user's root of 0, or NaN in a branch not taken, spoils no other.
    def slope(name: str) -> Array:
        changes = jax.jvp(lambda count: factors(Fields(counts, **{name: count}))[0], (counts[name],), (1.0,))[1]
        return changes[0] + weight(key) * changes[1]

    key = rate_of(counts)
    return key, Fields({name: slope(name) for name in counts})


def assured(
    formula: Formula, key_of: Callable[[Fields], Rate | Bits], counts: Fields, rounds: Array, assurance: Array
) -> Rate:
    """The key in bits that a run of these mean `counts` reaches with the probability `assurance`, and its spread."""

    def rate_of(counts: Fields) -> Rate:
        key = key_of(counts)
        return key if isinstance(key, Rate) else balance(key.private, key.leaked + 1, key.results)  # keys are floored

    key, slopes = _with_slopes(formula, rate_of, counts)
    spread = jnp.sqrt(jnp.maximum(_variance(formula, counts, slopes, rounds), 1e-200))
    quantile = math.sqrt(2) * lax.erf_inv(2 * assurance - 1)
    results = key.results | {KEY_SPREAD: jnp.where(key.margin > 0, spread * key.scale, jnp.nan)}
    return Rate(jnp.where(jnp.isfinite(key.margin), key.margin - quantile * spread, key.margin), key.scale, results)
