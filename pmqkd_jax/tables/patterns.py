"""Parsing many cells at once, by grouping those that differ only in their digits, such as `12.5 km` and `80.0 km`.

Whatever is true of a group's first cell is true of all: its unit, its decimal mark, and any error. So the rules for
single cells need to see only that one, and the others are arithmetic on their digits.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from pmqkd_jax.model.grid import Floats, Indices, Mask
from pmqkd_jax.model.units import UNIT_PATTERN
from pmqkd_jax.tables.arrow import to_numbers

# A cell's pattern is its text with every digit replaced by 0.
_REGULAR = re.compile(
    r" *(?P<sign>[-+−]?)(?P<digits>0+(?:[.,](?P<decimals>0+))?)(?:[eE](?P<exponent_sign>[-+−]?)(?P<exponent>0{1,3}))?"
    rf"[ \u00a0\u202f\u2009]*(?:{UNIT_PATTERN})? *"
)
_LONGEST_PATTERN = 60
_MINUS = ("-", "−")
_MOST_DIGITS = 19  # fit in 64 bits
_LARGEST_EXPONENT = 200  # far from where floats overflow, whatever the unit
_EXACT_FLOATS = 2**53
_ZERO = np.uint32(ord("0"))


class Group(NamedTuple):
    """Cells that are alike. The value of each is its integer times ten to the `exponent`, with the `sign`."""

    places: Indices
    integers: NDArray[np.uint64] | None = None  # None if the cells are all the same text
    exponent: int = 0
    sign: float = 1.0

    def values(self, first: Decimal, factor: Decimal) -> Floats:
        """The floats nearest to the cells' exact values times `factor`. `first` is that product for the first cell."""
        if self.integers is None:
            return np.full(len(self.places), float(first))
        # A division rounds only once, both of floats that are exact and of Python's integers.
        above, below = (Fraction(factor) * Fraction(10) ** self.exponent).as_integer_ratio()
        if max(int(self.integers.max()), 1) * above <= _EXACT_FLOATS and below < 1e22 and float(below) == below:
            return self.sign * (self.integers * float(above) / float(below))
        products = self.integers.astype(object) * above if above > 1 else self.integers.astype(object)
        return self.sign * (products / below).astype(float)


def groups_of(cells: NDArray[np.str_], apart: Mask | None = None) -> list[Group]:
    """All `cells` in groups, in the order of their first cells. An unusual cell is a group of its own.

    The cells that `apart` marks share no group with the others.
    """
    cells = np.ascontiguousarray(cells, cells.dtype.newbyteorder("="))
    codes = cells.view(np.uint32).reshape(len(cells), -1)
    digits = codes - _ZERO  # anything below 0 wraps around to a large number
    digits *= digits < 10
    patterns = codes - digits
    stored = pa.Array.from_buffers(pa.binary(cells.itemsize), len(cells), [None, pa.py_buffer(patterns)])
    kinds = to_numbers(stored.dictionary_encode().indices)
    digits, groups = digits.astype(np.uint8), []
    for places in _places_by(kinds if apart is None else 2 * kinds + apart):
        pattern = patterns[places[0]].view(cells.dtype).item()
        if "0" not in pattern:
            groups.append(Group(places))
        elif len(pattern) <= _LONGEST_PATTERN and (parts := _REGULAR.fullmatch(pattern)):
            groups += _by_exponent(places, digits.take(places, axis=0), parts)
        else:
            groups += _by_text(places, cells[places])
    return sorted(groups, key=lambda group: group.places[0])


def _places_by(keys: NDArray[np.integer]) -> list[Indices]:
    """The places of each distinct key, in rising order."""
    keys = keys - keys.min()
    order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")  # a radix sort for small types
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _by_text(places: Indices, cells: NDArray[np.str_]) -> Iterator[Group]:
    return (Group(places[same]) for same in _places_by(np.unique(cells, return_inverse=True)[1]))


def _integers(digits: NDArray[np.uint8]) -> NDArray[np.uint64]:
    integers = np.zeros(len(digits), np.uint64)
    for column in digits.T:
        integers *= np.uint64(10)
        integers += column
    return integers


def _by_exponent(places: Indices, digits: NDArray[np.uint8], parts: re.Match[str]) -> Iterator[Group]:
    """The groups among cells of one regular pattern, whose `digits` are a row for each cell."""
    columns = [column for column in range(*parts.span("digits")) if parts.string[column] == "0"]
    integers = _integers(digits[:, columns[-_MOST_DIGITS:]])
    exponents = _integers(digits[:, slice(*parts.span("exponent"))]).astype(np.int64)
    is_unusual = (exponents > _LARGEST_EXPONENT) | digits[:, columns[:-_MOST_DIGITS]].any(axis=1)
    yield from map(Group, places[is_unusual, np.newaxis])
    # 1.234 may be a thousand and 0.234 may not, so a leading zero sets a cell apart.
    for same in _places_by(np.where(is_unusual, -1, 2 * exponents + (digits[:, columns[0]] == 0))):
        if not is_unusual[same[0]]:
            exponent = int(exponents[same[0]]) * (-1 if parts["exponent_sign"] in _MINUS else 1)
            sign = -1.0 if parts["sign"] in _MINUS else 1.0
            yield Group(places[same], integers[same], exponent - len(parts["decimals"] or ""), sign)
