"""The rows of a counts file, or of a table in memory with the same columns."""

from __future__ import annotations

import numbers
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from pmqkd_jax.lab.counts import COLUMNS, COUNT_COLUMNS, DISCLOSED, Counts, Layout, Row, collect_counts
from pmqkd_jax.lab.inputs import DECOYS
from pmqkd_jax.model.messages import InputError, unknown_name, warn
from pmqkd_jax.model.quantities import Parameter
from pmqkd_jax.tables.cells import texts_of, visible
from pmqkd_jax.tables.headers import Vocabulary
from pmqkd_jax.tables.in_memory import columns_of, unmasked
from pmqkd_jax.tables.notes import check_header, is_note
from pmqkd_jax.tables.reader import read_table

# Far above any experiment, and within the 64-bit integers of other programs.
MOST_COUNTS = 10**18

_COUNTS = {name: Parameter(name, whole=True) for name in (*COUNT_COLUMNS, DISCLOSED)}
_PROTOCOL_OF = {decoy: protocol for protocol, decoy in DECOYS.items()}
_GROUP_NUMBER = re.compile(r"([+-]?\d{1,9})([.,]0{1,2})?")  # a spreadsheet may write 7 as 7.00


def read_counts(counts: Any, layout: Layout) -> Counts:
    """The checked counts in a file, given by its path, or in a table in memory."""
    if isinstance(counts, str | os.PathLike):
        table = read_table(counts, numbers=_COUNTS, text=COLUMNS[:2], exact=True)
        _check_columns(table.source, table.columns)
        places = map(table.where, range(len(table)))
        columns = [table.columns[name].tolist() for name in COLUMNS[:2]] + [
            table.exact(name) for name in _COUNTS if name in table.columns
        ]
        others = {name: cells.tolist() for name, cells in table.columns.items() if name not in (*COLUMNS, DISCLOSED)}
        return _collected(table.source, list(_rows(places, columns, layout)), others, layout)

    import pandas as pd

    if not isinstance(counts, pd.DataFrame):
        given = columns_of(counts, "counts", Vocabulary({}))
        series = [pd.Series(_cells(values), name=name, dtype=object) for name, values in given]
        counts = pd.concat(series, axis=1).rename(index=lambda row: row + 1) if series else pd.DataFrame()
    _check_columns("counts", counts.columns)
    labels = (f"counts, row {label}" for label in counts.index)
    columns = [
        [None if pd.isna(cell) else cell for cell in counts[name]] for name in (*COLUMNS, DISCLOSED) if name in counts
    ]
    others = {
        str(name): ["" if pd.isna(cell) else str(cell) for cell in cells]
        for name, cells in counts.items()
        if name not in (*COLUMNS, DISCLOSED)
    }
    for name in others:  # a misspelt `disclosed` must not pass for a note
        check_header(name, Vocabulary({DISCLOSED: _COUNTS[DISCLOSED]}), "counts")
    unused = [name for name in others if not is_note(name)]
    if unused:
        warn(f"counts: not used, and carried through as text: {', '.join(unused)}")
    return _collected("counts", list(_rows(labels, columns, layout)), others, layout)


def _cells(values: object) -> list[object]:
    """As Python's own numbers, which keep every digit."""
    values = unmasked(values)
    cells = np.atleast_1d(np.asarray(values, None if hasattr(values, "dtype") else object))
    return (texts_of(cells) if cells.dtype.kind == "S" else cells).tolist()


def _collected(source: str, rows: list[Row], others: dict[str, list[str]], layout: Layout) -> Counts:
    notes = {
        name: {row.label: cell for row, cell in zip(rows, cells, strict=True) if cell} for name, cells in others.items()
    }
    return replace(collect_counts(source, rows, layout), notes=notes)


def _check_columns(source: str, names: Iterable[object]) -> None:
    listed = list(names)
    for name in COLUMNS:
        if listed.count(name) != 1:
            fault = "repeated" if name in listed else "missing"
            raise InputError(f"{source}: the column {name} is {fault}. Counts have {', '.join(COLUMNS)}")


def _rows(places: Iterable[str], columns: list[list[object]], layout: Layout) -> Iterator[Row]:
    for place, setting, group, *cells in zip(places, *columns, strict=True):
        try:
            counts = map(_count, _COUNTS, cells)
            row = Row(place, _setting(setting, layout), _group(group), *counts)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        yield row


def _word(cell: object) -> str:
    return "" if cell is None else unicodedata.normalize("NFKC", visible(str(cell))).casefold()


def _setting(cell: object, layout: Layout) -> str:
    word = _word(cell)
    if not word:
        raise InputError(f"setting is empty; write one of {', '.join(layout.settings)} in every row")
    if word in _PROTOCOL_OF and word != layout.decoy:
        raise InputError(f"the setting {word} belongs to the protocol {_PROTOCOL_OF[word]}; give that as protocol")
    if word not in layout.settings:
        raise unknown_name("setting", str(cell)[:60], layout.settings)
    return word


def _group(cell: object) -> int | None:
    word = _word(cell)
    number = _GROUP_NUMBER.fullmatch(word)
    if number:
        return int(number[1])
    if word != "all":
        raise InputError(f"group = {word[:60]!r} is not valid: write the number of one phase group, or all")
    return None


def _count(column: str, cell: Any) -> int | None:
    if cell is None:
        return None
    if isinstance(cell, bool) or not isinstance(cell, numbers.Real | Decimal):
        raise InputError(f"{column} = {cell!r:.60} is not a number")
    value: Any = cell
    if value < 0:
        raise InputError(f"{column} = {value} is negative")
    if value > MOST_COUNTS:
        raise InputError(f"{column} = {value} is above the limit of {MOST_COUNTS:.0e}")
    if value != int(value):
        raise InputError(f"{column} = {value} is not a whole number")
    return int(value)
