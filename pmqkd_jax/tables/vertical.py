"""Vertical tables: one link, with a name and a value on each row, as on a data sheet."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.tables.cells import is_number, visible
from pmqkd_jax.tables.headers import Vocabulary
from pmqkd_jax.tables.notes import is_note

Row = tuple[int, list[str]]  # the line or sheet row number, and the cells
_TOP_ROWS = 100  # the rows that are examined to detect the layout


def _entries(rows: Iterable[Row]) -> list[Row]:
    """The rows that hold something, without comments and without the empty columns on their left."""
    filled = [(number, cells) for number, cells in rows if any(map(visible, cells))]
    filled = [(number, cells) for number, cells in filled if not visible(cells[0]).startswith("#")]
    margin = min((next(i for i, cell in enumerate(cells) if visible(cell)) for _, cells in filled), default=0)
    return [(number, [*cells[margin:], ""]) for number, cells in filled]


def first_entry(rows: Iterable[Row], vocabulary: Vocabulary) -> int | None:
    """The number of the first row that is a known name and a number; None if the table has a header instead."""
    top = []
    for row in itertools.islice(rows, _TOP_ROWS):
        if vocabulary.count(row[1]) > 1:
            return None
        top.append(row)
    for number, cells in _entries(top):
        if is_number(cells[0]):
            return None
        if vocabulary.match(cells[0]) and is_number(cells[1], any_unit=True):
            return number
    return None


def transposed(rows: Iterable[Row], source: str, vocabulary: Vocabulary) -> tuple[list[str], list[str]]:
    """The names and the values, as a header and one row."""
    entries = _entries(rows)

    def is_entry(cells: list[str]) -> bool:
        is_caption = visible(cells[1]).lower() in ("value", "values")
        has_name = bool(visible(cells[1])) and vocabulary.resembles(cells[0])
        return not is_caption and (has_name or is_number(cells[1], any_unit=True))

    start = next(index for index, (_, cells) in enumerate(entries) if is_entry(cells))
    captions = dict(enumerate(map(visible, entries[start - 1][1]))) if start else {}
    names, values = [], []
    for number, cells in entries[start:]:
        name = cells[0]
        for position, cell in enumerate(cells[2:], start=2):
            caption = captions.get(position, "")
            if not visible(cell):
                continue
            if caption.lower() in ("unit", "units"):
                name = f"{name} ({cell})"
            elif is_note(caption):
                warn(f"{source}, row {number}: the {caption} beside {visible(cells[0])} is not carried through")
            else:
                raise InputError(
                    f"{source}, row {number}: a table with a name and a value a row holds one link, but {cell[:60]!r} "
                    "follows the value. Head that column 'unit' or 'note', or give each link a row under a header"
                )
        names.append(name)
        values.append(cells[1])
    return names, values
