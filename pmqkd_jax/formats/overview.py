"""What the tables for people share, on a terminal and in LaTeX: the columns worth showing, and how they are split."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from pmqkd_jax.model.arms import sides_given
from pmqkd_jax.protocols.register import is_setting, quantity_of


def is_idle_setting(name: str, attrs: Mapping[str, object], values: Iterable[float], names: Collection[str]) -> bool:
    """Whether this is a setting that no point uses, or whose value follows from the arms being equal.

    `names` are all the variables of the result.
    """
    implied = None if sides_given(names) else getattr(quantity_of(name, attrs), "on_equal_arms", None)
    return is_setting(name, attrs) and all(math.isnan(value) or value == implied for value in values)


def remarks(attrs: Mapping[str, object]) -> list[str]:
    """Sentences on what a result's columns do not show."""
    sentences = []
    if attrs.get("crossing"):
        sentences.append(f"The rate crosses the bound twice; this is the {attrs['crossing']} crossing.")
    chosen = str(attrs.get("best", "candidate")).replace(",", " and ")
    for kind, what in (("shared", "share their settings"), ("best_for_all", f"get the same {chosen}")):
        if kind in attrs:
            along = str(attrs[kind]).replace(",", " and ")
            sentences.append(f"All links along {along} {what}, for the objective {attrs['objective']}.")
    return sentences


def tell_rows_apart(columns: Iterable[Sequence[str]]) -> bool:
    """Whether no two rows have the same cells in all of these columns."""
    rows = list(zip(*columns, strict=True))
    return 0 < len(rows) == len(set(rows))


def side_by_side(widths: Mapping[str, float], repeated: Sequence[str], room: float) -> list[list[str]]:
    """The columns in parts that are at most `room` wide, each of which starts with the `repeated` ones.

    A part has at least one column of its own, even if that is too wide.
    """
    parts: list[list[str]] = []
    for name in (name for name in widths if name not in repeated):
        if not parts or sum(widths[other] for other in (*parts[-1], name)) > room:
            parts.append([*repeated])
        parts[-1].append(name)
    return parts or [[*repeated]]
