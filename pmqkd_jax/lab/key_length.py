"""The key that measured counts earn for each candidate set of groups, by the optimiser's own decoy bounds."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from pmqkd_jax.engine.cache import enable_cache, mending_entries
from pmqkd_jax.engine.devices import on_cpu
from pmqkd_jax.lab import family
from pmqkd_jax.lab.counts import Counts
from pmqkd_jax.lab.design import Design
from pmqkd_jax.lab.shares import credited_shares
from pmqkd_jax.physics.entropy import binary_entropy
from pmqkd_jax.protocols.pm import decoy
from pmqkd_jax.protocols.pm.link import discrete_phase_term, half_log_factorial
from pmqkd_jax.protocols.pm.pulses import PerSetting, coefficients, pulses_of, tails_of

# A relative allowance, well above the rounding errors, so that rounding can only shorten the key.
_ROUNDING = 1e-13


class Estimates(NamedTuple):
    """Arrays with one entry for each candidate set of groups J, unless noted."""

    clicks: Any  # Σ_J M_j
    single_photon_clicks: Any  # m₁
    tilt: Any
    slack: Any
    has_bound: Any  # false where the intensities' intervals leave no decoy bound
    admissible: Any  # false where the declared tilt is too large for J
    largest_tilt: Any
    phase_error: Any
    group_bits: Any  # what each group adds, with a column for every group
    bits: Any  # their sum over J
    discreteness: Any  # one number


class _Groups(NamedTuple):
    members: Any  # a row for each candidate J
    clicks: Any
    undisclosed: Any
    error_rates: Any


class _Sources(NamedTuple):
    signal: Any  # Alice's and Bob's nominal intensities
    weak: Any
    leak: Any  # the most; None, like the next two, for exact sources
    least_leak: Any
    error: Any
    slices: Any


def _with_sources(data: decoy.DecoyData, sources: _Sources) -> decoy.DecoyData:
    signal, weak, leak, least_leak, error, slices = sources
    data = data._replace(pulses=pulses_of(signal.sum(), weak.sum(), leak, error, (weak / signal).max(), least_leak))
    if data.slack is None:
        return data
    up = 1.0 if error is None else 1 + error
    most = PerSetting(signal * up, weak * up, None if leak is None else signal * leak * up)
    return data._replace(tails=tails_of(most, slices, half_log_factorial(slices)))


# Its name marks its entries in the compilation cache as ours.
@partial(jax.jit, static_argnames="bound")
def pmqkd_estimates(
    data: decoy.DecoyData, sources: _Sources, groups: _Groups, fractions: Any, leak: tuple[float, float], bound: str
) -> Estimates:
    """Rows run over J, and columns over the tilts, as `fractions` of the largest, and the slacks that go with them."""
    data = _with_sources(data, sources)
    largest = decoy.largest_tilt(data.sent, data.pulses, data.kept_fraction, data.slack)
    tilts = jnp.full_like(largest, data.tilt) if fractions is None else largest * fractions
    signed = jnp.broadcast_to(decoy.BOUNDS[bound](data._replace(tilt=tilts)), tilts.shape)
    bounds = jnp.where(signed > 0, signed, 0.0)

    def at_best(values: Any) -> Array:
        return jnp.take_along_axis(jnp.broadcast_to(values, tilts.shape), bounds.argmax(axis=1, keepdims=True), 1)[:, 0]

    discreteness = jnp.zeros(())
    if data.slack is None:
        xi = discrete_phase_term(data.pulses.most_signal, sources.slices, half_log_factorial(sources.slices))
        discreteness = jnp.where(data.clicks.signal > 0, xi * data.sent.signal / data.clicks.signal, 0.0)
    kept, unopened = (
        jnp.where(groups.members, counts, 0.0).sum(axis=1) for counts in (groups.clicks, groups.undisclosed)
    )
    phase_error = 1 - at_best(bounds) / jnp.maximum(kept, 1.0) + discreteness
    phase_error *= jnp.maximum(kept, 1.0) / jnp.maximum(unopened, 1.0)
    ec_efficiency, leaked_bits = leak
    by_rate = ec_efficiency * binary_entropy(groups.error_rates)
    per_click = jnp.where(jnp.isnan(leaked_bits), by_rate, leaked_bits / jnp.maximum(unopened, 1.0)[:, None])
    group_bits = groups.undisclosed * (1 - binary_entropy(phase_error)[:, None] - per_click)
    shortfall = coefficients(data.pulses, data.slack).shortfall
    return Estimates(
        clicks=kept,
        single_photon_clicks=at_best(bounds),
        tilt=at_best(tilts),
        slack=at_best(jnp.nan if data.slack is None else data.slack),
        has_bound=at_best(True if shortfall is None else shortfall > 0),
        admissible=~(
            at_best(decoy.joint_weights(data.sent, data.pulses, data.kept_fraction, tilts, data.slack).vacuum) <= -1
        ),
        largest_tilt=at_best(largest),
        phase_error=phase_error,
        group_bits=group_bits,
        bits=jnp.where(groups.members, group_bits - _ROUNDING * groups.undisclosed * (1 + per_click), 0.0).sum(axis=1),
        discreteness=discreteness,
    )


def _tried(design: Design) -> tuple[Any, Any]:
    """Each pair of a tilt's fraction and a slack, as two flat arrays. None for what is declared or does not apply."""
    fractions = family.TILT_FRACTIONS if "tilt" in design.chosen else None
    if design.bound != "discrete":
        return fractions, None
    slacks = family.slacks(design.mu, design.phase_slices) if design.slack is None else np.array([design.slack])
    if fractions is None:
        return None, slacks
    return np.tile(fractions, len(slacks)), np.repeat(slacks, len(fractions))


def choices_per_set(design: Design) -> int:
    """How many tilts and slacks are tried on each set of groups."""
    return max(1 if values is None else len(values) for values in _tried(design))


def estimate(
    counts: Counts, sent: tuple[float, ...], members: NDArray[np.bool_], design: Design, epsilon_each: float
) -> Estimates:
    """For each row J of `members`, Σ_J K_j·[1 − h(E_ph) − f·h(E_j)] in bits, for the K_j clicks not disclosed.

    E_ph = (Σ_J M_j/Σ_J K_j)·(1 − m₁/Σ_J M_j + ξ·N^s/M^s), as in the paper's appendix if none was, and without ξ for
    `discrete`. m₁ takes N^a from `sent` and the credited share s_J, and fails with probability `epsilon_each`.
    """
    rows = np.zeros((3, counts.phase_slices // 2))
    for number, group in counts.groups.items():
        rows[:, number] = group.clicks, group.clicks - group.disclosed, (group.errors or 0) / max(group.compared, 1)
    signal, weak, vacuum = np.array(counts.clicks, float)
    fractions, slacks = _tried(design)
    data = decoy.DecoyData(
        sent=PerSetting(*np.array(sent)),
        # The weak clicks are the one positive term of every bound, so this covers the rounding of them all.
        clicks=PerSetting(signal, weak * (1 - _ROUNDING), vacuum),
        pulses=None,  # type: ignore[arg-type]
        kept_fraction=credited_shares(counts, members)[:, None],  # type: ignore[arg-type]
        confidence=-np.log(epsilon_each),
        tilt=math.nan if design.tilt is None else design.tilt,
        slack=slacks,
    )
    flaws = (*design.leaks, design.intensity_error or 0.0)
    least_leak, leak, error = flaws if any(flaws) else (None, None, None)
    senders = np.array([[design.mu_a, design.mu_b], [design.nu_a, design.nu_b]])
    sources = _Sources(senders[0], senders[1], leak, least_leak, error, np.float64(counts.phase_slices))
    correction = (design.ec_efficiency, math.nan if design.leaked_bits is None else design.leaked_bits)
    enable_cache()
    with on_cpu():
        arguments = (data, sources, _Groups(members, *rows), fractions, correction)
        return Estimates(*map(np.asarray, mending_entries(lambda: pmqkd_estimates(*arguments, bound=design.bound))))


def finishing_bits(epsilon: float) -> int:
    """2·⌈log2(1/ε)⌉, exactly: the bits that error verification and privacy amplification cost."""
    return 2 * (1 - math.frexp(epsilon)[1])
