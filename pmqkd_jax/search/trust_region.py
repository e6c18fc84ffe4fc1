"""One step of a trust-region climb in a box.

With no key the rate is flat, so the climb follows the margin until that is positive, and the rate from there
on. The gradient used is ∇margin + max(margin, 0)·∇ln(scale): it is ∇rate/scale where there is key, it is
continuous where the key appears, and its size does not depend on how small the rate is.

Vectors have their coordinates on the first axis, and any batch on the last.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pmqkd_jax.physics.numerics import computed_once, select
from pmqkd_jax.search.quasi_newton import BFGSState, clip_each_by_norm, dot, scale_by_bfgs

_LARGEST_STEP = 2.0
MOST_EVALUATIONS = 400
SMALLEST_RADIUS = 1e-10

# The climb ends when the gain still expected is below these parts of the margin.
TOLERANCE = 1e-10
CAUTIOUS_TOLERANCE = 1e-13  # where the first guess of the curvatures may be far off
_NO_KEY_TOLERANCE = 1e-4
_ROUNDING = 1e-16  # of the margin itself

# Where there is key, a climb from a good start is above this margin within a few evaluations.
FAR_FROM_KEY = -0.5
_PATIENCE = 25


class Start(NamedTuple):
    point: Array
    inverse_hessian: Array  # a guess of the matrix, for minus the margin
    low: Any  # the box
    high: Any


class Slope(NamedTuple):
    """A function at one point."""

    margin: Array
    scale: Array
    gradient: Array


class Climb(NamedTuple):
    trial: Array  # to be evaluated next
    point: Array  # the best so far, with its margin, scale and gradient
    margin: Array
    scale: Array
    gradient: Array
    bfgs: BFGSState
    guessed_gain: Array  # what the first guess of the curvatures expects: a check on what BFGS has learnt
    radius: Array
    evaluations: Array

    @property
    def height(self) -> Array:
        return height(self.margin, self.scale)

    @property
    def gain(self) -> Array:
        """The margin still to be won. One bad step can leave BFGS far too stiff, so it is not trusted alone."""
        return jnp.maximum(self.bfgs.gain, 0.1 * self.guessed_gain)

    def restarted(self, trial: Array, when: Array) -> Climb:
        """Begin again from `trial` where `when` holds, keeping the curvature learnt so far."""
        return self._replace(
            trial=jnp.where(when, trial, self.trial),
            evaluations=jnp.where(when, 0.0, self.evaluations),
        )


def height(margin: Array, scale: Array) -> Array:
    """What is climbed: the rate where there is key, and the negative margin where there is none."""
    return jnp.where(margin > 0, margin * scale, margin)


def weight_of_scale(margin: Array, scale: Array) -> Array:
    """The factor of ∇scale in the gradient."""
    return lax.stop_gradient(jnp.where(margin > 0, margin, 0.0) / jnp.maximum(scale, 1e-300))


def slope_of(function: Callable[[tuple[Array, ...]], Any], point: Array) -> Slope:
    """By reverse differentiation of a function from coordinates to something with a `margin` and a `scale`."""

    def objective(coordinates: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        rate = function(coordinates)
        margin, scale = computed_once(rate.margin), rate.scale
        # Links do not affect each other, so the gradient of the sum holds each link's own.
        return jnp.sum(rate.margin + weight_of_scale(margin, scale) * rate.scale), (margin, scale)

    gradient, (margin, scale) = jax.grad(objective, has_aux=True)(tuple(point))
    return Slope(margin, computed_once(scale), jnp.stack([computed_once(part) for part in gradient]))


def begin(start: Start) -> Climb:
    zero, origin = jnp.zeros(start.point.shape[1:]), jnp.zeros_like(start.point)
    bfgs = scale_by_bfgs(start.inverse_hessian).init(start.point)
    return Climb(start.point, origin, zero, zero, origin, bfgs, zero, zero, zero)


def advance(start: Start, climb: Climb, slope: Slope) -> Climb:
    """Given the `slope` at the trial point, keep that if it is higher, and choose the next."""
    import optax

    margin, scale, gradient = slope
    sound = jnp.isfinite(margin + sum(gradient))
    first = climb.evaluations == 0
    higher = sound & (height(margin, scale) >= climb.height)

    step = climb.trial - climb.point
    length = jnp.sqrt(dot(step, step))
    # A long step that failed has left the region that the quadratic model describes.
    learn = ~first & (higher | (sound & (length < 0.5)))
    change = computed_once(jnp.where(learn & (step != 0), climb.gradient - gradient, 0.0))
    point, gradient, margin, scale = select(
        first | higher,
        (climb.trial, gradient, margin, scale),
        (climb.point, climb.gradient, climb.margin, climb.scale),
    )
    radius = jnp.where(higher, jnp.clip(2 * length, climb.radius, _LARGEST_STEP), 0.3 * length)
    point, gradient, radius = map(computed_once, (point, gradient, jnp.where(first, 1.0, radius)))

    free = jnp.where(gradient > 0, point < start.high, point > start.low)
    optimiser = optax.chain(scale_by_bfgs(start.inverse_hessian), clip_each_by_norm(radius))
    updates, (bfgs, _) = optimiser.update(
        gradient, (climb.bfgs, optax.EmptyState()), step=step, gradient_change=change, free=free, uphill=higher & ~first
    )
    trial = optax.projections.projection_box(optax.apply_updates(point, updates), start.low, start.high)
    diagonal = [start.inverse_hessian[axis, axis] for axis in range(len(point))]
    guessed_gain = dot(jnp.where(free, gradient * gradient / 2, 0.0), diagonal)
    return Climb(trial, point, margin, scale, gradient, bfgs, guessed_gain, radius, climb.evaluations + 1)


def outcome(climb: Climb, *, well_started: Array | bool) -> tuple[Array, Array]:
    """Whether the climb has ended, and whether it has reached the top.

    A climb is `well_started` if its start and curvatures were guessed for just this optimum.
    """
    gain, size = climb.bfgs.gain, jnp.abs(climb.margin)
    exacting = jnp.where(well_started, TOLERANCE, CAUTIOUS_TOLERANCE)
    # Below zero only the sign is at stake, but one guessed curvature is too little to rule on it.
    tolerance = jnp.where((climb.margin < 0) & (climb.evaluations > 1), _NO_KEY_TOLERANCE, exacting)
    # Steps that keep failing have met the rounding noise of the rate: that is the top only if little is left.
    stalled = climb.radius < SMALLEST_RADIUS
    noisy_top = stalled & (climb.gain <= 1e-8 * size + 1e3 * _ROUNDING)
    broken = ~(gain >= 0) | ~jnp.isfinite(climb.margin + gain)
    converged = ~broken & (noisy_top | (climb.gain <= tolerance * size + _ROUNDING))
    exhausted = stalled | broken | (climb.evaluations >= MOST_EVALUATIONS)
    # Far from any key the margin has no top to speak of: it creeps along plateaus, or towards a wall.
    patient = exhausted | (well_started & (climb.evaluations >= _PATIENCE))
    converged |= patient & (climb.margin < FAR_FROM_KEY) & jnp.isfinite(climb.margin)
    return converged | exhausted, converged
