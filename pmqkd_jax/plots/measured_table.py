"""A table of the user's measurements: which of its columns hold which quantity, and which are error bars."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pmqkd_jax.formats.contents import NUMBERS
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
    """Also the words of papers. `Key rate` is either of two quantities, as its unit says."""

    def match(self, cell: str) -> Header | None:
        header = super().match(cell)
        for synonym, ours in _SYNONYMS:
            header = header or super().match(synonym.sub(ours, visible(cell)))
        if header and header.name == "key_rate" and tidy_unit(header.unit).endswith("/s"):
            return Header("bits_per_second", header.unit, self.names["bits_per_second"])
        return header


@dataclass(frozen=True)
class Measurements:
    """`headers` and `errors` give the table's column for each of our names. Errors under "" are of what is drawn."""

    table: Table
    headers: dict[str, tuple[str, Header]]
    errors: dict[str, tuple[str, str]]  # each with its own unit, if it has one

    def values(self, name: str) -> Any:
        return self.table.columns[self.headers[name][0]]

    def bars(self, name: str, key: str) -> Any:
        """The errors under `key`, in our unit for `name`. Without a unit, they are in that of their values."""
        column, unit = self.errors[key]
        header = self.headers[name][1]
        try:
            factor = factor_of(header.quantity or Quantity(name), unit) if unit else header.factor
        except InputError as error:
            raise InputError(f"{self.table.source}, column {column!r}: {error}") from None
        return self.table.columns[column] * float(factor)


def read_measurements(given: Any, own: Mapping[str, Quantity]) -> Measurements:
    """From a path, a DataFrame or a mapping of columns. `own` adds to the quantities that the package knows."""
    vocabulary, is_file = _Columns({**NUMBERS, **own, "name": None}), isinstance(given, str | os.PathLike)
    if is_file:
        data, source = read_bytes(given, _MOST_BYTES), source_name(given)
        sheet = find_sheet(data, source, vocabulary)
        place, cells = sheet.place, sheet.header[1]
    else:
        in_memory, place = _in_memory(given, vocabulary), "measured"
        cells = [header for header, _ in in_memory]
    columns = [column for cell in cells if (column := unicodedata.normalize("NFKC", visible(cell)))]
    headers, errors = _sorted_columns(columns, vocabulary, place)
    # The reader is given the headers as they are written, now that it is known what they mean.
    numbers = {column: header.quantity for column, header in headers.values() if header.quantity}
    numbers |= {column: Quantity("error", units=unit or "1", low=0) for column, unit in errors.values()}
    numbers = {column: replace(one, label=one.name) for column, one in numbers.items()}
    text = [column for column in columns if column not in numbers]
    if is_file:
        table = parse_table(data, source, numbers=numbers, text=text)
    else:
        table = table_of(in_memory, place, Vocabulary({**numbers, **dict.fromkeys(text)}))
    for column, quantity in numbers.items():
        _check_values(table, column, quantity)
    for index, name in enumerate(table.columns[headers["name"][0]].tolist() if "name" in headers else ()):
        if name.lower().rstrip(":") in ("total", "sum"):
            raise InputError(f"{table.where(index)}: {name!r} adds up other rows, and is no point; remove or rename it")
    return Measurements(table, headers, errors)


def _sorted_columns(columns: list[str], vocabulary: Vocabulary, place: str) -> tuple[dict[str, Any], dict[str, Any]]:
    headers: dict[str, Any] = {}
    errors: dict[str, Any] = {}
    for column in columns:
        entry: tuple[str, Any]
        if header := vocabulary.match(column):
            found, name, entry = headers, header.name, (column, header)
        elif (error := _ERROR.fullmatch(column)) and (owner := _owner(error[1], columns, vocabulary)) is not None:
            found, name, entry = errors, owner, (column, error[2] or "")
        else:
            notes.check_header(column, vocabulary, place)
            continue
        if name in found:
            what = name if found is headers else "the same error bar"
            raise InputError(f"{place}: the columns {found[name][0]!r} and {column!r} are both {what}")
        found[name] = entry
    return headers, errors


def _owner(stem: str, columns: list[str], vocabulary: Vocabulary) -> str | None:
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
        for index in np.flatnonzero(where)[:1]:
            raise InputError(f"{table.where(index, column)}: {values[index]:g} {fault}")


def _in_memory(given: Any, vocabulary: Vocabulary) -> list[tuple[str, Any]]:
    """The columns, each with any unit that its values carry moved into its header."""
    columns = []
    for key, values in columns_of(given, "measured", vocabulary):
        numbers, unit = (values, "") if notes.is_note(str(key)) else split_unit(Quantity(str(key), units=""), values)
        columns.append((f"{key} ({unit})" if unit else str(key), numbers))
    return columns
