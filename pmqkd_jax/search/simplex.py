"""The step of a minimax search: the d that maximises min_k(c_k + g_k·d) − ½·dᵀH⁻¹d, for many problems at once.

Its dual is the least of λ·c + ½·|Σ λ_k·g_k|²_H over weights λ ≥ 0 that add up to 1, and then d = H·Σ λ_k·g_k. Few of
the weights are positive, however many functions there are. They are found by the active-set method of Wolfe, Math.
Program. 11, 128. Arrays are NumPy's, indexed by problem, function and coordinate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

_MOST_PASSES = 60
_GAP = 1e-3  # of the gain. A step that achieves the rest of it is as good as the best one


class Step(NamedTuple):
    direction: Floats
    weights: Floats  # λ
    gain: Floats  # the dual's value less the least c_k, which is never below the true gain


def _on_active_set(values: Floats, gram: Floats, weights: Floats, is_active: NDArray[np.bool_]) -> Floats:
    """Move the `weights` towards the best ones that use only the active functions, until one of them reaches 0."""
    count, size = weights.shape
    system, diagonal = np.zeros((count, size + 1, size + 1)), np.arange(size)
    system[:, :size, :size] = gram * (is_active[:, :, None] & is_active[:, None, :])
    # Equal or dependent gradients would make the system singular.
    system[:, diagonal, diagonal] = np.where(is_active, gram[:, diagonal, diagonal] * (1 + 1e-12) + 1e-20, 1.0)
    system[:, size, :size] = system[:, :size, size] = is_active
    sides = np.concatenate([-values * is_active, np.ones((count, 1))], axis=1)
    target = np.linalg.solve(system, sides[..., None])[:, :size, 0]
    room = np.divide(weights, weights - target, out=np.ones_like(weights), where=target < 0)
    part = room.min(axis=1, keepdims=True)
    moved = np.where((target < 0) & (room == part), 0.0, weights + part * (target - weights))
    return moved / moved.sum(axis=1, keepdims=True)


def best_step(values: Floats, gradients: Floats, inverse_hessian: Floats) -> Step:
    """For the values c and the gradients g of each problem's functions, and its positive definite H."""
    count, functions, size = gradients.shape
    step = Step(np.empty((count, size)), np.zeros((count, functions)), np.empty(count))
    if not count:
        return step
    values = values - values.min(axis=1, keepdims=True)
    which, chosen, weights = np.arange(count), values.argmin(axis=1)[:, None], np.ones((count, 1))
    is_active = weights > 0
    for remaining in reversed(range(_MOST_PASSES)):
        rows = which[:, None]
        own_values, own = values[rows, chosen], gradients[rows, chosen]
        scaled = own @ (inverse_hessian if len(which) == count else inverse_hessian[which])
        if chosen.shape[1] > 1:
            weights = _on_active_set(own_values, scaled @ own.transpose(0, 2, 1), weights, is_active)
        direction = np.einsum("pf,pfc->pc", weights, scaled)
        reached = values[which] + np.einsum("pfc,pc->pf", gradients[which], direction)
        start, level = (np.einsum("pf,pf->p", weights, x) for x in (own_values, np.take_along_axis(reached, chosen, 1)))
        gain, lowest = (start + level) / 2, reached.argmin(axis=1)
        has_dropped = (is_active & (weights == 0)).any(axis=1)
        is_open = has_dropped | (level - reached.min(axis=1) > _GAP * gain + 1e-15)
        is_open &= (has_dropped | ~((chosen == lowest[:, None]) & is_active).any(axis=1)) & (remaining > 0)

        done = np.flatnonzero(~is_open)
        step.direction[which[done]], step.gain[which[done]] = direction[done], gain[done]
        np.add.at(step.weights, (rows[done], chosen[done]), weights[done])
        if not is_open.any():
            break
        # The function that the step serves worst joins the set, unless one has just left it.
        which = which[is_open]
        chosen, weights = np.column_stack([chosen, lowest])[is_open], np.pad(weights[is_open], ((0, 0), (0, 1)))
        is_active = weights > 0
        is_active[:, -1] = ~has_dropped[is_open]
        if chosen.shape[1] > is_active.sum(axis=1).max():
            order = np.argsort(~is_active, axis=1, kind="stable")[:, : is_active.sum(axis=1).max()]
            kept = np.arange(len(order))[:, None], order
            chosen, weights, is_active = chosen[kept], weights[kept], is_active[kept]
    return step
