"""Whether the groups hold the share of the signal's rounds and clicks that the bound credits them with.

The bound gives the kept groups their share of all single-photon clicks. If they got fewer rounds, if the run had more
slices than stated, or if clicks were taken out, that is too many and the key is overstated.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.lab import interference
from pmqkd_jax.lab.chance import highest_probability, too_few, too_many
from pmqkd_jax.lab.counts import Counts, groups_text
from pmqkd_jax.lab.design import Design
from pmqkd_jax.model.messages import InputError, warn


def recorded_shares(counts: Counts) -> NDArray[np.float64]:
    """Each group's part of the signal rounds. Groups without `sent` share what the others leave."""
    number, total = counts.signal_slices // 2, counts.sent[0]
    sent = _sent(counts)
    if not (sent and total):
        return np.full(number, 1 / number)
    rest = (total - sum(sent.values())) / max(number - len(sent), 1)
    return np.array([sent.get(group, rest) / total for group in range(number)])


def credited_shares(counts: Counts, members: NDArray[np.bool_]) -> NDArray[np.float64]:
    """s_J for each row J of `members`: 2|J|/D, or the recorded share if that is less."""
    nominal = 2 * members.sum(axis=1) / counts.signal_slices
    return np.minimum(nominal, members @ recorded_shares(counts)) if _sent(counts) else nominal


def setting_rounds(
    counts: Counts, probabilities: Sequence[float] | None, rounds: float
) -> tuple[tuple[float, ...], bool]:
    """N^a for the bound, and whether recorded rounds stand in for the N·p_a² for which its proof is exact."""
    if probabilities is None:
        return tuple(map(float, counts.sent)), True

    def fits(total: int, chances: Sequence[float]) -> bool:
        pairs = zip(counts.sent, chances, strict=True)
        return not any(too_few(sent, total, chance) or too_many(sent, total, chance) for sent, chance in pairs)

    squares, matched = [p * p for p in probabilities], sum(counts.sent)
    if fits(round(rounds), squares):
        return tuple(rounds * square for square in squares), False
    expected = [matched * square / sum(squares) for square in squares]
    if fits(matched, [square / sum(squares) for square in squares]):  # `rounds` counts idle ones too
        return tuple(expected), False
    warn(
        f"{counts.source}: the rounds sent do not fit the probabilities given, so for each setting the less favourable "
        "of the two is taken. Give the probabilities unrounded, or leave them out"
    )
    # The dimmer pulse's clicks count for the key, and the others' against it.
    choices = (max, min, min) if counts.layout.decoy == "bright" else (min, max, min)
    return tuple(worse(a, b) for worse, a, b in zip(choices, expected, counts.sent, strict=True)), True


def with_dead_time(counts: Counts, design: Design) -> Counts:
    """`counts`, with what a declared dead time may have hidden of their light."""
    if not (design.dead_time_ns and design.clock_hz):
        return counts
    chances, error = [math.sqrt(sent) for sent in counts.sent], design.intensity_error or 0.0
    # The mean intensity sent, over the signal's. With a weak decoy it is at most 1.
    decoy = max(design.nu_a / design.mu_a, design.nu_b / design.mu_b)
    mean = (chances[0] + decoy * (chances[1] + chances[2] * design.vacuum_ratios[1])) / max(sum(chances), 1.0)
    dead_rounds = 1e-9 * design.dead_time_ns * design.clock_hz
    return replace(counts, blinding=dead_rounds * max(mean * (1 + error) / (1 - error), 1.0))


def detected_photons(counts: Counts) -> float:
    """An upper limit on the photons detected in a signal round, which says how much double clicks can matter."""
    return interference.most_detected_photons(highest_probability(counts.clicks[0], counts.sent[0]), counts.blinding)


def check_slices(counts: Counts) -> None:
    """Refuse counts whose listed groups fit another number of slices."""
    name, slices = counts.layout.slices_of("signal")
    for column, listed, total in (
        ("sent", _sent(counts), counts.sent[0]),
        ("clicks", _clicks(counts), counts.clicks[0]),
    ):
        seen, share = sum(listed.values()), 2 * len(listed) / slices
        if column == "sent":
            misfit = too_few(seen, total, share) or too_many(seen, total, share)
        else:  # an adversary may crowd multi-photon clicks into the listed groups, which costs key and no security
            least = min(share, recorded_shares(counts)[list(listed)].sum()) * _gain_ratio(counts)
            misfit = too_few(seen, total, least) or (seen == total and too_many(seen, total, share))
        fitting = _fitting_slices(len(listed), seen, total)
        if misfit and fitting != slices:
            raise InputError(
                f"{counts.source}: the rows of signal {groups_text(listed)} hold {seen / total:.2%} of the signal's "
                f"{column}, where {name} = {slices} gives them {share:.2%}{_fit_text(fitting, counts)}. "
                f"Give the run's own {name}, and every click of each listed group"
            )


def warn_of_uneven_rounds(counts: Counts, kept: Sequence[int]) -> None:
    sent, total = _sent(counts), counts.sent[0]
    for groups in _sets(sent, kept):
        seen, share = sum(sent[group] for group in groups), 2 * len(groups) / counts.signal_slices
        if too_few(seen, total, share) or too_many(seen, total, share):
            warn(
                f"{counts.source}: {groups_text(groups)} got {seen / total:.3%} of the signal rounds, where uniform "
                f"phases give {share:.3%}. The kept groups are credited with no more than their recorded share, but "
                "the key holds only if each sender's phases were uniformly random"
            )
            return


def missing_clicks(counts: Counts, kept: Sequence[int]) -> str | None:
    """Why the counts earn no key, if some groups have fewer clicks than their rounds must give. Too many only warn."""
    clicks, total = _clicks(counts), counts.clicks[0]
    shares, ratio = recorded_shares(counts), _gain_ratio(counts)
    crowded = None
    for groups in _sets(clicks, kept):
        seen, share = sum(clicks[group] for group in groups), float(shares[list(groups)].sum())
        if len(groups) == len(shares):
            continue
        finding = (
            f"{groups_text(groups)} hold{'s' if len(groups) == 1 else ''} {seen / max(total, 1):.3%} of the signal's "
        )
        finding += f"clicks and {share:.3%} of its rounds"
        if too_few(seen, total, share * ratio):
            return (
                f"clicks are missing: {finding}, which neither chance nor double clicks explain. "
                "Give every click, unrounded, the rounds sent for each group, and any dead_time_ns"
            )
        if not crowded and too_many(seen, total, min(share / ratio, 1.0)):
            crowded = finding + _fit_text(_fitting_slices(len(groups), seen, total), counts)
    if crowded:
        warn(f"{counts.source}: {crowded}. The key holds only if no click was left out of the total")
    return _short_of_total(counts)


def _short_of_total(counts: Counts) -> str | None:
    """Where every group is listed, their sum leaves no room for chance: only for the rounding of what was written."""
    clicks, total = _clicks(counts), counts.clicks[0]
    lacking = total - sum(clicks.values())
    if len(clicks) < counts.signal_slices // 2 or not lacking:
        return None
    finding = f"all groups together have {lacking:,} clicks fewer than the signal's total"
    last_digit = math.gcd(10**18, *clicks.values())
    if 2 * lacking > last_digit * len(clicks) or last_digit % 10:
        return f"clicks are missing: {finding}"
    warn(f"{counts.source}: {finding}. The counts look rounded, and the key is only as exact as they are")
    return None


def _sent(counts: Counts) -> dict[int, int]:
    return {number: group.sent for number, group in counts.groups.items() if group.sent is not None}


def _clicks(counts: Counts) -> dict[int, int]:
    return {number: group.clicks for number, group in counts.groups.items()}


def _gain_ratio(counts: Counts) -> float:
    return interference.least_gain_ratio(detected_photons(counts))


def _sets(listed: Collection[int], kept: Sequence[int]) -> Iterator[list[int]]:
    """The sets of groups to test: the kept ones together, all listed ones together, and each alone."""
    candidates = [[group for group in kept if group in listed], list(listed), *([group] for group in listed)]
    return filter(None, candidates)


def _fitting_slices(groups: int, seen: int, total: int) -> float:
    return 2 * round(groups * total / seen) if seen else math.inf


def _fit_text(fitting: float, counts: Counts) -> str:
    name, slices = counts.layout.slices_of("signal")
    return f"; that fits {name} = {fitting}" if fitting not in (slices, math.inf) else ""
