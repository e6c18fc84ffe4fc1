"""Key length from the counts of an experiment."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.inputs.config import configurable
from pmqkd_jax.inputs.types import Configuration, TableLike
from pmqkd_jax.lab import bright_decoy, inputs, shares
from pmqkd_jax.lab.counts import Counts, groups_text
from pmqkd_jax.lab.counts_file import read_counts
from pmqkd_jax.lab.design import Design, check_design
from pmqkd_jax.lab.error_rates import correction_spread, impossible_errors
from pmqkd_jax.lab.extinction import missing_vacuum_light
from pmqkd_jax.lab.findings import GroupResult
from pmqkd_jax.lab.result import Analysis
from pmqkd_jax.model.messages import InputError, recorded_warnings, shown, warn
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.protocols.pm import MOST_DISCRETENESS, candidates

if TYPE_CHECKING:
    from jax import Array

    from pmqkd_jax.protocols.pm.measured import Estimates

__all__ = ["Analysis", "analyze"]


# What the report prices where no uncertainty of the intensities is declared.
_TYPICAL_ERROR = 0.01
# A key that is priced from a sample is certified only if the sample fixes it to this part of itself.
_SAMPLE_PRECISION = 0.01
_DECLARED = (
    "epsilon",
    "bound",
    "mu",
    "nu",
    "ec_efficiency",
    "phase_slices",
    "clock_hz",
    "intensity_error",
    "extinction_db",
    "min_extinction_db",
    "leaked_bits",
    "protocol",
    "signal_slices",
    "dead_time_ns",
)


@configurable((), adapt=inputs.for_analysis)
def analyze(
    counts: TableLike,
    *,
    protocol: str | Protocol = "pm",
    mu: float | None = None,
    nu: float | None = None,
    mu_a: float | None = None,
    mu_b: float | None = None,
    nu_a: float | None = None,
    nu_b: float | None = None,
    intensity_error: float | None = None,
    extinction_db: float | None = None,
    min_extinction_db: float | None = None,
    p_signal: float | None = None,
    p_weak: float | None = None,
    p_bright: float | None = None,
    p_vacuum: float | None = None,
    kept_groups: Sequence[int] | str | None = None,
    groups: Sequence[int] | str | None = None,
    tilt: float | None = None,
    slack: float | None = None,
    bound: str = "chernoff",
    epsilon: float | None = None,
    secrecy: float | None = None,
    ec_efficiency: float | None = None,
    leaked_bits: float | None = None,
    phase_slices: int | None = None,
    signal_slices: int | None = None,
    rounds: float | None = None,
    clock_hz: float | None = None,
    dead_time_ns: float | None = None,
    duration_s: float | None = None,
    config: Configuration | None = None,
) -> Analysis:
    """The key that measured counts earn: ⌊Σ_J M_j·[1 − h(E_ph) − f·h(E_j)]⌋ − 2⌈log2(1/ε)⌉ bits, or 0.

    Where it is `certified`, the key is ε-correct and √(2ε)-secret, under the assumptions that its report lists. No key
    is a result, with its `reason`, and so are counts that no honest run gives. Every warning is also kept in the
    result's `warnings`.

    Args:
        counts: The path of a counts file ("-" is standard input), or a table with its columns, as from `simulate`.
        protocol: `pm`, or `pm_bright` if the decoy is brighter than the signal.
        mu, nu: The signal and decoy intensities, as totals of two senders who send equally.
        mu_a, mu_b, nu_a, nu_b: Each sender's own, in their place.
        intensity_error, extinction_db: How far a pulse may be off, and how dim the vacuum is; by default ideal.
        min_extinction_db: In place of `extinction_db`, if the vacuum is only known to be at least this dim.
        p_signal, p_weak, p_bright, p_vacuum: The senders' probabilities, in place of the recorded shares. Two give the
            third.
        kept_groups: The list of kept phase groups, such as [0, 1, 7], fixed before the clicks were seen. Without
            it the best run of neighbouring groups is chosen, and the choice is paid for in epsilon.
        groups: Another name for `kept_groups`. In `config`, a bare number is their count, as for `optimize`.
        tilt, slack: Those of the bound, likewise declared or chosen.
        bound: `chernoff`; or `joint` or `discrete`, which are this project's bounds and are not peer reviewed.
        epsilon, ec_efficiency, phase_slices, signal_slices, clock_hz: As in `optimize`, with the same defaults.
        dead_time_ns: The checks on the counts then allow for saturated detectors. It does not enter the key.
        secrecy: In place of epsilon = secrecy²/2.
        leaked_bits: What error correction disclosed for the declared groups, in place of f·Σ M_j·h(E_j).
        rounds: All rounds of the run, for the key rate. By default (Σ_a √sent_a)².
        duration_s: In place of rounds, with `clock_hz`.
        config: As in `optimize`.

    Example:
        >>> counts = pm.simulate(distance_km=300, rounds=1e12, mu=0.08, nu=0.03, seed=1)
        >>> pm.analyze(counts, mu=0.08, nu=0.03, kept_groups=[0, 1, 7]).certified
        True
    """
    given = dict(locals())
    with recorded_warnings() as warnings:
        given |= inputs.with_relations(given)
        design = check_design(given)
        run = shares.with_dead_time(read_counts(counts, design.layout), design)
        result = _analysis(run, design, given["rounds"])
    return dataclasses.replace(result, warnings=warnings)


def _analysis(run: Counts, design: Design, given_rounds: float | None) -> Analysis:
    shares.check_slices(run)
    rounds = _total_rounds(run, given_rounds)
    sent, uses_recorded_shares = shares.setting_rounds(run, design.probabilities, rounds)
    members, arcs = _candidates(run, design.groups)

    from pmqkd_jax.lab.key_length import choices_per_set, estimate, finishing_bits  # JAX, now that the input is good

    family_size, cost = arcs * choices_per_set(design), finishing_bits(design.epsilon)

    def best_of(design: Design) -> tuple[list[int], Estimates, int]:
        """The groups to report, their estimates, and their key."""
        found = estimate(run, sent, members, design, design.epsilon / family_size)
        index = _best(found)
        best = type(found)._make(field[index] if field.ndim else field for field in found)
        has_key = best.single_photon_clicks <= best.clicks and best.bits > cost
        return np.flatnonzero(members[index]).tolist(), best, math.floor(best.bits) - cost if has_key else 0

    kept, best, key_bits = best_of(design)
    shares.warn_of_uneven_rounds(run, kept)
    misfit = shares.missing_clicks(run, kept) or impossible_errors(run, design) or missing_vacuum_light(run, design)
    if design.is_bright:
        misfit = misfit or bright_decoy.missing_phases(run) or bright_decoy.dim_decoy(run, design)
    refuted, key_bits = misfit or best.single_photon_clicks > best.clicks, 0 if misfit else key_bits
    key_rate = key_bits / rounds if key_bits else 0.0
    key_range = _key_range(key_bits, correction_spread(run, kept, design))
    is_price_known = _check_sample(key_bits, key_range)

    def key_if(is_asked: bool, **changes: Any) -> int | None:
        return best_of(dataclasses.replace(design, **changes))[2] if key_bits and is_asked else None

    _warn_of_discreteness(float(best.discreteness), design.phase_slices)
    proves_some = best.single_photon_clicks > 0
    declared: dict[str, Any] = {name: getattr(design, name) for name in _DECLARED}
    declared |= {name: getattr(design, name) for name in inputs.PER_SENDER if design.per_sender}
    declared |= dict(zip(design.probability_names, design.probabilities or (), strict=False))
    return Analysis(
        status="ok" if key_bits else "no_key",
        reason=None if key_bits else misfit or _why_no_key(run, design, kept, best, cost),
        key_bits=key_bits,
        key_rate=key_rate,
        bits_per_second=None if design.clock_hz is None else key_rate * design.clock_hz,
        phase_error=1.0 if refuted else min(float(best.phase_error), 1.0),
        discreteness=float(best.discreteness),
        single_photon_clicks=0.0 if refuted else float(best.single_photon_clicks),
        groups=kept,
        tilt=float(best.tilt) if "tilt" in design.chosen and proves_some else design.tilt,
        slack=float(best.slack) if "slack" in design.chosen and proves_some else design.slack,
        chosen=design.chosen,
        family_size=family_size,
        secrecy=math.sqrt(2 * design.epsilon),
        correctness=design.epsilon,
        finishing_bits=cost,
        rounds=rounds,
        per_group=_per_group(run, kept, np.zeros(design.signal_slices // 2) if refuted else best.group_bits),
        notes=run.notes,
        certified=bool(key_bits and is_price_known and best.discreteness <= MOST_DISCRETENESS),
        key_bits_at_1_percent=key_if(design.intensity_error is None, intensity_error=_TYPICAL_ERROR),
        key_bits_range=key_range,
        key_bits_at_min_extinction=key_if(
            design.vacuum_ratios[0] > 0, extinction_db=None, min_extinction_db=design.extinction_db
        ),
        uses_recorded_shares=uses_recorded_shares,
        **declared,
    )


def _key_range(key_bits: int, spread: tuple[float, float] | None) -> list[int] | None:
    if not key_bits or spread is None:
        return None
    cheaper, dearer = spread
    return [max(0, math.floor(key_bits - dearer)), math.floor(key_bits + cheaper)]


def _check_sample(key_bits: int, key_range: list[int] | None) -> bool:
    """Whether the cost of error correction is known well enough to certify the key. Warns if it is not."""
    if key_range is None or all(abs(end - key_bits) <= _SAMPLE_PRECISION * key_bits for end in key_range):
        return True
    warn(
        f"the disclosed sample is too small to fix the cost of error correction to {_SAMPLE_PRECISION:.0%} of the key, "
        f"which lies between {key_range[0]:,} and {key_range[1]:,} bits and is not certified. Give leaked_bits, or "
        "the errors among all clicks once they are corrected"
    )
    return False


def _total_rounds(run: Counts, rounds: float | None) -> float:
    implied = sum(map(math.sqrt, run.sent)) ** 2  # N^a = p_a²·N, and the p_a add up to 1
    if rounds is None:
        return implied
    rounds = inputs.one_number("rounds", rounds)
    if not float(sum(run.sent)) <= rounds < math.inf:
        raise InputError(
            f"rounds = {shown(rounds)} is not valid: it must be finite, and at least the {sum(run.sent)} "
            f"rounds sent in {run.source}"
        )
    if rounds < 0.95 * implied:
        warn(
            f"rounds = {shown(rounds)} is well below the {implied:.3g} that the counts imply, which raises key_rate: "
            "it must include the rounds in which the two senders chose different settings"
        )
    return rounds


def _candidates(run: Counts, declared: tuple[int, ...] | None) -> tuple[NDArray[np.bool_], int]:
    """The sets of groups that can be kept, one a row, and the size of the family that they come from."""
    numbers = np.arange(run.signal_slices // 2)
    usable = [number for number, group in run.groups.items() if group.errors is not None]
    if declared is None:
        # Arcs with a group that is not listed still count: the rows may have been picked after the run.
        arcs = candidates.arcs(len(numbers))
        return arcs[~arcs[:, ~np.isin(numbers, usable)].any(axis=1)], len(arcs)
    for number in declared:
        if number not in usable:
            raise InputError(
                f"groups: {number} cannot be kept, as {run.source} has no signal row with its clicks and "
                f"errors. It has them for {', '.join(map(str, usable))}"
            )
    return np.isin(numbers, declared)[None], 1


def _best(found: Estimates) -> int:
    """The candidate to report: one that refutes the bound, else that of most key, else the closest to key."""
    excess = found.single_photon_clicks - found.clicks
    if excess.max() > 0:  # a search would be drawn to just those groups whose clicks are missing
        return int(np.argmax(excess > 0))
    if found.bits.max() > 0:
        return int(found.bits.argmax())
    return int(np.where(found.clicks > 0, found.bits / np.maximum(found.clicks, 1), -np.inf).argmax())


def _why_no_key(run: Counts, design: Design, kept: list[int], best: Estimates, cost: int) -> str:
    groups = groups_text(kept)
    if 0 in run.sent:
        return f"no {run.layout.settings[run.sent.index(0)]} rounds were sent, and the bound needs all three settings"
    if best.single_photon_clicks > best.clicks:
        is_brighter = not design.is_bright and run.clicks[1] * run.sent[0] > run.clicks[0] * run.sent[1]
        pointer = ". The decoy clicks more often than the signal, as in the protocol pm_bright" if is_brighter else ""
        return (
            f"the counts contradict the model: the decoys give at least {best.single_photon_clicks:,.0f} "
            f"single-photon clicks in {groups}, but there are only {best.clicks:,.0f} clicks. "
            f"Check mu, nu, {run.layout.slices_of('signal')[0]} and the counts{pointer}"
        )
    if best.clicks == 0:
        return f"there are no signal clicks in {groups}"
    if not best.has_bound:
        dimmer, brighter = ("signal", "decoy") if design.is_bright else ("weak", "signal")
        return (
            f"within their errors and the slack, the {dimmer} pulses are too close to the {brighter} or the vacuum "
            "for a bound"
        )
    if not best.admissible:
        return f"the tilt is too large to be admissible for {groups}; keep it below {best.largest_tilt:.4g}"
    if best.single_photon_clicks == 0:
        dimmer = f"{run.clicks[0]:,} signal" if design.is_bright else f"{run.clicks[1]:,} weak"
        return (
            f"the decoy counts prove no single-photon clicks: the {dimmer} clicks could all "
            "come from dark counts, multi-photon rounds, flaws of the sources and chance"
        )
    if best.phase_error >= 0.5:
        return f"the phase error may be as high as {min(best.phase_error, 1):.1%}, and key needs less than 50%"
    if best.bits > 0:
        return f"the {math.floor(best.bits)} secret bits do not pass the finishing cost of {cost} bits"
    if design.leaked_bits is not None:
        return f"the {design.leaked_bits:,.0f} leaked bits are more than {best.phase_error:.1%} of phase errors leave"
    error_rate = sum(run.groups[number].errors or 0 for number in kept) / sum(run.groups[n].compared for n in kept)
    return (
        f"correcting the {error_rate:.1%} of bit errors in {groups} discloses more than a phase error of "
        f"{best.phase_error:.1%} leaves secret"
    )


def _per_group(run: Counts, kept: list[int], bits: NDArray[np.float64] | Array) -> list[GroupResult]:
    return [
        GroupResult(
            group=number,
            kept=number in kept,
            clicks=group.clicks,
            errors=group.errors,
            error_rate=group.errors / group.compared if group.errors is not None and group.clicks else None,
            key_bits=max(float(bits[number]), -np.finfo(float).max.item()) if number in kept else None,
            disclosed=group.disclosed,
        )
        for number, group in run.groups.items()
    ]


def _warn_of_discreteness(discreteness: float, slices: int) -> None:
    if discreteness > MOST_DISCRETENESS:
        warn(
            f"discreteness = {discreteness:.2g} passes {MOST_DISCRETENESS:g}: the decoy analysis assumes "
            f"continuous phases, and phase_slices = {slices} is few for this intensity and gain. "
            "The bound discrete holds for any number"
        )
