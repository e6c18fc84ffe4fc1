"""Checks for the slips that overstate the key of a run with a bright decoy. They are no part of the proof.

The bound subtracts the decoy's clicks from the signal's. So it gives too much if the decoy was dimmer than declared, if
some of its clicks are missing, or if it had fewer phases.
"""

from __future__ import annotations

from pmqkd_jax.lab.chance import highest_probability, lowest_probability, too_few, too_many
from pmqkd_jax.lab.counts import Counts, groups_text
from pmqkd_jax.lab.design import Design
from pmqkd_jax.lab.interference import least_gain
from pmqkd_jax.lab.shares import detected_photons
from pmqkd_jax.model.messages import warn

# Fading, or a dead time that was not declared, can hide this many times the light that the mean gain shows.
_HIDDEN_LIGHT = 10.0


def _least_ratio(design: Design, photons: float) -> float:
    """The least (Q_b − Q_v)/(Q_s − Q_v) of an honest link on which at most so many signal photons are detected.

    For dim light it is (ν − ω)/(μ − ω). Double clicks are discarded, and take more from the decoy than from the signal.
    """
    error = design.intensity_error or 0.0
    r = max(design.mu_a / design.nu_a, design.mu_b / design.nu_b) * (1 + error) / (1 - error)
    photons = max(min(photons, design.mu * (1 + error)), 1e-30)
    ratio, q = least_gain(photons / r) / photons, design.vacuum_ratios[0] / r
    return (ratio - q) / (1 - q) if ratio > 1 > q else ratio


def dim_decoy(counts: Counts, design: Design) -> str | None:
    """Why the counts earn no key, if the decoy has too few clicks. A shortfall that fading could explain only warns."""
    if 0 in counts.sent:
        return None
    signal = lowest_probability(counts.clicks[0], counts.sent[0])
    bright, vacuum = (highest_probability(counts.clicks[index], counts.sent[index]) for index in (1, 2))
    photons = detected_photons(counts)
    strict, lenient = (_least_ratio(design, photons * factor) for factor in (1.0, _HIDDEN_LIGHT))
    if signal <= vacuum or strict <= 1 or bright - vacuum >= strict * (signal - vacuum):
        return None
    gains = [clicks / sent for clicks, sent in zip(counts.clicks, counts.sent, strict=True)]
    seen = (gains[1] - gains[2]) / (gains[0] - gains[2])
    finding = f"the decoy's light clicks {seen:.4g} times as often as the signal's, where mu and nu give {strict:.4g}"
    advice = "Check mu, nu and the bright clicks, and give any intensity_error and dead_time_ns"
    if lenient > 1 and bright - vacuum < lenient * (signal - vacuum):
        return f"the counts contradict the intensities: {finding}. {advice}"
    warn(f"{counts.source}: {finding}. Unless the link fades or its detectors saturate, the key is too long. {advice}")
    return None


def missing_phases(counts: Counts) -> str | None:
    """Why the counts earn no key, if the decoy's listed rounds are not spread evenly over its groups."""
    slices, total = counts.layout.phase_slices, counts.sent[1]
    together = [list(counts.decoy_sent)] if 1 < len(counts.decoy_sent) < slices // 2 else []
    for groups in (*together, *([group] for group in counts.decoy_sent)):
        seen, share = sum(counts.decoy_sent[group] for group in groups), 2 * len(groups) / slices
        if too_few(seen, total, share) or too_many(seen, total, share):
            return (
                f"the counts contradict phase_slices = {slices}: the decoy's {groups_text(groups)} got "
                f"{seen / total:.3%} of its rounds, where uniform phases give {share:.3%}"
            )
    return None
