"""Whether the groups' error rates are physically possible, and how well a sample fixes them.

Group j interferes at the phase 2πj/D − φ, for some offset φ, so at most one or two groups can be nearly free of errors.
Lower rates than that were not counted over all clicks, and would hide most of the cost of error correction.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from pmqkd_jax.lab import interference
from pmqkd_jax.lab.chance import highest_probability, lowest_probability, too_few
from pmqkd_jax.lab.counts import Counts, Group, groups_text
from pmqkd_jax.lab.design import Design
from pmqkd_jax.lab.shares import detected_photons
from pmqkd_jax.model.messages import warn

_OFFSETS = 4096  # tried over half a turn
_ADVICE = "Give a sample's size in a column disclosed, and leave errors empty where they are unknown"


def impossible_errors(counts: Counts, design: Design) -> str | None:
    """Why the counts earn no key, if their error rates are too low to be true."""
    errors = {number: group.errors for number, group in counts.groups.items() if group.errors is not None}
    declared, has_dark_vacuum = design.groups, not any(design.vacuum_ratios)
    reason = _too_low(counts, errors, has_dark_vacuum)
    # A 0 that only holds a place does no harm in a group that was never going to be kept.
    placeholders = [group for group, count in errors.items() if not count and declared and group not in declared]
    if reason and placeholders:
        reason = _too_low(
            counts, {group: count for group, count in errors.items() if group not in placeholders}, has_dark_vacuum
        )
        warn(f"{counts.source}: errors = 0 cannot be true for {groups_text(placeholders)}, and is taken as unknown")
    return reason or _below_shannon_limit(counts, design)


def _too_low(counts: Counts, errors: dict[int, int], has_dark_vacuum: bool) -> str | None:
    clicks = {group: counts.groups[group].compared for group in errors}
    most = np.array([highest_probability(errors[group], clicks[group]) for group in errors])
    step = np.pi / _OFFSETS
    phases = 2 * np.pi * np.array(list(errors)) / counts.signal_slices - step * np.arange(_OFFSETS)[:, None]
    # The true offset lies within half a step of one that is tried.
    cosines = np.minimum(np.abs(np.cos(phases)) + step / 2, 1.0)
    if not (interference.least_error_rate(cosines, detected_photons(counts)) <= most).all(axis=1).any():
        rates = ", ".join(f"{errors[group] / max(clicks[group], 1):.2%}" for group in errors)
        return f"no phase offset gives error rates as low as {rates} in {groups_text(errors)}. {_ADVICE}"
    for group in (group for group, count in errors.items() if not count and has_dark_vacuum):
        # At least 1/e of the signal rounds are empty. They click as the vacuum does, and wrongly half the time.
        empty = (
            counts.sent[0] * 2 / counts.signal_slices / math.e / 2 * clicks[group] / max(counts.groups[group].clicks, 1)
        )
        if counts.sent[2] and too_few(0, counts.clicks[2], empty / (empty + counts.sent[2])):
            return f"group {group} has no errors, but the vacuum's dark counts alone must give it some. {_ADVICE}"
    return None


def _below_shannon_limit(counts: Counts, design: Design) -> str | None:
    """Correcting errors discloses at least their entropy, taken here at the lowest rate that chance allows."""
    if design.leaked_bits is None:
        return None
    least = 0.0
    for group in (counts.groups[number] for number in design.groups or ()):
        seen = min(group.errors or 0, group.compared - (group.errors or 0))
        least += (group.clicks - group.disclosed) * _entropy(lowest_probability(seen, group.compared))
    if design.leaked_bits >= least:
        return None
    return f"leaked_bits = {design.leaked_bits:,.0f} is below these errors' Shannon limit of {least:,.0f} bits"


def _entropy(rate: float) -> float:
    """h(E) in bits, and 1 from E = ½ on."""
    rate = min(rate, 0.5)
    return -rate * math.log2(rate) - (1 - rate) * math.log2(1 - rate) if rate > 0 else 0.0


def correction_spread(counts: Counts, kept: Sequence[int], design: Design) -> tuple[float, float] | None:
    """By how many bits error correction may cost less, and more, than the groups' samples say. None without samples.

    Each group's cost f·K_j·h(E_j) is taken at the ends of the rates that chance allows. The samples are independent,
    so their deviations add in quadrature.
    """
    sampled = [group for group in (counts.groups[number] for number in kept) if group.disclosed]
    if design.leaked_bits is not None or not sampled:
        return None

    def deviation(group: Group, end: Callable[[int, int], float]) -> float:
        errors = group.errors or 0
        change = _entropy(end(errors, group.disclosed)) - _entropy(errors / group.disclosed)
        return design.ec_efficiency * (group.clicks - group.disclosed) * change

    less = math.hypot(*(deviation(group, lowest_probability) for group in sampled))
    return less, math.hypot(*(deviation(group, highest_probability) for group in sampled))
