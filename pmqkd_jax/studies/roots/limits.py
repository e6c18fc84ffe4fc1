"""`limits`: how far a link reaches, and where it passes the linear bound."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pmqkd_jax.inputs.request import Request
from pmqkd_jax.model.arms import arms_of
from pmqkd_jax.model.common import ARM_LOSSES, ARMS, LENGTHS, LOSSES, NO_KEY, OK
from pmqkd_jax.model.grid import Floats, Points, subset
from pmqkd_jax.protocols.register import had_first_release
from pmqkd_jax.studies.outputs import concerns_of, winner_names
from pmqkd_jax.studies.roots.crossings import above_bound, find_reach
from pmqkd_jax.studies.roots.probe import Probe

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher

_PRECISION = 1e-6  # of the distance: 0.05 km up to 50,000 km
_LIMITS = ("reach", "plob_from", "plob_to")


def wants_losses(request: Request) -> bool:
    """Whether the limits are also given in dB by default. Calls that release 0.1 supported keep their columns."""
    return request.unknown in ARMS or not had_first_release(request.variants, request.inputs)


def limit_names(request: Request) -> list[str]:
    arm = [str(request.unknown).replace("distance", "reach")] if request.unknown in ARMS else []
    losses = [f"{name}_db" for name in _LIMITS] if request.in_db else []
    return [*winner_names(request), *(f"{name}_km" for name in _LIMITS), *arm, *losses, "status"]


def _limits(probe: Probe) -> Floats:
    reach, end = find_reach(probe, _PRECISION)
    return np.stack([reach, *above_bound(probe, "plob", reach, end, _PRECISION)])


def find_limits(dispatcher: Dispatcher, points: Points, count: int) -> Points:
    """The results in `limit_names`, and those that the warnings are based on."""
    request, name = dispatcher.request, str(dispatcher.request.unknown)
    probe = Probe(dispatcher, points, count, name)
    reach, start, _ = found = _limits(probe)
    fixed, attenuation = arms_of(points | {name: np.array(0.0)}), probe.column("attenuation_db_per_km")
    lengths = found + fixed[ARMS[0]] + fixed[ARMS[1]]
    results = {f"{limit}_km": row for limit, row in zip(_LIMITS, lengths, strict=True)}
    results[name.replace("distance", "reach")] = reach
    if request.in_db:
        losses = found * np.where(attenuation > 0, attenuation, np.nan)
        lossless = np.flatnonzero(attenuation == 0)
        if len(lossless):  # a length cannot be converted to a loss there, so search over the loss itself
            by_loss = Probe(dispatcher, subset(points, lossless), len(lossless), LOSSES[LENGTHS.index(name)])
            losses[:, lossless] = _limits(by_loss)
            probe.failed[lossless] |= by_loss.failed
        losses += fixed[ARM_LOSSES[0]] + fixed[ARM_LOSSES[1]]
        results |= {f"{limit}_db": row for limit, row in zip(_LIMITS, losses, strict=True)}
    results["status"] = probe.status(np.where(np.isnan(reach), NO_KEY, OK))
    concerns = concerns_of(request)
    if concerns or winner_names(request):
        # The limits depend on the optima at these distances, so they inherit those optima's warnings.
        at_reach, at_start = probe.results_at(np.where(np.isinf(reach), 0.0, reach)), probe.results_at(start)
        for key in at_reach.keys() & {"key_rate", *(concern.result for concern in concerns)}:
            results[key] = np.fmax(at_reach[key], at_start[key])
        results |= {key: at_reach[key] for key in winner_names(request)}
    return results
