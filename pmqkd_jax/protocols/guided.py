"""The solver for a formula that lists `starts`: one local optimisation from each, and no sampling."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.model.common import ARM_LOSSES
from pmqkd_jax.model.formula import Formula
from pmqkd_jax.objectives.checked import prepared
from pmqkd_jax.physics.channel import transmittances
from pmqkd_jax.physics.dead_time import dead_rounds
from pmqkd_jax.physics.numerics import TINY, logit
from pmqkd_jax.physics.rate import NO_PRIVACY, Fields, Rate
from pmqkd_jax.protocols import coordinates
from pmqkd_jax.protocols.general import GeneralSolver
from pmqkd_jax.protocols.solver import RIVAL, Batch, Optimum
from pmqkd_jax.search import multistart, trust_region
from pmqkd_jax.search.columns import columns
from pmqkd_jax.search.from_starts import Starts, best_of_starts
from pmqkd_jax.search.proposals import COORDINATE_BOUNDS

# Past this, any key lies far from the settings that are best elsewhere, and starts may not lead to it.
_MOST_USUAL_MISALIGNMENT = 0.35
_UNUSUAL = ("linewidth_hz",)  # likewise for a link that has this
_MOST_USUAL_ROUNDS = 1e20  # with more, rounding noise can stop a local optimisation early
_MOST_USUAL_IMBALANCE = 1e3  # of the arms' transmittances
_MOST_USUAL_SATURATION = 4.0  # τ·clock·η; past it a peak can lie at far dimmer pulses than any start


class _Task(NamedTuple):
    link: Fields  # prepared
    limits: tuple[Fields, ...] = ()  # the lows and the highs of the settings, if any is restricted
    ends: tuple[Array, Array] | None = None  # which ends of the coordinates those restrict

    @property
    def box(self) -> tuple[Array | float, Array | float]:
        return COORDINATE_BOUNDS if self.ends is None else coordinates.closed_box(self.ends)

    def unbounded(self, point: Array) -> Array:
        return point if self.ends is None else coordinates.stretched(jnp.asarray(point), self.ends)


def start_point(formula: Formula, link: Fields, index: Array) -> Array:
    """For each prepared link, the point of the formula's start with this `index`."""
    table = np.transpose(formula.starts)
    if formula.starts_are_settings:
        settings, count = Fields(zip(formula.settings, table, strict=True)), len(formula.starts)
        low, high = coordinates.declared_limits(formula.settings, count)
        return columns(coordinates.encode(formula.domains, settings, low, high, count), index)
    if not formula.dimming:
        return columns(logit(table), index)
    own = columns(np.transpose(formula.dimming), index)
    ratio = jnp.clip((link.eta_b + TINY) / (link.eta_a + TINY), 1 / _MOST_USUAL_IMBALANCE, _MOST_USUAL_IMBALANCE)
    factors = [jnp.minimum(ratio, 1.0) ** own, jnp.minimum(1 / ratio, 1.0) ** own]
    others = jnp.ones((len(table) - 2 * len(own), len(index)))
    return logit(columns(table, index) * jnp.concatenate([*factors, others]))


@dataclass(frozen=True)
class GuidedSolver(GeneralSolver):
    """For a pass it also reports any second maximum. A link that its starts may not suit counts as not converged."""

    @property
    def cost(self) -> int:
        return self.formula.cost

    @property
    def found_names(self) -> tuple[str, ...]:
        return (*(RIVAL + name for name in self.setting_names if self.nodes[0]), *self.setting_names)

    def _slope(self, task: _Task, point: Array) -> trust_region.Slope:
        # Constant limits make simpler code than those that are looked up for each link.
        low, high = task.limits or coordinates.declared_limits(self.formula.settings, len(point[0]))

        def rate(at: Array) -> Rate:
            return self._rate(task.link, self._settings_at(task.unbounded(at), low, high))

        if self.formula.models is None:  # a user's rate need not have a reverse gradient
            return multistart.forward_slope(lambda at: rate(at)[:2], coordinates.spans(self.formula.domains), point)
        return trust_region.slope_of(rate, point)  # type: ignore[arg-type]

    def _suits(self, link: Fields, has_key: Array) -> Array:
        """Whether the starts can be trusted to have led to the highest peak."""
        # Near the reach, key is found only from starts that were chosen for it, which a user's need not be.
        is_usual = (link.misalignment < _MOST_USUAL_MISALIGNMENT) & link.keys().isdisjoint(_UNUSUAL)
        is_usual &= self.formula.models is not None
        suits = (has_key | is_usual) & ((link.rounds <= _MOST_USUAL_ROUNDS) | jnp.isinf(link.rounds))
        if self.formula.dimming:
            suits &= jnp.abs(link[ARM_LOSSES[0]] - link[ARM_LOSSES[1]]) <= 10 * np.log10(_MOST_USUAL_IMBALANCE)
        dead = dead_rounds(link)
        if len(self.formula.starts) > 1 and dead is not None:
            suits &= dead * transmittances(link).eta < _MOST_USUAL_SATURATION
        return suits

    def search(self, batch: Batch) -> Optimum:
        formula, limits = self.formula, self._limits(batch)
        task = _Task(prepared(formula, batch.link))
        if self.confined:
            task = task._replace(limits=limits, ends=coordinates.restricted_ends(formula.domains, *limits))
        starts = Starts[_Task](
            len(formula.starts), lambda task, index: start_point(formula, task.link, index), lambda task: task.box
        )
        best, rival = best_of_starts(self._slope, task, starts, batch.length, batch.lanes)
        rivals = {RIVAL + name: values for name, values in self._reported(task.unbounded(rival), *limits).items()}
        converged = best.converged & self._suits(batch.link, best.height > 0)
        if task.ends is not None:
            # Limits can move every start to where nothing is private, and there the margin gives no direction.
            converged &= (best.height > NO_PRIVACY) | ~jnp.concatenate(task.ends).any(axis=0)
        return Optimum(
            Fields(self._reported(task.unbounded(best.point), *limits), **rivals),
            jnp.maximum(best.height, 0.0),
            converged,
        )
