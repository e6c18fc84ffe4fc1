"""The visibility that a pair of clicks keeps while the phase drifts between them, for dim light."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.physics.numerics import TINY, log1p
from pmqkd_jax.physics.rate import Fields

LONGEST_INTERVAL = 1e150  # in place of inf, whose gradient would be NaN
_FIRST_TERMS = np.arange(16.0)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_NEGLIGIBLE = 36.0  # terms below e^(−36) of the first are left out
_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600)  # B_2k/(2k)!


def _gaussian_sum(slope: Array, curvature: Array, count: Array) -> Array:
    """Σ g(j) over j = 0 … `count` − 1, for g(j) = exp(−slope·j − curvature·j²/2), to 1e-11 and at a fixed cost.

    The first terms are added up. If any more matter, g varies slowly there, and the Euler-Maclaurin formula gives them.
    """

    def term(j: Array | np.ndarray) -> Array:
        return jnp.exp(-j * (slope + curvature * j / 2))

    def end_correction(j: Array | float) -> Array:
        rate, derivatives = slope + curvature * j, [jnp.ones_like(slope)]  # of g, over g
        for order in range(2 * len(_BERNOULLI) - 1):
            derivatives.append(-rate * derivatives[-1] - order * curvature * derivatives[max(order - 1, 0)])
        return term(jnp.asarray(j)) * (sum(b * d for b, d in zip(_BERNOULLI, derivatives[1::2], strict=True)) - 0.5)

    first, start = jnp.sum(jnp.clip(count - _FIRST_TERMS, 0, 1) * term(_FIRST_TERMS)), float(len(_FIRST_TERMS))
    reach = 2 * _NEGLIGIBLE / (slope + jnp.sqrt(slope * slope + 2 * _NEGLIGIBLE * curvature + TINY))
    end = jnp.maximum(jnp.minimum(count, reach), start)
    integral = (end - start) / 2 * jnp.sum(_WEIGHTS * term(start + (end - start) * (1 + _NODES) / 2))
    return first + integral + (end_correction(end) - end_correction(start))


def misalignment_with_drift(link: Fields, clicks: Array) -> Array:
    """e_d, with 1 − 2e_d multiplied by the mean of exp(−2π·Δν·τ − σ²τ²/2), if q = `clicks` are kept a round.

    The mean is over the gaps j from L₀ to L, with weights (1 − q)^j and τ = j/clock in seconds. Δν is the linewidth in
    Hz and σ the drift in rad/s. A phase that is only compensated adds the factor sin(π/D)/(π/D).
    """
    if "linewidth_hz" not in link:
        return link.misalignment
    period = 1 / jnp.where(jnp.isnan(link.clock_hz), 1.0, link.clock_hz)  # without drift the clock need not be known
    # Past these limits nothing is left of the visibility, and powers of them could overflow.
    decay = jnp.minimum(2 * math.pi * link.linewidth_hz * period, 1e3)
    spread = jnp.minimum(link.drift_rad_per_s * period, 1e2) ** 2
    gap, waiting = link.pairing_gap, 1e-140 - log1p(-clicks)
    count = jnp.minimum(link.pairing_interval, LONGEST_INTERVAL) - gap + 1
    total = _gaussian_sum(waiting + decay + spread * gap, spread, count) * jnp.exp(-gap * (decay + spread * gap / 2))
    kept = jnp.minimum(total / _gaussian_sum(waiting, jnp.zeros_like(spread), count), 1.0)
    kept *= jnp.where(link.phase_reference == 1, jnp.sinc(1 / link.phase_slices), 1.0)
    return link.misalignment + (0.5 - link.misalignment) * (1 - kept)
