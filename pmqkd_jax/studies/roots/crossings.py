"""Where the optimised rate crosses a level as one link parameter changes, for many links at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pmqkd_jax.inputs.unknowns import PEAKED, guesses_of
from pmqkd_jax.model.common import INVALID
from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.studies.roots.brackets import Lattice, find_root
from pmqkd_jax.studies.roots.probe import RATIO, STATUS, VALUE, Probe, Test, beats, empty_trials, has_key, passes
from pmqkd_jax.studies.roots.scans import passing_range

_STEPS_INSIDE = (1e-40, 1e-12, 1e-6, 1e-3, 0.03, 0.3)  # fractions of the range
_USUAL_REACH = (0.5, 0.65)  # first guesses, as fractions of the loss at which the key should have ended
_MOST_USUAL_LOSS = 0.1  # caps that loss, as a fraction of the largest loss that is tried

# The ends of the range to search. The second is None for a parameter that adds loss, and so has no natural end.
Ends = tuple[Floats | float, Floats | float | None]


class Crossing(NamedTuple):
    value: Floats  # the last value that passes; NaN if all do, or none
    first_passes: Mask  # whether the first end of the range passes
    second_passes: Mask
    second: Floats  # the value of the second end


def _move_inside(probe: Probe, test: Test, end: Floats, other: Floats) -> None:
    """Where the rate is NaN at an `end` of the range, as 0·ln 0 is, replace that trial by one slightly inside."""
    start = end[VALUE].copy()
    for part in _STEPS_INSIDE:
        which = np.flatnonzero(end[STATUS] == INVALID)
        end[:, which] = probe.evaluate(test, (start + part * (other - start))[which], which)


def _first_passes(trials: Floats) -> Mask:
    """Whether the first end passes. It is left untried only where a guess has passed."""
    return passes(trials[:, 0]) | np.isnan(trials[STATUS, 0]) & passes(trials).any(axis=0)


def _initial_trials(probe: Probe, test: Test, ends: Ends, precision: float) -> Floats:
    """Ordered trials at the first end, at guesses and at the second end, run only as far as a bracket needs them."""
    all_links, lattice = probe.all_links, Lattice(precision)
    first, furthest = np.full(len(all_links), ends[0], float), None
    start = 0  # the row that is tried first
    together = 0  # so many guesses share the first end's call
    if ends[1] is None:
        second, furthest = probe.upper_ends()
        size = probe.values_per_call(len(all_links))
        parts = np.array(_USUAL_REACH) if size == 1 else np.linspace(0, 1, size + 1)[1:]
        guesses = parts[:, None] * np.minimum(second, _MOST_USUAL_LOSS * furthest)
        together = size if size > 2 else 0
    else:
        second = np.full(len(all_links), ends[1], float)
        values, start = guesses_of(probe.parameter)
        guesses = np.array(values)[:, None]
    guesses = lattice.value(lattice.below(guesses))
    guesses = np.where((np.minimum(first, second) < guesses) & (guesses < np.maximum(first, second)), guesses, np.nan)
    trials = empty_trials(np.concatenate([first[None], guesses, second[None]]))
    guessed = trials[:, 1:-1]

    def fill(rows: slice | int, wanted: Mask | np.bool_) -> None:
        tried = probe.evaluate(test, np.where(wanted, trials[VALUE, rows], np.nan), all_links)
        np.copyto(trials[RATIO:, rows], tried[RATIO:], where=wanted)
        guessed[RATIO:, guessed[STATUS] == INVALID] = np.nan

    def is_bracketed() -> Mask:
        return _first_passes(trials) & (guessed[RATIO] < 1).any(axis=0)

    for row in range(start, 0, -1):
        fill(row, ~passes(trials).any(axis=0))
    fill(slice(1 + together), ~passes(trials).any(axis=0))
    _move_inside(probe, test, trials[:, 0], second)
    for row in range(1 + start + together, 1 + len(guesses)):
        fill(row, _first_passes(trials) & ~is_bracketed())
    fill(-1, ~is_bracketed())
    last = trials[:, -1]
    if furthest is not None:  # a user's rate may still have key where a physical one has none
        which = np.flatnonzero((last[RATIO] > 0) & (furthest > second))
        last[:, which] = probe.evaluate(test, furthest[which], which)
    _move_inside(probe, test, last, first)
    if start:  # a user's rate may also run the other way
        fill(0, passes(last) & np.isnan(trials[STATUS, 0]))
        _move_inside(probe, test, trials[:, 0], second)
    return trials


def crossing(probe: Probe, test: Test, ends: Ends, precision: float) -> Crossing:
    """Where the result of `test` changes between the two `ends`."""
    trials = _initial_trials(probe, test, ends, precision)
    first_passes, second_passes = _first_passes(trials), passes(trials[:, -1])
    value, which = np.full(len(first_passes), np.nan), np.flatnonzero(first_passes != second_passes)
    value[which] = find_root(probe, test, np.where(first_passes, trials, trials[:, ::-1])[..., which], which, precision)
    neither = ~first_passes & ~second_passes
    probe.flag_unconverged(trials[:, [0, -1]][..., neither], probe.all_links[neither])
    first, second = trials[VALUE, [0, -1]]
    if probe.name in PEAKED:  # of two crossings, take the one that a monotonic rate would have too
        value = np.fmin(value, passing_range(probe, test, first, np.where(neither, second, np.nan), precision)[1])
    return Crossing(value, first_passes, second_passes, second)


def find_reach(probe: Probe, precision: float) -> tuple[Floats, Floats]:
    """The greatest distance or loss with key, and the greatest at which key was actually found.

    The first is NaN if there is no key at all, and inf if there is still key at the largest value tried.
    """
    reach, near, far, upper_end = crossing(probe, has_key, (0.0, None), precision)
    reach = np.where(far & ~near, upper_end if probe.name in PEAKED else np.nan, reach)
    return np.where(near & far, np.inf, reach), np.where(near & far, upper_end, reach)


def above_bound(probe: Probe, bound: str, reach: Floats, end: Floats, precision: float) -> tuple[Floats, Floats]:
    """The least and the greatest distance or loss at which the rate passes a linear bound, given `find_reach`."""
    lower, upper = passing_range(probe, beats(bound), np.zeros(len(end)), end, precision, under_loss=True)
    return lower, np.where(np.isinf(reach) & (upper == end), np.inf, upper)
