"""`optimize` and `evaluate` for flat arrays of points: with `best`, and with `shared` or a profile."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

from pmqkd_jax.model.grid import Points
from pmqkd_jax.studies.shared import shared_results

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher


def results_for(dispatcher: Dispatcher, points: Points, count: int) -> Points:
    """The request's `outputs` and the winners of `best`, with any text as codes."""
    request = dispatcher.request
    compute = dispatcher.optimize if request.study.optimises else dispatcher.evaluate
    if request.sharing.dims:
        return shared_results(dispatcher, points, count)
    if request.profile:
        from pmqkd_jax.studies.passes.results import pass_results

        return request.argmax.best_of(partial(pass_results, dispatcher), points, count)
    return request.argmax.best_of(compute, points, count)
