"""Local maximisation of the least of several keys, for many problems at once, by sequential quadratic programming.

The least key has a kink wherever two keys cross, and its maximum is mostly on one, where a plain climb stalls. So each
key is linearised apart, and BFGS learns the curvature of their weighted sum (Nocedal and Wright, Numerical
Optimization, chapter 18). While any key is missing, the least margin is maximised instead.

The steps are taken on the host, so that the compiled kernel is the same for any number of keys. Arrays are NumPy's,
indexed by problem, key and coordinate.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.search.proposals import COORDINATE_BOUNDS
from pmqkd_jax.search.simplex import Floats, best_step

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

INVERSE_HESSIAN = 5.0  # typical of a margin, in these coordinates
TOLERANCE = 1e-9  # of the key: a search has converged when it expects to gain less than this
_KEYLESS_TOLERANCE = 1e-6
_ROUNDING = 1e-12  # of a level
_LARGEST_STEP, _SMALLEST_STEP = 2.0, 1e-9
_MOST_EVALUATIONS, _MOST_KEYLESS_EVALUATIONS = 200, 80
_MOST_CORRECTIONS = 2  # of one step
_CLEARLY_KEYLESS = -1e-2  # a search that ends below this margin need not have converged for there to be no key
_OPTIMISM = 10.0  # a search is given up if this many times the gain that it expects would not beat a rival
_LINEAR_MARGIN = 0.1  # above about this margin a key is modelled by its logarithm, and below it by itself


class Keys(NamedTuple):
    """Each key is `margin`·`scale`, as in `physics.rate.Rate`. Its gradient is given over its scale."""

    margin: Floats
    scale: Floats
    gradient: Floats

    @property
    def height(self) -> Floats:
        """The least key; or the least margin, if that is not positive; or −inf, if one is undefined."""
        least = self.margin.min(axis=1)
        return np.where(least > 0, (self.margin * self.scale).min(axis=1), np.where(least <= 0, least, -np.inf))


class Starts(NamedTuple):
    problem: Indices  # searches of one problem are rivals
    point: Floats
    inverse_hessian: Floats  # for minus the margin. A coordinate whose row is 0 stays fixed
    patience: Indices  # the number of evaluations before which a search is not given up


class Tops(NamedTuple):
    """Where the searches ended."""

    point: Floats
    height: Floats
    converged: Mask
    inverse_hessian: Floats
    gradient: Floats  # of the weighted sum


@dataclass
class _Searches:
    """Those that are still running."""

    index: Indices
    is_free: Mask
    point: Floats  # the best so far
    trial: Floats  # to be evaluated next
    height: Floats
    offset: Floats  # the level of a key is ln(key + offset). It is 0 while the levels are the margins
    size: Floats  # key + offset over the scale, which turns a level's curvature into a margin's
    levels: Floats
    gradients: Floats
    weights: Floats
    inverse_hessian: Floats
    radius: Floats
    damping: Floats  # the factor of the inverse Hessian that kept the last step within the radius
    corrections: Indices  # how often that step has been corrected

    @classmethod
    def at(cls, starts: Starts, keys: int) -> _Searches:
        count, size = starts.point.shape
        return cls(
            np.arange(count),
            is_free=starts.inverse_hessian.diagonal(axis1=1, axis2=2) > 0,
            point=starts.point.copy(),
            trial=starts.point,
            height=np.full(count, -np.inf),
            offset=np.zeros(count),
            size=np.ones(count),
            levels=np.zeros((count, keys)),
            gradients=np.zeros((count, keys, size)),
            weights=np.zeros((count, keys)),
            inverse_hessian=starts.inverse_hessian.copy(),
            radius=np.ones(count),
            damping=np.ones(count),
            corrections=np.zeros(count, np.intp),
        )

    def only(self, which: Indices) -> _Searches:
        return _Searches(**{name: values[which] for name, values in vars(self).items()})


def _levels(keys: Keys, offset: Floats, is_free: Mask) -> tuple[Floats, Floats]:
    """What is linearised of each key, and its gradient."""
    has_key, total = offset[:, None] > 0, keys.margin * keys.scale + offset[:, None]
    factor = np.where(has_key, keys.scale / total, 1.0)
    return np.where(has_key, np.log(total), keys.margin), keys.gradient * (factor[:, :, None] * is_free[:, None, :])


def _weighted(weights: Floats, gradients: Floats) -> Floats:
    return np.einsum("pk,pkc->pc", weights, gradients)


def _dot(left: Floats, right: Floats) -> Floats:
    return np.einsum("pc,pc->p", left, right)


def _learn(inverse_hessian: Floats, step: Floats, change: Floats, is_uphill: Mask) -> None:
    """The BFGS update of `quasi_newton.scale_by_bfgs`, in place. A `change` of the gradient of 0 skips it."""
    predicted, curvature = np.einsum("pcd,pd->pc", inverse_hessian, change), _dot(step, change)
    is_concave = curvature > 1e-10 * np.sqrt(_dot(step, step) * _dot(change, change))
    weight = np.where(is_concave, 1 / curvature, 0.0)[:, None]
    half = weight * ((1 + weight * _dot(change, predicted)[:, None]) / 2 * step - predicted)
    inverse_hessian[is_uphill & ~is_concave] *= 3.0
    outer = half[:, :, None] * step[:, None, :]
    inverse_hessian += outer
    inverse_hessian += outer.transpose(0, 2, 1)


def _take_in(now: _Searches, keys: Keys, is_first: bool) -> tuple[Floats, Floats]:
    """Learn from the `keys` at the trial points, and move to those that are better. Gives their `_levels`."""
    height, step, scale = keys.height, now.trial - now.point, keys.scale.min(axis=1)
    is_finite = np.isfinite(height + keys.gradient.sum(axis=(1, 2)))
    is_better = is_finite & (height >= now.height)
    is_new = is_better & (height > 0) & (now.offset == 0)
    now.offset = np.where(is_new, _LINEAR_MARGIN * scale, now.offset)
    now.size = np.where(is_better & (height > 0), (height + now.offset) / scale, now.size)
    now.inverse_hessian[is_new] *= now.size[is_new, None, None]
    levels, gradients = _levels(keys, now.offset, now.is_free)

    length = np.sqrt(_dot(step, step))
    is_comparable = is_finite & ~is_new & ((height > 0) == (now.offset > 0)) & (not is_first)
    # A long rejected step has left the region of the quadratic model, so nothing is learnt from it.
    is_learnt = is_comparable & (is_better | (length < 0.5)) & (now.corrections == 0)
    change = np.where(is_learnt[:, None], _weighted(now.weights, now.gradients - gradients), 0.0)
    _learn(now.inverse_hessian, step, change, is_learnt & is_better)

    # A step along a curved kink falls off it, although the weighted sum rises. It is then corrected, back to the kink.
    has_fallen_off = is_comparable & ~is_better & (_dot(now.weights, levels) > now.levels.min(axis=1))
    now.corrections = np.where(has_fallen_off & (now.corrections < _MOST_CORRECTIONS), now.corrections + 1, 0)
    if not is_first:
        shrunk = np.where(now.corrections > 0, now.radius, 0.3 * np.minimum(length, now.radius))
        now.radius = np.where(is_better, np.clip(2 * length, now.radius, _LARGEST_STEP), shrunk)
    for name, new in (("point", now.trial), ("height", height), ("levels", levels), ("gradients", gradients)):
        np.copyto(getattr(now, name).T, new.T, where=is_better)
    return levels, gradients


def _choose_trials(now: _Searches, levels: Floats, gradients: Floats) -> Floats:
    """Set the next trial points, given the `_levels` at the last. Gives the gain that each search expects."""
    is_sound = np.isfinite(now.inverse_hessian.sum(axis=(1, 2)))
    now.inverse_hessian[~is_sound] = 0.0
    direction, now.weights, gain = best_step(now.levels, now.gradients, now.inverse_hessian)
    is_correcting, start = now.corrections > 0, now.point.copy()
    now.damping = np.where(is_correcting, now.damping, np.fmin(1.0, now.radius / np.sqrt(_dot(direction, direction))))

    # A smaller inverse Hessian shortens a step along a kink, and still takes it all the way to the kink.
    long = np.flatnonzero((now.damping < 1) & ~is_correcting & (now.levels.shape[1] > 1))
    damped = now.damping[long, None, None] * now.inverse_hessian[long]
    direction[long] = best_step(now.levels[long], now.gradients[long], damped).direction
    off = np.flatnonzero(is_correcting)
    damped = 0.1 * now.damping[off, None, None] * now.inverse_hessian[off]
    start[off], direction[off] = now.trial[off], best_step(levels[off], gradients[off], damped).direction

    moved = start + direction * np.fmin(1.0, now.radius / np.sqrt(_dot(direction, direction)))[:, None]
    now.trial = np.where(now.is_free, moved.clip(*COORDINATE_BOUNDS), now.point)
    return np.where(is_sound, gain, np.nan)


def _outcome(now: _Searches, gain: Floats, evaluations: int) -> tuple[Mask, Mask]:
    """Whether each search has ended, and whether it has converged."""
    has_key = now.height > 0
    unit = np.where(has_key, now.height / (now.height + now.offset), np.minimum(-now.height, 1.0))
    tolerance = np.where(has_key | (evaluations == 1), TOLERANCE, _KEYLESS_TOLERANCE) * unit + _ROUNDING
    is_broken = ~np.isfinite(now.height + gain) | (gain < -_ROUNDING)
    converged = ~is_broken & (gain <= tolerance)
    is_spent = evaluations >= np.where(has_key, _MOST_EVALUATIONS, _MOST_KEYLESS_EVALUATIONS)
    ended = converged | (now.radius < _SMALLEST_STEP) | is_broken | is_spent
    return ended, converged | (np.isfinite(now.height) & (now.height < _CLEARLY_KEYLESS))


def _is_beaten(now: _Searches, gain: Floats, to_beat: Floats) -> Mask:
    with_key = (now.height + now.offset) * np.exp(_OPTIMISM * gain) - now.offset
    hoped = np.where(now.height > 0, with_key, now.height + _OPTIMISM * gain)
    return (hoped < to_beat) & ((now.height > 0) | (hoped < 0))


@np.errstate(all="ignore")
def maximise_least(evaluate: Callable[[Indices, Floats], Keys], starts: Starts, to_beat: Floats) -> Tops:
    """Run a search from each start. `evaluate` gives the keys for some of the starts' indices, each at a point.

    `to_beat` is the height that each problem has reached already.
    """
    count, to_beat = len(starts.point), to_beat.copy()
    points, matrices = (np.empty_like(x) for x in (starts.point, starts.inverse_hessian))
    tops = Tops(points, np.empty(count), np.zeros(count, bool), matrices, np.empty_like(points))
    keys = evaluate(np.arange(count), starts.point)
    now = _Searches.at(starts, keys.margin.shape[1])
    for evaluations in range(1, _MOST_EVALUATIONS + 1):
        gain = _choose_trials(now, *_take_in(now, keys, evaluations == 1))
        gradient = _weighted(now.weights, now.gradients)
        # One bad step can make BFGS expect far too little, so the typical curvature has a say too. That would never
        # agree on a kink within one key, or in rounding noise, where the steps dwindle.
        typical = 0.05 * INVERSE_HESSIAN * now.size * _dot(gradient, gradient)
        gain = np.where(now.radius < _SMALLEST_STEP, gain, np.maximum(gain, typical))
        ended, converged = _outcome(now, gain, evaluations)
        problem = starts.problem[now.index]
        np.maximum.at(to_beat, problem, now.height)
        ended |= _is_beaten(now, gain, to_beat[problem]) & (evaluations >= starts.patience[now.index])

        done = np.flatnonzero(ended)
        for column, values in zip(tops, (now.point, now.height, converged, now.inverse_hessian, gradient), strict=True):
            column[now.index[done]] = values[done]
        tops.inverse_hessian[now.index[done]] /= now.size[done, None, None]
        if ended.all():
            break
        now = now.only(np.flatnonzero(~ended)) if len(done) else now
        keys = evaluate(now.index, now.trial)
    return tops
