"""The search when the user has pinned or confined some settings. This part runs on the host."""

from __future__ import annotations

import numpy as np

from pmqkd_jax.model.grid import Floats, Indices, Mask
from pmqkd_jax.protocols.planner import Intervals, Run
from pmqkd_jax.protocols.pm.link import Settings
from pmqkd_jax.protocols.pm.problem import FREE_LIMITS, Problem

_SIGNAL, _WEAK, _VACUUM, _GROUPS, _TILT = map(
    Settings._fields.index, ("p_signal", "p_weak", "p_vacuum", "groups", "tilt")
)
_RATE, _CONVERGED = -2, -1


def _limits(problem: Problem, intervals: Intervals, count: int) -> tuple[Floats, Floats]:
    """The default search limits, clipped to the user's intervals."""
    low, high = np.empty((2, len(Settings._fields), count))
    for row, name in enumerate(problem.setting_names):
        ends = intervals.get(name, (-np.inf, np.inf))
        low[row], high[row] = np.clip(FREE_LIMITS.low[row], *ends), np.clip(FREE_LIMITS.high[row], *ends)
    return low, high


def _is_free(low: Floats, high: Floats, row: int) -> Mask:
    return (low[row] <= FREE_LIMITS.low[row]) & (high[row] >= FREE_LIMITS.high[row])


def _pin_signal(low: Floats, high: Floats, signal: Floats, keep: Mask | bool) -> tuple[Floats, Floats]:
    """Limits with p_signal pinned where `signal` is a number. Elsewhere it is set free, unless `keep` holds."""
    pinned, new_low, new_high = ~np.isnan(signal), low.copy(), high.copy()
    for new, end in ((new_low, 0.0), (new_high, 1.0)):
        new[_SIGNAL] = np.where(pinned, signal, np.where(keep, new[_SIGNAL], end))
    for row, other in ((_WEAK, _VACUUM), (_VACUUM, _WEAK)):
        for new, opposite in ((new_low, high), (new_high, low)):
            new[row] = np.where(pinned, np.clip(1 - signal - opposite[other], low[row], high[row]), new[row])
    return new_low, new_high


def search_confined(problem: Problem, run: Run, links: Floats, slices: Floats, intervals: Intervals) -> Floats:
    """The search kernel's rows for `links`, whose signals have `slices` phase slices."""
    low, high = _limits(problem, intervals, links.shape[1])

    def search(which: Indices, low: Floats, high: Floats, signal: Floats, keep: Mask | bool = False) -> Floats:
        return run(len(which), *map(list, (links[:, which], *_pin_signal(low, high, signal, keep))))

    def violated_end(found: Floats, which: Indices) -> Floats:
        """The end of p_signal's interval that the optimum violates, or NaN."""
        nearest = np.clip(found[_SIGNAL], low[_SIGNAL, which], high[_SIGNAL, which])
        return np.where((nearest != found[_SIGNAL]) & (found[_RATE] > 0), nearest, np.nan)

    # The kernel's walk over the groups fails under two kinds of restriction, and every number of groups is then
    # searched. First, a restricted tilt caps that number, possibly at an even one. Second, if another probability is
    # restricted too, the kernel can pin p_signal but not confine it. So for each number of groups p_signal is left
    # free, and pinned to the nearer end of its interval if the optimum lies outside. The same is done where an
    # optimisation within the interval does not converge.
    pinned_signal = np.where(low[_SIGNAL] == high[_SIGNAL], low[_SIGNAL], np.nan)
    needs_all_groups = problem.has("tilt") & ~_is_free(low, high, _TILT)
    best = np.full((len(Settings._fields) + 2, links.shape[1]), np.nan)
    walked = np.flatnonzero(~needs_all_groups)
    if len(walked):
        keep = _is_free(low, high, _WEAK) & _is_free(low, high, _VACUUM) & ~_is_free(low, high, _SIGNAL)
        best[:, walked] = found = search(walked, low[:, walked], high[:, walked], pinned_signal[walked], keep[walked])
        is_stuck = keep[walked] & (found[_CONVERGED] == 0)
        needs_all_groups[walked] = (is_stuck | ~np.isnan(violated_end(found, walked))) & problem.has("p_signal")
    exhaustive = np.flatnonzero(needs_all_groups)
    best[_RATE, exhaustive], best[_CONVERGED, exhaustive] = -1.0, 1.0
    most_groups = np.minimum(high[_GROUPS], slices / 2)
    for groups in range(1, int(most_groups.max()) + 1):
        which = exhaustive[(low[_GROUPS, exhaustive] <= groups) & (groups <= most_groups[exhaustive])]
        if not len(which):
            continue
        least, most = low[:, which], high[:, which]
        least[_GROUPS] = most[_GROUPS] = groups
        found = search(which, least, most, pinned_signal[which])
        ends = violated_end(found, which)
        outside = ~np.isnan(ends)
        if outside.any():
            found[:, outside] = search(which[outside], least[:, outside], most[:, outside], ends[outside])
        converged = best[_CONVERGED, which] * found[_CONVERGED]
        best[:, which] = np.where(found[_RATE] > best[_RATE, which], found, best[:, which])
        best[_CONVERGED, which] = converged
    return best
