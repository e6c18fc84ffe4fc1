"""The rate of a link whose loss or noise varies, with its counts in one block: key(N·Σ weight·expected counts)/N."""

from __future__ import annotations

import jax
import jax.numpy as jnp

from pmqkd_jax.model.formula import Formula
from pmqkd_jax.objectives.checked import Bits, expected_counts
from pmqkd_jax.objectives.steady import rate_at_mean, steady
from pmqkd_jax.physics.mixture import at_node
from pmqkd_jax.physics.rate import Fields, Rate


def _weighted_sum(weights: jax.Array, values: jax.Array) -> jax.Array:
    """Over the first axis. A count may have further ones, such as that of the phase groups."""
    return (jnp.expand_dims(weights, range(weights.ndim, values.ndim)) * values).sum(axis=0)


def pooled(formula: Formula, link: Fields, settings: Fields) -> Rate | Bits:
    """Over `link.nodes`. A link without nodes is steady, and pays nothing for this."""
    if not link.get("nodes"):
        return steady(formula, link, settings)
    nodes = jax.tree.map(lambda *parts: jnp.stack(parts), *link.nodes)
    each = jax.vmap(lambda node: expected_counts(formula, at_node(link, node), settings))(nodes)
    mean = {name: _weighted_sum(nodes.weight, values) for name, values in each.items()}
    if nodes.ratio_noise is not None:  # rounding can take the dark clicks of rows without noise below 0
        mean = {name: jnp.maximum(values, 0.0) for name, values in mean.items()}
    return rate_at_mean(formula, mean, link, settings)
