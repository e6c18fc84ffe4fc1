"""Reads counts files, or tables in memory with the same columns, into blocks of rows."""

from __future__ import annotations

import numbers
import os
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from pmqkd_jax.atomic import as_path, is_standard_stream
from pmqkd_jax.lab.runs import MISSING, MOST_COUNTS, Ints
from pmqkd_jax.model.common import RUN_BLOCK
from pmqkd_jax.model.messages import InputError, recorded_warnings, warn
from pmqkd_jax.model.quantities import Parameter
from pmqkd_jax.tables.cells import texts_of, visible
from pmqkd_jax.tables.decoding import read_bytes, source_name
from pmqkd_jax.tables.headers import Vocabulary
from pmqkd_jax.tables.in_memory import columns_of, unmasked
from pmqkd_jax.tables.notes import check_header, is_note
from pmqkd_jax.tables.reader import MOST_BYTES, find_sheet, parse_with

Kind = tuple[Any, ...]  # what a row counts, such as ("signal", 3)


class Columns(NamedTuple):
    """The columns of one protocol's counts file."""

    labels: tuple[str, ...]  # of text, which together say what a row counts
    numbers: tuple[str, ...]
    optional: tuple[str, ...]  # numbers whose column may be left out
    kind_of: Callable[..., Kind]  # from a row's labels; it raises InputError for unknown ones


class Rows(NamedTuple):
    """The rows of one table, of which only the header has been checked."""

    source: str
    place: Callable[[int], str]  # how messages name a row
    labels: list[tuple[str, ...]]
    numbers: dict[str, Ints]
    blocks: list[str] | None  # the cells of the column `block`
    others: dict[str, list[str]]
    faults: dict[int, str]  # of the rows that have a cell which is no count


class _Vocabulary(Vocabulary):
    def resembles(self, cell: str) -> bool:
        """A note may be headed `lock`, which is close to `block`."""
        return Vocabulary({name: one for name, one in self.names.items() if name != RUN_BLOCK}).resembles(cell)


def word(cell: str) -> str:
    """A label in its plain spelling."""
    return unicodedata.normalize("NFKC", visible(cell)).casefold()


def codes_of(cells: Iterable[Hashable]) -> tuple[list[Any], Ints]:
    """The distinct cells in the order of their first rows, and each row's index into them."""
    distinct: dict[Hashable, int] = {}
    codes = np.array([distinct.setdefault(cell, len(distinct)) for cell in cells], np.int64)
    return list(distinct), codes


def is_path(counts: object) -> bool:
    return isinstance(counts, str | os.PathLike)


def has_columns(counts: Any, names: Collection[str]) -> bool:
    """Whether the table has these columns, as far as can be seen without using up standard input."""
    vocabulary = Vocabulary(dict.fromkeys(names))
    try:
        if not is_path(counts):
            headers = [str(name) for name, _ in columns_of(counts, "counts", vocabulary)]
        elif is_standard_stream(counts) or not as_path(counts).is_file():
            return False
        else:
            headers = find_sheet(read_bytes(counts, MOST_BYTES), str(counts), vocabulary).header[1]
    except InputError:
        return False
    return vocabulary.count(headers) == len(names)


def read_rows(counts: Any, columns: Columns, name: str = "counts") -> Rows:
    """`counts` is a path, or a table in memory that messages call `name`."""
    return _from_file(counts, columns) if is_path(counts) else _from_memory(counts, columns, name)


def _quantities(columns: Columns) -> dict[str, Parameter]:
    return {name: Parameter(name, whole=True) for name in (*columns.numbers, *columns.optional)}


def _from_file(path: Any, columns: Columns) -> Rows:
    vocabulary = _Vocabulary({**_quantities(columns), **dict.fromkeys((*columns.labels, RUN_BLOCK))})
    data = read_bytes(path, MOST_BYTES)
    with recorded_warnings(silent=True) as warnings:  # which would only hide that the table is another protocol's
        try:
            table = parse_with(vocabulary, data, source_name(path), exact=True)
        except InputError as error:
            is_foreign = "unknown column" in str(error) and not str(error).endswith("?")
            raise InputError(f"{error}{_expected(columns) if is_foreign else ''}") from None
    _check_columns(table.source, list(table.columns), columns)
    for text in warnings:
        warn(text)
    faults = dict(table.faults)
    counts = {name: _counts(name, cells, table.where, faults) for name, cells in table.whole_numbers.items()}
    texts = {name: cells.tolist() for name, cells in table.columns.items() if name not in counts}
    return _rows(table.source, table.where, columns, counts, texts, faults)


def _from_memory(table: Any, columns: Columns, source: str) -> Rows:
    import pandas as pd

    if not isinstance(table, pd.DataFrame):
        given = columns_of(table, source, Vocabulary({}))
        series = [pd.Series(_cells(values), name=name, dtype=object) for name, values in given]
        table = pd.concat(series, axis=1).rename(index=lambda row: row + 1) if series else pd.DataFrame()
    levels = [name for name in table.index.names if name in (RUN_BLOCK, *columns.labels) and name not in table]
    table = table.reset_index(levels) if levels else table
    _check_columns(source, list(table.columns), columns)

    def place(row: int) -> str:
        return f"{source}, row {table.index[row]}"

    counts, texts, faults = {}, {}, dict[int, str]()
    for name, series in table.items():
        is_count = name in (*columns.numbers, *columns.optional)
        cells = series.to_numpy(object, copy=True)
        cells[series.isna().to_numpy()] = None if is_count else ""
        if is_count:
            counts[name] = _counts(name, cells.tolist(), place, faults)
        else:
            texts[str(name)] = list(map(str, cells.tolist()))
    rows = _rows(source, place, columns, counts, texts, faults)
    for name in rows.others:  # a misspelt `disclosed` must not pass for a note
        check_header(name, Vocabulary({name: _quantities(columns)[name] for name in columns.optional}), source)
    unused = [name for name in rows.others if not is_note(name)]
    if unused:
        warn(f"{source}: not used, and carried through as text: {', '.join(unused)}")
    return rows


def _rows(
    source: str,
    place: Callable[[int], str],
    columns: Columns,
    counts: dict[str, Ints],
    texts: dict[str, list[str]],
    faults: dict[int, str],
) -> Rows:
    labels = list(zip(*(texts.pop(name) for name in columns.labels), strict=True))
    numbers = {name: counts.get(name, np.full(len(labels), MISSING)) for name in _quantities(columns)}
    return Rows(source, place, labels, numbers, texts.pop(RUN_BLOCK, None), texts, faults)


def _cells(values: object) -> list[object]:
    """As Python's own numbers, which keep every digit."""
    values = unmasked(values)
    cells = np.atleast_1d(np.asarray(values, None if hasattr(values, "dtype") else object))
    return (texts_of(cells) if cells.dtype.kind == "S" else cells).tolist()


def _expected(columns: Columns) -> str:
    return f". This protocol's counts have {', '.join((*columns.labels, *columns.numbers))}; is the protocol right?"


def _check_columns(source: str, names: list[object], columns: Columns) -> None:
    for name in (*columns.labels, *columns.numbers, *columns.optional, RUN_BLOCK):
        if names.count(name) > 1:
            raise InputError(f"{source}: the column {name} is repeated")
        if name not in names and name in (*columns.labels, *columns.numbers):
            raise InputError(f"{source}: the column {name} is missing{_expected(columns)}")


def _counts(column: str, cells: Sequence[Any], place: Callable[[int], str], faults: dict[int, str]) -> Ints:
    def checked(row: int, cell: Any) -> int:
        fault = _fault_of(cell)
        if fault:
            faults.setdefault(row, f"{place(row)}: {column} = {fault}")
        return MISSING if fault else int(cell)

    plain = (
        MISSING if cell is None else cell if type(cell) is int and 0 <= cell <= MOST_COUNTS else checked(row, cell)
        for row, cell in enumerate(cells)
    )
    return np.fromiter(plain, np.int64, len(cells))


def _fault_of(cell: Any) -> str:
    if isinstance(cell, bool) or not isinstance(cell, float | numbers.Real | Decimal):
        return f"{cell!r:.60} is not a number"
    value: Any = cell
    if value < 0:
        return f"{value} is negative"
    if value > MOST_COUNTS:
        return f"{value} is above the limit of {MOST_COUNTS:.0e}"
    return "" if value == int(value) else f"{value} is not a whole number"
