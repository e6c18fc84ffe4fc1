"""One step of a trust-region climb over the continuous settings, at a fixed number of groups.

With no key the rate is flat, so the climb follows the margin until that is positive, and the rate from there
on. The gradient used is ∇margin + max(margin, 0)·∇ln(scale): it is ∇rate/scale where there is key, it is
continuous where the key appears, and its size does not depend on how small the rate is.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from pmqkd_jax.rates.numerics import computed_once
from pmqkd_jax.search.coordinates import Point, as_point, as_vector, rate_at
from pmqkd_jax.search.problem import Problem, Task
from pmqkd_jax.search.quasi_newton import BFGSState, clip_each_by_norm, dot, scale_by_bfgs
from pmqkd_jax.search.start import Start

_LARGEST_STEP = 2.0
_MOST_EVALUATIONS = 400

# The climb ends when the gain still expected is below these parts of the margin.
_TOLERANCE = 1e-10
_CONFINED_TOLERANCE = 1e-13  # the curvatures are guessed for free optima, so a confined climb is trusted less
_NO_KEY_TOLERANCE = 1e-4
_ROUNDING = 1e-16  # of the margin itself

# Where there is key, a free climb is above this margin within a few evaluations.
_FAR_FROM_KEY = -0.5
_PATIENCE = 25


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
        return _height(self.margin, self.scale)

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


def _height(margin: Array, scale: Array) -> Array:
    """What is climbed: the rate where there is key, and the negative margin where there is none."""
    return jnp.where(margin > 0, margin * scale, margin)


def begin(start: Start) -> Climb:
    zero, origin = jnp.zeros_like(start.groups), jnp.zeros_like(start.point)
    bfgs = scale_by_bfgs(start.softness).init(start.point)
    return Climb(start.point, origin, zero, zero, origin, bfgs, zero, zero, zero)


def _evaluate(problem: Problem, task: Task, vector: Array, groups: Array) -> tuple[Array, Array, Array]:
    """The margin, the scale and the gradient."""

    def objective(point: Point) -> tuple[Array, tuple[Array, Array]]:
        rate = rate_at(problem, task, point, groups)
        margin, scale = computed_once(rate.margin), rate.scale
        weight = lax.stop_gradient(jnp.where(margin > 0, margin, 0.0) / jnp.maximum(scale, 1e-300))
        # Links do not affect each other, so the gradient of the sum holds each link's own.
        return jnp.sum(rate.margin + weight * rate.scale), (margin, scale)

    gradient, (margin, scale) = jax.grad(objective, has_aux=True)(as_point(problem, vector))
    return margin, computed_once(scale), as_vector(problem, jax.tree.map(computed_once, gradient))


def advance(problem: Problem, task: Task, start: Start, climb: Climb, groups: Array) -> Climb:
    """Evaluate the trial point, keep it if it is higher, and choose the next."""
    margin, scale, gradient = _evaluate(problem, task, climb.trial, groups)
    sound = jnp.isfinite(margin + sum(gradient))
    first = climb.evaluations == 0
    higher = sound & (_height(margin, scale) >= climb.height)

    step = climb.trial - climb.point
    length = jnp.sqrt(dot(step, step))
    # A long step that failed has left the region that the quadratic model describes.
    learn = ~first & (higher | (sound & (length < 0.5)))
    fall = computed_once(jnp.where(learn & (step != 0), climb.gradient - gradient, 0.0))
    point, gradient, margin, scale = optax.tree.where(
        first | higher,
        (climb.trial, gradient, margin, scale),
        (climb.point, climb.gradient, climb.margin, climb.scale),
    )
    radius = jnp.where(higher, jnp.clip(2 * length, climb.radius, _LARGEST_STEP), 0.3 * length)
    point, gradient, radius = map(computed_once, (point, gradient, jnp.where(first, 1.0, radius)))

    free = jnp.where(gradient > 0, point < start.high, point > start.low)
    optimiser = optax.chain(scale_by_bfgs(start.softness), clip_each_by_norm(radius))
    state = (climb.bfgs, optax.EmptyState())
    updates, (bfgs, _) = optimiser.update(gradient, state, step=step, fall=fall, free=free, uphill=higher & ~first)
    trial = optax.projections.projection_box(optax.apply_updates(point, updates), start.low, start.high)
    guessed_gain = dot(jnp.where(free, gradient, 0.0), start.softness * gradient / 2)
    return Climb(trial, point, margin, scale, gradient, bfgs, guessed_gain, radius, climb.evaluations + 1)


def outcome(task: Task, climb: Climb) -> tuple[Array, Array]:
    """Whether the climb has ended, and whether it has reached the top."""
    gain, size = climb.bfgs.gain, jnp.abs(climb.margin)
    exacting = _TOLERANCE if task.bounds is None else _CONFINED_TOLERANCE
    # Below zero only the sign is at stake, but one guessed curvature is too little to rule on it.
    tolerance = jnp.where((climb.margin < 0) & (climb.evaluations > 1), _NO_KEY_TOLERANCE, exacting)
    # Steps that keep failing have met the rounding noise of the rate: that is the top only if little is left.
    stalled = climb.radius < 1e-10
    noisy_top = stalled & (climb.gain <= 1e-8 * size + 1e3 * _ROUNDING)
    broken = ~(gain >= 0) | ~jnp.isfinite(climb.margin + gain)
    converged = ~broken & (noisy_top | (climb.gain <= tolerance * size + _ROUNDING))
    exhausted = stalled | broken | (climb.evaluations >= _MOST_EVALUATIONS)
    # Far from any key the margin has no top to speak of: it creeps along plateaus, or towards ν = μ.
    patient = exhausted if task.bounds is not None else exhausted | (climb.evaluations >= _PATIENCE)
    converged |= patient & (climb.margin < _FAR_FROM_KEY) & jnp.isfinite(climb.margin)
    return converged | exhausted, converged
