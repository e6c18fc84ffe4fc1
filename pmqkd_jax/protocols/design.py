"""The traced part of a search that the host steers: the slope of one link's rate, and the maps to and from settings.

It serves `shared` and `assurance`, whose searches begin at the optima that the formula's usual search has found.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.model.common import ASSURANCE
from pmqkd_jax.model.formula import resolved
from pmqkd_jax.model.grid import Points
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.objectives.checked import prepared, translated
from pmqkd_jax.objectives.steady import with_planned
from pmqkd_jax.physics.rate import Fields, Rate
from pmqkd_jax.protocols import coordinates
from pmqkd_jax.protocols.differences import with_differences
from pmqkd_jax.protocols.general import GeneralSolver
from pmqkd_jax.protocols.guided import start_point
from pmqkd_jax.protocols.planner import as_given, without
from pmqkd_jax.protocols.solver import Solver
from pmqkd_jax.search import multistart, trust_region


@dataclass(frozen=True)
class DesignSolver(GeneralSolver):
    """Its methods take a row of links, the lows and the highs of their settings, and a point or settings for each."""

    def key_rate(self, rate: Rate) -> Array:
        return super().key_rate(rate) if self.formula.models is None else rate.key_rate

    def _highs(self, link: Fields, settings: Fields, high: Fields) -> Fields:
        """`high`, with the formula's `ceilings` for the settings that have no upper limit."""
        formula = self.formula
        ceilings = resolved(formula.ceilings)(link, translated(formula, with_planned(formula, link, settings)))
        return Fields(high, **{name: jnp.where(high[name] < jnp.inf, high[name], x) for name, x in ceilings.items()})

    def _decoded(self, link: Fields, low: Fields, high: Fields, point: Array) -> Fields:
        settings = self._settings_at(point, low, high)
        if not self.formula.ceilings:
            return settings
        highs = self._highs(link, settings, high)
        again = coordinates.decode(self.formula.domains, point, low, highs)
        return Fields(settings, **{name: again[name] for name in settings if highs[name] is not high[name]})

    def decode(self, link: Fields, low: Fields, high: Fields, point: Array) -> Array:
        settings = self._decoded(prepared(self.formula, link), low, high, point)
        # A pinned setting must come back as it was given.
        return jnp.stack([jnp.clip(settings[name], low[name], high[name]) for name in self.setting_names])

    def encode(self, link: Fields, low: Fields, high: Fields, values: Array) -> Array:
        """The point of the settings with these `values`, and below it that of each of the formula's `starts`."""
        formula, settings = self.formula, Fields(zip(self.setting_names, values, strict=True))
        link = prepared(formula, link)
        high = self._highs(link, settings, high) if formula.ceilings else high
        starts = (start_point(formula, link, jnp.full(values.shape[1], index)) for index in range(len(formula.starts)))
        return jnp.concatenate([coordinates.encode(formula.domains, settings, low, high, values.shape[1]), *starts])

    def slope(self, link: Fields, low: Fields, high: Fields, point: Array) -> Array:
        """The margin, the scale, and the gradient of the rate over the scale."""
        link = prepared(self.formula, link)

        def rate(at: Array) -> Rate:
            return self._rate(link, self._decoded(link, low, high, at))

        is_users, spans = self.formula.models is None, coordinates.spans(self.formula.domains)
        # A spread is a reverse gradient, and its own would take minutes to compile.
        if is_users or self.formula.assured:
            found = multistart.forward_slope(lambda at: rate(at)[:2], spans, point, mends=is_users)
        else:
            found = trust_region.slope_of(rate, point)  # type: ignore[arg-type]
        return jnp.concatenate([found.margin[None], found.scale[None], found.gradient])


def design_solver(
    general: Solver, protocol: Protocol, given: Collection[str], links: Points, *, is_assured: bool, is_shared: bool
) -> DesignSolver:
    """From the solver for any link of a formula, that for these `links` of a call which was `given` these inputs."""
    formula, names = replace(general.formula, planner=None), general.link_names
    if is_assured:
        formula = resolved(formula.recorded)(formula, links) if formula.recorded else formula
        key = with_differences(resolved(formula.key)) if general.by_differences else formula.key
        formula, names = replace(formula, key=key, assured=True), (*names, ASSURANCE.name)
    if is_shared and formula.planned:  # what a prediction derives from the link must be the same for all of them
        formula = replace(formula, domains=(*formula.domains, *formula.plans), planned=None)
    solver = as_given(DesignSolver(formula, names, by_differences=general.by_differences), protocol, given)
    if protocol.is_built_in and "dead_time_ns" not in given:
        return without(solver, "dead_time_ns")
    return solver
