"""Link parameters that stand for others, as a duration does for rounds."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np


class Relation(NamedTuple):
    """`target` = `factor`·`source`^`power`·`times`/`over`, where `source` is given in its place.

    Any `part` multiplies whichever of `times` and `over` it has, as the duty cycle does the clock rate.
    """

    target: str
    source: str
    times: str = ""
    over: str = ""
    factor: float = 1.0
    power: int = 1
    is_default: bool = False  # the two are different things, and it holds only where `target` is not given
    part: str = ""

    @property
    def reads(self) -> tuple[str, ...]:
        return tuple(name for name in (self.source, self.part, self.times, self.over) if name)

    def value(self, values: Mapping[str, Any]) -> Any:
        part = values[self.part] if self.part else 1
        product = values[self.source] ** self.power * (values[self.times] * part if self.times else 1) * self.factor
        return product / (values[self.over] * part) if self.over else product


# In the order in which they are worked out. Of two for one target, the first that has its inputs holds.
LINK_RELATIONS = (
    Relation("rounds", "duration_s", times="clock_hz", part="duty_cycle"),
    Relation("rounds", "duration_s", times="clock_hz"),
    Relation("dark_count", "dark_count_hz", times="gate_ns", factor=1e-9),
    Relation("dark_count", "dark_count_hz", over="clock_hz"),
)
SECRECY_RELATION = Relation("epsilon", "secrecy")
TARGET_RELATIONS = (
    Relation("target", "target_bits_per_second", over="clock_hz", part="duty_cycle"),
    Relation("target", "target_bits_per_second", over="clock_hz"),
    Relation("target", "target_bits", over="rounds"),
)


def as_array(values: Any) -> Any:
    """NumPy's arithmetic turns an array without dimensions into a scalar. This turns it back. JAX's are left alone."""
    return np.asarray(values) if isinstance(values, np.generic | float | int) else values


def first_known(*options: Any) -> Any:
    """At each point, the first of `options` that is neither None nor NaN."""
    found, *others = [as_array(option) for option in options if option is not None] or [np.array(np.nan)]
    for other in others:
        xp = (other if isinstance(found, np.ndarray) else found).__array_namespace__()  # JAX's, if either is
        found = xp.where(xp.isnan(found), other, found)
    return found


def derived(values: Mapping[str, Any], relations: Iterable[Relation]) -> dict[str, Any]:
    """The targets that follow from `values`, arrays that broadcast. Where a source is NaN, a given target stays."""
    options: dict[str, list[Any]] = {}
    found: dict[str, Any] = {}
    for relation in relations:
        known, name = {**values, **found}, relation.target
        if all(read in known for read in relation.reads):
            options.setdefault(name, []).append(relation.value(known))
            given = [values.get(name)]
            found[name] = first_known(*(given + options[name] if relation.is_default else options[name] + given))
    return found


def following_from(names: Collection[str], present: Collection[str], relations: Iterable[Relation]) -> set[str]:
    """The targets that change with any of `names`, among the inputs `present`."""
    known, changing, settled = {*present, *names}, {*names}, set[str]()
    for relation in relations:
        if known >= {*relation.reads} and relation.target not in settled:
            if relation.is_default and relation.target in present:
                continue
            settled.add(relation.target)
            known.add(relation.target)
            changing |= {relation.target} if changing & {*relation.reads} else set()
    return changing - {*names}


def same_quantity(name: str, relations: Iterable[Relation]) -> set[str]:
    """The other names under which `name` can be given."""
    pairs = [{one.target, one.source} for one in relations if not one.is_default]
    near = {other for pair in pairs if name in pair for other in pair}
    return {other for pair in pairs if near & pair for other in pair} - {name}
