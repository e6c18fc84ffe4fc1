"""The solver for a formula that has none of its own: only its rate and its settings' domains are known."""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.model.common import ARM_LOSSES, ARMS, BLOCK
from pmqkd_jax.model.formula import COST_OF_SAMPLING, unrestricted
from pmqkd_jax.objectives.checked import prepared
from pmqkd_jax.physics.rate import Fields, Rate
from pmqkd_jax.protocols import coordinates
from pmqkd_jax.protocols.solver import Batch, Optimum, Solver
from pmqkd_jax.search.columns import width
from pmqkd_jax.search.multistart import Landscape, maximise

_Task = tuple[Fields, Fields, Fields]  # links, and the lows and highs of their settings

# Where key is too hard to find, the search first solves an easier link, with each of these multiplied by this much.
_RELAXED = {"dark_count": 1e-3, "misalignment": 0.1, "rounds": 1e4, BLOCK: 1e4}
_LOSS_REMOVED = 0.999


@dataclass(frozen=True)
class GeneralSolver(Solver):
    """Samples the whole box for starts. See `search/multistart.py`."""

    @property
    def cost(self) -> int:
        return COST_OF_SAMPLING

    def key_rate(self, rate: Rate) -> Array:
        return jnp.where(jnp.isnan(rate.margin), jnp.nan, rate.key_rate)

    def _limits(self, batch: Batch) -> tuple[Fields, Fields]:
        """The lows and the highs of the settings, with any limit that the link sets."""
        link, settings = batch.link, self.formula.settings
        low, high = batch.limits or coordinates.declared_limits(settings, len(link.rounds))
        caps = {name: one.at_most for name, one in settings.items() if one.at_most}
        return low, Fields(high, **{name: jnp.minimum(high[name], x * link[of]) for name, (x, of) in caps.items()})

    def _relaxed(self, task: _Task, relaxation: Array) -> _Task:
        link, *limits = task
        losses = (name for name in (*ARMS, *ARM_LOSSES, "extra_loss_db") if name in link)
        changed = {name: link[name] * (1 - _LOSS_REMOVED * relaxation) for name in losses}
        changed |= {name: link[name] * factor**relaxation for name, factor in _RELAXED.items() if name in link}
        return prepared(self.formula, Fields(link, **changed)), *limits  # type: ignore[return-value]

    def _settings_at(self, point: Array, low: Fields, high: Fields) -> Fields:
        settings = coordinates.decode(self.formula.domains, point, low, high)
        return Fields(self.formula.with_ties(settings, unrestricted(self.formula, low, high)))

    def _reported(self, point: Array, low: Fields, high: Fields) -> Fields:
        """A pinned setting must come back as it was given."""
        found = self._settings_at(point, low, high)
        return Fields({name: jnp.clip(found[name], low[name], high[name]) for name in self.formula.settings})

    def _margin_and_scale(self, task: _Task, point: Array) -> tuple[Array, Array]:
        link, low, high = task
        rate = self._rate(link, self._settings_at(point, low, high))
        return rate.margin, rate.scale

    def search(self, batch: Batch) -> Optimum:
        link, domains, (low, high) = batch.link, self.formula.domains, self._limits(batch)
        landscape = Landscape(self._margin_and_scale, self._relaxed, coordinates.spans(domains))
        best = maximise(
            landscape, (link, low, high), *coordinates.box(domains, low, high, width(link)), batch.length, batch.lanes
        )
        return Optimum(self._reported(best.point, low, high), best.height, best.converged)
