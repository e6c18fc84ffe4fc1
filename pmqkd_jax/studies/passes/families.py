"""Samples of the functions of the arms' transmittances that a pass has to sum: its counts, at drawn settings."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from pmqkd_jax.model.common import ARM_LOSSES
from pmqkd_jax.model.formula import Formula
from pmqkd_jax.model.grid import Floats, Points, subset
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.model.quantities import Ordered, Probabilities, Setting
from pmqkd_jax.physics.mixture import MEAN_NOISE

if TYPE_CHECKING:
    from pmqkd_jax.engine.dispatch import Dispatcher

# From the two arms' transmittances in some rows, and any noise, to a row of values for each function.
Sample = Callable[[Floats], Floats]
# From the number of settings to draw, the transmittances of all rows, and a seed.
Family = Callable[[int, Floats, int], Sample]


def exponential_family(dead_rounds: float) -> Family:
    """The exponentials of which the counts of a formula with `exponential_in` consist, for τ·clock up to `dead_rounds`.

    The light m·u that arrives is an intensity m times u = s·t_a + (1 − s)·t_b, for Alice's share s. A count is a sum
    of 1, 1 − e^(−m·u) and e^(−m·u) times 1, u or √(t_a·t_b), each times what dead time leaves.
    """

    def draw(count: int, all_arms: Floats, seed: int) -> Sample:
        first, second, third = np.random.default_rng(seed).permuted(np.tile(np.linspace(0, 1, count), (3, 1)), axis=1)
        intensity = np.maximum(np.sin(first * np.pi / 2) ** 2, 1e-9)[:, None]
        # Where the arms' light is comparable, and out to where one of them dominates.
        balance = np.log(all_arms[1] / all_arms[0])
        odds = np.exp(balance.min() - 3 + (np.ptp(balance) + 6) * second)[:, None]
        # From where dead time begins to matter on the brightest row, to where it saturates the dimmest.
        least, most = 0.03 / all_arms.max(), min(dead_rounds, 30 / all_arms.min())
        steps = np.geomspace(min(least, most), most, count) if dead_rounds else np.zeros(count)
        blinding = np.where(third > 0.1, steps[np.argsort(third).argsort()], 0.0)[:, None]

        def values(arms: Floats) -> Floats:
            light = (odds * arms[0] + arms[1]) / (1 + odds)
            arrival = -np.expm1(-intensity * light)
            live = 1 / (1 + blinding * -np.expm1(-intensity[::-1] * light) / intensity[::-1])
            parts = (1, arrival / intensity, light * (1 - arrival), np.sqrt(arms[0] * arms[1]) * (1 - arrival))
            return np.concatenate([live * part for part in parts])

        return values

    return draw


def _drawn_setting(setting: Setting, random: np.random.Generator, count: int) -> Floats:
    if setting.whole:
        return random.integers(int(setting.low), int(setting.high), count, endpoint=True).astype(float)
    size = np.exp(random.normal(0, 2.5, count))
    if math.isfinite(setting.low):
        return setting.low + (size if math.isinf(setting.high) else (setting.high - setting.low) * size / (1 + size))
    return setting.high - size if math.isfinite(setting.high) else size - 1 / size


def _drawn_settings(formula: Formula, random: np.random.Generator, count: int) -> Points:
    settings: Points = {}
    for domain in formula.domains:
        values = np.array([_drawn_setting(member, random, count) for member in domain.members])
        if isinstance(domain, Ordered):
            values = -np.sort(-values, axis=0)
        elif isinstance(domain, Probabilities):
            values /= values.sum(axis=0)
        settings |= zip((member.name for member in domain.members), values, strict=True)
    return settings


def noise_inputs(noise_hz: Floats, has_dark_counts: bool) -> Points:
    """A profile's noise as link inputs. A column of dark counts leaves none to the parameter's default."""
    return {MEAN_NOISE: noise_hz} | ({"dark_count": np.array(0.0)} if has_dark_counts else {})


def light_exponent(family: Family) -> float:
    """The power of the whole transmittance that most clicks go with: 1 for BB84, and ½ for a twin field."""
    arms = np.array([[1e-3, 5e-4, 2.5e-4]] * 2 + [[1e-100] * 3])
    steps = np.diff(family(1, arms, 0)(arms), axis=1)
    first, second = steps[np.abs(steps[:, 0]).argmax()]
    return max(0.5, round(math.log2(first / second)) / 2) if first * second > 0 else 1.0


def own_counts_family(dispatcher: Dispatcher, choices: Choices, points: Points, size: int) -> Family:
    """Any formula's own expected counts, on links drawn from the `size` `points`."""
    profile = dispatcher.request.profile
    has_dark_counts = profile is not None and profile.dark_count_hz is not None

    def draw(count: int, all_arms: Floats, seed: int) -> Sample:
        random = np.random.default_rng(seed)
        drawn = subset(choices.completed(points), np.resize(random.permutation(size), count))
        for name, free in _drawn_settings(choices.serving([True])[0], random, count).items():
            pins = drawn.get(name, np.array(np.nan))
            drawn[name] = np.where(np.isnan(pins), free, pins)

        def values(arms: Floats) -> Floats:
            rows = arms.shape[1]
            links = subset(drawn, np.repeat(np.arange(count), rows))
            links |= zip(ARM_LOSSES, np.tile(-10 * np.log10(arms[:2]), count), strict=True)
            if len(arms) > 2:
                links |= noise_inputs(np.tile(arms[2], count), has_dark_counts)
            counts = dispatcher.expected_counts(choices, links, count * rows).reshape(-1, rows)
            # A constant makes the weights add up to the time. Where a count is undefined, so is the key.
            return np.concatenate([np.ones((1, rows)), np.where(np.isfinite(counts), counts, 0.0)])

        return values

    return draw
