"""Checks that an earlier run or a Dask worker computes the same results as this process, so no store mixes formulas."""

from __future__ import annotations

import platform
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pmqkd_jax.formats.contents import reading
from pmqkd_jax.inputs.sharing import Sharing
from pmqkd_jax.model.common import INVALID, NOT_CONVERGED, STATUSES
from pmqkd_jax.model.grid import Grid, Indices, Points
from pmqkd_jax.model.messages import shown
from pmqkd_jax.studies.outputs import nowhere_defined, texts_of
from pmqkd_jax.studies.runner import compute_points
from pmqkd_jax.sweeps.chunks import chunks_of
from pmqkd_jax.sweeps.store import Plan, decode, refusal
from pmqkd_jax.version import __version__

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher

_REFERENCE_POINTS = 256
# A resumed run recomputes so many finished points, from at least so many chunks (more if the chunks are small).
_STORED_POINTS, _STORED_CHUNKS = 2**15, 8
# Relative tolerances. Two converged searches agree closely on the rate, which is flat at its maximum. The settings, and
# the results that follow from them, agree only to about the square root of that.
_RATE_TOLERANCE, _MEDIAN_RATE_TOLERANCE, _MEDIAN_OTHER_TOLERANCE = 1e-6, 1e-9, 1e-3


def _sample_indices(grid: Grid, sharing: Sharing, points: int) -> Indices:
    """About so many `points`, in whole designs. They are random, as an even stride can stay on one value of an axis."""
    count, most = grid.count // sharing.size, max(1, points // sharing.size)
    designs = np.arange(count) if count <= most else np.sort(np.random.default_rng(0).integers(count, size=most))
    return sharing.places(grid, designs)


def _disagreement(theirs: Points, ours: Points) -> str | None:
    """Describe the first result that differs by more than two runs of the same formula can, if there is one."""
    converged = (theirs["status"] != NOT_CONVERGED) & (ours["status"] != NOT_CONVERGED)
    differing = np.flatnonzero(converged & (theirs["status"] != ours["status"]))
    if len(differing):
        index = differing[0]
        return f"a status is {STATUSES[int(theirs['status'][index])]} there and {STATUSES[ours['status'][index]]} here"
    for name in theirs:
        comparable = converged & np.isfinite(ours[name]) & (ours[name] != 0)
        if name == "status" or not comparable.any():
            continue
        there, here = theirs[name][comparable], ours[name][comparable]
        errors = np.nan_to_num(np.abs(there / here - 1), nan=np.inf)
        if name in ("key_rate", "bits_per_second"):
            differs = errors.max() > _RATE_TOLERANCE or np.median(errors) > _MEDIAN_RATE_TOLERANCE
        else:
            differs = np.median(errors) > _MEDIAN_OTHER_TOLERANCE
        if differs:
            return f"{name} is {shown(there[errors.argmax()])} there and {shown(here[errors.argmax()])} here"
    return None


def _concatenated(parts: list[Points]) -> Points:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _environment() -> str:
    from pmqkd_jax.engine.traces import library_versions

    return " ".join([__version__, platform.python_version(), *library_versions()])


@dataclass(frozen=True)
class ReferenceSample:
    """What this process computes for a sample of the grid, and a digest of the code that did it."""

    points: Points
    results: Points
    environment: str
    digest: str

    @classmethod
    def of(cls, dispatcher: Dispatcher, grid: Grid) -> ReferenceSample:
        """Compute the sample. Raises an InputError if the rate is undefined at all its valid points."""
        request = dispatcher.request
        indices = _sample_indices(grid, request.sharing, _REFERENCE_POINTS)
        points = grid.points_at(indices)
        results = compute_points(dispatcher, points, len(indices))
        is_allowed = (np.any(request.valid_points(points, member)) for member in request.variants.members)
        if (results["status"] == INVALID).all() and not request.argmax.candidates.inputs and any(is_allowed):
            raise nowhere_defined(request)
        return cls(points, results, _environment(), dispatcher.code_digest())

    def mismatch(self, dispatcher: Dispatcher, *, recompute: bool) -> str | None:
        """Describe how a worker's `dispatcher` differs, if it does. The digest catches edits that the sample misses."""
        if self.environment == _environment() and self.digest != dispatcher.code_digest():
            return "its code differs from that of the run, although its version is the same"
        if not recompute:
            return None
        difference = _disagreement(compute_points(dispatcher, self.points, len(self.results["status"])), self.results)
        return difference and f"it computes other results than the run does: {difference}"


def formula_record(dispatcher: Dispatcher) -> dict[str, str]:
    """The record by which a store recognises a user's formula."""
    return {"environment": _environment(), "digest": dispatcher.formula_digest()}


def check_finished_points(store: Path, plan: Plan, done: Collection[str], dispatcher: Dispatcher) -> None:
    """Refuse a store that was begun by other code. Compares its record of a user's formula, and recomputes a sample."""
    if plan.formula and plan.formula["environment"] == _environment() and plan.formula != formula_record(dispatcher):
        raise refusal(store, "was begun with another formula: the rate, or a value that it reads, has changed")
    if not done:
        return
    budget = max(1, _STORED_POINTS // plan.request.cost)
    chunk_count = min(len(done), max(_STORED_CHUNKS, budget // int(np.prod(plan.chunk_shape))))
    names = sorted(done)
    picked = {names[round(position)] for position in np.linspace(0, len(names) - 1, chunk_count).tolist()}
    texts = texts_of(plan.request)
    inputs, stored = [], []
    for chunk in chunks_of(plan.request.grid, plan.lengths, lambda name: name in picked):
        indices = _sample_indices(chunk.grid, plan.request.sharing, budget // chunk_count)
        inputs.append({name: np.broadcast_to(x, len(indices)) for name, x in chunk.grid.points_at(indices).items()})
        with reading(store):
            values = {
                name: decode(store / name, chunk, plan.chunk_shape, texts.get(name))[indices] for name in plan.variables
            }
        stored.append(values)
    theirs = _concatenated(stored)
    difference = _disagreement(theirs, compute_points(dispatcher, _concatenated(inputs), len(theirs["status"])))
    if difference:
        raise refusal(store, f"was begun by code that computes other results: {difference}")
