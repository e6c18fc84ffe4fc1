"""Parsing a column of numbers, and deciding from the other cells whether 1.234 is about one or about a thousand."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Sequence
from decimal import MAX_PREC, Context, Decimal
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.model.grid import Floats, Indices
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.units import factor_of, quantity_for, tidy_unit
from pmqkd_jax.tables.cells import LONGEST_NUMBER, NumericCell, cell_of, read_number, visible
from pmqkd_jax.tables.headers import Header

if TYPE_CHECKING:
    from pmqkd_jax.tables.patterns import Group

OTHER_MARK = {".": ",", ",": "."}
MANY_CELLS = 4096  # from here on, parsing them in groups saves more time than importing Arrow takes
_BLOCK_CELLS = 65_536
_MOST_DIGITS = 20
_EXACT = Context(prec=MAX_PREC)  # so that a value is rounded once, when it becomes a float
_THREE_DECIMALS = re.compile(r"\.[0-9]{3}\n")


class CellError(Exception):
    """An error in the cell at `index` of a column. `reader.naming_cells` adds the row number and the column's name."""

    def __init__(self, index: int, cause: object) -> None:
        super().__init__(str(cause))
        self.index = index


class _AmbiguousCell(NamedTuple):
    """A cell such as 1.234, whose value depends on the decimal mark."""

    position: int
    cell: str
    readings: dict[str, Decimal]
    alike: tuple[Indices, Floats] | None = None  # the positions of its group, and their values as thousands

    @property
    def mark(self) -> str:
        """The separator that is written in the cell."""
        return min(self.readings, key=lambda mark: abs(self.readings[mark]))


class NumberColumn:
    """Parses cells block by block. Ambiguous cells are resolved in `finish`, when the whole file has been seen."""

    def __init__(self, header: Header, *, whole: bool = False) -> None:
        self.header, self.whole = header, whole
        self.quantity = header.quantity or Quantity(header.name)
        self.marks: set[str] = set()  # the decimal marks of its unambiguous cells
        self.exact: list[Decimal | int | None] = []  # kept for whole numbers only
        self.faults: dict[int, str] = {}  # likewise: a cell that is no whole number spoils only its own row
        # The cells whose unit makes them another quantity, by its name.
        self.others: dict[str, list[int | Indices]] = {}
        self._factor = header.factor
        self._blocks: list[Floats] = []
        self._ambiguous: list[_AmbiguousCell] = []
        self._count = 0
        # Cached, since a grid repeats its values. `typed` keeps a NumericCell apart from the same plain text.
        self._readings = functools.lru_cache(maxsize=4096, typed=True)(self._in_our_unit)

    def extend(self, cells: Sequence[str], *, all_text: bool) -> None:
        """Add cells. `all_text` promises that none is a `NumericCell`, which allows the fast path."""
        fast = self._read_digits if self.whole else self._read_fast
        values = fast(cells) if all_text and self._factor == 1 else None
        if values is None and len(cells) >= MANY_CELLS and not self.whole:
            values = self._read_many(cells)
        if values is None:
            exact = [self._read_cell(self._count + offset, cell) for offset, cell in enumerate(cells)]
            values = np.array([math.nan if value is None else float(value) for value in exact])
            if self.whole:
                self.exact += exact
        self._blocks.append(values)
        self._count += len(cells)

    def extend_texts(self, cells: NDArray[np.str_]) -> None:
        """Add an array of text, in a column that need not be whole numbers."""
        from pmqkd_jax.tables.arrow import in_threads
        from pmqkd_jax.tables.patterns import groups_of

        blocks = _in_blocks(cells)
        for block, groups in zip(blocks, (in_threads if len(blocks) > 1 else map)(groups_of, blocks), strict=True):
            self._blocks.append(self._read_groups(block, groups))
            self._count += len(block)

    def read_values(self, values: NDArray[Any]) -> dict[str, Floats]:
        """Read a whole column of typed values, and return it as `split` does."""
        is_plain = values.dtype.kind in "iuf" or (values.dtype == object and all(type(v) is float for v in values))
        if is_plain and self._factor == 1 and not self.whole:
            return {self.header.name: values.astype(np.float64)}
        if values.dtype.kind == "U" and len(values) >= MANY_CELLS and not self.whole:
            self.extend_texts(values)
        else:
            for block in _in_blocks(values):
                cells = block.tolist() if block.dtype == object else block
                self.extend([cell if type(cell) is str else cell_of(cell) for cell in cells], all_text=False)
        return self.split(self.finish(self.marks, "."))

    def may_have(self, mark: str) -> bool:
        """Whether some cell shows that `mark` is its decimal mark, or could be read so."""
        return mark in self.marks or any(ambiguous.mark == mark for ambiguous in self._ambiguous)

    def finish(self, file_marks: set[str], default_mark: str | None) -> Floats:
        """All values, given the decimal marks seen in the whole file and the default one for its delimiter."""
        values = np.concatenate(self._blocks)
        self._blocks.clear()
        for ambiguous in self._ambiguous:
            try:
                value = self._resolve(ambiguous, self.marks or file_marks, default_mark)
            except CellError as error:
                self._refuse(ambiguous.position, error)
                continue
            values[ambiguous.position] = float(value)
            if ambiguous.alike and value != ambiguous.readings[ambiguous.mark]:
                positions, as_thousands = ambiguous.alike
                values[positions] = as_thousands
            if self.whole:
                self.exact[ambiguous.position] = value
        for index, count in enumerate(self.exact):
            if isinstance(count, Decimal) and not (count.is_finite() and count == count.to_integral_value()):
                self._refuse(index, f"{count} is not a whole number")
        for index in self.faults:
            self.exact[index] = None
        return values

    def _refuse(self, index: int, cause: object) -> None:
        if not self.whole:
            raise CellError(index, cause) from None
        self.faults.setdefault(index, str(cause))

    def split(self, values: Floats) -> dict[str, Floats]:
        """One column for each quantity that the cells' units select, with NaN in the rows of the other quantities."""
        if not self.others:
            return {self.header.name: values}
        columns = {self.header.name: values.copy()} | {name: np.full(len(values), np.nan) for name in self.others}
        for name, groups in self.others.items():
            for places in groups:
                columns[name][places], columns[self.header.name][places] = values[places], np.nan
        return in_order_of_use(columns)

    def _read_many(self, cells: Sequence[str]) -> Floats | None:
        """Parse a block in groups; None if it suits no array, which pads all cells and drops trailing zero bytes."""
        from pmqkd_jax.tables.patterns import groups_of

        longest = max(map(len, cells))
        if longest > LONGEST_NUMBER or "\0" in "".join(cells):
            return None
        apart = np.array([type(cell) is NumericCell for cell in cells]) if NumericCell in {*map(type, cells)} else None
        return self._read_groups(cells, groups_of(np.array(cells, f"U{longest or 1}"), apart))

    def _read_groups(self, cells: Sequence[str] | NDArray[np.str_], groups: Sequence[Group]) -> Floats:
        """Parse the first of each group of similar cells, and treat the others like it."""
        values = np.empty(len(cells))
        for group in groups:
            positions, cell = self._count + group.places, cells[group.places[0]]
            cell = cell.item() if isinstance(cell, np.str_) else cell
            ambiguous_before = len(self._ambiguous)
            first = self._read_cell(int(positions[0]), cell)
            name, factor, readings = self._readings(cell)
            if name != self.quantity.name:
                self.others[name].append(positions)
            if len(self._ambiguous) > ambiguous_before:
                ambiguous = self._ambiguous.pop()
                first, large = readings[ambiguous.mark], readings[OTHER_MARK[ambiguous.mark]]
                as_thousands = group.values(large, _EXACT.multiply(factor, 1000))
                self._ambiguous.append(ambiguous._replace(alike=(positions, as_thousands)))
            values[group.places] = math.nan if first is None else group.values(first, factor)
        return values

    def _read_digits(self, cells: Sequence[str]) -> Floats | None:
        """Parse a block of whole numbers; None unless each cell is empty or plain digits."""
        text = "".join(cells)
        if text and not (text.isascii() and text.isdigit() and max(map(len, cells)) < _MOST_DIGITS):
            return None
        exact = [int(cell) if cell else None for cell in cells]
        self.exact += exact
        return np.array(exact, float)

    def _read_fast(self, cells: Sequence[str]) -> Floats | None:
        """Parse a block with `float`; None unless that is certain to agree with `_read_cell`."""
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
        infinite = np.isinf(values).sum()
        if infinite and infinite != text.lower().count("inf"):  # a number has overflowed
            return None
        self.marks |= marks
        return np.broadcast_to(values, count)

    def _read_cell(self, index: int, cell: str) -> Decimal | None:
        try:
            name, _, readings = self._readings(cell)
        except InputError as error:
            self._refuse(index, error)
            return None
        if not readings:
            return None
        if name != self.quantity.name:
            self.others.setdefault(name, []).append(index)
        if len(readings) == 1:
            self.marks.update(readings)
        elif readings["."] != readings[","]:
            self._ambiguous.append(_AmbiguousCell(index, visible(cell), readings))
        return next(iter(readings.values()))

    def _in_our_unit(self, cell: str) -> tuple[str, Decimal, dict[str, Decimal]]:
        """The name of the cell's quantity, the factor to its unit, and the value in it under each decimal mark."""
        number, quantity, unit, factor = read_number(cell), self.quantity, self.header.unit, self._factor
        if number is None:
            return quantity.name, factor, {}
        if number.unit and number.unit != unit:
            quantity = quantity_for(quantity, number.unit)
            factor = factor_of(quantity, number.unit)
            if tidy_unit(unit) not in ("", "1") and (quantity, factor) != (self.quantity, self._factor):
                raise InputError(f"the cell is in {number.unit}, but the header says {unit}")
        readings = {mark: x if factor == 1 else _EXACT.multiply(x, factor) for mark, x in number.readings.items()}
        return quantity.name, factor, readings

    def _resolve(self, ambiguous: _AmbiguousCell, proven: set[str], default_mark: str | None) -> Decimal:
        mark = ambiguous.mark
        as_decimal, as_thousands = ambiguous.readings[mark], ambiguous.readings[OTHER_MARK[mark]]
        if self.quantity.is_fraction and not self.others:  # a fraction is never in the thousands
            return as_decimal
        if proven == {mark}:
            return as_decimal
        # Someone else may have typed the other columns, so they do not overrule the delimiter's default mark.
        if len(proven) == 1 and (self.marks or self.whole or mark != default_mark):
            return as_thousands
        if self.whole and mark != default_mark and as_decimal != as_decimal.to_integral_value():
            return as_thousands
        if mark == default_mark and not proven and not self.whole:
            return as_decimal
        digits = re.sub(r"[^0-9]", "", ambiguous.cell)
        raise CellError(
            ambiguous.position,
            f"{ambiguous.cell!r} is ambiguous: {mark!r} may be a decimal mark or a thousands separator, and the "
            f"file does not show which. Write {digits}"
            + (" if it is that whole number" if self.whole else f" or {digits[:-3]}{mark}{digits[-3:]}0"),
        )


def _in_blocks(values: NDArray[Any]) -> list[NDArray[Any]]:
    return [values[start : start + _BLOCK_CELLS] for start in range(0, len(values), _BLOCK_CELLS)] or [values]


def in_order_of_use(columns: dict[str, Floats]) -> dict[str, Floats]:
    """The columns that have any value, in the order of their first ones."""
    filled = {name: ~np.isnan(values) for name, values in columns.items()}
    return {
        name: columns[name] for name in sorted(filled, key=lambda name: filled[name].argmax()) if filled[name].any()
    }


def _may_be_thousands(text: str, point: int) -> bool:
    whole = text[text.rfind("\n", 0, point) + 1 : point].lstrip("+-")
    return 0 < len(whole) <= 3 and whole[0] != "0"
