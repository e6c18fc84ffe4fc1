"""How many of a profile's rows to keep, for many passes at once.

The key is convex along rows of equal loss, and bends down wherever the loss steps up. So it can have several peaks: far
apart around a cloud, close together where the steps are uneven, and one for each peak in the settings.

A few windows are searched first, and more if they have no key. Then the settings of each are tried on the windows up to
the next searched ones, which costs far less than a search. What other settings could add there grows as the square of
the distance, at a rate that those next ones show. Whichever window could then win is searched too, until none could.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pmqkd_jax.model.grid import Floats, Indices
from pmqkd_jax.studies.passes.windows import Windows

# Where the first searches lie, besides at the last window; and the further ones, for a pass that has shown no key.
_FIRST_LIGHT, _MORE_LIGHT, _MORE_LOSS = (
    np.array([0.35, 0.65, 0.88]),
    np.array([0.12, 0.5, 0.97]),
    np.array([0.15, 0.45]),
)
_JUMPS, _LEAST_JUMP_DB = 6, 1.0  # a jump in the loss is a kink in the key
_OFFSETS = np.unique(np.rint(1.45 ** np.arange(39))).astype(np.intp)  # from a searched window, out to a million rows
_FLAT, _CLOSE = 1e-9, 0.99
_PATIENT_ROUNDS = 3  # after these few passes are left, and a round costs more than its searches
_HOPELESS = -2.0  # a margin from which no other window leads to key


class Heights(NamedTuple):
    """For passes and a window of each: the key bits, or the negative margin where there are none."""

    searched: Callable[[Indices, Indices], tuple[Floats, Floats, Floats]]  # the best; its settings; and a rival's
    at_settings: Callable[[Indices, Indices, Floats], Floats]


class _Tries(NamedTuple):
    """The windows that have been searched, sorted by pass and then by window."""

    passes: Indices
    windows: Indices
    heights: Floats
    settings: Floats  # a row for each
    rivals: Floats  # the settings of a second peak that is nearly as high; NaN if none is known

    def with_more(self, *more: Any) -> _Tries:
        joined: list[Any] = [np.concatenate(parts, axis=-1) for parts in zip(self, more, strict=True)]
        order = np.lexsort((joined[1], joined[0]))
        return _Tries(*(part[..., order] for part in joined))

    @property
    def best(self) -> Indices:
        """The place of each pass's highest."""
        return np.lexsort((self.heights, self.passes))[np.r_[np.diff(self.passes) > 0, True]]


def _scans(windows: Windows, low: Indices, high: Indices) -> tuple[Indices, Indices]:
    """The first windows and the further ones, each with a row for a pass."""
    loss = np.minimum(windows.loss_db, windows.loss_db[0] + 100).clip(max=1e4)

    def spread(rising: Floats, parts: Floats) -> Any:
        return np.searchsorted(rising, rising[low, None] + parts * (rising[high] - rising[low])[:, None])

    steps = np.diff(loss)
    jumps = np.array([index for index in np.argsort(-steps)[:_JUMPS] if steps[index] > _LEAST_JUMP_DB], np.intp)
    first = np.column_stack([spread(windows.light, _FIRST_LIGHT), np.tile(jumps, (len(low), 1)), high])
    further = np.column_stack([spread(windows.light, _MORE_LIGHT), spread(loss, _MORE_LOSS)])
    return first.clip(low[:, None], high[:, None]), further.clip(low[:, None], high[:, None])


def _challengers(
    time: Floats, heights: Heights, tries: _Tries, own: Indices, settings: Floats, low: Indices, most: int
) -> Any:
    """For each of the tries `own`, with its `settings`: `most` windows beside it that could beat the best, or −1."""
    size, passes, centre = len(time), tries.passes[own], tries.windows[own, None]
    sides = np.stack([own - 1, own + 1], axis=1).clip(0, len(tries.passes) - 1)
    sides = np.where(tries.passes[sides] == passes[:, None], sides, own[:, None])
    ends, offsets = tries.windows[sides], _OFFSETS[: np.searchsorted(_OFFSETS, size)]
    first = np.where(sides[:, :1] == own[:, None], low[passes, None], ends[:, :1] + 1)
    last, best = np.maximum(ends[:, 1:] - 1, centre), tries.heights[tries.best][passes, None]
    # Right beside a window that is well below the best, nothing can win.
    is_behind = (best > 0) & (tries.heights[own, None] < _CLOSE * best)
    below, above = (np.maximum(offsets, is_behind * (room // 8)) for room in (centre - first, last - centre))
    near = np.c_[centre - below, centre + above].clip(first, last)

    distinct, places = np.unique(np.arange(len(own))[:, None] * size + np.c_[ends, near], return_inverse=True)
    which, windows = np.divmod(distinct, size)
    held = heights.at_settings(passes[which], windows, settings[:, which])[places.reshape(len(own), -1)]
    # Bits and margins do not compare, so beside key, none counts as 0 bits.
    has_key = tries.heights[own, None] > 0
    floor = np.where(has_key | (tries.heights[sides] > 0).any(axis=1, keepdims=True), 0.0, _HOPELESS)
    held, distance, spans = np.maximum(held, floor), time[near] - time[centre], time[ends] - time[centre]
    rates = np.maximum(np.maximum(tries.heights[sides], floor) - held[:, :2], 0) / np.where(spans, spans, np.inf) ** 2
    rate, other, span = (np.where(distance < 0, x[:, :1], x[:, 1:]) for x in (rates, rates[:, ::-1], spans))
    part = distance / np.where(span, span, np.inf)
    # With room for error, which closes towards the next search. A side without key shows no rate, so takes the other's.
    hope = held[:, 2:] + distance**2 * np.where(rate > 0, rate * (3 - 2 * part), 3 * other * (1 - part))
    needed = np.maximum(best, 0) * (1 + _FLAT)
    # Where neither side has shown anything, a neighbour will.
    is_blind = (np.abs(near - centre) == 1) & (rate + other == 0) & (tries.heights[own, None] == best) & has_key
    hope = np.where((near != centre) & ((hope > needed) | is_blind), hope, -np.inf)
    likeliest = np.argsort(-hope, axis=1)[:, :most]
    return np.where(
        np.take_along_axis(hope, likeliest, axis=1) > -np.inf, np.take_along_axis(near, likeliest, axis=1), -1
    )


def best_windows(windows: Windows, heights: Heights, low: Indices, high: Indices) -> tuple[Indices, Floats]:
    """For each pass, the window from `low` to `high` with most key, and what its search found."""
    size, everyone = len(windows.kept_s), np.arange(len(low))

    def searched(tries: _Tries | None, passes: Indices, chosen: Indices) -> _Tries:
        keys = np.unique(passes * size + chosen)
        if tries is None:
            return _Tries(*(new := np.divmod(keys, size)), *heights.searched(*new))
        new = np.divmod(np.setdiff1d(keys, tries.passes * size + tries.windows), size)
        return tries.with_more(*new, *heights.searched(*new)) if len(new[0]) else tries

    first, further = _scans(windows, low, high)
    tries, settled = searched(None, everyone[:, None], first), np.empty(0, np.intp)
    keyless = everyone[~(tries.heights[tries.best] > 0)]
    tries = searched(tries, keyless[:, None], further[keyless])
    for turn in itertools.count():
        keys = tries.passes * size + tries.windows
        is_open = (tries.heights > _HOPELESS) & (low < high)[tries.passes] & ~np.isin(keys, settled)
        if not len(own := np.flatnonzero(is_open)):
            break
        # The second peak of the settings may be the higher one a few rows away.
        contested = own[~np.isnan(tries.rivals[:, own]).all(axis=0) & np.isin(own, tries.best)]
        own, settings = np.r_[own, contested], np.c_[tries.settings[:, own], tries.rivals[:, contested]]
        found = _challengers(windows.kept_s, heights, tries, own, settings, low, 1 if turn < _PATIENT_ROUNDS else 4)
        settled = np.r_[settled, np.setdiff1d(keys[own], keys[own[found[:, 0] >= 0]])]
        tries = searched(tries, tries.passes[own][np.nonzero(found >= 0)[0]], found[found >= 0])
    return tries.windows[tries.best], tries.settings[:, tries.best]
