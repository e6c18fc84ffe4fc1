"""Phase matching's key for many candidate sets of groups of one measured run, each at its best tilt and slack."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.pm.key import decoy_data, key_from_counts
from pmqkd_jax.protocols.pm.scheme import Scheme

# A relative allowance, well above the rounding errors, so that rounding can only shorten the key.
_ROUNDING = 1e-13


class Estimates(NamedTuple):
    """Arrays with one entry for each candidate set of groups J, unless noted."""

    clicks: Array  # Σ_J M_j
    single_photon_clicks: Array  # m₁
    tilt: Array
    slack: Array
    has_bound: Array  # false where the intensities' intervals leave no decoy bound
    admissible: Array  # false where the declared tilt is too large for J
    largest_tilt: Array
    phase_error: Array
    group_bits: Array  # what each group adds, with a column for every group
    bits: Array  # the key from J, before its finishing cost
    discreteness: Array  # one number


def estimates(
    counts: Fields, settings: Fields, run: Fields, fractions: Array | None, bound: str, scheme: Scheme
) -> Estimates:
    """`settings.kept` and `counts.kept_share` have a row for each J.

    The tilts to try are `fractions` of the largest, each with its entry of `settings.slack`.
    """
    # The dimmer pulse's clicks are the one positive term of every bound, so this covers the rounding of them all.
    dimmer = scheme.brighter_first("signal", scheme.decoy)[1]
    counts = Fields(counts, **{dimmer: counts[dimmer] * (1 - _ROUNDING)})
    data = decoy_data(Fields(counts, kept_share=counts.kept_share[:, None]), settings, run, bound, scheme)
    largest = scheme.largest_tilt(data.sent, data.pulses, data.kept_fraction, data.slack)
    tilts = jnp.full_like(largest, data.tilt) if fractions is None else largest * fractions
    signed = jnp.broadcast_to(scheme.bounds[bound](data._replace(tilt=tilts)), tilts.shape)
    bounds = jnp.where(signed > 0, signed, 0.0)

    def at_best(values: Array | float) -> Array:
        return jnp.take_along_axis(jnp.broadcast_to(values, tilts.shape), bounds.argmax(axis=1, keepdims=True), 1)[:, 0]

    tilt, slack = at_best(tilts), at_best(jnp.nan if data.slack is None else data.slack)
    key = key_from_counts(counts, Fields(settings, tilt=tilt, slack=slack), run, bound=bound, scheme=scheme)
    group_bits, undisclosed = key.results["group_bits"], counts.group_clicks - counts.group_disclosed
    allowance = _ROUNDING * undisclosed * (1 + key.results["group_costs"])
    # Without key, the groups' sum says how close J comes.
    bits = jnp.where(key.margin > 0, key.key_rate, jnp.minimum(jnp.sum(group_bits, axis=1, where=settings.kept), 0.0))
    shortfall = scheme.coefficients(data.pulses, data.slack).shortfall
    weights = scheme.weights(data.sent, data.pulses, data.kept_fraction, tilts, data.slack)
    return Estimates(
        clicks=jnp.where(settings.kept, counts.group_clicks, 0.0).sum(axis=1),
        single_photon_clicks=at_best(bounds),
        tilt=tilt,
        slack=slack,
        has_bound=at_best(True if shortfall is None else shortfall > 0),
        admissible=~(at_best(jnp.minimum(weights.decoy, weights.vacuum)) <= -1),
        largest_tilt=at_best(largest),
        phase_error=jnp.where(at_best(bounds) > 0, key.results["phase_error"], 1.0),
        group_bits=group_bits,
        bits=bits - jnp.sum(allowance, axis=1, where=settings.kept),
        discreteness=jnp.where(counts.signal > 0, key.results.get("discreteness", 0.0), 0.0),
    )


def best_candidate(found: Estimates, is_usable: Array) -> Array:
    """The index of the J to report: one that refutes the bound, else that of most key, else the closest to key."""
    # A search would be drawn to just those groups whose clicks are missing.
    refutes = is_usable & (found.single_photon_clicks > found.clicks)
    bits = jnp.where(is_usable, found.bits, -jnp.inf)
    closeness = jnp.where(found.clicks > 0, bits / jnp.maximum(found.clicks, 1), jnp.where(is_usable, -1e300, -jnp.inf))
    return jnp.select([refutes.any(), bits.max() > 0], [refutes.argmax(), bits.argmax()], closeness.argmax())
