"""Runs a study over its grid, a bounded number of points at a time, and labels what comes out."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pmqkd_jax.engine.devices import Hardware, choose_hardware
from pmqkd_jax.inputs.call import Call
from pmqkd_jax.inputs.request import Request
from pmqkd_jax.inputs.span import make_request
from pmqkd_jax.model.grid import Points
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.result import Result
from pmqkd_jax.model.study import STUDIES
from pmqkd_jax.progress import progress_bar
from pmqkd_jax.studies.optimize import results_for
from pmqkd_jax.studies.outputs import (
    count_concerns,
    crossing_of,
    nowhere_defined,
    result_of,
    warn_of,
    winner_names,
)
from pmqkd_jax.studies.roots.limits import find_limits, limit_names, wants_losses
from pmqkd_jax.studies.roots.solve import find_value

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher


def compute_points(dispatcher: Dispatcher, points: Points, count: int) -> Points:
    """The study's flat results."""
    study = dispatcher.request.study
    compute = find_limits if study.finds_reach else find_value if study.has_target else results_for
    return compute(dispatcher, points, count)


def result_names(request: Request) -> list[str]:
    """What the study reports, in order."""
    if request.study.finds_reach:
        return limit_names(request)
    names, winners = request.outputs, winner_names(request)
    if request.unknown:
        return [request.unknown, *winners, *(["target"] if request.against else []), *names]
    return [*names[:2], *winners, *names[2:]]


def run_request(request: Request, hardware: Hardware, progress: bool = False) -> Result:
    from pmqkd_jax.engine.dispatch import Dispatcher  # JAX, now that the input is known good

    dispatcher, grid = Dispatcher(request, hardware), request.grid
    dispatcher.check_formulas()
    length = max(1, 4 * hardware.threads * hardware.capacity // (request.cost * request.searches_a_point))
    results = {name: np.empty(grid.count, np.uint8 if name == "status" else float) for name in result_names(request)}
    concerns: Counter[str] = Counter()
    with progress_bar(request.study.name, grid.count, shown=progress) as advance:
        for place, some, count in request.sharing.runs(grid, length):
            part = compute_points(dispatcher, some, count)
            concerns += count_concerns(request, some, part)
            for name, values in results.items():
                values[place] = part[name]
            advance(count)
    if concerns["invalid"] == grid.count:
        raise nowhere_defined(request)
    warn_of(request, concerns)
    result = result_of(request, results)
    crossing = crossing_of(request, concerns)
    if crossing:
        result.attrs["crossing"] = crossing
    return result


def run_study(
    study: str,
    parameters: dict[str, Any],
    *,
    sensitivity: bool = False,
    in_db: bool = False,
    device: str = "auto",
    progress: bool = False,
    **options: Any,
) -> Result:
    """Any of the four studies. `options` are the other fields of a `Call`."""
    request = make_request(Call(STUDIES[study], parameters, **options))
    if not isinstance(in_db, bool | np.bool_):
        raise InputError(f"in_db must be True or False, got {in_db!r:.80}")
    request = replace(request, sensitivity=bool(sensitivity), in_db=bool(in_db) or wants_losses(request))
    try:
        return run_request(request, choose_hardware(device), progress)
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)):
            raise
        advice = "`sweep` streams a grid to disk, a chunk at a time" if study == "optimize" else "Use fewer values"
        raise MemoryError(f"out of memory with {request.grid.count:,} points. {advice}") from error
