"""The key of each block of phase matching's counts, after all the checks."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pmqkd_jax.lab.experiment import Keys
from pmqkd_jax.lab.findings import GroupResult
from pmqkd_jax.lab.pm import bright_decoy, shares
from pmqkd_jax.lab.pm.counts import Counts, members_text
from pmqkd_jax.lab.pm.design import Design
from pmqkd_jax.lab.pm.error_rates import check_errors, correction_spread
from pmqkd_jax.lab.pm.extinction import check_vacuum_light
from pmqkd_jax.lab.pm.options import PER_SENDER
from pmqkd_jax.lab.runs import MISSING, Ints, Reasons
from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.protocols.pm import MOST_DISCRETENESS, SOURCES, candidates

if TYPE_CHECKING:
    from pmqkd_jax.protocols.pm.measured import Estimates

# What the report prices where no uncertainty of the intensities is declared.
_TYPICAL_ERROR = 0.01
# A key that is priced from a sample is certified only if the sample fixes it to this part of itself.
_SAMPLE_PRECISION = 0.01
_REPEATED = (
    "protocol", "epsilon", "bound", "mu", "nu", "ec_efficiency", "phase_slices", "signal_slices", "clock_hz",
    "dead_time_ns", "leaked_bits", *SOURCES,
)  # fmt: skip


def keys_of(counts: Counts, design: Design, rounds: Floats) -> Keys:
    """⌊Σ_J M_j·[1 − h(E_ph) − f·h(E_j)]⌋ − 2⌈log2(1/ε)⌉ bits, or 0."""
    blocks, photons = counts.blocks, shares.detected_photons(counts)
    shares.check_slices(counts, photons)
    sent, uses_recorded_shares = shares.setting_rounds(counts, design.probabilities, rounds)
    members = _candidates(counts, design)

    from pmqkd_jax.lab.pm.key_length import choices_per_set, estimate, finishing_bits  # JAX, now that the input is good

    family_size, cost = len(members) * choices_per_set(design), finishing_bits(design.epsilon)

    def best_of(design: Design) -> tuple[Mask, Estimates, Ints]:
        """The groups to report, their estimates, and their key."""
        kept, best = estimate(counts, sent, members, design, design.epsilon / family_size)
        has_key = (best.single_photon_clicks <= best.clicks) & (best.bits > cost)
        return kept, best, np.floor(np.where(has_key, best.bits, cost)).astype(np.int64) - cost

    kept, best, bits = best_of(design)
    _check_against_design(counts, design, kept, photons, best)
    bits = np.where(blocks.sound, bits, 0)
    key_range = _key_range(bits, correction_spread(counts, kept, design))
    is_price_known = _check_sample(counts, bits, key_range)
    _warn_of_discreteness(counts, np.asarray(best.discreteness))
    phase_error = np.where(blocks.sound, np.minimum(best.phase_error, 1.0), 1.0)

    def details() -> dict[str, Any]:
        def key_if(is_asked: bool, **changes: Any) -> int | None:
            return int(best_of(dataclasses.replace(design, **changes))[2][0]) if bits[0] and is_asked else None

        is_sound, singles = blocks.sound[0], float(best.single_photon_clicks[0])
        chosen = [name for name in design.chosen if singles > 0]
        return {
            **{name: getattr(design, name) for name in (*_REPEATED, *(PER_SENDER if design.per_sender else ()))},
            **dict(zip(design.probability_names, design.probabilities or (), strict=False)),
            "discreteness": float(best.discreteness[0]),
            "single_photon_clicks": singles if is_sound else 0.0,
            "groups": np.flatnonzero(kept[0]).tolist(),
            "tilt": float(best.tilt[0]) if "tilt" in chosen else design.tilt,
            "slack": float(best.slack[0]) if "slack" in chosen else design.slack,
            "chosen": design.chosen,
            "family_size": family_size,
            "secrecy": math.sqrt(2 * design.epsilon),
            "correctness": design.epsilon,
            "finishing_bits": cost,
            "per_group": _per_group(counts, kept[0], np.where(is_sound, best.group_bits[0], 0.0)),
            "key_bits_at_1_percent": key_if(design.intensity_error is None, intensity_error=_TYPICAL_ERROR),
            "key_bits_range": None if np.isnan(key_range[0, 0]) else list(map(int, key_range[:, 0])),
            "key_bits_at_min_extinction": key_if(
                design.vacuum_ratios[0] > 0, extinction_db=None, min_extinction_db=design.extinction_db
            ),
            "uses_recorded_shares": bool(uses_recorded_shares[0]),
        }

    reasons = Reasons(len(blocks))
    reasons.add(blocks.sound & (bits == 0), lambda b: _why_no_key(counts, design, kept[b], best, b, cost))
    certified = (bits > 0) & is_price_known & (np.asarray(best.discreteness) <= MOST_DISCRETENESS)
    return Keys(bits, rounds, phase_error, certified, reasons.texts, details)


def _candidates(counts: Counts, design: Design) -> Mask:
    """The sets of groups that may be kept, one a row."""
    if design.groups is None:
        return candidates.arcs(counts.signal_slices // 2)
    usable = counts.group_errors != MISSING
    lacking = design.declared_members & ~usable
    counts.blocks.refuse(
        lacking.any(axis=1),
        lambda block: (
            f"groups: {lacking[block].argmax()} cannot be kept, as {counts.blocks.names[block]} has no signal row with "
            f"its clicks and errors. It has them for {', '.join(map(str, np.flatnonzero(usable[block])))}"
        ),
    )
    return design.declared_members[None]


def _check_against_design(counts: Counts, design: Design, kept: Mask, photons: Floats, best: Estimates) -> None:
    shares.warn_of_uneven_rounds(counts, kept)
    shares.check_clicks(counts, kept, photons)
    check_errors(counts, design, photons)
    check_vacuum_light(counts, design)
    if design.is_bright:
        bright_decoy.check_phases(counts)
        bright_decoy.check_brightness(counts, design, photons)

    def too_many_singles(block: int) -> str:
        gains = counts.clicks[block] / counts.sent[block]
        is_brighter = not design.is_bright and gains[1] > gains[0]
        pointer = ". The decoy clicks more often than the signal, as in the protocol pm_bright" if is_brighter else ""
        return (
            f"the counts contradict the model: the decoys give at least {best.single_photon_clicks[block]:,.0f} "
            f"single-photon clicks in {members_text(kept[block])}, but there are only {best.clicks[block]:,.0f} "
            f"clicks. Check mu, nu, {counts.layout.slices_of('signal')[0]} and the counts{pointer}"
        )

    is_refuted = np.greater(best.single_photon_clicks, best.clicks)
    counts.blocks.contradict(counts.sent.all(axis=1) & is_refuted, too_many_singles)


def _key_range(bits: Ints, spread: Floats) -> Floats:
    """A row for the least key and one for the most; NaN without key, or without a sample."""
    cheaper, dearer = np.where(bits > 0, spread, np.nan)
    return np.floor([np.maximum(bits - dearer, 0), bits + cheaper])


def _check_sample(counts: Counts, bits: Ints, key_range: Floats) -> Mask:
    """Whether the cost of error correction is known well enough to certify the key. Warns if it is not."""
    is_vague = (np.abs(key_range - bits) > _SAMPLE_PRECISION * bits).any(axis=0)
    counts.blocks.warn(
        is_vague,
        lambda block: (
            f"the disclosed sample is too small to fix the cost of error correction to {_SAMPLE_PRECISION:.0%} of the "
            f"key, which lies between {key_range[0, block]:,.0f} and {key_range[1, block]:,.0f} bits and is not "
            "certified. Give leaked_bits, or the errors among all clicks once they are corrected"
        ),
        named=False,
    )
    return np.asarray(~is_vague)


def _why_no_key(counts: Counts, design: Design, kept: Mask, found: Estimates, block: int, cost: int) -> str:
    best, groups, sent = type(found)._make(field[block] for field in found), members_text(kept), counts.sent[block]
    if not sent.all():
        return f"no {counts.layout.settings[sent.argmin()]} rounds were sent, and the bound needs all three settings"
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
        clicks = counts.clicks[block]
        dimmer = f"{clicks[0]:,} signal" if design.is_bright else f"{clicks[1]:,} weak"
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
    error_rate = counts.group_errors[block, kept].sum() / counts.compared[block, kept].sum()
    return (
        f"correcting the {error_rate:.1%} of bit errors in {groups} discloses more than a phase error of "
        f"{best.phase_error:.1%} leaves secret"
    )


def _per_group(counts: Counts, kept: Mask, bits: Floats) -> list[GroupResult]:
    columns = (counts.group_clicks, counts.group_errors, counts.compared, counts.group_disclosed)
    return [
        GroupResult(
            group=number,
            kept=bool(kept[number]),
            clicks=clicks,
            errors=None if errors == MISSING else errors,
            error_rate=errors / compared if errors != MISSING and clicks else None,
            key_bits=max(float(bits[number]), -np.finfo(float).max.item()) if kept[number] else None,
            disclosed=max(disclosed, 0),
        )
        for number, (clicks, errors, compared, disclosed) in enumerate(np.transpose([x[0] for x in columns]).tolist())
        if clicks != MISSING
    ]


def _warn_of_discreteness(counts: Counts, discreteness: Floats) -> None:
    counts.blocks.warn(
        discreteness > MOST_DISCRETENESS,
        lambda block: (
            f"discreteness = {discreteness[block]:.2g} passes {MOST_DISCRETENESS:g}: the decoy analysis assumes "
            f"continuous phases, and phase_slices = {counts.layout.phase_slices} is few for this intensity and gain. "
            "The bound discrete holds for any number"
        ),
        named=False,
    )
