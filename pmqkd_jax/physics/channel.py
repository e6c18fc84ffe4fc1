"""A link, and the transmittances, clicks and linear bounds that follow from it."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from pmqkd_jax.model.common import LINK
from pmqkd_jax.physics.numerics import LN2, polynomial
from pmqkd_jax.physics.rate import Fields

# (1 − e^(−x))/x, highest power first; exact to rounding up to x = 1.
_ARRIVAL_SERIES = tuple((-1) ** k / math.factorial(k + 1) for k in range(17, -1, -1))


def _default(name: str) -> float:
    return float(LINK[name].default)  # type: ignore[arg-type]


class Link(NamedTuple):
    """The physical parameters of one link: a pytree, so any of them can be batched or differentiated."""

    distance_a_km: ArrayLike
    distance_b_km: ArrayLike
    attenuation_db_per_km: ArrayLike = _default("attenuation_db_per_km")
    extra_loss_db: ArrayLike = _default("extra_loss_db")
    detector_efficiency: ArrayLike = _default("detector_efficiency")
    dark_count: ArrayLike = _default("dark_count")
    misalignment: ArrayLike = _default("misalignment")
    ec_efficiency: ArrayLike = _default("ec_efficiency")
    phase_slices: ArrayLike = _default("phase_slices")
    rounds: ArrayLike = _default("rounds")
    epsilon: ArrayLike = _default("epsilon")

    @classmethod
    def symmetric(cls, distance_km: Array | float, **others: ArrayLike) -> Link:
        """A link of `distance_km` from Alice to Bob, with the measuring station in the middle."""
        return cls(distance_km / 2, distance_km / 2, **others)

    @property
    def loss_a_db(self) -> Array:
        return jnp.asarray(self.attenuation_db_per_km) * self.distance_a_km

    @property
    def loss_b_db(self) -> Array:
        return jnp.asarray(self.attenuation_db_per_km) * self.distance_b_km


class Transmittances(NamedTuple):
    """Each with one detector's efficiency included."""

    eta: Array  # from Alice to Bob
    eta_a: Array  # of Alice's arm
    eta_b: Array


def _transmittance(loss_db: ArrayLike) -> Array:
    return jnp.exp(-math.log(10) / 10 * loss_db)


def fibre_transmittance(link: Link | Fields) -> Array:
    """T = 10^(−(both arms' losses + extra loss)/10), from Alice to Bob, with losses in dB."""
    return _transmittance(link.loss_a_db + link.loss_b_db + link.extra_loss_db)


def transmittances(link: Link | Fields) -> Transmittances:
    """An arm has η = η_d·10^(−(its loss + extra loss/2)/10). A fibre's loss is α·l, with α in dB/km and l in km."""

    def arm(loss_db: ArrayLike) -> Array:
        return _transmittance(loss_db + link.extra_loss_db / 2) * link.detector_efficiency

    direct = fibre_transmittance(link) * link.detector_efficiency
    return Transmittances(direct, arm(link.loss_a_db), arm(link.loss_b_db))


@jax.custom_jvp
def arrival_of(photons: Array) -> Array:
    """1 − e^(−x), that any light is detected of x ≤ 1 photons. On the CPU a series is far faster than `expm1`."""
    return photons * polynomial(_ARRIVAL_SERIES, photons)


@arrival_of.defjvp
def _arrival_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    arrival = arrival_of(primals[0])
    return arrival, (1 - arrival) * tangents[0]


def click_probability(dark_count: Array, arrival: Array | float) -> Array:
    """1 − (1 − 2p_d)(1 − `arrival`) for two detectors, where `arrival` is the probability that a photon is detected.

    This is the gain Q(μ) for `arrival` = 1 − e^(−ημ), and the yield Y₁ for η (the paper's last appendix).
    """
    return 2 * dark_count + (1 - 2 * dark_count) * arrival


def _linear_bound(transmittance: Array) -> Array:
    return jnp.where(transmittance < 0.25, -jnp.log1p(-transmittance), -jnp.log(1 - transmittance)) / LN2


def plob(link: Link | Fields) -> Array:
    """The linear bound −log2(1 − η_d·T) in bits per round, detector included as in the paper's plots."""
    return _linear_bound(fibre_transmittance(link) * link.detector_efficiency)


def plob_fibre(link: Link | Fields) -> Array:
    """The linear bound −log2(1 − T) in bits per round, for perfect detectors; inf without loss."""
    return _linear_bound(fibre_transmittance(link))
