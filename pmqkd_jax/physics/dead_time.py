"""Non-paralysable dead-time correction."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.rate import Fields


def dead_rounds(link: Fields) -> Array | None:
    """τ·clock: the rounds for which a click blinds its detector. None for a link that has no dead time at all."""
    dead_time = getattr(link, "dead_time_ns", None)
    if dead_time is None:
        return None
    # Without a dead time the clock need not be known.
    return 1e-9 * dead_time * jnp.where((dead_time == 0) & jnp.isnan(link.clock_hz), 0.0, link.clock_hz)


def live_part(dead: Array | None, gain: Array) -> Array:
    return jnp.ones_like(gain) if dead is None else 1 / (1 + dead * gain / 2)


def live_fraction(link: Fields, gain: Array) -> Array:
    """1/(1 + τ·clock·c/2), the part of all expected counts that is recorded.

    τ is `link.dead_time_ns`, and c the `gain`: the probability of a click at the mean intensity sent, which two
    non-paralysable detectors share. Each recorded click is followed by τ·clock blind rounds and, on average,
    2/c live ones.
    """
    return live_part(dead_rounds(link), gain)
