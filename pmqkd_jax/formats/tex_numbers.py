"""Columns of numbers as LaTeX, with few digits and one notation for each column."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Decimal

from pmqkd_jax.formats.rounding import to_digits, to_place

MISSING = "--"
_TYPED_DIGITS = 7  # an input with more was computed, such as a point of a log range
_FEWEST_INPUT_DIGITS = 4
_SMALLEST_FIXED, _LARGEST_FIXED = Decimal("1e-3"), Decimal("1e5")
_WIDEST_FIXED = 1000  # the ratio of a column's largest number to its smallest


def _sizes(numbers: Sequence[Decimal]) -> list[Decimal]:
    return [abs(number) for number in numbers if number.is_finite() and number]


def _is_scientific(numbers: Sequence[Decimal]) -> bool:
    return not all(_SMALLEST_FIXED <= size < _LARGEST_FIXED for size in _sizes(numbers))


def _math(number: Decimal, *, scientific: bool) -> str:
    if number.is_infinite():
        return r"\infty" if number > 0 else r"-\infty"
    if not (scientific and number):
        return "0" if scientific else f"{number if number else abs(number):f}"
    return rf"{number.scaleb(-number.adjusted()):f}\times10^{{{number.adjusted()}}}"


def _cells(numbers: Sequence[Decimal], *, scientific: bool) -> list[str]:
    return [MISSING if number.is_nan() else f"${_math(number, scientific=scientific)}$" for number in numbers]


def input_cells(numbers: Sequence[Decimal]) -> list[str]:
    """Numbers as they were typed, or else with enough digits to tell them apart."""
    distinct = {number for number in numbers if number.is_finite()}
    lengths = [len(size.normalize().as_tuple().digits) for size in _sizes(numbers)]
    digits = max((length if length <= _TYPED_DIGITS else _FEWEST_INPUT_DIGITS for length in lengths), default=1)
    while len({to_digits(number, digits) for number in distinct}) < len(distinct):
        digits += 1
    rounded = [to_digits(number, digits) for number in numbers]
    shortest = [size.normalize() for size in _sizes(rounded)]
    if not _is_scientific(rounded):
        place = min([0, *(int(size.as_tuple().exponent) for size in shortest)])
        return _cells([to_place(number, place) for number in numbers], scientific=False)
    digits = max(len(size.as_tuple().digits) for size in shortest)
    cells = _cells([to_digits(number, digits) for number in rounded], scientific=True)
    return [cell.replace(r"$1\times", "$") for cell in cells]


def result_cells(numbers: Sequence[Decimal], digits: int, rounding: str = ROUND_HALF_EVEN) -> list[str]:
    """Numbers with at least so many significant digits. A probability just below 1 does not become 1."""
    sizes = _sizes(numbers)
    if _is_scientific(numbers) or (sizes and max(sizes) > _WIDEST_FIXED * min(sizes)):
        return _cells([to_digits(number, digits, rounding) for number in numbers], scientific=True)
    places = [size.adjusted() - digits + 1 for size in sizes] + [(1 - size).adjusted() for size in sizes if size < 1]
    place = max(min([0, *places]), -_TYPED_DIGITS)
    return _cells([to_place(number, place, rounding) for number in numbers], scientific=False)


def fitted_cell(number: Decimal, error: Decimal) -> str:
    """A fitted number with two digits of its standard error. Without an error, it is an upper limit."""
    if not (number.is_finite() and error.is_finite() and error):
        is_limit = number.is_finite() and error.is_nan()
        [cell] = result_cells([number], 3, ROUND_CEILING if is_limit else ROUND_HALF_EVEN)
        return cell.replace("$", r"$\le ", 1) if is_limit else cell
    error = to_digits(error, 2, ROUND_CEILING)
    number = to_place(number, error.adjusted() - 1)
    largest = max(abs(number), error)
    power = largest.adjusted() if _is_scientific([largest]) else 0
    pair = rf"{number.scaleb(-power):f}\pm{error.scaleb(-power):f}"
    return rf"$({pair})\times10^{{{power}}}$" if power else f"${pair}$"
