"""The rows of a points file as inputs along one dimension, with the call's own arguments filling the gaps."""

from __future__ import annotations

import os
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from pmqkd_jax.checks import InputError, ModelWarning, check_choice
from pmqkd_jax.parameters import ARMS, CHOICES, LINK, POINT, SETTINGS
from pmqkd_jax.studies.axes import build_grid
from pmqkd_jax.studies.grid import Variable

if TYPE_CHECKING:
    from pmqkd_jax.io.tables import Table


def _complete_distances(columns: dict[str, Any]) -> None:
    """Let some rows give distance_km and others the two arms."""
    if not all(name in columns for name in ("distance_km", *ARMS)):
        return
    total, a, b = (columns[name] for name in ("distance_km", *ARMS))
    equal = np.isnan(a) & np.isnan(b)
    columns["distance_km"] = np.where(np.isnan(total), a + b, total)
    columns |= {name: np.where(equal, total / 2, columns[name]) for name in ARMS}


def _one_choice(name: str, cells: Any, table: Table) -> str | None:
    filled = np.flatnonzero(cells != "")
    if not len(filled):
        return None
    tidy = np.char.lower(cells[filled])
    try:
        choice = check_choice(name, str(tidy[0]))
    except InputError as error:
        raise InputError(f"{table.where(filled[0], name)}: {error}") from None
    if (tidy != choice).any():
        other = filled[np.argmax(tidy != choice)]
        raise InputError(
            f"{table.where(other, name)}: {str(cells[other])!r} differs from {choice!r} above it; "
            f"{name} holds for a whole call, so split the rows"
        )
    return choice


def _filled(name: str, cells: Any, given: dict[str, Any], table: Table) -> Any:
    """The column, with the call's value in its empty cells."""
    empty = np.isnan(cells)
    if name in given and empty.any():
        filler = build_grid({name: given[name]}, 1, f"Give one value, to fill the empty cells of {name}")
        return np.where(empty, filler.inputs[name].values, cells)
    if name in given:
        _warn_unused(name)
    if empty.any() and name in LINK and name != "clock_hz":
        raise InputError(f"{table.where(int(np.argmax(empty)), name)}: the cell is empty; fill it, or give {name}")
    return cells


def _warn_unused(name: str) -> None:
    message = f"the points have their own {name} column, so the {name} given beside them is not used"
    warnings.warn(message, ModelWarning, stacklevel=6)


def merge_points(
    points: Any, given: dict[str, Any], *, keep_settings: bool, unknown: str | None
) -> tuple[dict[str, Any], Table]:
    """The columns of `points` (a path or a table), then whatever of `given` they do not have."""
    from pmqkd_jax.io.points import read_points, table_from

    table = read_points(points) if isinstance(points, str | os.PathLike) else table_from(points)
    columns = dict(table.columns)
    _complete_distances(columns)
    # In a result the settings are outcomes, to be found anew; in any other table they are pins.
    is_result = "key_rate" in columns or "status" in columns
    wanted = [*LINK, *(SETTINGS if keep_settings or not is_result else ())]
    merged: dict[str, Any] = {
        name: Variable((POINT,), _filled(name, columns[name], given, table))
        for name in wanted
        if name in columns and name != unknown
    }
    if not merged:
        raise InputError(f"the points have no column that sets a link; known: {', '.join(LINK)}")
    for name in (name for name in CHOICES if name in columns):
        if choice := _one_choice(name, columns[name], table):
            merged[name] = choice
            if check_choice(name, given.get(name, choice)) != choice:
                _warn_unused(name)
    if "name" in columns:
        merged["name"] = Variable((POINT,), columns["name"])
    return merged | {name: value for name, value in given.items() if name not in merged}, table
