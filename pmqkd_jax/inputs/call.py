"""A study's arguments before any check, and where each value came from."""

from __future__ import annotations

import enum
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from pmqkd_jax.model.study import Study


@dataclass(frozen=True)
class Call:
    """A study's arguments, as the user gave them."""

    study: Study
    parameters: Mapping[str, object]  # link parameters, settings and choices
    points: object = None
    profile: object = None
    bridge_gaps: object = False
    within: object = None
    best: object = None
    per_sender: object = False
    unknown: str | None = None  # the link parameter that `solve` seeks
    target: object = None  # a linear bound's name, or values that become an input
    config: Collection[str] | None = None  # the names of the arguments that a configuration gave
    shared: object = None
    objective: object = None
    check_count: Callable[[int], None] | None = None  # may refuse the number of points, before any is computed


class Origin(enum.Enum):
    ARGUMENT = enum.auto()  # a flag or a keyword
    CONFIGURATION = enum.auto()
    ROW = enum.auto()  # a column of the points
    RESULT = enum.auto()  # a column of an earlier result, which may only repeat that call's default
    DEFAULT = enum.auto()
    DERIVED = enum.auto()  # it follows from others, as rounds do from a duration


Origins = dict[str, Origin]


def stated_names(origins: Origins) -> set[str]:
    """The names that the user gave explicitly. Each brings a warning if it is not used."""
    return {name for name, origin in origins.items() if origin in (Origin.ARGUMENT, Origin.CONFIGURATION, Origin.ROW)}
