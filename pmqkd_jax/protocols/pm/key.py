"""The key that phase matching's counts give, be they expected or measured (the paper's finite-size appendix).

A prediction describes the errors of all groups by two counts, and keeps the `settings.groups` of least mismatch. A
measured run has `group_clicks`, `group_disclosed` and `group_error_rates` along a last axis, of which `settings.kept`
marks the kept ones, and `kept_share`, their part of the signal rounds.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.physics.entropy import binary_entropy, key_per_click
from pmqkd_jax.physics.numerics import computed_once, ratio
from pmqkd_jax.physics.rate import Fields, Rate
from pmqkd_jax.protocols.pm import decoy
from pmqkd_jax.protocols.pm.groups import summed_entropy
from pmqkd_jax.protocols.pm.link import discrete_phase_term, shares_of
from pmqkd_jax.protocols.pm.pulses import PerSetting, Pulses, Tails, pulses_of, tails_of
from pmqkd_jax.protocols.pm.scheme import WEAK, Scheme


class KeptClicks(NamedTuple):
    """The signal clicks in the kept groups."""

    clicks: Array
    correction: Array  # bits that error correction discloses for each one that gives key
    undisclosed: Array | None = None  # those that give key, if some were opened to count the errors


def predicted_groups(clicks: Array, errors: Array, mismatch_errors: Array, groups: Array, run: Fields) -> KeptClicks:
    """2|J|/d of the `clicks`, at f times the mean of h(E_j), for E_j = (errors + e_Δ(j)·mismatch_errors)/clicks."""
    entropy = summed_entropy(ratio(errors, clicks), ratio(mismatch_errors, clicks), groups, run.first_mismatch)
    return KeptClicks(2 * groups / run.signal_slices * clicks, run.ec_efficiency * entropy / groups)


def _measured_groups(counts: Fields, settings: Fields, run: Fields) -> tuple[KeptClicks, Array]:
    """With what error correction costs a click of each group: f·h(E_j), or an equal part of `run.leaked_bits`."""
    undisclosed = jnp.where(settings.kept, counts.group_clicks - counts.group_disclosed, 0.0)
    total = jnp.maximum(undisclosed.sum(axis=-1), 1.0)
    costs = run.ec_efficiency * binary_entropy(counts.group_error_rates)
    if "leaked_bits" in run:
        costs = jnp.where(jnp.isnan(run.leaked_bits), costs, run.leaked_bits / total[..., None])
    clicks = jnp.maximum(jnp.where(settings.kept, counts.group_clicks, 0.0).sum(axis=-1), 1.0)
    return KeptClicks(clicks, (undisclosed * costs).sum(axis=-1) / total, total), costs


def key_of(kept: KeptClicks, phase_error: Array, discreteness: Array | None) -> Rate:
    """K·[1 − h(E_ph) − correction] bits from K clicks, with the `discreteness` ξ/Q added to E_ph.

    All phase errors of disclosed clicks are charged to the others.
    """
    results = {"phase_error": jnp.fmin(phase_error, 1.0)}
    if discreteness is not None:
        phase_error += discreteness
        results = {"phase_error": results["phase_error"] + discreteness, "discreteness": discreteness}
    if kept.undisclosed is not None:
        results["phase_error"] = phase_error = phase_error * (kept.clicks / kept.undisclosed)
    margin, cofactor = key_per_click(computed_once(phase_error), computed_once(kept.correction))
    return Rate(margin, (kept.clicks if kept.undisclosed is None else kept.undisclosed) * cofactor, results)


def pulses_at(settings: Fields, run: Fields, scheme: Scheme) -> Pulses:
    """What is known of the pulses. `settings.decoy_shares` is there if the senders' ratios ν/μ may differ."""
    brighter, dimmer = scheme.brighter_first(settings.mu, settings.nu)
    r = ratio(dimmer, brighter)
    if "decoy_shares" in settings:
        of_brighter, of_dimmer = scheme.brighter_first(shares_of(settings), settings.decoy_shares)
        r *= jnp.maximum(*map(jnp.divide, of_dimmer, of_brighter))
    pulses = pulses_of(brighter, dimmer, run.vacuum_ratio, run.intensity_error, r, run.least_vacuum_ratio)
    return pulses._replace(signal_slices=run.signal_slices, decoy_slices=run.phase_slices)


def tails_at(settings: Fields, run: Fields, scheme: Scheme) -> Tails:
    up = 1.0 if run.intensity_error is None else 1 + run.intensity_error
    signal = [settings.mu * up * share for share in shares_of(settings)]
    decoys = [settings.nu * up * share for share in settings.get("decoy_shares") or shares_of(settings)]
    brighter = scheme.brighter_first(signal, decoys)[0]
    vacuum = None if run.vacuum_ratio is None else [each * run.vacuum_ratio for each in brighter]
    return tails_of(PerSetting(signal, decoys, vacuum), run.phase_slices, run.half_log_factorial)


def tilt_ceiling(link: Fields, settings: Fields, scheme: Scheme = WEAK, clearance: float = 0.0) -> dict[str, Array]:
    """The largest admissible tilt, if the rounds sent are off by `clearance` standard deviations against it."""
    shares = [p * p for p in scheme.probabilities(settings)]
    if clearance:
        signs = (1, -1, -1)
        shares = [
            x * jnp.exp(sign * clearance / jnp.sqrt(x * link.rounds + 1)) for x, sign in zip(shares, signs, strict=True)
        ]
    pulses, kept_fraction = pulses_at(settings, link, scheme), 2 * settings.groups / link.signal_slices
    # Reported settings must still be admissible after rounding.
    return {
        "tilt": (1 - 1e-11) * scheme.largest_tilt(PerSetting(*shares), pulses, kept_fraction, settings.get("slack"))
    }


def decoy_data(counts: Fields, settings: Fields, run: Fields, bound: str, scheme: Scheme) -> decoy.DecoyData:
    """What a bound on the single-photon clicks may use. The setting a has N^a = p_a²·N rounds."""
    sent = PerSetting(*(p * p * run.rounds for p in scheme.probabilities(settings)))
    share = counts.kept_share if "kept" in settings else 2 * settings.groups / run.signal_slices
    clicks, pulses = PerSetting(counts.signal, counts[scheme.decoy], counts.vacuum), pulses_at(settings, run, scheme)
    data = decoy.DecoyData(sent, clicks, pulses, share, run.confidence, settings.get("tilt"))
    return data._replace(slack=settings.slack, tails=tails_at(settings, run, scheme)) if bound == "discrete" else data


def key_from_counts(counts: Fields, settings: Fields, run: Fields, *, bound: str, scheme: Scheme = WEAK) -> Rate:
    """ℓ = Σ_{j∈J} M_j·[1 − h(E_ph) − f·h(E_j)] bits, with E_ph = 1 − m₁/Σ_J M_j + ξ·N^s/M^s.

    The `bound` gives m₁. `discrete` pays for discrete phases itself, and has no ξ.
    """
    data = decoy_data(counts, settings, run, bound, scheme)
    if "kept" in settings:
        kept, costs = _measured_groups(counts, settings, run)
    else:
        kept = predicted_groups(counts.signal, counts.signal_errors, counts.mismatch_errors, settings.groups, run)
    discreteness = None
    if bound != "discrete":
        xi = discrete_phase_term(data.pulses.most_brighter, run.phase_slices, run.half_log_factorial)
        discreteness = ratio(xi * data.sent.signal, counts.signal)
    # Less than one click holds no key, and would only let the quotient overflow.
    key = key_of(kept, 1 - ratio(scheme.bounds[bound](data), kept.clicks + 1e-30), discreteness)
    if "kept" in settings:
        private = 1 - binary_entropy(jnp.fmin(key.results["phase_error"], 0.5))[..., None]
        key.results.update(
            group_costs=costs, group_bits=(counts.group_clicks - counts.group_disclosed) * (private - costs)
        )
    else:
        qber = jnp.minimum(ratio(counts.signal_errors, counts.signal), 0.5)
        key.results.update(gain=ratio(counts.signal, data.sent.signal), qber=qber)
    if bound == "discrete":
        key.results["slack"] = settings.slack
    if bound == "gaussian":
        key.results["epsilon_achieved"] = decoy.gaussian_failure_probability(data)
    # The decoy formulas bound nothing outside this region.
    valid = jnp.greater(*scheme.brighter_first(settings.mu, settings.nu)) & (settings.p_signal > 0)
    return key._replace(margin=jnp.where(valid, key.margin, -jnp.inf))


chernoff_key = partial(key_from_counts, bound="chernoff")
joint_key = partial(key_from_counts, bound="joint")
gaussian_key = partial(key_from_counts, bound="gaussian")
discrete_key = partial(key_from_counts, bound="discrete")
