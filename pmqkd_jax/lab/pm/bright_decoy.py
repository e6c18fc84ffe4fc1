"""Checks for the slips that overstate the key of a run with a bright decoy. They are no part of the proof.

The bound subtracts the decoy's clicks from the signal's. So it gives too much if the decoy was dimmer than declared, if
some of its clicks are missing, or if it had fewer phases.
"""

from __future__ import annotations

import numpy as np

from pmqkd_jax.lab.chance import highest_probability, is_off, lowest_probability
from pmqkd_jax.lab.light import least_gain
from pmqkd_jax.lab.pm.counts import Counts, groups_text, members_text
from pmqkd_jax.lab.pm.design import Design
from pmqkd_jax.lab.runs import MISSING, total
from pmqkd_jax.model.grid import Floats

# Fading, or a dead time that was not declared, can hide this many times the light that the mean gain shows.
_HIDDEN_LIGHT = 10.0


def _least_ratio(design: Design, photons: Floats) -> Floats:
    """The least (Q_b − Q_v)/(Q_s − Q_v) of an honest link on which at most so many signal photons are detected.

    For dim light it is (ν − ω)/(μ − ω). Double clicks are discarded, and take more from the decoy than from the signal.
    """
    error = design.intensity_error or 0.0
    r = max(design.mu_a / design.nu_a, design.mu_b / design.nu_b) * (1 + error) / (1 - error)
    photons = np.maximum(np.minimum(photons, design.mu * (1 + error)), 1e-30)
    ratio, q = least_gain(photons / r) / photons, design.vacuum_ratios[0] / r
    return np.where(ratio > 1, (ratio - q) / (1 - q), ratio) if q < 1 else ratio


def check_brightness(counts: Counts, design: Design, photons: Floats) -> None:
    """There is no key if the decoy has too few clicks. A shortfall that fading could explain only warns."""
    signal = lowest_probability(counts.clicks[:, 0], counts.sent[:, 0])
    bright, vacuum = highest_probability(counts.clicks[:, 1:], counts.sent[:, 1:]).T
    strict, lenient = (_least_ratio(design, photons * factor) for factor in (1.0, _HIDDEN_LIGHT))
    is_lit = counts.sent.all(axis=1) & (signal > vacuum)
    is_dim, is_too_dim = (is_lit & (x > 1) & (bright - vacuum < x * (signal - vacuum)) for x in (strict, lenient))
    advice = "Check mu, nu and the bright clicks, and give any intensity_error and dead_time_ns"

    def finding(block: int) -> str:
        gains = counts.clicks[block] / counts.sent[block]
        seen = (gains[1] - gains[2]) / (gains[0] - gains[2])
        return (
            f"the decoy's light clicks {seen:.4g} times as often as the signal's, where mu and nu give "
            f"{strict[block]:.4g}"
        )

    counts.blocks.contradict(
        is_dim & is_too_dim, lambda block: f"the counts contradict the intensities: {finding(block)}. {advice}"
    )
    counts.blocks.warn(
        is_dim,
        lambda block: (
            f"{finding(block)}. Unless the link fades or its detectors saturate, the key is too long. {advice}"
        ),
    )


def check_phases(counts: Counts) -> None:
    """There is no key if the decoy's listed rounds are not spread evenly over its groups."""
    slices, whole, listed = counts.layout.phase_slices, counts.sent[:, 1:2], counts.decoy_sent != MISSING
    # All listed groups together, unless they are all groups, and then each alone.
    together = listed & ~listed.all(axis=1, keepdims=True)
    seen = np.column_stack([total(counts.decoy_sent * together), counts.decoy_sent * listed])
    shares = 2 * np.column_stack([together.sum(axis=1), listed]) / slices
    uneven = is_off(seen, whole, shares)

    def text(block: int) -> str:
        index = int(uneven[block].argmax())
        groups = groups_text([index - 1]) if index else members_text(listed[block])
        return (
            f"the counts contradict phase_slices = {slices}: the decoy's {groups} got "
            f"{seen[block, index] / whole[block, 0]:.3%} of its rounds, where uniform phases give "
            f"{shares[block, index]:.3%}"
        )

    counts.blocks.contradict(uneven.any(axis=1), text)
