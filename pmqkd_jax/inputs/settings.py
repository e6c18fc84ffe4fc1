"""The settings that the user has given, and the interval that is left for each."""

from __future__ import annotations

import numpy as np

from pmqkd_jax.model.formula import Formula
from pmqkd_jax.model.grid import Floats, Mask, Points
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Probabilities, Setting

Within = dict[str, tuple[float, float]]

# How far from 1 probabilities may add up and be taken as they are: rounding, but never a visible excess of key.
SUM_TOLERANCE = 1e-9
# What printing to five digits can add to each. Such probabilities are scaled to add up to 1.
PRINTED_TOLERANCE = 5.001e-6


def given_setting(points: Points, name: str) -> Floats:
    """The values given for a setting; NaN where there is none."""
    return points.get(name, np.array(np.nan))


def interval(points: Points, within: Within, setting: Setting) -> tuple[Floats, Floats]:
    """The least and the greatest value left for a setting by its pin, its confinement or its valid range."""
    low, high = within.get(setting.name, (setting.low, setting.high))
    low, high = max(low, setting.low), min(high, setting.high)  # another protocol of the call may go further
    pin = given_setting(points, setting.name)
    return np.where(np.isnan(pin), low, pin), np.where(np.isnan(pin), high, pin)


def restricted_intervals(points: Points, within: Within, formula: Formula) -> dict[str, tuple[Floats, Floats]]:
    """The intervals of those settings that the user has pinned or confined."""
    return {
        name: interval(points, within, setting)
        for name, setting in formula.settings.items()
        if name in within or not np.isnan(given_setting(points, name)).all()
    }


def _probabilities(formula: Formula) -> list[tuple[str, ...]]:
    return [domain.names for domain in formula.domains if isinstance(domain, Probabilities)]


def with_unit_sums(points: Points, formula: Formula) -> Points:
    """Probabilities that are all given, and rounded, scaled so that they add up to 1."""
    for names in _probabilities(formula):
        total = sum(given_setting(points, name) for name in names)
        is_off = np.abs(total - 1) > SUM_TOLERANCE
        if is_off.any():
            points = points | {name: np.where(is_off, points[name] / total, points[name]) for name in names}
    return points


def with_last_probabilities(points: Points, formula: Formula) -> Points:
    """The formula's settings, with a missing probability taken as what the others leave."""
    given = {name: given_setting(points, name) for name in formula.settings}
    implied = {}
    for names in _probabilities(formula):
        for index, name in enumerate(names):
            implied[name] = np.array(1.0)
            for back in range(1, len(names)):
                implied[name] = implied[name] - given[names[index - back]]
    return given | {name: np.where(np.isnan(given[name]), values, given[name]) for name, values in implied.items()}


def implied_settings(points: Points, formula: Formula, has_equal_arms: Mask) -> Points:
    """Likewise, with symmetry's own values, and with one that is missing if the formula ties it to the others."""
    given = with_last_probabilities(points, formula)
    for name, setting in formula.settings.items():
        if setting.on_equal_arms is not None:
            given[name] = np.where(np.isnan(given[name]) & has_equal_arms, setting.on_equal_arms, given[name])
    with np.errstate(all="ignore"):
        return formula.with_ties(given, {name: np.isnan(values) for name, values in given.items()})


def has_no_settings(points: Points, protocol: Protocol) -> Mask:
    """The points at which every setting is given as missing, as a result has them where there is no key."""
    given = [points[name] for name in protocol.all_settings if name in points]
    blank = np.array(bool(given))
    for values in given:
        blank = blank & np.isnan(values)
    return blank
