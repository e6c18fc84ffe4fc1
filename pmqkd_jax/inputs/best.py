"""`best`: the maximum of the key over some dimensions of a grid, and the values that attain it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmqkd_jax.model.common import INVALID, KEY_MARGIN, NOT_CONVERGED, TARGETS
from pmqkd_jax.model.grid import Floats, Grid, Points
from pmqkd_jax.model.messages import InputError, known_names
from pmqkd_jax.model.relations import first_known
from pmqkd_jax.model.variants import Variants

MOST_CANDIDATES = 1_000_000  # the candidates of one point are computed together
MEASURES = ("key_bits", "bits_per_second", "key_rate")  # keys are compared by the first of these that they have


def _most_key(results: Points) -> Floats:
    # Clock rates and windows of a pass are compared by total key, since a lower rate per round can still give more.
    key = np.nan_to_num(first_known(*map(results.get, MEASURES)))
    return np.where(results["status"] == INVALID, -1.0, key)[:, :, 0]


@dataclass(frozen=True)
class Argmax:
    """The candidates that are compared at each point. Without `best` there is one, and it has no inputs."""

    candidates: Grid

    @property
    def texts(self) -> dict[str, tuple[str, ...]]:
        """The options of each choice that `best` decides. During a computation, a winner is an index into them."""
        inputs = self.candidates.inputs.items()
        return {name: tuple(np.unique(values).tolist()) for name, (_, values) in inputs if values.dtype.kind == "U"}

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
        if not self.candidates.inputs:
            return compute(points, count)
        shape = runs, size, _ = count // together, self.candidates.count, together
        entries = self.candidates.points(0, size)
        everyone = {
            name: x.reshape(runs, 1, -1).repeat(size, axis=1).ravel() if x.ndim else x for name, x in points.items()
        }
        everyone |= {name: np.tile(values.repeat(together), runs) for name, values in entries.items()}
        results = {name: values.reshape(shape) for name, values in compute(everyone, count * size).items()}
        winner = objective(results).argmax(axis=1)
        best = {name: values[np.arange(runs), winner] for name, values in results.items()}
        # A candidate whose search did not converge might have been the best.
        best["status"][(results["status"] == NOT_CONVERGED).any(axis=1)] = NOT_CONVERGED
        has_key = (best["key_rate"] > 0).any(axis=1, keepdims=True).repeat(together, axis=1)
        if KEY_MARGIN in best:  # without key, the margin of the closest candidate
            best[KEY_MARGIN] = np.where(has_key, best[KEY_MARGIN], np.fmax.reduce(results[KEY_MARGIN], axis=1))
        for name in entries.keys() - best.keys():  # a setting is among the results already
            values = entries[name]
            numbers = np.searchsorted(self.texts[name], values) if name in self.texts else values
            best[name] = np.where(has_key, numbers[winner, None], np.nan)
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


def split_off(grid: Grid, names: list[str], variants: Variants, derived: Collection[str]) -> tuple[Grid, Argmax]:
    """The grid without the dimensions `names`, and their argmax. The inputs `derived` are worked out anew in it."""
    axes = [dim for dim in grid.sizes if dim in grid.inputs and dim not in TARGETS]
    for name in names:
        if name not in axes:
            hint = known_names(axes) if axes else "No input has several values"
            raise InputError(f"best = {name} is not valid: it must name an input that is given as a list. {hint}")
        for member in variants.members:
            reason = dict(member.protocol.unranked).get(name)
            if reason and name not in member.enabled:
                raise InputError(f"best = {name} is not valid for {member.protocol.name}: {reason}")
    touching = [name for name, (dims, _) in grid.inputs.items() if {*dims} & {*names}]
    candidates = grid.only(name for name in touching if name not in derived)
    for name, (dims, _) in candidates.inputs.items():
        others = {*dims} - {*names}
        if others:
            raise InputError(
                f"best = {', '.join(names)} is not valid: {name} lies along it and along {min(others)} too"
            )
    if candidates.count > MOST_CANDIDATES:
        raise InputError(f"best has {candidates.count:,} candidates for each point; the limit is {MOST_CANDIDATES:,}")
    sizes = {dim: size for dim, size in grid.sizes.items() if dim not in names}
    labels = {name: label for name, label in grid.labels.items() if not {*label.dims} & {*names}}
    return Grid(sizes, grid.without(touching).inputs, labels), Argmax(candidates)
