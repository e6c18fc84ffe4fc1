"""Loading a result from a table without metadata, by the names and the order of its columns."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.formats.contents import NUMBERS, TEXT
from pmqkd_jax.formats.regrid import regridded, study_of_blocks
from pmqkd_jax.model.common import LINK, OF_BLOCKS, RESULTS, RUN_BLOCK, STANDARD_ERROR, TARGETS
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.protocols.register import NEWER_CHOICES, OUTCOMES, PROTOCOLS, SETTINGS
from pmqkd_jax.tables.reader import parse_table

if TYPE_CHECKING:
    import xarray as xr

_DECIMAL = re.compile(r"-?((0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?|inf)|")
_INTEGER = re.compile(r"-?(0|[1-9][0-9]{0,17})")


def result_in(data: bytes, source: str) -> xr.Dataset:
    def has_outcomes(names: Collection[str]) -> bool:
        return any(name in (*OUTCOMES, *SETTINGS) for name in names)

    table = parse_table(data, source, numbers=NUMBERS, text=TEXT, is_result=has_outcomes)
    if not table.is_result:
        raise InputError(f"{source} is not a result: it has no column such as key_rate or status")
    known, text = NUMBERS, TEXT
    is_custom = not np.isin(table.columns.get("protocol", ""), ["", *PROTOCOLS]).all()
    if is_custom:
        # A user's protocol may reuse a built-in protocol's names with another meaning.
        known = {
            name: one for name, one in NUMBERS.items() if name in (*LINK, *RESULTS, *TARGETS) or "sensitivity_" in name
        }
        table = parse_table(data, source, numbers=known, text=TEXT, is_result=has_outcomes)
        numeric = [
            name for name in NEWER_CHOICES if _as_labels(table.columns.get(name, np.array([""]))).dtype.kind != "U"
        ]
        text = tuple(name for name in TEXT if name not in numeric)
    roles = _roles(list(table.columns), {*known, *text}, is_custom)
    columns = {
        name: values if name in known or name in text or roles.get(name) == "note" else _as_labels(values)
        for name, values in table.columns.items()
    }
    if study_of_blocks(columns):
        outcomes = [name for name in columns if name in OF_BLOCKS or name.startswith(STANDARD_ERROR)]
        roles = {name: role for name, role in roles.items() if name not in outcomes}
        columns |= {name: _of_blocks(name, table.columns[name]) for name in outcomes if name not in (RUN_BLOCK, *known)}
    slices = columns.get("phase_slices")
    if slices is not None and np.all((np.abs(slices) < 2**53) & (slices == np.round(slices))):
        columns["phase_slices"] = slices.astype(np.int64)
    return regridded(columns, roles)


def _of_blocks(name: str, texts: NDArray[np.str_]) -> NDArray[Any]:
    if name == "reason":
        return texts
    return np.char.lower(texts) == "true" if name == "certified" else np.where(texts == "", "nan", texts).astype(float)


def _roles(names: list[str], known: Collection[str], is_custom: bool) -> dict[str, str]:
    """The role of each unknown column, from its position. The leading ones are dimension labels and get none."""
    first = next(index for index, name in enumerate(names) if name in known or name in NUMBERS)
    outcomes = next((index for index, name in enumerate(names) if name in known and name in OUTCOMES), len(names))
    notes = names.index("protocol") if "protocol" in names[:outcomes] else outcomes
    parts = {"note": names[notes:outcomes]}
    if is_custom:
        parts |= {"parameter": names[first:notes], "setting": names[outcomes:]}
    return {name: role for role, part in parts.items() for name in part if name not in known}


def _as_labels(texts: NDArray[np.str_]) -> NDArray[Any]:
    """An unknown column: as numbers if every cell is a plain integer or decimal, and otherwise as text."""
    distinct = np.unique(texts).tolist()
    if all(map(_INTEGER.fullmatch, distinct)):
        return texts.astype(np.int64)
    if any(distinct) and all(map(_DECIMAL.fullmatch, distinct)):
        return np.array([float(text or "nan") for text in texts.tolist()])
    return texts
