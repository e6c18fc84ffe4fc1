"""`best`: the maximum of the key over some dimensions of a grid, and the values that attain it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmqkd_jax.inputs.candidate_rows import numbered, text_columns, unstacked
from pmqkd_jax.model.common import INVALID, KEY_MARGIN, NOT_CONVERGED, POINT, TARGETS
from pmqkd_jax.model.grid import Floats, Grid, Indices, Points, Variable
from pmqkd_jax.model.messages import InputError, known_names
from pmqkd_jax.model.relations import first_known
from pmqkd_jax.model.variants import Variants

MOST_CANDIDATES = 1_000_000  # the candidates of one point are computed together
MEASURES = ("key_bits", "bits_per_second", "key_rate")  # keys are compared by the first of these that they have


def _most_key(results: Points) -> Floats:
    # Clock rates and windows of a pass are compared by total key, since a lower rate per round can still give more.
    key = np.nan_to_num(first_known(*map(results.get, MEASURES)))
    return np.where(results["status"] == INVALID, -1.0, key)[:, :, 0]


def _position(dim: str) -> str:
    return f"position along {dim}"  # no input can have this name


@dataclass(frozen=True)
class Argmax:
    """The candidates that are compared at each point. Without `best` there is one, and it has no inputs.

    The sizes of `candidates` are those of the dimensions that `best` names. Its inputs and labels may lie along others
    too, as the length of an arm depends on the station's site and on the node.
    """

    candidates: Grid

    @property
    def reported(self) -> dict[str, Variable]:
        """The labels and inputs whose winning values are results."""
        return self.candidates.labels | self.candidates.inputs

    @property
    def names(self) -> list[str]:
        """For each dimension, the result that says which candidate won."""
        along = {dim: [name for name, one in self.reported.items() if dim in one.dims] for dim in self.candidates.sizes}
        return [dim if dim in names else names[0] for dim, names in along.items()]

    @property
    def link_dims(self) -> tuple[str, ...]:
        """The other dimensions, along which the candidates change."""
        dims = (dim for variable in self.reported.values() for dim in variable.dims)
        return tuple(dim for dim in dict.fromkeys(dims) if dim not in self.candidates.sizes)

    @functools.cached_property
    def texts(self) -> dict[str, tuple[str, ...]]:
        """The options of each choice or label that `best` decides. While computing, a winner is an index into them."""
        reported = self.reported.items()
        return {name: tuple(np.unique(values).tolist()) for name, (_, values) in reported if values.dtype.kind == "U"}

    def _values(self, variable: Variable, candidate: Indices, points: Points, together: int) -> np.ndarray:
        """A variable's values by run, candidate and point. `candidate` holds indices, and has those three axes."""
        along = dict(zip(self.candidates.sizes, np.unravel_index(candidate, self.candidates.shape), strict=True))
        along |= {dim: points[_position(dim)].reshape(-1, 1, together) for dim in self.link_dims}
        return variable.values[tuple(along[dim] for dim in variable.dims)]

    def best_of(
        self,
        compute: Callable[[Points, int], Points],
        points: Points,
        count: int,
        together: int = 1,
        objective: Callable[[Points], Floats] = _most_key,
    ) -> Points:
        """The results of the best candidate at each point, and its inputs: NaN where none has key.

        Each run of `together` points gets the same candidate. `compute` is given its points by run, candidate and
        point, and `objective` the results with those three axes.
        """
        if not self.candidates.sizes:
            return compute(points, count)
        shape = runs, size, _ = count // together, self.candidates.count, together
        everyone = {
            name: x.reshape(runs, 1, -1).repeat(size, axis=1).ravel() if x.ndim else x
            for name, x in points.items()
            if name not in map(_position, self.link_dims)
        }
        for name, variable in self.candidates.inputs.items():
            values = self._values(variable, np.arange(size).reshape(1, -1, 1), points, together)
            everyone[name] = np.broadcast_to(values, shape).flatten()
        results = {name: values.reshape(shape) for name, values in compute(everyone, count * size).items()}
        winner = objective(results).argmax(axis=1)
        best = {name: values[np.arange(runs), winner] for name, values in results.items()}
        # A candidate whose search did not converge might have been the best.
        best["status"][(results["status"] == NOT_CONVERGED).any(axis=1)] = NOT_CONVERGED
        has_key = (best["key_rate"] > 0).any(axis=1, keepdims=True).repeat(together, axis=1)
        if KEY_MARGIN in best:  # without key, the margin of the closest candidate
            best[KEY_MARGIN] = np.where(has_key, best[KEY_MARGIN], np.fmax.reduce(results[KEY_MARGIN], axis=1))
        # Where the result is used as points, a gap is filled from another row, which would be another link's candidate.
        of_links = {dim for dims, _ in self.candidates.inputs.values() if {*dims} & {*self.link_dims} for dim in dims}
        for name in self.reported.keys() - best.keys():  # a setting is among the results already
            variable = self.reported[name]
            values = self._values(variable, winner.reshape(-1, 1, 1), points, together)[:, 0]
            numbers = np.searchsorted(self.texts[name], values) if name in self.texts else values
            has_no_gaps = name in self.candidates.inputs and not of_links.isdisjoint(variable.dims)
            best[name] = np.where(has_key | has_no_gaps, numbers, np.nan)
        return {name: values.ravel() for name, values in best.items()}


def listed_names(given: Any, requirement: str) -> list[str]:
    """Names that are given as a list or with commas."""
    items = given.split(",") if isinstance(given, str) else [] if given is None else given
    names = list(items) if isinstance(items, Iterable) else [items]
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{requirement}, got {given!r:.80}")
    return list(dict.fromkeys(name.strip().replace("-", "_") for name in names))


def best_names(best: Any) -> list[str]:
    return listed_names(best, "best must name dimensions to maximise the key over, such as protocol")


def shared_names(shared: Any) -> list[str]:
    return listed_names(shared, "shared must name dimensions along which links get the same settings, such as loss_db")


def _checked_names(grid: Grid, names: list[str]) -> list[str]:
    """The dimensions and the text columns of the points that `names` mean."""
    known = [*(dim for dim in grid.sizes if dim not in TARGETS), *text_columns(grid)]
    names = [next((one for one in known if str(one).replace("-", "_") == name), name) for name in names]
    for name in (name for name in names if name not in known):
        dims = grid.inputs[name].dims if name in grid.inputs else ()
        if dims and name not in TARGETS:
            raise InputError(f"best = {name} is not valid: {name} lies along {dims[0]}; give best = {dims[0]}")
        raise InputError(
            f"best = {name} is not valid: it must name an input that is given as a list, a dimension of one, or a "
            f"text column of the points. {known_names(known) if known else 'No input has several values'}"
        )
    return names


def _tell_apart(labels: list[np.ndarray], count: int) -> bool:
    """Whether each candidate has labels of its own. A blank one would read as no winner."""
    is_named = np.any([values.astype(str) != "" for values in labels], axis=0)
    return bool(is_named.all()) and len(numbered([values.astype(str) for values in labels], count)[1]) == count


def _candidate_labels(grid: Grid, names: list[str], variants: Variants) -> dict[str, Variable]:
    """The labels along those of `names` that are not an input's own axis, or else the candidates' numbers."""
    labels: dict[str, Variable] = {}
    for dim in (dim for dim in names if dim not in grid.inputs):
        along = {name: label for name, label in grid.labels.items() if dim in label.dims}
        if not _tell_apart([values for dims, values in along.values() if dims == (dim,)], grid.sizes[dim]):
            if dim in along:
                raise InputError(f"best = {dim} is not valid: its labels must all differ, and none may be blank")
            along[dim] = Variable((dim,), np.arange(grid.sizes[dim]))
        first = [name for name in (dim, "name") if name in along]
        labels |= {name: along[name] for name in (*first, *along)}
    taken = labels.keys() & variants.quantities.keys()
    if taken:
        raise InputError(f"best cannot report the label {min(taken)}, which is also the name of a quantity; rename it")
    return {name: Variable(dims, x if x.dtype.kind in "fiu" else x.astype(str)) for name, (dims, x) in labels.items()}


def split_off(grid: Grid, names: list[str], variants: Variants, derived: Collection[str]) -> tuple[Grid, Argmax]:
    """The grid without the dimensions `names`, and their argmax. The inputs `derived` are worked out anew in it."""
    names = _checked_names(grid, names)
    columns = [name for name in names if name not in grid.sizes]
    if columns and POINT in names:
        raise InputError(f"best = {POINT} compares all rows, so it cannot be given with {columns[0]}")
    grid = unstacked(grid, columns) if columns else grid
    touching = [name for name, (dims, _) in grid.inputs.items() if {*dims} & {*names}]
    inputs = {name: grid.inputs[name] for name in touching if name not in derived}
    subject = f"best = {', '.join(names)} is not valid"
    for name in inputs:
        if name in TARGETS:
            raise InputError(f"{subject}: {name} changes along it, and all candidates must meet the same target")
        for member in variants.members:
            reason = dict(member.protocol.unranked).get(name)
            if reason and name not in member.enabled:
                raise InputError(f"best = {name} is not valid for {member.protocol.name}: {reason}")
    idle = {*names} - {dim for variable in inputs.values() for dim in variable.dims}
    if idle:
        raise InputError(f"{subject}: no input changes along {min(idle)}, so there is nothing to choose")
    ranked = {dim: size for dim, size in grid.sizes.items() if dim in names}
    argmax = Argmax(Grid(ranked, inputs, _candidate_labels(grid, names, variants)))
    count = argmax.candidates.count
    if count > MOST_CANDIDATES:
        raise InputError(f"best has {count:,} candidates for each point; the limit is {MOST_CANDIDATES:,}")
    sizes = {dim: size for dim, size in grid.sizes.items() if dim not in names}
    labels = {name: label for name, label in grid.labels.items() if not {*label.dims} & {*names}}
    positions = {_position(dim): Variable((dim,), np.arange(sizes[dim])) for dim in argmax.link_dims}
    return Grid(sizes, grid.without(touching).inputs, labels, positions), argmax
