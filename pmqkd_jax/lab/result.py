"""What `analyze` returns for one run."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from pmqkd_jax.lab.findings import Findings
from pmqkd_jax.lab.named import report as of_named_counts
from pmqkd_jax.lab.pm import report as of_phase_matching


def strict_json(value: Any) -> Any:
    """`value` with "inf" for an infinite number and None for NaN, at any depth."""
    if isinstance(value, dict):
        return {name: strict_json(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(strict_json, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else repr(value)
    return value


class Record:
    """A dataclass whose fields can also be read by name."""

    def keys(self: Any) -> list[str]:
        return [field.name for field in dataclasses.fields(self)]

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        return getattr(self, name)

    def to_dict(self: Any) -> dict[str, object]:
        """Every field as plain Python values, which make strict JSON."""
        return strict_json(dataclasses.asdict(self))


@dataclass(frozen=True, repr=False)
class Analysis(Findings, Record):
    """The key that a run's counts earn. Read it as `result.key_bits` or `result["key_bits"]`, or print it.

    A value that does not apply is None.
    """

    def __repr__(self) -> str:
        return (of_phase_matching if self.bound else of_named_counts).report(self)
