"""The parts of the search that depend on the kind of decoy, here for a weak one: its coordinate and its scaling law."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.numerics import TINY, power
from pmqkd_jax.protocols.pm.link import Channel, Limits
from pmqkd_jax.protocols.pm.scheme import WEAK

Interval = tuple[Array | float, Array | float]

_BIAS_WEIGHT = 0.45  # fitted: how soon the multi-photon bias pulls ν/μ below ⅓
_MOST_LOG_RATIO = -0.5  # the largest ln(ν/μ) of a start; no optimum is near it, and above 0 the gradient vanishes


class SignalLaw(NamedTuple):
    """What the scaling laws have found before they turn to the decoy."""

    mu: Array
    cap: Array  # the intensity above which discrete phases cost more than the light gains
    spread: Array  # the relative statistical error of the signal's clicks, were every round a signal
    noise: Array  # dark clicks over those of light
    error_scale: Array  # the rise in phase error that costs a factor e of the rate
    is_discrete: bool  # whether the bound is `discrete`


class DecoyLaw(NamedTuple):
    """A good decoy intensity, and how the errors of the three counts then enter the phase error."""

    nu: Array
    signal_cost: Array | float  # the phase error from the signal's statistics
    decoy_cost: Array  # that from the decoy's, times its probability
    vacuum_weight: Array  # the factor between an error in the vacuum's gain and one in the signal's
    noise: Array  # the vacuum's gain over the signal's
    # The curvature along ν's coordinate: factors of the decoy's and of the vacuum's phase error, and a constant.
    curvature: tuple[Array | float, Array | float, Array | float]


class WeakDecoySearch:
    """The coordinates of the intensities are ln μ and ln ν. The key vanishes before ν reaches μ."""

    scheme = WEAK
    network_prefix = ""  # before a bound's name, in the name of its fitted network

    def intensity_box(self, limits: Limits) -> dict[str, Interval]:
        return {
            name: (jnp.log(getattr(limits.low, name)), jnp.log(getattr(limits.high, name))) for name in ("mu", "nu")
        }

    def nu_at(self, limits: Limits, log_mu: Array, coordinate: Array) -> Array:
        return jnp.exp(coordinate)

    def coordinate_of(self, limits: Limits, log_mu: Array, nu: Array) -> Array:
        """The inverse of `nu_at`."""
        return jnp.log(nu)

    def is_sound_start(self, point: Mapping[str, Array]) -> Array | bool:
        return point["nu"] - point["mu"] < _MOST_LOG_RATIO

    def signal_intensity(self, channel: Channel, limits: Limits, mu: Array, cap: Array) -> Array:
        """`mu`, changed so as to leave room for the decoy. `cap` is as in `SignalLaw`."""
        return jnp.maximum(jnp.minimum(mu, cap), 2 * limits.low.nu)

    def law(self, channel: Channel, limits: Limits, signal: SignalLaw) -> DecoyLaw:
        """ν/μ is ⅓ where statistics rule, and falls once the multi-photon bias μν/2 matters."""
        mu, _, spread, noise, error_scale, _ = signal
        bias = power(mu * mu * mu * mu * mu / (error_scale * error_scale * spread * spread) + TINY, 0.2)
        r = 1 / (3 + _BIAS_WEIGHT * bias)
        if channel.vacuum_ratio is None or channel.least_vacuum_ratio is None or channel.intensity_error is None:
            nu = limits.clip("nu", jnp.maximum(r, 1e-7) * mu)
            r = nu / mu
        else:  # r is then the relative position of ν between the vacuum and the signal, at their intervals' ends
            q, widening = channel.least_vacuum_ratio, (1 + channel.intensity_error) / (1 - channel.intensity_error)
            # Uncertainty in the vacuum's intensity acts like dark clicks. It adds its ratio to r to the phase error.
            r = jnp.maximum(r, jnp.minimum(jnp.sqrt((channel.vacuum_ratio - q) / (0.1 * mu) + TINY), 0.5))
            nu = limits.clip("nu", (q + (1 - q) * jnp.maximum(r, jnp.minimum(q, 1 / 3) + 1e-7)) / widening * mu)
            r, noise = jnp.clip((nu / mu * widening - q) / (1 - q + TINY), 1e-7, 0.999), noise + channel.vacuum_ratio
        decoy_cost = spread * jnp.sqrt(r + noise) / (r * (1 - r))
        return DecoyLaw(nu, 0.0, decoy_cost, (1 + r) / r, noise, (0.2 + 1.2 * r, 1.0, mu * nu / 2))


WEAK_DECOY = WeakDecoySearch()
