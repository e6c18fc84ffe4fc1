"""Finds the stretch of values that pass a test, where those on both sides of it may fail."""

from __future__ import annotations

import numpy as np

from pmqkd_jax.inputs.unknowns import PEAKED
from pmqkd_jax.model.common import CHANNEL, INVALID, OK
from pmqkd_jax.model.grid import Floats, Indices, Mask
from pmqkd_jax.studies.roots.brackets import narrowed, picked
from pmqkd_jax.studies.roots.probe import EXCESS, LEVEL, STATUS, VALUE, Probe, Test, passes, untried

_GAPS = 32  # between the points of a scan; a power of 2
_ZOOMS = 3  # each narrows the scan 16-fold
_MOST_GROWTH = 10.0  # of the excess, between two points of the first scan


@np.errstate(all="ignore")
def _may_pass(scan: Floats, stride: int) -> Mask:
    """For each gap between every `stride`th point, as loss grows: whether the rate can be above a linear bound in it.

    Both fall, so that needs a rate at its start that is above the bound at its end.
    """
    start, end = scan[:, :-1:stride], scan[:, stride::stride]
    is_ruled_out = start[EXCESS] * start[LEVEL] < end[LEVEL]
    return ~np.isnan(start[EXCESS] + end[EXCESS]) & (~is_ruled_out | passes(end) | (start[STATUS] == INVALID))


def _sparse_scan(probe: Probe, test: Test, values: Floats, which: Indices) -> Floats:
    """Only those trials against a linear bound that can be, or lie next to, the first or the last to pass."""
    scan, stride = untried(values), _GAPS
    # For a few links, one call for all the values is faster than several for some of them.
    ready = probe.tried(test, values, which) if probe.at_once(len(which)) > _GAPS else None

    def fill(rows: slice, wanted: Mask) -> None:
        if ready is None:
            scan[EXCESS:, rows] = probe.tried(test, np.where(wanted, values[rows], np.nan), which)[EXCESS:]
        else:
            scan[EXCESS:, rows] = np.where(wanted, ready[EXCESS:, rows], np.nan)

    fill(slice(None, None, stride), np.array(True))
    while stride > 1:
        passed = passes(scan[:, ::stride])
        is_enclosed = np.logical_or.accumulate(passed)[:-1] & np.logical_or.accumulate(passed[::-1])[-2::-1]
        fill(slice(stride // 2, None, stride), _may_pass(scan, stride) & ~is_enclosed)
        stride //= 2
    return scan


def passing_range(
    probe: Probe, test: Test, start: Floats, end: Floats, precision: float, *, under_loss: bool = False
) -> Floats:
    """The values nearest to `start` and to `end` that pass `test`; NaN if none does, or `end` is NaN.

    What is tested rises and then falls, but the stretch that passes can be short. So a scan that finds no point in it
    closes in on its highest one. The scan is even in the logarithm, unless it starts at 0. `under_loss` says that the
    test is a linear bound, and that the values add loss.
    """
    is_falling = under_loss and probe.name not in PEAKED and not {*CHANNEL} & {*probe.request.argmax.candidates.inputs}
    # On the way out of the stretch, at either side: two points in it, and two past it.
    edges = untried(np.full((4, 2, len(end)), np.nan))
    which = np.flatnonzero(~np.isnan(end))
    low, high, spaced = start[which], end[which], np.geomspace if start.all() else np.linspace
    for zoom in range(1 + _ZOOMS):
        if not len(which):
            break
        values = spaced(low, high, _GAPS + 1)
        scan = _sparse_scan(probe, test, values, which) if is_falling else probe.tried(test, values, which)
        # The very edge of the key is far below any bound, however well its search ended.
        scan[STATUS, -1, high == end[which]] = OK
        probe.doubt(scan, which)
        passed, outwards = passes(scan), np.arange(-1, 3)[:, None]
        found = passed.any(axis=0)
        for side, rows in enumerate((passed.argmax(axis=0) - outwards, _GAPS - passed[::-1].argmax(axis=0) + outwards)):
            edges[:, :, side, which[found]] = picked(scan, rows.clip(0, _GAPS))[..., found]
        excess = np.fmax(scan[EXCESS], 0.0)
        is_close = excess.max(axis=0) > _MOST_GROWTH ** -((2 / _GAPS) ** zoom)
        again = ~found & is_close & (_may_pass(scan, 1).any(axis=0) if is_falling else True)
        peak = excess.argmax(axis=0)
        low, high = picked(values[None], np.stack([peak - 1, peak + 1]).clip(0, _GAPS))[0][:, again]
        which = which[again]
    edges, answers = edges.reshape(len(edges), 4, -1), edges[VALUE, 1].flatten()
    edges[EXCESS:, 0, ~passes(edges[:, 0])] = np.nan  # that one lies past the other edge
    inner = np.flatnonzero(edges[EXCESS, 2] < 1)
    answers[inner] = narrowed(probe, test, edges[..., inner], inner % len(end), precision)
    return answers.reshape(2, -1)
