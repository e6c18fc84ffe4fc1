"""A link, its settings, and the channel that follows from them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from pmqkd_jax.rates.numerics import LN2, TINY, ratio

# ½·ln((D + 1)!) for D = 0, 2, … 128.
_HALF_LOG_FACTORIAL = np.array([math.lgamma(slices + 2) / 2 for slices in range(0, 130, 2)])


class Link(NamedTuple):
    """The physical parameters of one link: a pytree, so any of them can be batched or differentiated."""

    distance_a_km: ArrayLike
    distance_b_km: ArrayLike
    attenuation_db_per_km: ArrayLike = 0.2
    extra_loss_db: ArrayLike = 0.0
    detector_efficiency: ArrayLike = 0.2
    dark_count: ArrayLike = 1e-8
    misalignment: ArrayLike = 0.03
    ec_efficiency: ArrayLike = 1.1
    phase_slices: ArrayLike = 16.0
    rounds: ArrayLike = math.inf
    epsilon: ArrayLike = 1.7e-10

    @classmethod
    def symmetric(cls, distance_km: Any, **others: ArrayLike) -> Link:
        """A link of `distance_km` from Alice to Bob, with the measuring station in the middle."""
        return cls(distance_km / 2, distance_km / 2, **others)


class Settings(NamedTuple):
    """What the senders choose. `mu` and `nu` are totals of both. A setting that does not apply is NaN."""

    mu: Any
    nu: Any = math.nan
    p_signal: Any = math.nan
    p_weak: Any = math.nan
    p_vacuum: Any = math.nan
    groups: Any = 1.0
    alice_share: Any = 0.5
    tilt: Any = math.nan


class Channel(NamedTuple):
    """What the rates need of a link, worked out once, outside any search."""

    eta_a: Array  # transmittance of Alice's arm, detector included
    eta_b: Array
    eta_direct: Array  # transmittance from Alice to Bob, one detector included
    dark_count: Array
    misalignment: Array
    ec_efficiency: Array
    phase_slices: Array
    rounds: Array
    confidence: Array  # ln(1/ε)
    first_mismatch: Array  # sin²(π/D)
    half_log_factorial: Array  # ½·ln((D + 1)!)


class Arms(NamedTuple):
    """The two arms as the measuring station sees them, once the senders have shared out the intensity."""

    eta: Array  # the part of all light sent that is detected
    blur: Array | float  # 1 − V, for the visibility V


class Rate(NamedTuple):
    """A key rate as `margin`·`scale`, and the quantities behind it.

    `scale` is positive. `margin` is of order one, has the sign of the key, and keeps a slope where there is
    no key: the search climbs it until it is positive, and the product from there on.
    """

    margin: Array
    scale: Array
    phase_error: Array
    gain: Array
    qber: Array
    discreteness: Array | float = math.nan
    epsilon_achieved: Array | float = math.nan

    @property
    def key_rate(self) -> Array:
        """Bits per round, never negative."""
        return jnp.where(self.margin > 0, self.margin * self.scale, 0.0)


def earns(key_rate: Any, scale: Any, promised: Any) -> Any:
    """Whether a rate is as high as a search `promised`, apart from rounding at the very edge of the key."""
    return (promised == 0) | (key_rate >= promised * (1 - 1e-7) - 1e-12 * scale)


def as_float64(tree: Any) -> Any:
    """A `Link` or `Settings` with every field a float64 array."""
    return type(tree)(*(jnp.asarray(field, jnp.float64) for field in tree))


def _transmittance(loss_db: Array) -> Array:
    return jnp.exp(-math.log(10) / 10 * loss_db)


def fibre_transmittance(link: Link) -> Array:
    """T = 10^(−(α·(l_a + l_b) + extra loss)/10), from Alice to Bob."""
    alpha, extra = jnp.asarray(link.attenuation_db_per_km), link.extra_loss_db
    return _transmittance(alpha * link.distance_a_km + alpha * link.distance_b_km + extra)


def channel_of(link: Link) -> Channel:
    """An arm of length l has η = η_d·10^(−(α·l + extra loss/2)/10), with α in dB/km and l in km."""
    floats = as_float64(link)

    def arm(length_km: Array) -> Array:
        loss_db = floats.attenuation_db_per_km * length_km + floats.extra_loss_db / 2
        return floats.detector_efficiency * _transmittance(loss_db)

    return Channel(
        eta_a=arm(floats.distance_a_km),
        eta_b=arm(floats.distance_b_km),
        eta_direct=floats.detector_efficiency * fibre_transmittance(floats),
        # Never quite zero, so that a link which has lost all its light reads as noise, and not as 0/0.
        dark_count=floats.dark_count + TINY,
        misalignment=floats.misalignment,
        ec_efficiency=floats.ec_efficiency,
        phase_slices=floats.phase_slices,
        rounds=jnp.minimum(floats.rounds, 1e280),  # 1/N must not underflow, or the vacuum term would be lost
        confidence=-jnp.log(floats.epsilon),
        first_mismatch=jnp.sin(jnp.pi / floats.phase_slices) ** 2,
        half_log_factorial=jnp.asarray(_HALF_LOG_FACTORIAL)[(floats.phase_slices / 2).astype(jnp.int32)],
    )


def click_probability(dark_count: Array, arrival: Array) -> Array:
    """1 − (1 − 2p_d)(1 − `arrival`), where `arrival` is the probability that a photon is detected.

    This is the gain Q(μ) for `arrival` = 1 − e^(−ημ), and the yield Y₁ for η (the paper's last appendix).
    """
    return 2 * dark_count + (1 - 2 * dark_count) * arrival


def discrete_phase_term(mu: Array, phase_slices: Array, half_log_factorial: Array) -> Array:
    """ξ = μ^(D/2+1)·e^(−μ)/√((D+1)!), the paper's cost of D discrete phases. ξ/Q adds to the phase error."""
    return jnp.exp((phase_slices / 2 + 1) * jnp.log(mu) - mu - half_log_factorial)


def equal_arms(channel: Channel) -> Arms:
    """What `mix_arms` gives for equal arms and equal shares, at no cost."""
    return Arms(channel.eta_a, 0.0)


def mix_arms(channel: Channel, alice_share: Array, bob_share: Array) -> Arms:
    """η = s·η_a + (1 − s)·η_b and V = 2√(s·η_a·(1 − s)·η_b)/η, for Alice's share s and Bob's 1 − s."""
    from_alice, from_bob = alice_share * channel.eta_a, bob_share * channel.eta_b
    imbalance = jnp.sqrt(from_alice + TINY) - jnp.sqrt(from_bob + TINY)
    eta = from_alice + from_bob
    return Arms(eta, ratio(imbalance * imbalance, eta + 2 * TINY))


def _linear_bound(transmittance: Array) -> Array:
    return jnp.where(transmittance < 0.25, -jnp.log1p(-transmittance), -jnp.log(1 - transmittance)) / LN2


def plob(link: Link) -> Array:
    """The linear bound −log2(1 − η_d·T) in bits per round, detector included as in the paper's plots."""
    return _linear_bound(fibre_transmittance(link) * link.detector_efficiency)


def plob_fibre(link: Link) -> Array:
    """The linear bound −log2(1 − T) in bits per round, for perfect detectors; inf without loss."""
    return _linear_bound(fibre_transmittance(link))
