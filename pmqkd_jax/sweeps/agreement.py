"""Whether other code, an earlier run's or a worker's, computes what this process does. A store must not mix two."""

from __future__ import annotations

import platform
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pmqkd_jax.formats.contents import reading
from pmqkd_jax.model.common import INVALID, NOT_CONVERGED, STATUSES
from pmqkd_jax.model.grid import Grid, Points
from pmqkd_jax.model.messages import shown
from pmqkd_jax.studies.outputs import nowhere_defined, texts_of
from pmqkd_jax.studies.runner import compute_points
from pmqkd_jax.sweeps.chunks import chunks_of
from pmqkd_jax.sweeps.store import Plan, decode, refusal
from pmqkd_jax.version import __version__

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher

_REFERENCE_POINTS = 256
_STORED_POINTS, _STORED_CHUNKS = 2**15, 8  # at least so many chunks, and more if they are small
# Two sound searches agree on a rate to the first of these, and mostly to the second. Other results follow the settings,
# which are only as sharp as the square root of that.
_EVERY_RATE, _MOST_RATES, _MOST_OTHERS = 1e-6, 1e-9, 1e-3


def _some_of(count: int, most: int) -> np.ndarray:
    """At random, since even steps can fall on one value of an axis."""
    return np.arange(count) if count <= most else np.sort(np.random.default_rng(0).integers(count, size=most))


def disagreement(theirs: Points, ours: Points) -> str | None:
    """A value that differs by more than two runs of one formula can."""
    sound = (theirs["status"] != NOT_CONVERGED) & (ours["status"] != NOT_CONVERGED)
    for index in np.flatnonzero(sound & (theirs["status"] != ours["status"]))[:1]:
        return f"a status is {STATUSES[int(theirs['status'][index])]} there and {STATUSES[ours['status'][index]]} here"
    for name in (name for name in theirs if name != "status"):
        there, here = (results[name][sound & np.isfinite(ours[name]) & (ours[name] != 0)] for results in (theirs, ours))
        gaps = np.nan_to_num(np.abs(there / here - 1), nan=np.inf)
        most, typical = (
            (_EVERY_RATE, _MOST_RATES) if name in ("key_rate", "bits_per_second") else (np.inf, _MOST_OTHERS)
        )
        if len(gaps) and (gaps.max() > most or np.median(gaps) > typical):
            return f"{name} is {shown(there[gaps.argmax()])} there and {shown(here[gaps.argmax()])} here"
    return None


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
        request, places = dispatcher.request, _some_of(grid.count, _REFERENCE_POINTS)
        results = compute_points(dispatcher, points := grid.points_at(places), len(places))
        is_allowed = (np.any(request.valid_points(points, member)) for member in request.variants.members)
        if (results["status"] == INVALID).all() and not request.argmax.candidates.inputs and any(is_allowed):
            raise nowhere_defined(request)
        return cls(points, results, _environment(), dispatcher.code_digest())

    def objection(self, dispatcher: Dispatcher, *, computing: bool) -> str | None:
        """Why a worker's `dispatcher` will not do. The digest also sees an edit that spares the sample."""
        if self.environment == _environment() and self.digest != dispatcher.code_digest():
            return "its code differs from that of the run, although its version is the same"
        if not computing:
            return None
        difference = disagreement(compute_points(dispatcher, self.points, len(self.results["status"])), self.results)
        return difference and f"it computes other results than the run does: {difference}"


def formula_record(dispatcher: Dispatcher) -> dict[str, str]:
    """What a store keeps of a user's formula."""
    return {"environment": _environment(), "digest": dispatcher.formula_digest()}


def check_finished_points(store: Path, plan: Plan, done: Collection[str], dispatcher: Dispatcher) -> None:
    """Refuse a store that other code has begun: by its record of a user's formula, and by computing a sample anew."""
    if plan.formula and plan.formula["environment"] == _environment() and plan.formula != formula_record(dispatcher):
        raise refusal(store, "was begun with another formula: the rate, or a value that it reads, has changed")
    if not done:
        return
    budget = max(1, _STORED_POINTS // plan.request.cost)
    number = min(len(done), max(_STORED_CHUNKS, budget // int(np.prod(plan.chunk_shape))))
    picked = {*np.array(sorted(done))[np.linspace(0, len(done) - 1, number).round().astype(int)].tolist()}
    inputs, stored, texts = [], [], texts_of(plan.request)
    for chunk in chunks_of(plan.request.grid, plan.lengths, lambda name: name in picked):
        places = _some_of(chunk.grid.count, max(1, budget // number))
        inputs.append({name: np.broadcast_to(x, len(places)) for name, x in chunk.grid.points_at(places).items()})
        with reading(store):
            stored.append(
                {
                    name: decode(store / name, chunk, plan.chunk_shape, texts.get(name))[places]
                    for name in plan.variables
                }
            )
    points, theirs = (
        {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} for parts in (inputs, stored)
    )
    if difference := disagreement(theirs, compute_points(dispatcher, points, len(theirs["status"]))):
        raise refusal(store, f"was begun by code that computes other results: {difference}")
