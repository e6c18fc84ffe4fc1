"""`shared` for flat arrays of points: each link's own optimum, then one design for all, then the best candidate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pmqkd_jax.inputs.best import MEASURES
from pmqkd_jax.inputs.request import Request
from pmqkd_jax.inputs.senders import SEPARATE
from pmqkd_jax.model.common import INVALID, KEY_MARGIN, NOT_CONVERGED, OK, OWN_KEY_RATE
from pmqkd_jax.model.grid import Floats, Points

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher

_WORTH = "worth"  # beside the results: each link's term of the objective


def _with_same_senders(request: Request, points: Points, count: int) -> Points:
    """If one link of a design needs each sender's own settings, all its links get them."""
    variants, needed = request.variants, np.zeros(count, bool)
    if not variants.separate:
        return points
    for member in (member for member in variants.members if member.per_sender):
        needed |= variants.where(member, points)
    return points | {SEPARATE: needed.reshape(-1, request.sharing.size).any(axis=1).repeat(request.sharing.size)}


def _units(request: Request, own: Points) -> Floats:
    """What one bit a round comes to in the first of the `MEASURES` that all links of a design have."""
    units, is_invalid = np.ones_like(own["key_rate"]), np.isnan(own["key_rate"])
    for factors in (own[name] for name in reversed(MEASURES[:-1]) if name in request.outputs):
        units = np.where((np.isfinite(factors) | is_invalid).all(axis=(1, 2), keepdims=True), factors, units)
    return np.where(is_invalid, 0.0, np.nan_to_num(units))


def _designed(dispatcher: Dispatcher, points: Points, count: int) -> Points:
    """For points that are laid out by design, candidate of `best`, and link."""
    request, sharing = dispatcher.request, dispatcher.request.sharing
    shape, points = (-1, request.argmax.candidates.count, sharing.size), _with_same_senders(request, points, count)
    flat = dispatcher.own_optima(points, count)
    own = {name: values.reshape(shape) for name, values in flat.items()}
    factors = _units(request, own)
    own_keys = factors * np.nan_to_num(own["key_rate"])
    winners = np.where(factors > 0, own_keys, -1.0).argmax(axis=1, keepdims=True)
    own_rate, own_key = (np.take_along_axis(values, winners, axis=1) for values in (own["key_rate"], own_keys))
    is_doubtful = (own["converged"] == 0).any(axis=1, keepdims=True)
    if sharing.objective == "relative":
        factors = np.divide(factors, own_key, out=factors * ~own_key.any(axis=2, keepdims=True), where=own_key > 0)
        is_doubtful = is_doubtful.any(axis=2, keepdims=True)
    factors *= 1.0 if sharing.weights is None else sharing.weights

    results = dispatcher.shared(points, count, flat, factors.ravel())
    results = {name: values.reshape(shape) for name, values in results.items()}
    is_valid = results["status"] != INVALID
    results["status"][is_valid & is_doubtful] = NOT_CONVERGED
    results[OWN_KEY_RATE] = np.where(is_valid, own_rate, np.nan)
    results[_WORTH] = np.where(factors > 0, factors * results["key_rate"], np.nan)
    # A link without key has the design's settings too.
    for name in results.keys() & request.design_names:
        results[name] = np.where(is_valid, np.fmax.reduce(results[name], axis=2, keepdims=True), results[name])
    return {name: values.ravel() for name, values in results.items()}


def _separately(dispatcher: Dispatcher, points: Points, count: int) -> Points:
    """Like `_designed`, for links that share the candidate of `best` and keep their own settings."""
    request, sharing = dispatcher.request, dispatcher.request.sharing
    shape = (-1, request.argmax.candidates.count, sharing.size)
    results = {name: values.reshape(shape) for name, values in dispatcher.optimize(points, count).items()}
    is_valid, keys = results["status"] != INVALID, results["key_rate"]
    for total in (results[name] for name in reversed(MEASURES[:-1]) if name in results):
        keys = np.where((np.isfinite(total) | ~is_valid).all(axis=(1, 2), keepdims=True), total, keys)
    winners = np.where(is_valid, keys, -1.0).argmax(axis=1, keepdims=True)
    own_rate, own_key = (np.take_along_axis(values, winners, axis=1) for values in (results["key_rate"], keys))
    if sharing.objective == "relative":
        keys = keys / np.where(own_key > 0, own_key, np.nan)
    results[OWN_KEY_RATE] = np.where(is_valid, own_rate, np.nan)
    results[_WORTH] = np.where(is_valid, keys * (1.0 if sharing.weights is None else sharing.weights), np.nan)
    if sharing.objective != "mean":
        # If every candidate leaves links without key, the one that leaves the fewest wins, by the worst of the others.
        is_keyless = results[_WORTH] == 0
        # One that is invalid for more links cannot win, and must not set the standard either.
        lost = is_keyless.sum(axis=2, keepdims=True) + (sharing.size + 1) * (~is_valid).sum(axis=2, keepdims=True)
        results[_WORTH][is_keyless & (lost == lost.min(axis=1, keepdims=True))] = np.nan
    return {name: values.ravel() for name, values in results.items()}


def shared_results(dispatcher: Dispatcher, points: Points, count: int) -> Points:
    """The request's `outputs` and the winners of `best`, for whole designs."""
    request = dispatcher.request

    def objective(results: Points) -> Floats:
        worth, lacking = results[_WORTH], (results["status"] == INVALID).sum(axis=2)
        value = np.nansum(worth, axis=2) if request.sharing.objective == "mean" else np.fmin.reduce(worth, axis=2)
        # A candidate must not win by being invalid for the hardest links.
        return np.where(lacking > lacking.min(axis=1, keepdims=True), -1.0, np.nan_to_num(value))

    def compute(points: Points, count: int) -> Points:
        return (_separately if request.sharing.has_own_settings else _designed)(dispatcher, points, count)

    return request.argmax.best_of(compute, points, count, request.sharing.size, objective)


def of_designs(request: Request, results: Points) -> Points:
    """What a target of `solve` is compared with: the links' mean key for the objective mean, and else their least."""
    sharing = request.sharing
    status, margins = (results[name].reshape(-1, sharing.size) for name in ("status", KEY_MARGIN))
    weights = (status != INVALID) * (1.0 if sharing.weights is None else sharing.weights)
    is_mean = sharing.objective == "mean"

    def reduced(values: Floats) -> Floats:
        if not is_mean:
            return np.fmin.reduce(values, axis=1)
        return np.sum(values * weights, axis=1, where=weights > 0) / np.maximum(weights.sum(axis=1), 1e-300)

    found = {name: reduced(results[name].reshape(status.shape)) for name in MEASURES if name in results}
    found[KEY_MARGIN] = (np.fmax if is_mean else np.fmin).reduce(margins, axis=1)
    faults = [(status == INVALID).all(axis=1), (status == NOT_CONVERGED).any(axis=1)]
    return found | {"status": np.select(faults, [INVALID, NOT_CONVERGED], OK)}
