"""The solvers for a formula that has none of its own: only its rate, its settings' domains and any starts are known."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.model.common import ARM_LOSSES, ARMS, BLOCK
from pmqkd_jax.model.formula import Formula, unrestricted
from pmqkd_jax.objectives.checked import prepared
from pmqkd_jax.physics.channel import transmittances
from pmqkd_jax.physics.dead_time import dead_rounds
from pmqkd_jax.physics.numerics import TINY, logit
from pmqkd_jax.physics.rate import Fields, Rate
from pmqkd_jax.protocols import coordinates
from pmqkd_jax.protocols.solver import RIVAL, Batch, Optimum, Solver
from pmqkd_jax.search.columns import columns
from pmqkd_jax.search.from_starts import Starts, best_of_starts
from pmqkd_jax.search.multistart import Landscape, maximise

_Task = tuple[Fields, Fields, Fields]  # links, and the lows and highs of their settings

# Where key is too hard to find, the search first solves an easier link, with each of these multiplied by this much.
_RELAXED = {"dark_count": 1e-3, "misalignment": 0.1, "rounds": 1e4, BLOCK: 1e4}
_LOSS_REMOVED = 0.999
# Past this, any key lies far from the settings that are best elsewhere, and starts may not lead to it.
_MOST_USUAL_MISALIGNMENT = 0.35
_UNUSUAL = ("linewidth_hz",)  # likewise for a link that has this
_MOST_USUAL_ROUNDS = 1e20  # with more, rounding noise can stop a local optimisation early
_MOST_USUAL_IMBALANCE = 1e3  # of the arms' transmittances
_MOST_USUAL_SATURATION = 4.0  # τ·clock·η; past it a peak can lie at far dimmer pulses than any start


@dataclass(frozen=True)
class GeneralSolver(Solver):
    def key_rate(self, rate: Rate) -> Array:
        return jnp.where(jnp.isnan(rate.margin), jnp.nan, rate.key_rate)

    def _relaxed(self, task: _Task, relaxation: Array) -> _Task:
        link, *limits = task
        losses = (name for name in (*ARMS, *ARM_LOSSES, "extra_loss_db") if name in link)
        changed = {name: link[name] * (1 - _LOSS_REMOVED * relaxation) for name in losses}
        changed |= {name: link[name] * factor**relaxation for name, factor in _RELAXED.items() if name in link}
        return prepared(self.formula, Fields(link, **changed)), *limits  # type: ignore[return-value]

    def _settings_at(self, point: Array, low: Fields, high: Fields) -> Fields:
        settings = coordinates.decode(self.formula.domains, point, low, high)
        return Fields(self.formula.with_ties(settings, unrestricted(self.formula, low, high)))

    def _margin_and_scale(self, task: _Task, point: Array) -> tuple[Array, Array]:
        link, low, high = task
        rate = self._rate(link, self._settings_at(point, low, high))
        return rate.margin, rate.scale

    def search(self, batch: Batch) -> Optimum:
        link, limits = batch.link, batch.limits
        domains, settings, size = self.formula.domains, self.formula.settings, len(link.rounds)
        low, high = limits or coordinates.declared_limits(settings, size)
        caps = {name: one.at_most for name, one in settings.items() if one.at_most}
        high = Fields(high, **{name: jnp.minimum(high[name], part * link[of]) for name, (part, of) in caps.items()})
        landscape = Landscape(self._margin_and_scale, self._relaxed, coordinates.spans(domains))
        best = maximise(
            landscape, (link, low, high), *coordinates.box(domains, low, high, size), batch.length, batch.lanes
        )
        # A pinned setting must come back as it was given.
        found = self._settings_at(best.point, low, high)
        exact = Fields({name: jnp.clip(found[name], low[name], high[name]) for name in settings})
        return Optimum(exact, best.height, best.converged)


def start_point(formula: Formula, link: Fields, index: Array) -> Array:
    """For each prepared link, the point of the formula's start with this `index`."""
    parts = np.transpose(formula.starts)
    if not formula.dimming:
        return columns(logit(parts), index)
    own = columns(np.transpose(formula.dimming), index)
    ratio = jnp.clip((link.eta_b + TINY) / (link.eta_a + TINY), 1 / _MOST_USUAL_IMBALANCE, _MOST_USUAL_IMBALANCE)
    factors = [jnp.minimum(ratio, 1.0) ** own, jnp.minimum(1 / ratio, 1.0) ** own]
    others = jnp.ones((len(parts) - 2 * len(own), len(index)))
    return logit(columns(parts, index) * jnp.concatenate([*factors, others]))


@dataclass(frozen=True)
class GuidedSolver(Solver):
    """A local optimisation from each of the formula's `starts`. For a pass it also reports any second maximum."""

    @property
    def found_names(self) -> tuple[str, ...]:
        return (*(RIVAL + name for name in self.setting_names if self.nodes[0]), *self.setting_names)

    def search(self, batch: Batch) -> Optimum:
        link, formula = batch.link, self.formula

        def settings_at(point: Array) -> Fields:
            ends = coordinates.declared_limits(formula.settings, len(point[0]))
            settings = coordinates.decode(formula.domains, point, *ends)
            return Fields(formula.with_ties(settings, dict.fromkeys(settings, True)))

        def rate(link: Fields, point: Array) -> Rate:
            return self._rate(link, settings_at(point))

        starts = Starts(len(formula.starts), partial(start_point, formula))
        best, rival = best_of_starts(rate, prepared(formula, link), starts, batch.length, batch.lanes)
        settings = Fields(settings_at(best.point), **{RIVAL + name: x for name, x in settings_at(rival).items()})
        is_usual = (link.misalignment < _MOST_USUAL_MISALIGNMENT) & link.keys().isdisjoint(_UNUSUAL)
        is_trusted = (best.height > 0) | is_usual
        is_trusted &= (link.rounds <= _MOST_USUAL_ROUNDS) | jnp.isinf(link.rounds)
        if formula.dimming:
            is_trusted &= jnp.abs(link[ARM_LOSSES[0]] - link[ARM_LOSSES[1]]) <= 10 * np.log10(_MOST_USUAL_IMBALANCE)
        dead = dead_rounds(link)
        if len(self.formula.starts) > 1 and dead is not None:
            is_trusted &= dead * transmittances(link).eta < _MOST_USUAL_SATURATION
        return Optimum(settings, jnp.maximum(best.height, 0.0), best.converged & is_trusted)
