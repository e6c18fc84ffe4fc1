"""`shared`: the dimensions along which all links get the same settings, and the objective that those are chosen for.

An objective without `shared` makes links share only the candidate of `best`, as a network's pairs share one station.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pmqkd_jax.inputs.best import MOST_CANDIDATES, Argmax, shared_names
from pmqkd_jax.inputs.merge import Merged
from pmqkd_jax.inputs.rules import Scope
from pmqkd_jax.model.checks import check_choice
from pmqkd_jax.model.common import POINT, TARGETS, WEIGHT
from pmqkd_jax.model.grid import Floats, Grid, Indices, Points
from pmqkd_jax.model.messages import InputError, known_names, warn
from pmqkd_jax.model.quantities import Choice

MOST_LINKS = 10_000  # that share one design

OBJECTIVE = Choice("objective", "what the settings that links share are to maximise", (
    ("worst", "worst case", "the least key among the links"),
    ("mean", "mean", "their mean key, in which a link without key counts as 0"),
    ("relative", "worst ratio", "the least ratio of a link's key to its own optimum, among the links that have key"),
))  # fmt: skip


@dataclass(frozen=True, eq=False)
class Sharing:
    """Flat points are laid out design by design. Without `shared`, each link is a design of its own."""

    dims: tuple[str, ...] = ()
    objective: str = OBJECTIVE.default
    size: int = 1  # the links of one design
    weights: Floats | None = None  # of those, for the mean
    has_own_settings: bool = False  # whether the links share only the candidate of `best`

    @property
    def kind(self) -> str:
        """The name under which a result records `dims`."""
        return "best_for_all" if self.has_own_settings else "shared"

    def places(self, grid: Grid, designs: Indices) -> Indices:
        """The indices in the flattened grid of the links of these designs."""
        if not self.dims:
            return designs
        order = [*(dim for dim in grid.sizes if dim not in self.dims), *self.dims]
        flat = (designs[:, None] * self.size + np.arange(self.size)).ravel()
        along = dict(zip(order, np.unravel_index(flat, [grid.sizes[dim] for dim in order]), strict=True))
        return np.ravel_multi_index([along[dim] for dim in grid.sizes], grid.shape)

    def runs(self, grid: Grid, length: int) -> Iterator[tuple[Indices | slice, Points, int]]:
        """All points, in whole designs of about `length` links at most: their places, their inputs and their number."""
        if not self.dims:
            yield from ((place, points, place.stop - place.start) for place, points in grid.runs(length))
            return
        designs = grid.count // self.size
        for some in np.array_split(np.arange(designs), min(designs, math.ceil(grid.count / length))):
            places = self.places(grid, some)
            yield places, grid.points_at(places), len(places)


def _varies(grid: Grid, name: str, dims: tuple[str, ...], values: np.ndarray) -> bool:
    own = grid.inputs[name].dims
    first = values[tuple(slice(1) if dim in dims else slice(None) for dim in own)]
    return bool(((values != first) & ((values == values) | (first == first))).any())


def _check_alike(grid: Grid, dims: tuple[str, ...], scope: Scope) -> None:
    """Links that share a design may differ only in their parameters, and must have the same formula."""
    subject = f"shared = {', '.join(dims)} is not valid"
    for name, (_, values) in grid.inputs.items():
        if name not in scope.variants.parameters and _varies(grid, name, dims, values):
            raise InputError(f"{subject}: {name} varies along it, and one design has only one {name}")
        if name == "rounds" and _varies(grid, name, dims, np.isinf(values)):
            raise InputError(f"{subject}: finite and infinite rounds have different settings, and cannot share them")


def _weights(grid: Grid, dims: tuple[str, ...], objective: str) -> Floats | None:
    if WEIGHT.name not in grid.labels:
        return None
    weight_dims, weights = grid.labels[WEIGHT.name]
    if objective != "mean" or POINT not in dims or POINT not in weight_dims:
        warn(f"the column {WEIGHT.name} is not used: it serves only the objective mean, shared along {POINT}")
        return None
    if weights.ndim > 1:
        raise InputError(f"the column {WEIGHT.name} must give a link the same weight for each candidate of best")
    if np.isnan(weights).any():
        raise InputError(
            f"the column {WEIGHT.name} has an empty cell, at point {np.isnan(weights).argmax() + 1}; fill it"
        )
    if not weights.any():
        raise InputError(f"the column {WEIGHT.name} is 0 in every row, so there is no mean")
    along = (weights / weights.max()).reshape([-1 if dim == POINT else 1 for dim in dims])
    return np.broadcast_to(along, [grid.sizes[dim] for dim in dims]).ravel()


def _unused_objective(argmax: Argmax) -> str:
    text = "objective is not used without shared, which names the links that get the same settings"
    hint = ", or candidates of best whose inputs differ from link to link. Each link gets its own best candidate"
    return text + hint if argmax.candidates.sizes else text


def sharing_of(merged: Merged, grid: Grid, argmax: Argmax, scope: Scope) -> Sharing:
    """`grid` is without the dimensions of `best`."""
    call, against = merged.call, merged.against
    objective = check_choice(OBJECTIVE, call.objective)
    names = shared_names(call.shared)
    dims = tuple(next((dim for dim in grid.sizes if dim.replace("-", "_") == name), name) for name in names)
    has_own_settings = not dims and call.objective is not None and bool(argmax.link_dims)
    if has_own_settings:
        dims = tuple(dim for dim in grid.sizes if dim in argmax.link_dims)
    labelled = replace(grid, labels=grid.labels | argmax.candidates.labels)
    if not dims:
        if call.objective is not None and call.shared is None:
            warn(_unused_objective(argmax))
        if merged.rows is not None and not merged.rows.is_result:
            _weights(labelled, dims, objective)  # for its warning
        return Sharing()
    for dim in (dim for dim in dims if dim not in grid.sizes):
        if dim in argmax.candidates.sizes:
            raise InputError(f"{dim} is named by both best and shared; it is either chosen or uncertain")
        hint = known_names(list(grid.sizes)) if grid.sizes else "No input has several values"
        raise InputError(
            f"shared = {dim} is not valid: it must name an input that is given as a list, or {POINT}. {hint}"
        )
    if scope.profile and has_own_settings:
        raise InputError("objective cannot be given with a profile; leave it out, and best chooses for each link")
    if scope.profile:
        raise InputError("shared cannot be given with a profile, whose rows all get the same settings already")
    if against:
        raise InputError(f"links that share a design have no one {against} to meet; give a target in bits or a rate")
    size = math.prod(grid.sizes[dim] for dim in dims)
    if size > MOST_LINKS:
        raise InputError(f"{size:,} links would share one design, and the limit is {MOST_LINKS:,}; use fewer values")
    if size * argmax.candidates.count > MOST_CANDIDATES:
        raise InputError(
            f"best times the links that share a design may be at most {MOST_CANDIDATES:,}; use fewer values"
        )
    if not has_own_settings:
        _check_alike(replace(grid, inputs=grid.inputs | argmax.candidates.inputs), dims, scope)
    elif any(_varies(grid, name, dims, grid.inputs[name].values) for name in TARGETS if name in grid.inputs):
        raise InputError(f"with objective, all links along {', '.join(dims)} must have the same target")
    return Sharing(dims, objective, size, _weights(labelled, dims, objective), has_own_settings)
