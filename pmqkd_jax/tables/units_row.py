"""A row of units under a table's header, as Origin and data loggers write it, and the row of comments after it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.units import tidy_unit
from pmqkd_jax.tables.cells import MISSING, visible
from pmqkd_jax.tables.headers import Vocabulary
from pmqkd_jax.tables.notes import is_note
from pmqkd_jax.tables.vertical import Row

_NO_UNIT = re.compile(r"|[-–—]+|units?:?|text|none|n/?a", re.IGNORECASE)
_BRACKETED = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_LIKE_A_VALUE = re.compile(r"[-+#=']*[\d.,]|[#=]|[-+]?inf", re.IGNORECASE)


def _units_in(cells: list[str]) -> list[str]:
    cells = [visible(cell).lstrip("# ") for cell in cells]
    if len(cells) == 1 and not _BRACKETED.sub("", cells[0]):  # between spaces, brackets are joined to what they follow
        cells = _BRACKETED.findall(cells[0])
    units = [found[1].strip() if (found := _BRACKETED.fullmatch(cell)) else cell for cell in cells]
    return ["" if _NO_UNIT.fullmatch(unit) else unit for unit in units]


def _joined(names: list[str], cells: list[str], vocabulary: Vocabulary) -> list[str] | None:
    """The headers with their units, if `cells` are units: none is a value, and one fits its column for certain."""
    units = _units_in(cells)
    if any(units[len(names) :]) or any(
        _LIKE_A_VALUE.match(unit) and tidy_unit(unit) not in ("1", "hz") for unit in units
    ):
        return None
    headers, fits = [], False
    for name, unit in zip(names, [*units, *[""] * len(names)], strict=False):
        bare = vocabulary.match(name.lstrip("\ufeff# "))
        is_stated = bare is not None and tidy_unit(bare.unit) == tidy_unit(unit)
        headers.append(name if not unit or is_stated or is_note(visible(name)) else f"{name.rstrip()} ({unit})")
        header = vocabulary.match(headers[-1].lstrip("\ufeff# "))
        if header and header.unit and not header.quantity:  # a name or a choice, so this is a row of data
            return None
        if unit not in ("", "1") and header and header.quantity:
            try:
                fits |= header.factor > 0
            except InputError:  # the header is refused later, if another column shows that these are units
                continue
    return headers if fits else None


def _is_comments(names: list[str], cells: list[str], vocabulary: Vocabulary) -> bool:
    """Whether a row has words where numbers belong, and no value anywhere."""
    texts = [visible(cell) for cell in cells]
    headers = (vocabulary.match(name.lstrip("\ufeff# ")) for name in names)
    misplaced = [text for header, text in zip(headers, texts, strict=False) if header and header.quantity]
    return not any(map(_LIKE_A_VALUE.match, texts)) and any(text.lower() not in MISSING for text in misplaced)


def with_units_joined(rows: Iterable[Row], vocabulary: Vocabulary, last_rows: dict[int, int]) -> Iterator[Row]:
    """`rows`, with any row of units taken into the header above it. `last_rows` is told where such a header ends."""
    rows = iter(rows)
    row = next(rows, None)
    while row is not None:
        (number, names), following = row, next(rows, None)
        if following and (headers := _joined(names, following[1], vocabulary)):
            last_rows[number], row, following = following[0], (number, headers), next(rows, None)
            if following and _is_comments(headers, following[1], vocabulary):
                last_rows[number], following = following[0], next(rows, None)
        yield row
        row = following
