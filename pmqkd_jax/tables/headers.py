"""Matching a column header such as `Distance (km)` to a known name and a unit."""

from __future__ import annotations

import difflib
import functools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import NamedTuple

from pmqkd_jax.model.messages import InputError, unknown_name
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.units import factor_of, quantity_for
from pmqkd_jax.tables.cells import visible

_WITH_UNIT = re.compile(r"(.*?)(?:\(([^()]*)\)|\[([^\[\]]*)\]|(%))", re.DOTALL)
_UNIT_IN_NAME = re.compile(r"_(km|db_per_km|db|hz|s|ns|rad|deg)$")
# Greek letters stand for their names.
_LETTERS = {code: unicodedata.name(chr(code)).split()[-1].lower() for code in range(ord("α"), ord("ω") + 1)}
_LONGEST = 200


class Header(NamedTuple):
    name: str
    unit: str = ""
    quantity: Quantity | None = None  # None for a column of text

    @property
    def factor(self) -> Decimal:
        """The factor from the header's unit to the quantity's own."""
        return factor_of(self.quantity or Quantity(self.name), self.unit)


@functools.lru_cache(maxsize=4096)  # each Vocabulary normalises the same few hundred names
def _key(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold().translate(_LETTERS)
    return re.sub(r"[\s_\-‐–./:'’]", "", text)


class Vocabulary:
    """The columns that a kind of file may have."""

    def __init__(self, names: Mapping[str, Quantity | None]) -> None:
        """`names` gives the quantity of each column of numbers."""
        self.names = names
        # The names to suggest for a misspelling. Results are left out, since a column of results has no effect.
        self.inputs = {
            name: one for name, one in names.items() if name != "status" and (not one or one.role != "result")
        }
        self._complete = {_key(name): name for name in names}
        self._needing_unit: dict[str, str] = {}  # a bare `Distance` could be in metres
        self._quantities = {name: quantity for name, quantity in names.items() if quantity}
        for name, quantity in self._quantities.items():
            stem = _UNIT_IN_NAME.sub("", name)
            for spelling in (stem, quantity.label, *quantity.aliases):
                if stem == name:
                    self._complete.setdefault(_key(spelling), name)
                else:
                    self._needing_unit.setdefault(_key(spelling), name)
                    self._complete.setdefault(_key(spelling + quantity.units), name)

    def match(self, cell: str) -> Header | None:
        """The column that `cell` names, if it is a known one."""
        if len(cell) > _LONGEST:
            return None
        cell = unicodedata.normalize("NFKC", visible(cell))
        parts = _WITH_UNIT.fullmatch(cell)
        key = _key(parts[1] if parts else cell)
        unit = "".join(filter(None, parts.groups()[1:])).strip() if parts else ""
        # Two of a user's names may differ only in case or underscores.
        name = cell if cell in self.names else self._complete.get(key)
        if not name and unit:
            name = self._needing_unit.get(key)
        if not name:
            return None
        quantity = self.names[name]
        meant = quantity_for(quantity, unit).name if quantity else name
        name = meant if meant in self.names else name
        return Header(name, unit, self.names[name])

    def count(self, cells: Sequence[str]) -> int:
        """How many different known columns `cells` name."""
        return len({header.name for cell in cells if cell and (header := self.match(cell))})

    def resembles(self, cell: str) -> bool:
        """Whether `cell` is close enough to a known name to be a likely misspelling of it."""
        known, parts = [*self._complete, *self._needing_unit], _WITH_UNIT.fullmatch(visible(cell[:_LONGEST]))
        return bool(difflib.get_close_matches(_key(parts[1] if parts else cell[:_LONGEST]), known, n=1, cutoff=0.75))

    def refusal(self, cell: str) -> InputError:
        """The error for a `cell` that names no known column."""
        cell = visible(cell)[:_LONGEST]
        name = self._needing_unit.get(_key(cell))
        if name:
            unit = self._quantities[name].units
            return InputError(f"the column {cell!r} has no unit; did you mean {name!r}, or '{cell} ({unit})'?")
        return unknown_name("column", cell, self.inputs)

    def resolve(self, cell: str) -> Header:
        """The column that `cell` names, or an error that says why it names none."""
        header = self.match(cell)
        if header is None:
            raise self.refusal(cell)
        try:
            factor = header.factor
        except InputError as error:
            raise InputError(f"column {cell.strip()!r}: {error}") from None
        if factor != 1 and _UNIT_IN_NAME.search(header.name) and _key(cell).startswith(_key(header.name)):
            raise InputError(f"the column {cell.strip()!r} gives two different units; keep one")
        return header
