"""Results for passes: each point's kept rows are found or pinned, and then make one link."""

from __future__ import annotations

import weakref
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pmqkd_jax.engine.dispatch import Dispatcher
from pmqkd_jax.engine.group import Searched
from pmqkd_jax.inputs.settings import Within, interval
from pmqkd_jax.model.common import KEY_MARGIN, NO_KEY, NOISE_RULE, WINDOW
from pmqkd_jax.model.grid import Floats, Indices, Points, subset
from pmqkd_jax.model.profile import Profile, steady_noise_hz
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.protocols.solver import RIVAL
from pmqkd_jax.studies.passes.families import exponential_family, light_exponent, own_counts_family
from pmqkd_jax.studies.passes.window_search import Heights, best_windows
from pmqkd_jax.studies.passes.windows import Windows

_ROUNDING = 1e-12  # a limit that a result has reported keeps the same rows
# The windows that a profile was last summed in, for as long as the profile lives. `solve` asks for them at every try.
_KEPT: weakref.WeakKeyDictionary[Profile, dict[tuple[float, str, float], Windows]] = weakref.WeakKeyDictionary()
_MOST_KEPT = 4


class _Order(NamedTuple):
    """The rows that some points may keep, in their order."""

    windows: Windows
    noise_over_light: Floats | None = None  # of each row, if they are in the order of that
    exponent: float = np.nan


def _objective(searches: Iterable[Searched], count: int, names: Iterable[str] = ()) -> tuple[Floats, Floats, Floats]:
    """The window search's objective (key bits, or the margin without key), its convergence, and a row for each name."""
    names = list(names)
    rows = np.full((2 + len(names), count), np.nan)
    for group, found, results, is_optimum in searches:
        margin = np.nan_to_num(results[KEY_MARGIN], nan=-np.inf, neginf=-np.inf)
        height = np.where(margin > 0, results["key_rate"] * group.links["rounds"], margin)
        rows[:, group.which] = np.broadcast_arrays(height, is_optimum, *(found.get(name, np.nan) for name in names))
    return rows[0], rows[1], rows[2:]


def _windows(
    dispatcher: Dispatcher, choices: Choices, points: Points, count: int, rows: Indices, cut: float
) -> Windows:
    """The windows of the `rows` of a profile without noise, which are those at or above the elevation `cut`."""
    profile, kind = dispatcher.request.profile, choices.serving([True])[0].exponential_in
    assert profile is not None
    if not kind:
        family = own_counts_family(dispatcher, choices, points, count)
        return Windows(profile, rows, family, is_whole=False, is_simple=False)
    # In steps, so that a search for the dead time does not make the windows anew for every try.
    dead = float(np.max(np.nan_to_num(1e-9 * points.get("dead_time_ns", 0) * points["clock_hz"])))
    dead = dead and 8.0 ** np.ceil(np.log2(dead) / 3)
    kept = _KEPT.setdefault(profile, {})
    if (cut, kind, dead) not in kept:
        if len(kept) == _MOST_KEPT:
            del kept[next(iter(kept))]
        windows = Windows(profile, rows, exponential_family(dead), is_whole=kind == "whole", is_simple=not dead)
        kept[cut, kind, dead] = windows
    return kept[cut, kind, dead]


def _order(
    dispatcher: Dispatcher, choices: Choices, points: Points, count: int, cut: float, most_loss: float, steady_hz: float
) -> _Order | None:
    """The rows from the elevation `cut` on: by their loss, or with noise by `Profile.noise_over_light`."""
    profile = dispatcher.request.profile
    assert profile is not None
    rows = profile.ranked(cut)
    rows = rows[profile.loss_db[rows] <= most_loss * (1 + _ROUNDING)]
    if not len(rows):
        return None
    if profile.noise_hz is None:
        return _Order(_windows(dispatcher, choices, points, count, rows, cut))
    family = own_counts_family(dispatcher, choices, points, count)
    exponent = light_exponent(family)
    ratios = profile.noise_over_light(steady_hz, exponent)
    rows = rows[np.argsort(ratios[rows], kind="stable")]
    return _Order(Windows(profile, rows, family, is_whole=False, is_simple=False), ratios[rows], exponent)


def _groups(dispatcher: Dispatcher, points: Points, count: int) -> Iterator[tuple[Indices, _Order | None]]:
    """The valid points that share their windows."""
    request = dispatcher.request
    rules = [np.nan_to_num(points.get("min_elevation_deg", np.nan), nan=-np.inf), np.inf, 0.0]
    # With noise, a limit on the loss leaves out rows anywhere in the order.
    if request.profile and request.profile.noise_names:
        rules[1:] = interval(points, request.within, WINDOW["loss_limit_db"])[1], steady_noise_hz(points)
    each = np.column_stack([np.broadcast_to(rule, count) for rule in rules])
    for member in request.variants.members:
        valid = np.broadcast_to(request.valid_points(points, member), count)
        for rule in np.unique(each[valid], axis=0).tolist():
            which = np.flatnonzero(valid & (each == rule).all(axis=1))
            yield which, _order(dispatcher, member, subset(points, which), len(which), *rule)


def _allowed(windows: Windows, points: Points, count: int, within: Within) -> tuple[Indices, Indices]:
    """The first and the last window that pins and intervals allow. A pin keeps all the rows that fit it."""
    low, high, is_pinned = np.zeros(count, np.intp), np.full(count, len(windows.kept_s) - 1), np.False_
    for setting, rising in zip(WINDOW.values(), (windows.kept_s, windows.loss_db), strict=True):
        least, most = interval(points, within, setting)
        high = np.minimum(high, np.searchsorted(rising, most * (1 + _ROUNDING), side="right") - 1)
        low = np.maximum(low, np.where(least == most, 0, np.searchsorted(rising, least * (1 - _ROUNDING))))
        is_pinned = is_pinned | (least == most)
    return np.where(is_pinned, np.maximum(low, high), low), high


def _optimised(
    dispatcher: Dispatcher, windows: Windows, points: Points, low: Indices, high: Indices
) -> tuple[Indices, Points]:
    """The windows with most key, and their results."""
    names = [name for name in dispatcher.request.variants.settings if name not in WINDOW]
    fell_short = np.zeros(len(low), bool)

    def links(passes: Indices, tries: Indices) -> Points:
        return subset(points, passes) | windows.links(tries)

    def searched(passes: Indices, tries: Indices) -> tuple[Floats, Floats, Floats]:
        searches = dispatcher.search(links(passes, tries), len(tries))
        heights, is_optimum, found = _objective(searches, len(tries), [*names, *(RIVAL + name for name in names)])
        fell_short[passes[is_optimum == 0]] = True
        return heights, found[: len(names)], found[len(names) :]

    def at_settings(passes: Indices, tries: Indices, settings: Floats) -> Floats:
        found = dict(zip(names, settings, strict=True))
        return _objective(dispatcher.recall(links(passes, tries), len(tries), found), len(tries))[0]

    kept, settings = best_windows(windows, Heights(searched, at_settings), low, high)
    found = dict(zip(names, settings, strict=True)) | {"converged": ~fell_short}
    best, count = links(np.arange(len(kept)), kept), len(kept)
    return kept, dispatcher.reported(dispatcher.recall(best, count, found), best, count)


def pass_results(dispatcher: Dispatcher, points: Points, count: int) -> Points:
    """The results of `optimize` for a pass; or of `evaluate`, which keeps every row that is allowed."""
    optimises, results = dispatcher.request.study.optimises, dispatcher.invalid_results(points, count)
    for which, order in _groups(dispatcher, points, count):
        for name in ("key_rate", "bits_per_second", "key_bits", "status"):  # where no row at all may be kept
            results[name][which] = NO_KEY if name == "status" else 0.0
        if order is None:
            continue
        windows = order.windows
        low, high = _allowed(windows, subset(points, which), len(which), dispatcher.request.within)
        which, low, high = (values[low <= high] for values in (which, low, high))
        if not len(which):
            continue
        own = subset(points, which)
        if optimises:
            kept, part = _optimised(dispatcher, windows, own, low, high)
        else:
            kept, part = high, dispatcher.evaluate(own | windows.links(high), len(which))
        is_reported = (part["key_rate"] > 0) | (not optimises)
        part["kept_s"] = np.where(is_reported, windows.kept_s[kept], np.nan)
        part["loss_limit_db"] = np.where(is_reported, windows.loss_db[kept], np.nan)
        if order.noise_over_light is not None:
            rule = (order.noise_over_light[kept], np.array(order.exponent))
            part |= {name: np.where(is_reported, x, np.nan) for name, x in zip(NOISE_RULE, rule, strict=True)}
        for name, values in results.items():
            values[which] = part[name]
    return results
