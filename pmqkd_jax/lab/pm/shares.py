"""Whether the groups hold the share of the signal's rounds and clicks that the bound credits them with.

The bound gives the kept groups their share of all single-photon clicks. If they got fewer rounds, if the run had more
slices than stated, or if clicks were taken out, that is too many and the key is overstated.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmqkd_jax.lab import light
from pmqkd_jax.lab.chance import highest_probability, is_off, too_few, too_many
from pmqkd_jax.lab.pm.counts import Counts, members_text
from pmqkd_jax.lab.pm.design import Design
from pmqkd_jax.lab.runs import MISSING, Ints, total
from pmqkd_jax.model.grid import Floats, Mask


def recorded_shares(counts: Counts) -> Floats:
    """Each group's part of the signal rounds. Groups without `sent` share what the others leave."""
    sent, whole = counts.group_sent, counts.sent[:, :1]
    rest = (whole - total(sent)[:, None]) / np.maximum((sent == MISSING).sum(axis=1, keepdims=True), 1)
    return np.where(whole > 0, np.where(sent == MISSING, rest, sent) / np.maximum(whole, 1), 1 / sent.shape[1])


def creditable_shares(counts: Counts) -> Floats:
    """The most that each group may be credited with beside its 2/D: its recorded share, or 1 if there is no record."""
    return np.where((counts.group_sent != MISSING).any(axis=1, keepdims=True), recorded_shares(counts), 1.0)


def setting_rounds(counts: Counts, probabilities: Sequence[float] | None, rounds: Floats) -> tuple[Floats, Mask]:
    """N^a for the bound, and whether recorded rounds stand in for the N·p_a² for which its proof is exact."""
    if probabilities is None:
        return counts.sent.astype(float), np.ones(len(rounds), bool)
    squares, matched = np.square(probabilities), total(counts.sent)[:, None]
    # The second holds where `rounds` counts idle ones too.
    trials = ((rounds.round()[:, None], squares), (matched, squares / squares.sum()))
    fits_all, fits_matched = (np.asarray(~is_off(counts.sent, *pair).any(axis=1)) for pair in trials)
    is_misfit = ~(fits_all | fits_matched)
    counts.blocks.warn(
        is_misfit,
        lambda _: (
            "the rounds sent do not fit the probabilities given, so for each setting the less favourable of the two "
            "is taken. Give the probabilities unrounded, or leave them out"
        ),
    )
    expected = np.where(fits_all[:, None], rounds[:, None] * squares, matched * squares / squares.sum())
    # The dimmer pulse's clicks count for the key, and the others' against it.
    is_dimmer = np.arange(3) == (0 if counts.layout.decoy == "bright" else 1)
    worse = np.where(is_dimmer, np.maximum(expected, counts.sent), np.minimum(expected, counts.sent))
    return np.where(is_misfit[:, None], worse, expected), is_misfit


def blinding(sent: Ints, design: Design) -> Floats:
    """The declared dead time in rounds, times the mean intensity sent over the signal's, or 1 if that is more."""
    chances, error = np.sqrt(sent).T, design.intensity_error or 0.0
    decoy = max(design.nu_a / design.mu_a, design.nu_b / design.mu_b)
    mean = (chances[0] + decoy * (chances[1] + chances[2] * design.vacuum_ratios[1])) / np.maximum(sum(chances), 1.0)
    dead_rounds = 1e-9 * (design.dead_time_ns or 0.0) * (design.clock_hz or 0.0)
    return dead_rounds * np.maximum(mean * (1 + error) / (1 - error), 1.0)


def detected_photons(counts: Counts) -> Floats:
    """An upper limit on the photons detected in a signal round, which says how much double clicks can matter."""
    return light.most_detected_photons(highest_probability(counts.clicks[:, 0], counts.sent[:, 0]), counts.blinding)


def check_slices(counts: Counts, photons: Floats) -> None:
    """Refuse counts whose listed groups fit another number of slices."""
    name, slices = counts.layout.slices_of("signal")

    def check(column: str, of_groups: Ints, whole: Ints) -> None:
        listed = of_groups != MISSING
        seen, share = total(of_groups), 2 * listed.sum(axis=1) / slices
        misfit = is_off(seen, whole, share)
        if column == "clicks":
            # An adversary may crowd multi-photon clicks into the listed groups, which costs key and no security.
            least = np.minimum(share, (recorded_shares(counts) * listed).sum(axis=1)) * light.least_gain_ratio(photons)
            misfit = too_few(seen, whole, least) | ((seen == whole) & too_many(seen, whole, share))
        fitting = _fitting_slices(listed.sum(axis=1), seen, whole)
        counts.blocks.refuse(
            misfit & (fitting != slices),
            lambda b: (
                f"{counts.blocks.names[b]}: the rows of signal {members_text(listed[b])} hold "
                f"{seen[b] / whole[b]:.2%} of the signal's {column}, where {name} = {slices} gives them "
                f"{share[b]:.2%}{_fit_text(fitting[b], counts)}. "
                f"Give the run's own {name}, and every click of each listed group"
            ),
        )

    check("sent", counts.group_sent, counts.sent[:, 0])
    check("clicks", counts.group_clicks, counts.clicks[:, 0])


class _Sets:
    """The sets of groups to test in each block: the kept ones together, all listed ones together, and each alone."""

    def __init__(self, of_groups: Ints, kept: Mask) -> None:
        self._listed = of_groups != MISSING
        self._kept = kept & self._listed
        self.sizes, self.seen = self.sums(np.ones_like(of_groups)), self.sums(of_groups)

    def sums(self, values: Any) -> Any:
        listed = np.where(self._listed, values, 0)
        return np.column_stack([(listed * self._kept).sum(axis=1), listed.sum(axis=1), listed])

    def text(self, block: int, index: int) -> str:
        alone = np.eye(self._listed.shape[1], dtype=bool)
        return members_text([self._kept[block], self._listed[block], *alone][index])


def warn_of_uneven_rounds(counts: Counts, kept: Mask) -> None:
    sets, whole = _Sets(counts.group_sent, kept), counts.sent[:, :1]
    shares = 2 * sets.sizes / counts.signal_slices
    uneven = is_off(sets.seen, whole, shares)

    def text(block: int) -> str:
        index = int(uneven[block].argmax())
        return (
            f"{sets.text(block, index)} got {sets.seen[block, index] / whole[block, 0]:.3%} of the signal rounds, "
            f"where uniform phases give {shares[block, index]:.3%}. The kept groups are credited with no more than "
            "their recorded share, but the key holds only if each sender's phases were uniformly random"
        )

    counts.blocks.warn(uneven.any(axis=1), text)


def check_clicks(counts: Counts, kept: Mask, photons: Floats) -> None:
    """There is no key if some groups have fewer clicks than their rounds must give. Too many only warn."""
    sets, whole, ratio = (
        _Sets(counts.group_clicks, kept),
        counts.clicks[:, :1],
        light.least_gain_ratio(photons)[:, None],
    )
    shares, is_part = sets.sums(recorded_shares(counts)), sets.sizes < counts.signal_slices // 2
    short = is_part & too_few(sets.seen, whole, shares * ratio)
    crowded = is_part & too_many(sets.seen, whole, np.minimum(shares / ratio, 1.0))

    def finding(block: int, among: Mask) -> str:
        index = int(among[block].argmax())
        size, seen, clicks = sets.sizes[block, index], sets.seen[block, index], whole[block, 0]
        text = f"{sets.text(block, index)} hold{'s' if size == 1 else ''} {seen / max(clicks, 1):.3%} of the signal's "
        text += f"clicks and {shares[block, index]:.3%} of its rounds"
        return text + (_fit_text(float(_fitting_slices(size, seen, clicks)), counts) if among is crowded else "")

    counts.blocks.contradict(
        short.any(axis=1),
        lambda block: (
            f"clicks are missing: {finding(block, short)}, which neither chance nor double clicks explain. "
            "Give every click, unrounded, the rounds sent for each group, and any dead_time_ns"
        ),
    )
    counts.blocks.warn(
        crowded.any(axis=1),
        lambda block: f"{finding(block, crowded)}. The key holds only if no click was left out of the total",
    )
    _check_total(counts)


def _check_total(counts: Counts) -> None:
    """Where every group is listed, their sum leaves no room for chance: only for the rounding of what was written."""
    clicks = counts.group_clicks
    lacking = np.where((clicks == MISSING).any(axis=1), 0, counts.clicks[:, 0] - total(clicks))
    last_digit = np.gcd(10**18, np.gcd.reduce(clicks, axis=1))
    is_rounding = (2.0 * lacking <= last_digit * float(clicks.shape[1])) & (last_digit % 10 == 0)

    def finding(block: int) -> str:
        return f"all groups together have {lacking[block]:,} clicks fewer than the signal's total"

    counts.blocks.contradict((lacking > 0) & ~is_rounding, lambda block: f"clicks are missing: {finding(block)}")
    counts.blocks.warn(
        lacking > 0,
        lambda block: f"{finding(block)}. The counts look rounded, and the key is only as exact as they are",
    )


def _fitting_slices(groups: Ints, seen: Ints, whole: Ints) -> Floats:
    return np.where(seen > 0, 2 * np.round(groups * (whole / np.maximum(seen, 1))), np.inf)


def _fit_text(fitting: float, counts: Counts) -> str:
    name, slices = counts.layout.slices_of("signal")
    return f"; that fits {name} = {fitting:.0f}" if fitting not in (slices, math.inf) else ""
