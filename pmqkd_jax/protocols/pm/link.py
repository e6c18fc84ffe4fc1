"""Phase matching's settings, and the constants of a link that its rates need."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.model.common import LINK
from pmqkd_jax.physics.channel import transmittances
from pmqkd_jax.physics.dead_time import dead_rounds
from pmqkd_jax.physics.mixture import NOISE_SHARE, Node
from pmqkd_jax.physics.numerics import TINY, ratio
from pmqkd_jax.physics.rate import Fields

# ½·ln((D + 1)!) and sin²(π/D) for D = 2, 4, 6 …
_SLICES = np.arange(2, int(LINK["phase_slices"].high) + 1, 2)
_HALF_LOG_FACTORIAL = np.array([math.lgamma(slices + 2) / 2 for slices in _SLICES])
_FIRST_MISMATCH = np.sin(np.pi / _SLICES) ** 2


class Settings(NamedTuple):
    """What the senders choose. `mu` and `nu` are totals of both. A setting that does not apply is NaN.

    Each is a number or an array. docs/parameters.md gives their meanings and ranges.
    """

    mu: Any
    nu: Any = math.nan
    p_signal: Any = math.nan
    p_weak: Any = math.nan
    p_vacuum: Any = math.nan
    groups: Any = 1.0
    alice_share: Any = 0.5
    tilt: Any = math.nan


class Limits(NamedTuple):
    """The least and the greatest value of each setting; the two are equal for a pinned one.

    p_signal is what the other two probabilities leave, so it can be confined here only if they are free.
    """

    low: Settings
    high: Settings

    def clip(self, name: str, value: Array) -> Array:
        return jnp.clip(value, getattr(self.low, name), getattr(self.high, name))


class Channel(NamedTuple):
    """What the rates need of a link, worked out once, outside any search."""

    eta_a: Array  # transmittance of Alice's arm, detector included
    eta_b: Array
    dark_count: Array
    misalignment: Array
    ec_efficiency: Array
    phase_slices: Array  # D, of the decoy and the vacuum
    signal_slices: Array  # d, of the signal and so of the groups; D unless the protocol has its own
    rounds: Array
    confidence: Array  # ln(1/ε)
    first_mismatch: Array  # sin²(π/d)
    half_log_factorial: Array  # ½·ln((D + 1)!)
    # These are None for the paper's ideal, which then costs nothing.
    vacuum_ratio: Array | None  # the vacuum's intensity over the brighter pulse's, as a prediction sends it
    least_vacuum_ratio: Array | None  # what a bound may count on: 0 where only a least extinction is known
    intensity_error: Array | None
    visibility_loss: Array | None  # 1 − sin(π/d)/(π/d) if the phase is only compensated, or else 0
    dead_rounds: Array | None  # τ·clock
    nodes: tuple[Node, ...]  # of a pass, whose mean transmittances are those above
    profile_noise_share: Array | None = None


class Arms(NamedTuple):
    """The two arms as the measuring station sees them, once the senders have shared out the intensity."""

    eta: Array  # the part of all light sent that is detected
    visibility_loss: Array | float  # 1 − V, for the visibility V


def _for_slices(table: np.ndarray, phase_slices: Array) -> Array:
    return jnp.take(table, jnp.asarray(phase_slices / 2 - 1).astype(jnp.int32), mode="clip")


def half_log_factorial(phase_slices: Array) -> Array:
    """½·ln((D + 1)!)."""
    return _for_slices(_HALF_LOG_FACTORIAL, phase_slices)


def channel_of(link: Fields) -> Channel:
    _, eta_a, eta_b = transmittances(link)
    error, signal_slices = link.get("intensity_error"), link.get("signal_slices", link.phase_slices)
    vacuum_ratio = least_vacuum_ratio = None
    if error is not None:
        least_vacuum_ratio = jnp.exp(-math.log(10) / 10 * link.extinction_db)
        vacuum_ratio = jnp.maximum(least_vacuum_ratio, jnp.exp(-math.log(10) / 10 * link.min_extinction_db))
    return Channel(
        eta_a=eta_a,
        eta_b=eta_b,
        # Never quite zero, so that a link which has lost all its light reads as noise, and not as 0/0.
        dark_count=link.dark_count + TINY,
        misalignment=link.misalignment,
        ec_efficiency=link.ec_efficiency,
        phase_slices=link.phase_slices,
        signal_slices=signal_slices,
        rounds=jnp.minimum(link.rounds, 1e280),  # 1/N must not underflow, or the vacuum term would be lost
        confidence=-jnp.log(link.epsilon),
        first_mismatch=_for_slices(_FIRST_MISMATCH, signal_slices),
        half_log_factorial=half_log_factorial(link.phase_slices),
        vacuum_ratio=vacuum_ratio,
        least_vacuum_ratio=least_vacuum_ratio,
        intensity_error=error,
        visibility_loss=None if error is None else link.phase_reference * (1 - jnp.sinc(1 / signal_slices)),
        dead_rounds=dead_rounds(link),
        nodes=link.get("nodes", ()),
        profile_noise_share=link.get(NOISE_SHARE),
    )


def discrete_phase_term(mu: Array, phase_slices: Array, half_log_factorial: Array) -> Array:
    """ξ = μ^(D/2+1)·e^(−μ)/√((D+1)!), the paper's cost of D discrete phases. ξ/Q adds to the phase error."""
    return jnp.exp((phase_slices / 2 + 1) * jnp.log(mu) - mu - half_log_factorial)


def prepared_link(link: Fields) -> Fields:
    return Fields(channel_of(link)._asdict())


def shares_of(settings: Fields) -> tuple[Array, Array]:
    """Alice's and Bob's parts of the light. A search knows `bob_share` better than by a subtraction."""
    return settings.alice_share, settings.bob_share if "bob_share" in settings else 1 - settings.alice_share


def arms_at(link: Fields, settings: Fields) -> Arms:
    """η = s·η_a + (1 − s)·η_b and V = 2√(s·η_a·(1 − s)·η_b)/η, for Alice's share s.

    A link whose `eta_b` is None has equal arms and equal shares, and costs nothing here.
    """
    if link.eta_b is None:
        return Arms(link.eta_a, 0.0 if link.visibility_loss is None else link.visibility_loss)
    alice, bob = shares_of(settings)
    from_alice, from_bob = alice * link.eta_a, bob * link.eta_b
    imbalance = jnp.sqrt(from_alice + TINY) - jnp.sqrt(from_bob + TINY)
    eta = from_alice + from_bob
    lost = ratio(imbalance * imbalance, eta + 2 * TINY)
    return Arms(eta, lost if link.visibility_loss is None else lost + link.visibility_loss * (1 - lost))
