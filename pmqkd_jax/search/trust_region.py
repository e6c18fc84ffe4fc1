"""One step of a box-constrained trust-region maximisation. A `Climb` is the state of one such local optimisation.

Without key the rate is flat at zero, so the optimiser maximises the margin until that is positive, and the rate from
there on. The gradient used is ∇margin + max(margin, 0)·∇ln(scale): it is ∇rate/scale where there is key, it is
continuous where the key appears, and its size does not depend on how small the rate is.

Vectors have their coordinates on the first axis, and any batch on the last.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from pmqkd_jax.physics.numerics import computed_once, select
from pmqkd_jax.physics.rate import Rate
from pmqkd_jax.search.quasi_newton import BFGSState, clip_each_by_norm, dot, scale_by_bfgs

_LARGEST_STEP = 2.0
MOST_EVALUATIONS = 400
SMALLEST_RADIUS = 1e-10

# The optimisation has converged when the predicted improvement, relative to the margin, is below these tolerances.
TOLERANCE = 1e-10
CAUTIOUS_TOLERANCE = 1e-13  # where the initial inverse Hessian may be far off
_NO_KEY_TOLERANCE = 1e-4
_ROUNDING = 1e-16  # the absolute rounding error of the margin

# If a link has key, an optimisation from a good start exceeds this margin within a few evaluations.
FAR_FROM_KEY = -0.5
_MOST_EVALUATIONS_FAR_FROM_KEY = 25  # one that is still below it after this many is stopped


class Start(NamedTuple):
    point: Array
    inverse_hessian: Array  # the initial guess, for minus the margin
    low: Array | float  # the box bounds
    high: Array | float


class Slope(NamedTuple):
    """The value and the gradient of the objective at one point."""

    margin: Array
    scale: Array
    gradient: Array


class Climb(NamedTuple):
    """The state of a local optimisation."""

    trial: Array  # to be evaluated next
    point: Array  # the best so far, with its margin, scale and gradient
    margin: Array
    scale: Array
    gradient: Array
    bfgs: BFGSState
    prior_gain: Array  # the improvement predicted by the initial inverse Hessian, as a check on BFGS
    radius: Array
    evaluations: Array

    @property
    def height(self) -> Array:
        """The objective value at the best point."""
        return objective_value(self.margin, self.scale)

    @property
    def gain(self) -> Array:
        """The predicted improvement. One bad step can make BFGS underestimate it badly, so that is not used alone."""
        return jnp.maximum(self.bfgs.gain, 0.1 * self.prior_gain)

    @property
    def is_broken(self) -> Array:
        """Whether the margin or the BFGS model is not finite, or the model has lost positive definiteness."""
        return ~(self.bfgs.gain >= 0) | ~jnp.isfinite(self.margin + self.bfgs.gain)

    def restarted(self, trial: Array, when: Array) -> Climb:
        """Restart from `trial` where `when` holds, keeping the BFGS matrix."""
        return self._replace(
            trial=jnp.where(when, trial, self.trial),
            evaluations=jnp.where(when, 0.0, self.evaluations),
        )


def objective_value(margin: Array, scale: Array) -> Array:
    """The rate where there is key, and the margin, which is then negative, where there is none."""
    return jnp.where(margin > 0, margin * scale, margin)


def weight_of_scale(margin: Array, scale: Array) -> Array:
    """The factor of ∇scale in the gradient."""
    return lax.stop_gradient(jnp.where(margin > 0, margin, 0.0) / jnp.maximum(scale, 1e-300))


def slope_of(function: Callable[[tuple[Array, ...]], Rate], point: Array) -> Slope:
    """Evaluate `function` and its gradient at `point`, by reverse-mode differentiation."""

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
    """Accept the trial point if its `slope` shows that it is no worse than the best, and choose the next one."""
    import optax

    margin, scale, gradient = slope
    is_finite = jnp.isfinite(margin + sum(gradient))
    first = climb.evaluations == 0
    accepted = is_finite & (objective_value(margin, scale) >= climb.height)

    step = climb.trial - climb.point
    length = jnp.sqrt(dot(step, step))
    # A long rejected step has left the region of the quadratic model, so it is kept out of the BFGS update.
    use_step = ~first & (accepted | (is_finite & (length < 0.5)))
    change = computed_once(jnp.where(use_step & (step != 0), climb.gradient - gradient, 0.0))
    point, gradient, margin, scale = select(
        first | accepted,
        (climb.trial, gradient, margin, scale),
        (climb.point, climb.gradient, climb.margin, climb.scale),
    )
    radius = jnp.where(accepted, jnp.clip(2 * length, climb.radius, _LARGEST_STEP), 0.3 * length)
    point, gradient, radius = map(computed_once, (point, gradient, jnp.where(first, 1.0, radius)))

    free = jnp.where(gradient > 0, point < start.high, point > start.low)
    optimiser = optax.chain(scale_by_bfgs(start.inverse_hessian), clip_each_by_norm(radius))
    updates, (bfgs, _) = optimiser.update(
        gradient,
        (climb.bfgs, optax.EmptyState()),
        step=step,
        gradient_change=change,
        free=free,
        uphill=accepted & ~first,
    )
    trial = optax.projections.projection_box(optax.apply_updates(point, updates), start.low, start.high)
    diagonal = [start.inverse_hessian[axis, axis] for axis in range(len(point))]
    prior_gain = dot(jnp.where(free, gradient * gradient / 2, 0.0), diagonal)
    return Climb(trial, point, margin, scale, gradient, bfgs, prior_gain, radius, climb.evaluations + 1)


def outcome(climb: Climb, *, well_started: Array | bool) -> tuple[Array, Array]:
    """Whether the optimisation has ended, and whether it has converged.

    It is `well_started` if its starting point and inverse Hessian were estimated for this particular optimum.
    """
    size = jnp.abs(climb.margin)
    strict = jnp.where(well_started, TOLERANCE, CAUTIOUS_TOLERANCE)
    # Without key only the sign of the margin matters. The first evaluation has no measured curvature to decide that.
    tolerance = jnp.where((climb.margin < 0) & (climb.evaluations > 1), _NO_KEY_TOLERANCE, strict)
    # Repeated rejections mean rounding noise in the rate. That is convergence only if little improvement is predicted.
    stalled = climb.radius < SMALLEST_RADIUS
    within_noise = stalled & (climb.gain <= 1e-8 * size + 1e3 * _ROUNDING)
    broken = climb.is_broken
    converged = ~broken & (within_noise | (climb.gain <= tolerance * size + _ROUNDING))
    exhausted = stalled | broken | (climb.evaluations >= MOST_EVALUATIONS)
    # Far from any key the margin has no proper maximum: the iterates drift along a plateau, or towards a bound.
    gave_up = exhausted | (well_started & (climb.evaluations >= _MOST_EVALUATIONS_FAR_FROM_KEY))
    converged |= gave_up & (climb.margin < FAR_FROM_KEY) & jnp.isfinite(climb.margin)
    return converged | exhausted, converged
