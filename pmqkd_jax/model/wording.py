"""The user's own words, which a result keeps for its legends: the units as typed, and the labels of protocols."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.units import factor_of, usual_spelling
from pmqkd_jax.model.values import numbers_and_units

_UNITS, _LABELS = "typed_units", "protocol_labels"  # attributes of a result

# In rising order: a value in the quantity's own unit, and the unit that was typed from there on.
Steps = list[tuple[float, str]]


def _steps(quantity: Quantity, value: object) -> Steps:
    """Empty if all values are in the quantity's own unit."""
    found = []
    for numbers, typed in numbers_and_units(quantity, value):
        unit = typed and usual_spelling(quantity, typed)
        least = float(np.min(np.asarray(numbers, float))) if unit else np.nan
        if np.isfinite(least):
            found.append((least * float(factor_of(quantity, unit)), unit))
    found.sort()
    steps = [step for index, step in enumerate(found) if not index or step[1] != found[index - 1][1]]
    return steps if any(unit != quantity.units for _, unit in steps) else []


@dataclass(frozen=True)
class Wording:
    units: dict[str, Steps] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)  # of users' protocols, by name

    @classmethod
    def of_call(
        cls, values: Mapping[str, object], quantities: Mapping[str, Quantity], protocols: Iterable[Protocol]
    ) -> Wording:
        units = {name: _steps(quantities[name], value) for name, value in values.items() if name in quantities}
        labels = {one.name: one.label for one in protocols if not one.is_built_in and one.label != one.name}
        return cls({name: steps for name, steps in units.items() if steps}, labels)

    @classmethod
    def of_results(cls, results: Iterable[Mapping[Hashable, object]]) -> Wording:
        """From the attributes of several results. A protocol that they label differently goes by its name."""
        units: dict[str, Steps] = {}
        labels: dict[str, str] = {}
        for attrs in results:
            for name, steps in json.loads(str(attrs.get(_UNITS, "{}"))).items():
                units[name] = sorted([*units.get(name, []), *((float(start), str(unit)) for start, unit in steps)])
            for name, label in json.loads(str(attrs.get(_LABELS, "{}"))).items():
                labels[name] = str(label) if labels.get(name, label) == label else name
        return cls(units, labels)

    @property
    def attrs(self) -> dict[str, str]:
        return {key: json.dumps(part) for key, part in ((_UNITS, self.units), (_LABELS, self.labels)) if part}

    def as_typed(self, quantity: Quantity, value: float) -> tuple[float, str]:
        """`value` in the unit that was typed for it, and that unit; else in the quantity's own."""
        steps = self.units.get(quantity.name, [])
        reached = [unit for start, unit in steps if start <= value * (1 + 1e-12)] or [unit for _, unit in steps[:1]]
        unit = usual_spelling(quantity, reached[-1]) if reached else ""
        return (value / float(factor_of(quantity, unit)), unit) if unit else (value, quantity.units)
