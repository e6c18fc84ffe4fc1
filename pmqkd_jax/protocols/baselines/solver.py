"""The search for a baseline's one intensity: one local optimisation of its logarithm, from a good guess."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.model.formula import resolved
from pmqkd_jax.objectives.checked import prepared
from pmqkd_jax.physics.entropy import entropy_and_slope
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.planner import Planner
from pmqkd_jax.protocols.solver import Batch, Optimum, Solver
from pmqkd_jax.search import trust_region
from pmqkd_jax.search.pool import climb_all, queue_of

_LEAST_INTENSITY = 1e-150


@dataclass(frozen=True)
class IntensitySolver(Solver):
    def search(self, batch: Batch) -> Optimum:
        link, limits = batch.link, batch.limits
        ones = jnp.ones_like(link.misalignment)
        low, high = (side.mu for side in limits) if limits else (0 * ones, self.formula.settings["mu"].high * ones)
        low = jnp.clip(_LEAST_INTENSITY, low, high)
        # The best μ is of order one, and falls as error correction takes more of the key.
        entropy = entropy_and_slope(link.misalignment)[0]
        spare = 1 - link.ec_efficiency * entropy / jnp.maximum(1 - entropy, 1e-3)
        mu = jnp.clip(jnp.maximum(0.7 * spare, 0.01), low, high)
        start = trust_region.Start(jnp.log(mu)[None], 1 / mu[None, None], jnp.log(low)[None], jnp.log(high)[None])

        def slope(link: Fields, point: Array) -> trust_region.Slope:
            return trust_region.slope_of(lambda at: resolved(self.formula.rate)(link, Fields(mu=jnp.exp(at[0]))), point)

        outcome = partial(trust_region.outcome, well_started=not limits)
        top = climb_all(slope, outcome, queue_of((prepared(self.formula, link), start), batch.length), batch.lanes)
        # exp(ln x) need not be x, and a pinned setting must come back as it was given.
        settings = Fields(mu=jnp.clip(jnp.exp(top.point[0]), low, high))
        return Optimum(settings, jnp.maximum(top.height, 0.0), top.converged)


class IntensityPlanner(Planner):
    solver = IntensitySolver
