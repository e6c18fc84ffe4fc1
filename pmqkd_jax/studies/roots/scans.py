"""Finds the interval of values that pass a test, where values on both sides of it may fail."""

from __future__ import annotations

import math

import numpy as np

from pmqkd_jax.inputs.unknowns import PEAKED
from pmqkd_jax.model.common import CHANNEL, INVALID, OK
from pmqkd_jax.model.grid import Floats, Indices, Mask
from pmqkd_jax.studies.roots.brackets import find_root, take_rows
from pmqkd_jax.studies.roots.probe import LEVEL, RATIO, STATUS, VALUE, Probe, Test, empty_trials, passes

_INTERVALS = 32  # intervals between the points of a scan; a power of 2
_ZOOMS = 3  # each narrows the scan 16-fold
_MOST_GROWTH = 10.0  # the largest factor by which key/level is assumed to grow between two points of the first scan


@np.errstate(all="ignore")
def _may_pass(scan: Floats, stride: int) -> Mask:
    """For each interval between every `stride`th point: whether the rate can exceed a linear bound within it.

    Both fall as the loss grows, so that requires the rate at its start to exceed the bound at its end.
    """
    start, end = scan[:, :-1:stride], scan[:, stride::stride]
    is_ruled_out = start[RATIO] * start[LEVEL] < end[LEVEL]
    return ~np.isnan(start[RATIO] + end[RATIO]) & (~is_ruled_out | passes(end) | (start[STATUS] == INVALID))


def _sparse_scan(probe: Probe, test: Test, values: Floats, which: Indices) -> Floats:
    """Scan against a linear bound by repeated halving, skipping intervals that cannot hold the first or last pass."""
    scan, stride = empty_trials(values), _INTERVALS
    # For a few links, one call for all the values is faster than several for some of them.
    is_few = probe.values_per_call(len(which)) * math.log2(_INTERVALS) > _INTERVALS
    full_scan = probe.evaluate(test, values, which) if is_few else None

    def fill(rows: slice, wanted: Mask) -> None:
        if full_scan is None:
            tried = probe.evaluate(test, np.where(wanted, values[rows], np.nan), which)
        else:
            tried = full_scan[:, rows]
        scan[RATIO:, rows] = np.where(wanted, tried[RATIO:], scan[RATIO:, rows])

    for row in (0, -1):  # the search for the reach has mostly tried the ends already
        ends = np.full(len(probe.all_links), np.nan)
        ends[which] = values[row]
        scan[:, row] = probe.recall(test, ends)[:, which]
    fill(slice(None, None, stride), np.isnan(scan[RATIO, ::stride]))
    while stride > 1:
        passed = passes(scan[:, ::stride])
        is_settled = np.logical_or.accumulate(passed)[:-1] & np.logical_or.accumulate(passed[::-1])[-2::-1]
        if probe.has_one_peak:  # the failures on either side of any pass then bracket the two crossings
            is_settled |= passed.any(axis=0)
        fill(slice(stride // 2, None, stride), _may_pass(scan, stride) & ~is_settled)
        stride //= 2
    return scan


def _outwards(scan: Floats) -> Floats:
    """Around the first pass and then around the last: two trials inside and two outside, in outward order."""
    is_tried = ~np.isnan(scan[RATIO])
    tried, last = take_rows(scan, np.argsort(~is_tried, axis=0, kind="stable")), is_tried.sum(axis=0) - 1
    passed, steps = passes(tried), np.arange(-1, 3)[:, None]
    sides = (passed.argmax(axis=0) - steps, _INTERVALS - passed[::-1].argmax(axis=0) + steps)
    return np.stack([take_rows(tried, rows.clip(0, last)) for rows in sides], axis=2)


def passing_range(
    probe: Probe, test: Test, start: Floats, end: Floats, precision: float, *, under_loss: bool = False
) -> Floats:
    """The values nearest to `start` and to `end` that pass `test`; NaN if none does, or `end` is NaN.

    The ratio of key to level rises and then falls, but the interval that passes can be short. So a scan that finds no
    passing point zooms in on its highest one. The points are spaced logarithmically, unless the scan starts at 0.
    `under_loss` says that the test is a linear bound, and that the values add loss.
    """
    is_falling = under_loss and probe.name not in PEAKED and not {*CHANNEL} & {*probe.request.argmax.candidates.inputs}
    # For each end of the passing interval, four trials in outward order: two inside it, and two outside.
    edges = empty_trials(np.full((4, 2, len(end)), np.nan))
    which = np.flatnonzero(~np.isnan(end))
    low, high, spaced = start[which], end[which], np.geomspace if start.all() else np.linspace
    for zoom in range(1 + _ZOOMS):
        if not len(which):
            break
        values = spaced(low, high, _INTERVALS + 1)
        scan = _sparse_scan(probe, test, values, which) if is_falling else probe.evaluate(test, values, which)
        # Where the key vanishes the rate is far below any bound, whether or not its search converged.
        scan[STATUS, -1, high == end[which]] = OK
        probe.flag_unconverged(scan, which)
        found = passes(scan).any(axis=0)
        edges[..., which[found]] = _outwards(scan[..., found])
        ratio = np.fmax(scan[RATIO], 0.0)
        is_close = ratio.max(axis=0) > _MOST_GROWTH ** -((2 / _INTERVALS) ** zoom)
        again = ~found & is_close & (_may_pass(scan, 1).any(axis=0) if is_falling else True)
        peak = ratio.argmax(axis=0)
        low, high = take_rows(values[None], np.stack([peak - 1, peak + 1]).clip(0, _INTERVALS))[0][:, again]
        which = which[again]
    edges, answers = edges.reshape(len(edges), 4, -1), edges[VALUE, 1].flatten()
    edges[RATIO:, 0, ~passes(edges[:, 0])] = np.nan  # that trial lies beyond the interval's other end
    inner = np.flatnonzero(edges[RATIO, 2] < 1)
    answers[inner] = find_root(probe, test, edges[..., inner], inner % len(end), precision)
    return answers.reshape(2, -1)
