"""A table of the user's measurements: which of its columns hold which quantity, and which are error bars."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.formats.contents import NUMBERS
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.units import factor_of, split_unit, tidy_unit
from pmqkd_jax.tables import notes
from pmqkd_jax.tables.cells import visible
from pmqkd_jax.tables.decoding import read_bytes, source_name
from pmqkd_jax.tables.headers import Header, Vocabulary
from pmqkd_jax.tables.in_memory import columns_of, table_of
from pmqkd_jax.tables.reader import Table, find_sheet, parse_table

_MOST_BYTES = 20_000_000
_SYNONYMS = (
    (re.compile(r"^((secret|secure|final|measured)[\s_-]*)+(key[\s_-]*rate)|^skr", re.IGNORECASE), "key rate"),
    (re.compile(r"^fib(re|er)[\s_-]*(length|distance)", re.IGNORECASE), "distance"),
    (re.compile(r"^channel[\s_-]*loss", re.IGNORECASE), "loss"),
)
_ERROR = re.compile(r"(.*?)[\s_]*(?:error|err|uncertainty|std|sigma|±)\s*(?:[(\[](.*)[)\]])?", re.IGNORECASE)


class _Columns(Vocabulary):
    """Also matches the headers that papers use. `Key rate` is `bits_per_second` if its unit is per second."""

    def match(self, cell: str) -> Header | None:
        header = super().match(cell)
        for synonym, ours in _SYNONYMS:
            header = header or super().match(synonym.sub(ours, visible(cell)))
        if header and header.name == "key_rate" and tidy_unit(header.unit).endswith("/s"):
            return Header("bits_per_second", header.unit, self.names["bits_per_second"])
        return header


@dataclass(frozen=True)
class Measurements:
    """The table, with the column of each quantity in `headers` and that of its error bars in `errors`.

    An error column that names no quantity has the key "", and belongs to the variable that is drawn.
    """

    table: Table
    headers: dict[str, tuple[str, Header]]
    errors: dict[str, tuple[str, str]]  # each with its own unit, if it has one

    def values(self, name: str) -> NDArray[Any]:
        return self.table.columns[self.headers[name][0]]

    def bars(self, name: str, key: str) -> Floats:
        """The error bars under `key`, converted to the unit of `name`. Their default unit is that of their values."""
        column, unit = self.errors[key]
        header = self.headers[name][1]
        try:
            factor = factor_of(header.quantity or Quantity(name), unit) if unit else header.factor
        except InputError as error:
            raise InputError(f"{self.table.source}, column {column!r}: {error}") from None
        return self.table.columns[column] * float(factor)


def read_measurements(given: object, own: Mapping[str, Quantity]) -> Measurements:
    """From a path, a DataFrame or a mapping of columns. `own` adds to the quantities that the package knows."""
    vocabulary = _Columns({**NUMBERS, **own, "name": None})
    if isinstance(given, str | os.PathLike):
        data, source = read_bytes(given, _MOST_BYTES), source_name(given)
        sheet = find_sheet(data, source, vocabulary)
        place, cells = sheet.place, sheet.header[1]
    else:
        in_memory, place = _in_memory(given, vocabulary), "measured"
        cells = [header for header, _ in in_memory]
    columns = [column for cell in cells if (column := unicodedata.normalize("NFKC", visible(cell)))]
    headers, errors = _classify_columns(columns, vocabulary, place)
    # Now that the headers are classified, the reader gets a vocabulary of them exactly as they are written.
    numbers = {column: header.quantity for column, header in headers.values() if header.quantity}
    numbers |= {column: Quantity("error", units=unit or "1", low=0) for column, unit in errors.values()}
    numbers = {column: replace(one, label=one.name) for column, one in numbers.items()}
    text = [column for column in columns if column not in numbers]
    if isinstance(given, str | os.PathLike):
        table = parse_table(data, source, numbers=numbers, text=text)
    else:
        table = table_of(in_memory, place, Vocabulary({**numbers, **dict.fromkeys(text)}))
    for column, quantity in numbers.items():
        _check_values(table, column, quantity)
    for index, name in enumerate(table.columns[headers["name"][0]].tolist() if "name" in headers else ()):
        if name.lower().rstrip(":") in ("total", "sum"):
            raise InputError(f"{table.where(index)}: {name!r} adds up other rows, and is no point; remove or rename it")
    return Measurements(table, headers, errors)


def _classify_columns(
    columns: list[str], vocabulary: Vocabulary, place: str
) -> tuple[dict[str, tuple[str, Header]], dict[str, tuple[str, str]]]:
    """The `headers` and `errors` of `Measurements`."""
    headers: dict[str, tuple[str, Header]] = {}
    errors: dict[str, tuple[str, str]] = {}
    for column in columns:
        header, error = vocabulary.match(column), _ERROR.fullmatch(column)
        owner = _quantity_of_errors(error[1], columns, vocabulary) if error else None
        if header:
            if header.name in headers:
                raise InputError(
                    f"{place}: the columns {headers[header.name][0]!r} and {column!r} are both {header.name}"
                )
            headers[header.name] = column, header
        elif error and owner is not None:
            if owner in errors:
                raise InputError(
                    f"{place}: the columns {errors[owner][0]!r} and {column!r} are both the same error bar"
                )
            errors[owner] = column, error[2] or ""
        else:
            notes.check_header(column, vocabulary, place)
    return headers, errors


def _quantity_of_errors(stem: str, columns: list[str], vocabulary: Vocabulary) -> str | None:
    """The quantity whose errors a column holds, if the words before `error` name one in the table."""
    if stem.lower() in ("", "y"):
        return ""
    present = [header for header in map(vocabulary.match, columns) if header and header.quantity]
    # `Key rate error` belongs to `Key rate (bit/s)`.
    spellings = [stem, *(f"{stem} ({header.unit or header.quantity.units})" for header in present if header.quantity)]
    names = (header.name for header in map(vocabulary.match, spellings) if header)
    return next((name for name in names if name in {header.name for header in present}), None)


def _check_values(table: Table, column: str, quantity: Quantity) -> None:
    values = table.columns[column]
    faults = {"must not be negative": (values < 0) & (quantity.low >= 0 or quantity.style == "log")}
    if quantity.name == "error":
        faults["is no error bar that can be drawn; leave the cell empty"] = np.isinf(values)
    elif quantity.name == "key_rate":
        faults["is above 1 bit a round. If it is in bit/s, head the column 'Key rate (bit/s)'"] = values > 1
    elif quantity.style == "percent":
        faults["is above 1. If it is a percentage, add (%) to the header"] = values > 1
    for fault, where in faults.items():
        if where.any():
            index = int(where.argmax())
            raise InputError(f"{table.where(index, column)}: {values[index]:g} {fault}")


def _in_memory(given: object, vocabulary: Vocabulary) -> list[tuple[str, object]]:
    """The columns, each with any unit that its values carry moved into its header."""
    columns = []
    for key, values in columns_of(given, "measured", vocabulary):
        numbers, unit = (values, "") if notes.is_note(str(key)) else split_unit(Quantity(str(key), units=""), values)
        columns.append((f"{key} ({unit})" if unit else str(key), numbers))
    return columns
