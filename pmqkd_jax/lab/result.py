"""What `analyze` returns."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

from pmqkd_jax.lab.findings import Findings
from pmqkd_jax.lab.report import report


@dataclass(frozen=True, repr=False)
class Analysis(Findings):
    """The key that a run's counts earn. Read it as `result.key_bits` or `result["key_bits"]`, or print it.

    A value that does not apply is None.
    """

    def to_dict(self) -> dict[str, object]:
        """Every field as plain Python values, which make strict JSON."""
        return {name: "inf" if value == math.inf else value for name, value in dataclasses.asdict(self).items()}

    def keys(self) -> list[str]:
        return [field.name for field in dataclasses.fields(self)]

    def __contains__(self, name: object) -> bool:
        return name in self.keys()

    def __getitem__(self, name: str) -> object:
        if name not in self:
            raise KeyError(name)
        return getattr(self, name)

    def __repr__(self) -> str:
        return report(self)
