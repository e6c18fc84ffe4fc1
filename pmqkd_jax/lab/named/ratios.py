"""Checks that one sum of counts is in proportion to another, as the declared settings say it must be on any link."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pmqkd_jax.lab import light
from pmqkd_jax.lab.chance import highest_probability, mean_limits
from pmqkd_jax.lab.runs import Blocks
from pmqkd_jax.model.grid import Floats, Mask

Terms = Sequence[tuple[Floats, Any]]  # counts, each with its weight in a sum
DIMMEST = 0.95  # real decoys are often a few per cent below their nominal intensity, which is safe


class Ratio(NamedTuple):
    """`seen` over `implied`. A block that lacks one of the counts is not checked."""

    subject: str  # what `seen` is, in the plural
    reference: str  # what `implied` follows from
    seen: Terms
    implied: Terms
    usual: tuple[Any, Any]  # on a steady link; a ratio outside brings a warning
    possible: tuple[Any, Any]  # outside, there is no key. An end that cannot lengthen the key is left open
    advice: str


def scaled(terms: Terms, factor: Any) -> Terms:
    return [(count, weight * factor) for count, weight in terms]


def _sum(terms: Terms) -> Floats:
    return np.sum([count * weight for count, weight in terms], axis=0)


def _limits(terms: Terms) -> tuple[Floats, Floats]:
    """The least and the greatest mean of the sum that chance allows."""
    ends = np.sum([np.sort(weight * np.array(mean_limits(count)), axis=0) for count, weight in terms], axis=0)
    return ends[0], ends[1]


@np.errstate(invalid="ignore", divide="ignore")
def check_ratio(blocks: Blocks, ratio: Ratio) -> None:
    seen, implied = _limits(ratio.seen), np.maximum(_limits(ratio.implied), 0.0)
    value = _sum(ratio.seen) / _sum(ratio.implied)

    def is_outside(low: Any, high: Any) -> Mask:
        return ((seen[1] < low * implied[0]) & (low > 0)) | (seen[0] > high * implied[1])

    def finding(block: int) -> str:
        return f"{ratio.subject} are {value[block]:.4g} times what {ratio.reference} imply"

    blocks.contradict(
        is_outside(*ratio.possible),
        lambda block: f"the counts contradict the declared settings: {finding(block)}. {ratio.advice}",
    )
    low, high = ratio.usual
    is_unsafe = is_outside(low * (ratio.possible[0] > 0), np.where(ratio.possible[1] < math.inf, high, math.inf))
    blocks.warn(
        is_outside(low, high),
        lambda block: f"{finding(block)}{', so the key may be too long' if is_unsafe[block] else ''}. {ratio.advice}",
    )


def saturation(photons: Any) -> Floats:
    """The most by which double clicks and full detectors lower a gain: λ over the least gain from λ photons."""
    photons = np.maximum(photons, 1e-30)
    return photons / light.least_gain(photons)


def photons_shown(clicks: Floats, sent: Floats, intensity: Floats, declared: dict[str, Floats]) -> Floats:
    """The most photons detected from a pulse of this `intensity`, on a steady link with such a gain."""
    gain = np.nan_to_num(highest_probability(clicks, sent), nan=1.0)
    dead_rounds = np.nan_to_num(1e-9 * declared["dead_time_ns"] * declared["clock_hz"])
    # With two senders, the detectors are blinded by the light of both.
    return np.minimum(light.most_detected_photons(gain, 4 * dead_rounds), intensity)


def decoy_ratio(subject: str, weak: Terms, signal: Terms, usual: Any, possible: Any) -> Ratio:
    """The clicks of a weak pulse's light, against the signal's once that is scaled to the weak intensity.

    They are equal for dim light. Saturation takes more from the signal, by a factor of up to `usual` on a steady link
    and `possible` on any. Too many weak clicks would pass for single photons, and too few only cost key.
    """
    advice = "Check mu, nu and the probabilities. A fading link, or a dead time that is not given, also raises this"
    return Ratio(subject, "the signal's and the intensities", weak, signal, (DIMMEST, usual), (0.0, possible), advice)


def at_least(subject: str, reference: str, seen: Terms, implied: Terms, least: tuple[Any, Any], advice: str) -> Ratio:
    """A count that would lengthen the key if some of it were missing.

    `least` is the lowest ratio on a steady link, and on any. Below half of the second there is no key.
    """
    return Ratio(subject, reference, seen, implied, (least[0], math.inf), (least[1] / 2, math.inf), advice)
