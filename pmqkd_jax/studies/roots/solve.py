"""`solve`: the value of one link parameter at which the optimised rate meets a target."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pmqkd_jax.inputs.unknowns import ends_of
from pmqkd_jax.model.common import ALWAYS_MET, CROSSINGS, INVALID, NOT_CONVERGED, OK, OUT_OF_REACH
from pmqkd_jax.model.grid import Floats, Indices, Mask, Points
from pmqkd_jax.model.relations import first_known
from pmqkd_jax.studies.outputs import winner_names
from pmqkd_jax.studies.roots.crossings import Ends, above_bound, crossing, find_reach
from pmqkd_jax.studies.roots.probe import Probe, SharedProbe, beats

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher

# Relative, in the unknown. It is this fine so that the rate meets the target closely even where it falls steeply.
_PRECISION = 1e-9
# The result that each kind of target is compared with. A point uses the first it has; the last derives from the others.
_MET_BY = {"target_bits": "key_bits", "target_bits_per_second": "bits_per_second", "target": "key_rate"}


def _crossing(probe: Probe, ends: Ends, against: str | None) -> tuple[Floats, Mask, Points]:
    """Each link's value, or NaN; whether that is because every value meets the target; and any `CROSSINGS`."""

    def meets_target(results: Points, which: Indices) -> tuple[Floats, Floats]:
        levels = {name: probe.column(name)[which] for name in _MET_BY if name in probe.points}
        keys = (np.where(np.isnan(level), np.nan, results[_MET_BY[name]]) for name, level in levels.items())
        return first_known(*keys), first_known(*levels.values())

    if against and ends[1] is None:
        # Loss lowers PLOB faster than the rate, so the two cross twice. The first crossing is wanted.
        start, end = above_bound(probe, against, *find_reach(probe, 1e-6), _PRECISION)
        value = np.where(start == 0, end, start)
        which = dict(zip(CROSSINGS, (np.isfinite(value) & (start > 0), np.isfinite(value) & (start == 0)), strict=True))
        return np.where(np.isinf(value), np.nan, value), np.isinf(value), which
    found = crossing(probe, beats(against) if against else meets_target, ends, _PRECISION)
    return found.value, found.first_passes & found.second_passes, {}


def _for_each_link(probe: SharedProbe, value: Floats, status: np.ndarray) -> Points:
    """From each design's value and status, the results of its links."""
    size, solved = probe.request.sharing.size, np.flatnonzero(~np.isnan(value))
    results = {
        name: np.full((len(value), size), np.nan) for name in (*probe.request.outputs, *winner_names(probe.request))
    }
    found = probe.of_links(solved, value[solved]) if len(solved) else {}
    for name in results.keys() & found.keys():
        results[name][solved] = found[name].reshape(-1, size)
    is_own = (status[:, None] == OK) | (results["status"] == INVALID)
    results["status"] = np.where(is_own, results["status"], status[:, None]).astype(np.uint8)
    results[probe.name] = np.where(results["status"] == INVALID, np.nan, value[:, None])
    return {name: values.ravel() for name, values in results.items()}


def find_value(dispatcher: Dispatcher, points: Points, count: int) -> Points:
    """Solve for the request's unknown, and return it with the results of `optimize` at that value."""
    request, name = dispatcher.request, str(dispatcher.request.unknown)
    probe = (SharedProbe if request.sharing.dims else Probe)(dispatcher, points, count, name)
    ends = ends_of(request.variants.parameters[name], probe.points)
    value, always, crossings = _crossing(probe, ends, request.against)
    solved = ~np.isnan(value)
    results = probe.results_at(value)
    probe.failed |= results["status"] == NOT_CONVERGED
    results["status"] = probe.status(np.where(solved, OK, np.where(always, ALWAYS_MET, OUT_OF_REACH)))
    if isinstance(probe, SharedProbe):
        return _for_each_link(probe, value, results["status"])
    return results | crossings | {name: value} | ({"target": results[request.against]} if request.against else {})
