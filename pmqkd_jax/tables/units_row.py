"""A row of units under a table's header, as Origin and data loggers write it, and the row of comments after it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.units import factor_of, quantity_for, tidy_unit
from pmqkd_jax.tables.cells import MISSING, uncommented, visible
from pmqkd_jax.tables.headers import Vocabulary
from pmqkd_jax.tables.notes import is_note
from pmqkd_jax.tables.vertical import Row

_NO_UNIT = re.compile(r"|[-–—]+|units?:?|text|str(ing)?|none|n/?a", re.IGNORECASE)
_LEAD_IN = re.compile(r"^[# ]*(units?: *|in +)?", re.IGNORECASE)
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
# Also what is meant as a value and is none, such as ~5 or a formula, so that the reader goes on to refuse it.
_LIKE_A_VALUE = re.compile(r"\W*[\d∞]|[#=.,]|\W*inf(inity|inite)?\b", re.IGNORECASE)
_DATE_COLUMNS = ("time", "date")


def _units_in(cells: list[str], width: int) -> list[str]:
    """Each cell as a unit, without its brackets; "" where it says that the column has none."""
    cells = [_LEAD_IN.sub("", visible(cell)) for cell in cells]
    if len(cells) == 1 and not _BRACKETED.sub("", cells[0]).strip():  # such as "(s)(dB)"
        cells = _BRACKETED.findall(cells[0])
    elif len(cells) == 1 and len(cells[0].split()) == width:  # a comment need not use the table's delimiter
        cells = cells[0].split()
    units = [found[1].strip() if (found := _BRACKETED.fullmatch(cell)) else cell for cell in cells]
    return ["" if _NO_UNIT.fullmatch(unit) else unit for unit in units]


def _joined(names: list[str], cells: list[str], vocabulary: Vocabulary) -> list[str] | None:
    """The headers with their units, if no cell is a value and at least one is a valid unit of its column."""
    units = _units_in(cells, len(names))
    has_value = any(_LIKE_A_VALUE.match(unit) and tidy_unit(unit) not in ("1", "hz") for unit in units)
    if has_value or any(units[len(names) :]):
        return None
    headers, fits = [], False
    for name, unit in zip(names, [*units, *[""] * len(names)], strict=False):
        bare = vocabulary.match(*uncommented([name]))
        is_stated = bare is not None and tidy_unit(bare.unit) == tidy_unit(unit)
        headers.append(name if not unit or is_stated or is_note(visible(name)) else f"{name.rstrip()} ({unit})")
        header = vocabulary.match(*uncommented(headers[-1:]))
        if header and header.unit and not header.quantity:  # a name or a choice, so this is a row of data
            return None
        if unit not in ("", "1") and header and header.quantity:
            try:
                fits |= header.factor > 0
            except InputError:  # the header is refused later, if another column shows that these are units
                continue
    return headers if fits else None


def _is_comments(names: list[str], cells: list[str], vocabulary: Vocabulary) -> bool:
    """Whether a row has words where numbers belong, and no value, name or choice that would make it data."""
    texts = [visible(cell) for cell in cells]
    headers = map(vocabulary.match, uncommented(names))
    filled = [header for header, text in zip(headers, texts, strict=False) if header and text.lower() not in MISSING]
    has_name = any(not header.quantity and header.name not in _DATE_COLUMNS for header in filled)
    return any(header.quantity for header in filled) and not has_name and not any(map(_LIKE_A_VALUE.match, texts))


def with_units_joined(rows: Iterable[Row], vocabulary: Vocabulary, last_rows: dict[int, int]) -> Iterator[Row]:
    """The non-empty `rows`, with a row of units merged into the header above it.

    For each such header, `last_rows` receives the number of the last row that was merged into it.
    """
    rows = (row for row in rows if any(map(visible, row[1])))
    row = next(rows, None)
    while row is not None:
        (number, names), following = row, next(rows, None)
        if following and (headers := _joined(names, following[1], vocabulary)):
            last_rows[number], row, following = following[0], (number, headers), next(rows, None)
            if following and _is_comments(headers, following[1], vocabulary):
                last_rows[number], following = following[0], next(rows, None)
        yield row
        row = following


def check_skipped_row(place: str, names: list[str], cells: list[str], vocabulary: Vocabulary) -> None:
    """Refuse to skip a title or a comment that is a row of units, if these differ from the units in use."""
    units, conflicts = _units_in(cells, len(names)), []
    if not 1 < len(units) <= len(names):
        return
    for header, unit in zip(map(vocabulary.match, names), units, strict=False):
        if header and header.quantity and unit not in ("", "1"):
            meant = quantity_for(header.quantity, unit)
            try:
                if (meant, factor_of(meant, unit)) != (header.quantity, header.factor):
                    conflicts.append(f"{unit!r} for {header.name}")
            except InputError:  # not a unit of this column, so the row is ordinary text
                return
    if conflicts:
        raise InputError(
            f"{place}: it gives the unit {conflicts[0]}, but the header does not. "
            "Give the units once, in the header or in the row directly below it"
        )
