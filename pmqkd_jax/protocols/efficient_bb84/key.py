"""The key of efficient BB84, after Lim et al., Phys. Rev. A 89, 022307.

X is the key basis and Z the test basis. All three intensities give key.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.estimates import (
    are_apart,
    correction_bits,
    mean_lower,
    mean_upper,
    positive_part,
    privacy,
    rounded_down,
    rounded_up,
)
from pmqkd_jax.physics.numerics import LN2, TINY, log, ratio
from pmqkd_jax.physics.rate import Fields, Rate, balance
from pmqkd_jax.protocols.efficient_bb84.counts import vacuum_intensity

_FAILURES = 21  # steps that share `epsilon`
_Limit = Callable[[Array, Array], Array]


def _phase_error(errors: Array, tested: Array, kept: Array, confidence: Array) -> Array:
    """φ = b + √(c·b(1 − b)/ln 2 · log₂[c/(b(1 − b)ε₁²)]), with c = 1/s_Z1 + 1/s_X1 and b = v/s_Z1.

    The floor b ≥ 2β/min(s_Z1, s_X1) is ours: the formula is an approximation that fails with few errors.
    """
    # With fewer than one single photon the floor is above ½ anyway.
    per_tested, per_kept = 1 / jnp.maximum(tested, 1.0), 1 / jnp.maximum(kept, 1.0)
    seen = jnp.minimum(jnp.maximum(errors * per_tested, 2 * confidence * jnp.maximum(per_tested, per_kept)), 0.5)
    spread, variance = per_tested + per_kept, seen * (1 - seen)
    exponent = log(ratio(spread, variance)) + 2 * confidence
    return jnp.minimum(seen + jnp.sqrt(spread * variance * positive_part(exponent) + TINY) / LN2, 0.5)


def _limits(total: Array, confidence: Array, concentration: Array | None) -> tuple[_Limit, _Limit]:
    """The lower and the upper limit on a count's mean, each over a weight.

    They are Chernoff's, or with the `concentration` of Hoeffding the count ∓ √(`total`·β/2).
    """

    def limit(chernoff: _Limit, rounded: Callable[[Array], Array], sign: float) -> _Limit:
        if concentration is None:
            return lambda count, weight: ratio(chernoff(count, confidence), weight)
        shift = sign * rounded_up(jnp.sqrt(total * confidence / 2 + TINY))
        return lambda n, weight: ratio(
            jnp.where(concentration == 1, rounded(n) + shift, chernoff(n, confidence)), weight
        )

    return limit(mean_lower, rounded_down, -1.0), limit(mean_upper, rounded_up, 1.0)


def key_from_counts(n: Fields, settings: Fields, run: Fields) -> Rate:
    """ℓ = s_X0 + s_X1[1 − h(φ)] − f·n_X·h(m_X/n_X) − 6·log₂(1/ε₁) − log₂(2/ε_cor) bits.

    s₀ and s₁ are lower limits on the clicks of empty and single-photon pulses, and ε₁ = `epsilon`/21.
    """
    mu, nu, omega = settings.mu, settings.nu, vacuum_intensity(run, settings)
    confidence = log(_FAILURES / run.epsilon)
    # The probability that a pulse has each intensity and is empty.
    signal, weak, vacuum = settings.p_signal * jnp.exp(-mu), settings.p_weak * jnp.exp(-nu), settings.p_vacuum
    single, below, above, is_ordered = mu * signal + nu * weak, nu, nu, are_apart(mu, nu)
    if omega is not None:
        vacuum, below, above = vacuum * jnp.exp(-omega), nu - omega, nu + omega
        single, is_ordered = single + omega * vacuum, are_apart(mu, above) & are_apart(nu, omega)
        below, above = jnp.where(is_ordered, below, mu / 2), jnp.where(is_ordered, above, mu / 2)

    def empty_and_single(n_signal: Array, n_weak: Array, n_vacuum: Array) -> tuple[Array, Array]:
        lower, upper = _limits(n_signal + n_weak + n_vacuum, confidence, run.get("concentration"))
        background = lower(n_vacuum, vacuum)
        if omega is not None:
            background = jnp.where(is_ordered, ratio(nu * background - omega * upper(n_weak, weak), below), 0.0)
        background = positive_part(background)
        multiple = ratio(below, mu) * ratio(above, mu) * (upper(n_signal, signal) - background)
        singles = (
            single * ratio(mu, mu - above) * ratio(lower(n_weak, weak) - upper(n_vacuum, vacuum) - multiple, below)
        )
        return (signal + weak + vacuum) * background, jnp.where(is_ordered, positive_part(singles), 0.0)

    empties, kept = empty_and_single(n.key_signal, n.key_weak, n.key_vacuum)
    tested = empty_and_single(n.test_signal, n.test_weak, n.test_vacuum)[1]
    test_errors = n.test_signal_errors + n.test_weak_errors + n.test_vacuum_errors
    lower, upper = _limits(test_errors, confidence, run.get("concentration"))
    errors = single * ratio(upper(n.test_weak_errors, weak) - lower(n.test_vacuum_errors, vacuum), below)
    # Lim et al. do not use that single photons cannot have made more errors than were seen.
    is_kept = (errors < test_errors) | (run.get("concentration") == 1)
    phase_error = _phase_error(jnp.where(is_kept, errors, test_errors), tested, kept, confidence)

    sifted = n.key_signal + n.key_weak + n.key_vacuum
    qber = ratio(n.key_signal_errors + n.key_weak_errors + n.key_vacuum_errors, sifted + TINY)
    overhead = (6 * confidence + log(2 / run.correctness)) / LN2
    gain = ratio(n.key_signal, run.rounds * settings.p_basis**2 * settings.p_signal)
    # Empty pulses only repay their error correction. Counted as private, they would lead the search to send nothing.
    return balance(
        kept * privacy(phase_error),
        correction_bits(run, sifted, qber) - empties + overhead,
        {"phase_error": phase_error, "gain": gain, "qber": qber},
    )
