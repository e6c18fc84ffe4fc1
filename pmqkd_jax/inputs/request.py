"""A call whose arguments have been merged, checked and spanned."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from pmqkd_jax.inputs.best import Argmax
from pmqkd_jax.inputs.call import Origins, stated_names
from pmqkd_jax.inputs.consistency import invalid_points
from pmqkd_jax.inputs.rules import Scope
from pmqkd_jax.inputs.settings import Within
from pmqkd_jax.inputs.sharing import Sharing
from pmqkd_jax.model.common import (
    ASSURANCE,
    BACKGROUND,
    BLOCK,
    CLOCKED,
    KEY_SPREAD,
    LINEAR_BOUNDS,
    NOISE_RULE,
    OWN_KEY_RATE,
)
from pmqkd_jax.model.grid import Grid, Mask, Points
from pmqkd_jax.model.profile import Profile
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.model.relations import derived
from pmqkd_jax.model.study import Study
from pmqkd_jax.model.variants import Variants
from pmqkd_jax.model.wording import Wording

# Typical numbers of searches: for an unknown, for the window of a pass, and for a shared or assured design.
_TRIALS, _WINDOWS, _DESIGN_STEPS = 16, 8, 16


@dataclass(frozen=True)
class Request:
    study: Study
    grid: Grid
    scope: Scope
    argmax: Argmax
    origins: Origins  # of the inputs of the grid and of `argmax`
    unknown: str | None  # the link parameter that the study seeks
    against: str | None  # the linear bound that is its target
    notes: tuple[str, ...]  # the labels that are the user's own text
    fault: str | None  # what is wrong with the first invalid point
    unmodelled: dict[str, list[str]]  # inputs, each with the protocols of a list that do not model it
    sharing: Sharing
    wording: Wording
    sensitivity: bool = False
    in_db: bool = False  # whether `limits` reports losses too

    @property
    def variants(self) -> Variants:
        return self.scope.variants

    @property
    def within(self) -> Within:
        return self.scope.within

    @property
    def profile(self) -> Profile | None:
        return self.scope.profile

    @property
    def stated(self) -> set[str]:
        return stated_names(self.origins)

    @functools.cached_property
    def inputs(self) -> frozenset[str]:
        """The names of all inputs that have a value, and of the unknown."""
        return frozenset({*self.origins, self.unknown} if self.unknown else self.origins)

    @property
    def cost(self) -> int:
        """The approximate cost of a point, in units of one phase-matching search."""
        return self.variants.cost * self.argmax.candidates.count

    @property
    def searches_a_point(self) -> int:
        """About how many searches `limits` and `solve` make for each point; for the other studies, one."""
        return _TRIALS if self.unknown else 1

    @property
    def job_size(self) -> float:
        """About how many links of one protocol the whole call searches. It decides how kernels are compiled."""
        repeats = _WINDOWS if self.profile else 1
        repeats *= _DESIGN_STEPS if self.sharing.dims or ASSURANCE.name in self.inputs else 1
        points = self.grid.count * self.argmax.candidates.count / len(self.variants.members)
        return points * repeats * self.searches_a_point

    @property
    def design_names(self) -> set[str]:
        """What all links of a design have in common: the settings, and those that a prediction plans."""
        formulas = (formula for member in self.variants.members for formula in member.formulas)
        return {*self.variants.settings, *(one.name for formula in formulas for one in formula.plans)}

    @property
    def outputs(self) -> list[str]:
        """The variables of an `optimize` or `evaluate` result, but for the winners of `best`."""
        variants, inputs = self.variants, self.inputs
        names, general = ["key_rate", "status"], inputs & variants.general
        names += ["rounds"] if BLOCK in inputs and "rounds" in self.scope.undecided else []
        names += ["bits_per_second"] if "clock_hz" in inputs else []
        names += ["key_bits"] if inputs & {"duration_s", "target_bits"} or self.profile else []
        names += ["key_bits", KEY_SPREAD] if ASSURANCE.name in general else []
        names += [OWN_KEY_RATE] if self.sharing.dims else []
        reported = {name for member in variants.members for formula in member.formulas for name in formula.results}
        of_senders = [name for one in variants.protocols for name in one.senders.own]
        shared = {name for one in variants.protocols for name in one.settings}
        names += [name for name in variants.settings if name in shared or name not in of_senders]
        names += [name for one in variants.protocols for name in one.results if name in reported]
        names += LINEAR_BOUNDS if self.profile is None else NOISE_RULE if self.profile.noise_names else ()
        if self.sensitivity:
            # The clock alone only scales bits_per_second, and was released without a sensitivity.
            felt = (
                inputs if inputs & {*CLOCKED} or BACKGROUND.name in general or self.profile else inputs - {"clock_hz"}
            )
            names += [f"sensitivity_{name}" for one in variants.protocols for name in one.continuous if name in felt]
        return list(dict.fromkeys(names + (of_senders if variants.reports_senders else [])))

    def valid_points(self, points: Points, choices: Choices) -> Mask:
        """A mask of the points of `choices` that break no rule, for any trial value of the unknown."""
        own = self.variants.where(choices, points)
        if self.fault is None:
            return own
        points = points | derived(points, choices.protocol.relations)
        decided = {name: values for name, values in points.items() if name not in self.scope.undecided}
        return own & ~invalid_points(decided, choices, self.scope)
