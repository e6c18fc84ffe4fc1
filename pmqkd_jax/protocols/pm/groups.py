"""The bits that error correction discloses, summed over the kept phase groups."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from pmqkd_jax.physics.entropy import entropy_and_slope
from pmqkd_jax.protocols.pm import PM

_MOST_GROUPS = int(PM.settings["groups"].high)
_Sums = tuple[Array, Array, Array]  # the sum of the entropies, and its derivatives in `error` and `growth`


def kept_of_pair(groups: Array, pair: ArrayLike) -> Array:
    """How many of the groups j = `pair` and D/2 − j are among the `groups` of least mismatch."""
    return jnp.clip(groups + 1 - 2 * pair, 0, jnp.minimum(pair + 1, 2))


def _terms(error: Array, growth: Array, groups: Array, pair: Array, mismatch: Array) -> _Sums:
    """The terms of the sums for the groups j = `pair` and D/2 − j, where they are kept."""
    weight = kept_of_pair(groups, pair)
    entropy, slope = entropy_and_slope(error + growth * mismatch)
    slope = weight * slope
    return weight * entropy, slope, slope * mismatch


def pair_by_pair(error: Array, growth: Array, groups: Array, first_mismatch: Array) -> _Sums:
    """For the CPU: a loop over as many pairs of groups as any link of the batch keeps."""

    def add_pair(pair: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        *sums, mismatch, previous = carry
        # sin²(πj/D) obeys the recurrence of Chebyshev's polynomials.
        following = 2 * first_mismatch + (2 - 4 * first_mismatch) * mismatch - previous
        return *map(jnp.add, sums, _terms(error, growth, groups, pair, mismatch)), following, mismatch

    zero = jnp.zeros_like(error)
    # The number of iterations is a value, not a shape, so new group or slice counts do not recompile.
    pairs = jnp.max(jnp.where(groups <= _MOST_GROUPS, groups, 0) // 2).astype(jnp.int32)
    return lax.fori_loop(0, pairs + 1, add_pair, (zero, zero, zero, zero, first_mismatch))[:3]


def all_at_once(error: Array, growth: Array, groups: Array, first_mismatch: Array) -> _Sums:
    """For a GPU: all pairs in one operation, since each iteration of a loop would synchronise with the host."""
    pairs = jnp.arange(_MOST_GROUPS // 2 + 1.0).reshape(-1, *(1,) * error.ndim)
    mismatch = jnp.sin(pairs * jnp.arcsin(jnp.sqrt(first_mismatch))) ** 2
    return jax.tree.map(lambda terms: terms.sum(axis=0), _terms(error, growth, groups, pairs, mismatch))


@jax.jit
def _sums(*arguments: Array) -> _Sums:
    return lax.platform_dependent(*jnp.broadcast_arrays(*arguments), cpu=pair_by_pair, default=all_at_once)


@jax.custom_jvp
def summed_entropy(error: Array, growth: Array, groups: Array, first_mismatch: Array) -> Array:
    """Σ_{j∈J} h(E_j) in bits, for E_j = `error` + `growth`·e_Δ(j) and e_Δ(j) = sin²(π·min(j, D/2 − j)/D).

    J holds the `groups` groups of least mismatch: 0; then 1 and D/2 − 1; and so on. `first_mismatch` is
    sin²(π/D). The paper's appendix folds e_Δ at D/2; its main text, which folds it at D/4, is followed here.
    """
    return _sums(error, growth, groups, first_mismatch)[0]


@summed_entropy.defjvp
def _summed_entropy_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    total, by_error, by_growth = _sums(*primals)
    return total, by_error * tangents[0] + by_growth * tangents[1]
