"""Chooses the window, which is how many of a profile's rows to keep, for many passes at once.

The key is convex along rows of equal loss, and bends down wherever the loss steps up. So it can have several local
maxima: far apart around a cloud, close together where the steps are uneven, and one for each local maximum in the
settings.

The settings are first optimised for a few windows, and for more if those have no key. The settings of each are then
evaluated on the windows up to its optimised neighbours, which costs far less than optimising. What reoptimising could
add there is modelled as quadratic in the distance, with a curvature measured at those neighbours. Any window that
could then beat the best is optimised too, until none is left.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmqkd_jax.model.grid import Floats, Indices
from pmqkd_jax.studies.passes.windows import Windows

# The windows that are optimised first, besides the last one, as fractions of the cumulative light. A pass that has no
# key there gets further ones, at fractions of the light and of the range of losses.
_FIRST_LIGHT = np.array([0.35, 0.65, 0.88])
_MORE_LIGHT = np.array([0.12, 0.5, 0.97])
_MORE_LOSS = np.array([0.15, 0.45])
_JUMPS, _LEAST_JUMP_DB = 6, 1.0  # a jump in the loss is a kink in the key
_OFFSETS = np.unique(np.rint(1.45 ** np.arange(39))).astype(np.intp)  # from a searched window, out to a million rows
_LEAST_IMPROVEMENT = 1e-9  # a smaller relative improvement is ignored
_CLOSE = 0.99  # a window with less than this fraction of the best key is clearly worse
_SINGLE_WINDOW_ROUNDS = 3  # later rounds try several windows at once: few passes are left, so overhead dominates
_LEAST_MARGIN = -2.0  # below this margin, no nearby window has key


class Heights(NamedTuple):
    """The objective for given passes and a window of each: the key bits, or the negative margin if there is no key."""

    # Optimises the settings. It returns the objective values, the settings, and those of a second local maximum.
    searched: Callable[[Indices, Indices], tuple[Floats, Floats, Floats]]
    at_settings: Callable[[Indices, Indices, Floats], Floats]


class _Optimised(NamedTuple):
    """The windows whose settings have been optimised, sorted by pass and then by window."""

    passes: Indices
    windows: Indices
    values: Floats  # of the objective
    settings: Floats  # a row for each setting
    rivals: Floats  # the settings of a second local maximum that is nearly as high; NaN if none is known

    def with_more(self, *more: np.ndarray) -> _Optimised:
        joined: list[np.ndarray] = [np.concatenate(parts, axis=-1) for parts in zip(self, more, strict=True)]
        order = np.lexsort((joined[1], joined[0]))
        return _Optimised(*(part[..., order] for part in joined))

    @property
    def best(self) -> Indices:
        """The index of each pass's best entry."""
        return np.lexsort((self.values, self.passes))[np.r_[np.diff(self.passes) > 0, True]]


def _initial_windows(windows: Windows, low: Indices, high: Indices) -> tuple[Indices, Indices]:
    """The windows to optimise first, and the further ones for passes without key. Each has a row for every pass."""
    loss = np.minimum(windows.loss_db, windows.loss_db[0] + 100).clip(max=1e4)

    def spread(rising: Floats, parts: Floats) -> Indices:
        return np.searchsorted(rising, rising[low, None] + parts * (rising[high] - rising[low])[:, None])

    steps = np.diff(loss)
    jumps = np.array([index for index in np.argsort(-steps)[:_JUMPS] if steps[index] > _LEAST_JUMP_DB], np.intp)
    first = np.column_stack([spread(windows.light, _FIRST_LIGHT), np.tile(jumps, (len(low), 1)), high])
    further = np.column_stack([spread(windows.light, _MORE_LIGHT), spread(loss, _MORE_LOSS)])
    return first.clip(low[:, None], high[:, None]), further.clip(low[:, None], high[:, None])


def _promising_windows(
    time: Floats, objective: Heights, optimised: _Optimised, entries: Indices, settings: Floats, low: Indices, most: int
) -> Indices:
    """For each of the `entries`, with its `settings`: `most` nearby windows that could beat the best, or −1."""
    size, passes, centre = len(time), optimised.passes[entries], optimised.windows[entries, None]
    sides = np.stack([entries - 1, entries + 1], axis=1).clip(0, len(optimised.passes) - 1)
    sides = np.where(optimised.passes[sides] == passes[:, None], sides, entries[:, None])
    ends, offsets = optimised.windows[sides], _OFFSETS[: np.searchsorted(_OFFSETS, size)]
    first = np.where(sides[:, :1] == entries[:, None], low[passes, None], ends[:, :1] + 1)
    last, best = np.maximum(ends[:, 1:] - 1, centre), optimised.values[optimised.best][passes, None]
    # Right beside a window that is well below the best, nothing can win.
    is_behind = (best > 0) & (optimised.values[entries, None] < _CLOSE * best)
    below, above = (np.maximum(offsets, is_behind * (room // 8)) for room in (centre - first, last - centre))
    near = np.c_[centre - below, centre + above].clip(first, last)

    distinct, places = np.unique(np.arange(len(entries))[:, None] * size + np.c_[ends, near], return_inverse=True)
    which, windows = np.divmod(distinct, size)
    at_fixed = objective.at_settings(passes[which], windows, settings[:, which])[places.reshape(len(entries), -1)]
    # Bits and margins are not comparable, so next to a window with key, one without counts as 0 bits.
    has_key = optimised.values[entries, None] > 0
    floor = np.where(has_key | (optimised.values[sides] > 0).any(axis=1, keepdims=True), 0.0, _LEAST_MARGIN)
    at_fixed, distance, spans = np.maximum(at_fixed, floor), time[near] - time[centre], time[ends] - time[centre]
    shortfall = np.maximum(np.maximum(optimised.values[sides], floor) - at_fixed[:, :2], 0)
    curvatures = shortfall / np.where(spans, spans, np.inf) ** 2
    own, other, span = (np.where(distance < 0, x[:, :1], x[:, 1:]) for x in (curvatures, curvatures[:, ::-1], spans))
    part = distance / np.where(span, span, np.inf)
    # An optimistic estimate, whose safety factor falls from 3 to 1 towards the optimised neighbour. A side without key
    # gives no curvature, and uses that of the other side.
    optimistic = at_fixed[:, 2:] + distance**2 * np.where(own > 0, own * (3 - 2 * part), 3 * other * (1 - part))
    needed = np.maximum(best, 0) * (1 + _LEAST_IMPROVEMENT)
    # If neither side gives a curvature, optimise an adjacent window to get one.
    is_unknown = (np.abs(near - centre) == 1) & (own + other == 0) & (optimised.values[entries, None] == best) & has_key
    optimistic = np.where((near != centre) & ((optimistic > needed) | is_unknown), optimistic, -np.inf)
    likeliest = np.argsort(-optimistic, axis=1)[:, :most]
    return np.where(
        np.take_along_axis(optimistic, likeliest, axis=1) > -np.inf, np.take_along_axis(near, likeliest, axis=1), -1
    )


def best_windows(windows: Windows, objective: Heights, low: Indices, high: Indices) -> tuple[Indices, Floats]:
    """For each pass, the window from `low` to `high` with the most key, and its optimal settings."""
    size, all_passes = len(windows.kept_s), np.arange(len(low))

    def with_optimised(optimised: _Optimised | None, passes: Indices, chosen: Indices) -> _Optimised:
        keys = np.unique(passes * size + chosen)
        if optimised is None:
            new = np.divmod(keys, size)
            return _Optimised(*new, *objective.searched(*new))
        new = np.divmod(np.setdiff1d(keys, optimised.passes * size + optimised.windows), size)
        return optimised.with_more(*new, *objective.searched(*new)) if len(new[0]) else optimised

    first, further = _initial_windows(windows, low, high)
    optimised, settled = with_optimised(None, all_passes[:, None], first), np.empty(0, np.intp)
    keyless = all_passes[~(optimised.values[optimised.best] > 0)]
    optimised = with_optimised(optimised, keyless[:, None], further[keyless])
    for turn in itertools.count():
        keys = optimised.passes * size + optimised.windows
        is_open = (optimised.values > _LEAST_MARGIN) & (low < high)[optimised.passes] & ~np.isin(keys, settled)
        entries = np.flatnonzero(is_open)
        if not len(entries):
            break
        # The second local maximum in the settings may become the higher one a few rows away.
        with_rival = entries[~np.isnan(optimised.rivals[:, entries]).all(axis=0) & np.isin(entries, optimised.best)]
        settings = np.c_[optimised.settings[:, entries], optimised.rivals[:, with_rival]]
        entries = np.r_[entries, with_rival]
        most = 1 if turn < _SINGLE_WINDOW_ROUNDS else 4
        found = _promising_windows(windows.kept_s, objective, optimised, entries, settings, low, most)
        settled = np.r_[settled, np.setdiff1d(keys[entries], keys[entries[found[:, 0] >= 0]])]
        optimised = with_optimised(optimised, optimised.passes[entries][np.nonzero(found >= 0)[0]], found[found >= 0])
    return optimised.windows[optimised.best], optimised.settings[:, optimised.best]
