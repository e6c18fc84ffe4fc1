"""Whether the groups' error rates are physically possible, and how well a sample fixes them.

Group j interferes at the phase 2πj/D − φ, for some offset φ, so at most one or two groups can be nearly free of errors.
Lower rates than that were not counted over all clicks, and would hide most of the cost of error correction.
"""

from __future__ import annotations

import math

import numpy as np

from pmqkd_jax.lab import light
from pmqkd_jax.lab.chance import highest_probability, lowest_probability, too_few
from pmqkd_jax.lab.pm.counts import Counts, members_text
from pmqkd_jax.lab.pm.design import Design
from pmqkd_jax.lab.runs import MISSING, Reasons
from pmqkd_jax.model.grid import Floats, Indices, Mask

_OFFSETS = 4096  # tried over half a turn
_STEP = np.pi / _OFFSETS
_ADVICE = "Give a sample's size in a column disclosed, and leave errors empty where they are unknown"


def check_errors(counts: Counts, design: Design, photons: Floats) -> None:
    """There is no key if the error rates are too low to be true."""
    known, has_dark_vacuum = counts.group_errors != MISSING, not any(design.vacuum_ratios)
    reasons = _too_low(counts, known, photons, has_dark_vacuum)
    # A 0 that only holds a place does no harm in a group that was never going to be kept.
    placeholders = (counts.group_errors == 0) & ~design.declared_members & reasons.found[:, None]
    if design.groups and placeholders.any():
        reasons = _too_low(counts, known & ~placeholders, photons, has_dark_vacuum)
        counts.blocks.warn(
            placeholders.any(axis=1),
            lambda block: f"errors = 0 cannot be true for {members_text(placeholders[block])}, and is taken as unknown",
        )
    counts.blocks.contradict(reasons.found, reasons.texts.__getitem__)
    if design.leaked_bits is not None:
        _check_leak(counts, design.declared_members, design.leaked_bits)


def _has_offset(counts: Counts, known: Mask, photons: Floats) -> Mask:
    """Whether some phase offset allows the error rates of all the `known` groups."""
    errors, clicks = counts.group_errors * known, counts.compared * known
    phases = 2 * np.pi * np.arange(known.shape[1]) / counts.signal_slices

    def allows(blocks: Indices, steps: Floats) -> Mask:
        # The true offset lies within half a step of one that is tried.
        cosines = np.minimum(np.abs(np.cos(phases - _STEP * steps[:, None])) + _STEP / 2, 1.0)
        least = light.least_error_rate(cosines, photons[blocks, None])
        return np.asarray(~too_few(errors[blocks], clicks[blocks], least).any(axis=1))

    # Nearly every honest block passes at the offset that fits its contrasts best, and needs no search.
    contrasts = np.where(clicks > 0, 1 - 2 * errors / np.maximum(clicks, 1), 0.0)
    wrapped = np.where(phases < np.pi / 2, phases, phases - np.pi)
    likeliest = np.angle(contrasts @ np.exp(1j * wrapped))
    found = allows(np.arange(len(known)), np.round(likeliest / _STEP))
    for steps in (np.arange(0.0, _OFFSETS, 64), np.arange(float(_OFFSETS))):
        for block in np.flatnonzero(~found):
            found[block] = allows(np.array([block]), steps).any()
    return found


def _too_low(counts: Counts, known: Mask, photons: Floats, has_dark_vacuum: bool) -> Reasons:
    reasons, errors, compared = Reasons(len(known)), counts.group_errors, counts.compared

    def without_offset(block: int) -> str:
        rates = ", ".join(f"{rate:.2%}" for rate in (errors[block] / np.maximum(compared[block], 1))[known[block]])
        return f"no phase offset gives error rates as low as {rates} in {members_text(known[block])}. {_ADVICE}"

    reasons.add(~_has_offset(counts, known, photons), without_offset)
    # At least 1/e of the signal rounds are empty. They click as the vacuum does, and wrongly half the time.
    empty = counts.sent[:, :1] / counts.signal_slices / math.e * compared / np.maximum(counts.group_clicks, 1)
    share = empty / (empty + np.maximum(counts.sent[:, 2:], 1))
    spotless = known & (errors == 0) & has_dark_vacuum & too_few(0, counts.clicks[:, 2:], share)
    reasons.add(
        spotless.any(axis=1),
        lambda block: (
            f"group {spotless[block].argmax()} has no errors, but the vacuum's dark counts alone must give it some. "
            + _ADVICE
        ),
    )
    return reasons


def _undisclosed(counts: Counts) -> Floats:
    return np.maximum(counts.group_clicks, 0.0) - np.maximum(counts.group_disclosed, 0)


def _check_leak(counts: Counts, kept: Mask, leaked_bits: float) -> None:
    """Correcting errors discloses at least their entropy, taken here at the lowest rate that chance allows."""
    errors, compared = np.maximum(counts.group_errors, 0), counts.compared
    rates = lowest_probability(np.minimum(errors, compared - errors), compared)
    least = (_undisclosed(counts) * _entropy(rates) * kept).sum(axis=1)
    counts.blocks.contradict(
        leaked_bits < least,
        lambda block: (
            f"leaked_bits = {leaked_bits:,.0f} is below these errors' Shannon limit of {least[block]:,.0f} bits"
        ),
    )


def _entropy(rate: Floats) -> Floats:
    """h(E) in bits, and 1 from E = ½ on."""
    rate = np.clip(rate, 1e-300, 0.5)
    return -rate * np.log2(rate) - (1 - rate) * np.log2(1 - rate)


def correction_spread(counts: Counts, kept: Mask, design: Design) -> Floats:
    """By how many bits error correction may cost less, and more, than the groups' samples say. NaN without samples.

    Each group's cost f·K_j·h(E_j) is taken at the ends of the rates that chance allows. The samples are independent,
    so their deviations add in quadrature.
    """
    sampled, squares = kept & (counts.group_disclosed > 0) & (design.leaked_bits is None), np.zeros((2, *kept.shape))
    if sampled.any():
        errors, disclosed = np.maximum(counts.group_errors[sampled], 0), counts.group_disclosed[sampled]
        ends = np.array([end(errors, disclosed) for end in (lowest_probability, highest_probability)])
        changes = _entropy(ends) - _entropy(errors / disclosed)
        squares[:, sampled] = (design.ec_efficiency * _undisclosed(counts)[sampled] * changes) ** 2
    return np.where(sampled.any(axis=1), np.sqrt(squares.sum(axis=2)), np.nan)
