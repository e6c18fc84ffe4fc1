"""The four kinds of study, by what sets them apart."""

from __future__ import annotations

from typing import NamedTuple

from pmqkd_jax.model.quantities import by_name


class Study(NamedTuple):
    name: str
    optimises: bool = True  # otherwise every setting is given
    finds_reach: bool = False  # it seeks the distance, or one arm's length
    has_target: bool = False  # it seeks the parameter that it is given, for a target

    @property
    def seeks(self) -> bool:
        """Whether a link parameter is its result."""
        return self.finds_reach or self.has_target


STUDIES = by_name(
    Study("optimize"),
    Study("evaluate", optimises=False),
    Study("limits", finds_reach=True),
    Study("solve", has_target=True),
)
