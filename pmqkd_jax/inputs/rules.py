"""Rules over a grid's points, and the search for the first point that breaks one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pmqkd_jax.inputs.settings import Within
from pmqkd_jax.model.common import POINT
from pmqkd_jax.model.formula import Faults
from pmqkd_jax.model.grid import Floats, Grid, Mask, Points
from pmqkd_jax.model.messages import shown
from pmqkd_jax.model.profile import Profile
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.variants import Variants

if TYPE_CHECKING:
    from pmqkd_jax.tables.reader import Table

RUN = 2**20


class Scope(NamedTuple):
    """What the rules know of a call besides its points."""

    variants: Variants
    within: Within
    # Inputs without a value yet: the unknown, those from a profile, and those derived from them. All will be finite.
    undecided: frozenset[str] = frozenset()
    profile: Profile | None = None

    def has(self, name: str, points: Points) -> Mask:
        return np.array(True) if name in self.undecided else ~np.isnan(points.get(name, np.nan))

    def is_finite(self, name: str, points: Points) -> Mask:
        return np.array(True) if name in self.undecided else np.isfinite(points.get(name, np.nan))

    def is_changed(self, quantity: Quantity, points: Points) -> Mask:
        """Where it has a value other than its default."""
        return self.has(quantity.name, points) & (points.get(quantity.name, np.nan) != quantity.default)

    def named(self, name: str, points: Points) -> tuple[str, tuple[Floats, ...]]:
        """The words for a value in a message, and the value for their placeholder."""
        return (f"{name} = {{}}", (points[name],)) if name in points else (name, ())


class Rule(NamedTuple):
    faults: Callable[[Points], Faults]
    reads: tuple[str, ...]
    column: str | None = None  # the column that a message about a points file names

    def of(self, member: Choices, variants: Variants) -> Rule:
        """The rule for `member`'s points only."""

        def faults(points: Points) -> Faults:
            for broken, message, values in self.faults(member.completed(points)):
                yield broken & variants.where(member, points), message, values

        return Rule(faults, (*self.reads, *variants.varying, *variants.separate_by), self.column)


def any_broken(rules: list[Rule], points: Points) -> Mask:
    broken = np.array(False)
    for rule in rules:
        for where, _, _ in rule.faults(points):
            broken = broken | where
    return broken


def _shown(value: float) -> str:
    """A value for a message, without the rounding error of a derived number."""
    return shown(float(f"{value:.15g}"))


def first_fault(rule: Rule, whole: Grid, rows: Table | None) -> str | None:
    """What is wrong at the first point that breaks `rule`. `rows` names it in a points file."""
    grid = whole.only(rule.reads)
    for place, points in grid.runs(RUN):
        count = place.stop - place.start
        for broken, message, values in rule.faults(points):
            if not np.any(broken):
                continue
            index = int(np.argmax(np.broadcast_to(broken, count)))
            text = message.format(*(_shown(np.broadcast_to(value, count)[index]) for value in values))
            if rows is not None and POINT in grid.sizes and np.ndim(broken):
                row = np.unravel_index(place.start + index, grid.shape)[list(grid.sizes).index(POINT)]
                return f"{rows.where(int(row), rule.column)}: {text}"
            return text
    return None
