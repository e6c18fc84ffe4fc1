"""A column of numbers, and the evidence that settles whether 1.234 is about one or about a thousand."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.units import factor_of, quantity_for, tidy_unit
from pmqkd_jax.tables.cells import cell_of, read_number, visible
from pmqkd_jax.tables.headers import Header

OTHER_MARK = {".": ",", ",": "."}
_THREE_DECIMALS = re.compile(r"\.[0-9]{3}\n")


class CellError(Exception):
    """A fault in the cell at `index` of a column. The table adds the row and the column's name."""

    def __init__(self, index: int, cause: object) -> None:
        super().__init__(str(cause))
        self.index = index


class _Doubt(NamedTuple):
    position: int
    cell: str
    readings: dict[str, Decimal]

    @property
    def mark(self) -> str:
        """The one in the cell."""
        return min(self.readings, key=lambda mark: abs(self.readings[mark]))


class NumberColumn:
    """Takes cells block by block, and keeps as text only those that have two readings."""

    def __init__(self, header: Header, *, whole: bool = False) -> None:
        self.header, self.whole = header, whole
        self.quantity = header.quantity or Quantity(header.name)
        self.marks: set[str] = set()  # the decimal marks that its cells prove
        self.exact: list[Decimal | None] = []  # kept for whole numbers only
        self.others: dict[str, list[int]] = {}  # the cells whose unit makes them another quantity, by its name
        self._factor = header.factor
        self._blocks: list[NDArray[np.float64]] = []
        self._doubts: list[_Doubt] = []
        self._count = 0
        # A grid repeats its values. `typed` tells a Stored number from the same text.
        self._readings = functools.lru_cache(maxsize=4096, typed=True)(self._in_our_unit)

    def extend(self, cells: Sequence[str], *, all_typed: bool) -> None:
        """Add cells. `all_typed` says that none of them is a `Stored` number."""
        values = self._read_plain(cells) if all_typed and not (self.whole or self._factor != 1) else None
        if values is None:
            exact = [self._read_cell(self._count + offset, cell) for offset, cell in enumerate(cells)]
            values = np.array([math.nan if value is None else float(value) for value in exact])
            if self.whole:
                self.exact += exact
        self._blocks.append(values)
        self._count += len(cells)

    def read_values(self, values: NDArray[Any]) -> dict[str, NDArray[np.float64]]:
        """Take a whole column of values that have types of their own, and give its `split`."""
        is_plain = values.dtype.kind in "iuf" or (values.dtype == object and all(type(v) is float for v in values))
        if is_plain and self._factor == 1 and not self.whole:
            return {self.header.name: values.astype(np.float64)}
        self.extend([cell_of(value) for value in values], all_typed=False)
        return self.split(self.finish(self.marks, "."))

    def may_have(self, mark: str) -> bool:
        """Whether some cell shows that `mark` is its decimal mark, or could be read so."""
        return mark in self.marks or any(doubt.mark == mark for doubt in self._doubts)

    def finish(self, file_marks: set[str], customary_mark: str | None) -> NDArray[np.float64]:
        """All values, given the marks that the whole file proves and the one that goes with its delimiter."""
        values = np.concatenate(self._blocks)
        self._blocks.clear()
        for doubt in self._doubts:
            value = self._settle(doubt, self.marks or file_marks, customary_mark)
            values[doubt.position] = float(value)
            if self.whole:
                self.exact[doubt.position] = value
        for index, count in enumerate(self.exact):
            if count is not None and not (count.is_finite() and count == count.to_integral_value()):
                raise CellError(index, f"{count} is not a whole number")
        return values

    def split(self, values: NDArray[np.float64]) -> dict[str, NDArray[np.float64]]:
        """The finished `values` as a column for each quantity that they give, with NaN in the others' cells."""
        if not self.others:
            return {self.header.name: values}
        names = np.full(len(values), self.header.name, object)
        for name, places in self.others.items():
            names[places] = name
        return {name: np.where(names == name, values, np.nan) for name in dict.fromkeys(names[~np.isnan(values)])}

    def _read_plain(self, cells: Sequence[str]) -> NDArray[np.float64] | None:
        """The quick way, for a block that `float` reads just as `_read_cell` would; else None."""
        count = len(cells)
        if cells[0] == cells[-1] and cells.count(cells[0]) == count:
            cells = cells[:1]
        text = "\n".join(cells) + "\n"
        marks = {mark for mark in ".," if mark in text}
        if len(marks) > 1 or not text.isascii() or "_" in text or " " in text or "\t" in text:
            return None
        if "," in marks:
            text = text.replace(",", ".")
            cells = [cell.replace(",", ".") for cell in cells]
        if any(_may_be_thousands(text, found.start()) for found in _THREE_DECIMALS.finditer(text)):
            return None
        try:
            values = np.fromiter(map(float, [cell or "nan" for cell in cells] if "" in cells else cells), float)
        except ValueError:
            return None
        if (infinite := np.isinf(values).sum()) and infinite != text.lower().count("inf"):  # overflow
            return None
        self.marks |= marks
        return np.broadcast_to(values, count)

    def _read_cell(self, index: int, cell: str) -> Decimal | None:
        try:
            name, readings = self._readings(cell)
        except InputError as error:
            raise CellError(index, error) from None
        if not readings:
            return None
        if name != self.quantity.name:
            self.others.setdefault(name, []).append(index)
        if len(readings) == 1:
            self.marks.update(readings)
        elif readings["."] != readings[","]:
            self._doubts.append(_Doubt(index, visible(cell), readings))
        return next(iter(readings.values()))

    def _in_our_unit(self, cell: str) -> tuple[str, dict[str, Decimal]]:
        """The quantity that the cell gives, and its readings."""
        number, quantity, unit, factor = read_number(cell), self.quantity, self.header.unit, self._factor
        if number is None:
            return quantity.name, {}
        if number.unit and number.unit != unit:
            quantity = quantity_for(quantity, number.unit)
            factor = factor_of(quantity, number.unit)
            if tidy_unit(unit) not in ("", "1") and (quantity, factor) != (self.quantity, self._factor):
                raise InputError(f"the cell is in {number.unit}, but the header says {unit}")
        return quantity.name, {
            mark: value if factor == 1 else value * factor for mark, value in number.readings.items()
        }

    def _settle(self, doubt: _Doubt, proven: set[str], customary_mark: str | None) -> Decimal:
        mark = doubt.mark
        as_decimal, as_thousands = doubt.readings[mark], doubt.readings[OTHER_MARK[mark]]
        if self.quantity.is_fraction and not self.others:  # never in the thousands
            return as_decimal
        if proven == {mark}:
            return as_decimal
        # Other columns may have been typed by another hand, so they do not overrule the delimiter's custom.
        if len(proven) == 1 and (self.marks or self.whole or mark != customary_mark):
            return as_thousands
        if self.whole and mark != customary_mark and as_decimal != as_decimal.to_integral_value():
            return as_thousands
        if mark == customary_mark and not proven and not self.whole:
            return as_decimal
        digits = re.sub(r"[^0-9]", "", doubt.cell)
        raise CellError(
            doubt.position,
            f"{doubt.cell!r} is ambiguous: {mark!r} may be a decimal mark or a thousands separator, and the "
            f"file does not show which. Write {digits}"
            + (" if it is that whole number" if self.whole else f" or {digits[:-3]}{mark}{digits[-3:]}0"),
        )


def _may_be_thousands(text: str, point: int) -> bool:
    whole = text[text.rfind("\n", 0, point) + 1 : point].lstrip("+-")
    return 0 < len(whole) <= 3 and whole[0] != "0"
