"""Single cells: parsing numbers as people write them, and escaping text that a spreadsheet would run as a formula."""

from __future__ import annotations

import math
import re
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.units import UNIT_PATTERN

MISSING = frozenset({"", "nan", "na", "n/a", "null", "none"})
SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/?[AV]\b|#+$")

_INVISIBLE = "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u202a\u202c\x1a"
_PLAIN_SIGNS = str.maketrans("−–‒’\u00a0\u202f\u2009０１２３４５６７８９．，％＋－", "---'   0123456789.,%+-")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")
_POWER_OF_TEN = re.compile(r"(?:([0-9.,]+) ?[x×*·] ?)?10(?:(?:\^|\*\*)([+-]?[0-9]+)|([⁺⁻]?[⁰¹²³⁴-⁹]+))")
_NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>[.,]?[0-9](?:[0-9.,'_ ]*[0-9])?[.,]?)(?:[eE](?P<exponent>[+-]?[0-9]{1,4}))?"
    rf" *(?P<unit>{UNIT_PATTERN})?"
)
_INFINITY = re.compile(r"([+-]?)(?:inf|infinity|infinite|∞)", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}(\D|$)|\d+:\d\d|\d+[-. ]+[A-Za-z]{3}$|[A-Za-z]{3}[- ]\d+$")
# For each decimal mark: whole digits, perhaps in threes with one separator, then the fraction.
_FORMS = {
    mark: re.compile(rf"([0-9]*|[1-9][0-9]{{0,2}}([{other}'_ ])[0-9]{{3}}(?:\2[0-9]{{3}})*)(?:[{mark}]([0-9]*))?")
    for mark, other in (".,", ",.")
}
LONGEST_NUMBER = 400
# The limit on rows times the longest text in a column, since NumPy pads every text to the longest.
MOST_CHARACTERS = 500_000_000


class NumericCell(str):
    """The text of a value that the file stored as a number. A point in it is always a decimal point."""


class Number(NamedTuple):
    """A cell's value under each decimal mark ("." or ",") that it can be read with, and the unit after it."""

    readings: dict[str, Decimal]
    unit: str = ""


def cell_of(value: object) -> str:
    """A Python or NumPy value as the text of a cell; "" if it is missing."""
    if value is None or value is np.ma.masked or (isinstance(value, float | np.floating) and math.isnan(value)):
        return ""
    if type(value).__name__ in ("NAType", "NaTType"):  # the missing values of pandas, which is slow to import
        return ""
    return NumericCell(value) if isinstance(value, Real | Decimal) else str(value)


def texts_of(values: NDArray[Any]) -> NDArray[np.str_]:
    """An array of any type as a column of text; "" for a missing value."""
    if values.dtype.kind in "UT":
        return np.array(values.tolist(), dtype=str)
    if values.dtype.kind == "S":  # as FITS tables have it
        return np.char.decode(values, "utf-8", "replace")
    if values.dtype.kind == "M":  # `tolist` would give nanoseconds as numbers
        return np.where(np.isnat(values), "", np.datetime_as_string(values, unit="auto"))
    return np.array([cell_of(value) for value in values.tolist()], dtype=str)


def visible(cell: str) -> str:
    """`cell` without the space and the invisible characters that pasting leaves at its ends."""
    while (trimmed := cell.strip().strip(_INVISIBLE)) != cell:
        cell = trimmed
    return cell


def uncommented(cells: list[str]) -> list[str]:
    """The row without the # that may precede its first cell."""
    return [cells[0].lstrip("\ufeff# "), *cells[1:]] if cells else []


def read_number(cell: str) -> Number | None:
    """The number in `cell`, or None if it is empty."""
    text = visible(cell).removeprefix("'")
    if text.startswith('="') and text.endswith('"'):  # how exports keep a spreadsheet from reformatting
        text = text[2:-1]
    if text.lower() in MISSING:
        return None
    if not text.isascii():
        text = text.translate(_PLAIN_SIGNS)
    infinity = _INFINITY.fullmatch(text)
    if infinity:
        return Number(dict.fromkeys(".,", Decimal(f"{infinity[1]}inf")))
    if len(text) > LONGEST_NUMBER:
        raise _unreadable(cell)
    power = _POWER_OF_TEN.fullmatch(text)
    if power:
        text = f"{power[1] or 1}e{power[2] or power[3].translate(_SUPERSCRIPTS)}"
    parts = _NUMBER.fullmatch(text)
    if not parts:
        raise _unreadable(cell)
    readings = {}
    for mark, form in _FORMS.items():
        # Nobody groups the digits before an exponent, so 5.994E+11 has one reading.
        digits = form.fullmatch(parts["digits"])
        if digits and not (digits[2] and parts["exponent"]):
            whole = digits[1].replace(digits[2], "") if digits[2] else digits[1]
            fraction = f".{digits[3]}" if digits[3] else ""
            readings[mark] = Decimal(f"{parts['sign']}{whole}{fraction}e{parts['exponent'] or 0}")
    if not readings:
        raise _unreadable(cell)
    if any(math.isinf(float(value)) for value in readings.values()):
        raise InputError(f"{text} is too large a number; write inf if that is meant")
    if isinstance(cell, NumericCell):
        readings = dict.fromkeys(".,", readings["."])
    return Number(readings, parts["unit"] or "")


def is_number(cell: str, *, any_unit: bool = False) -> bool:
    """Whether `cell` holds a number. Unless `any_unit` is set, the only unit that may follow it is %."""
    try:
        number = read_number(cell)
    except InputError:
        return False
    return number is not None and (any_unit or number.unit in ("", "%"))


def _unreadable(cell: str) -> InputError:
    text, hint = visible(cell), ""
    if text.startswith("="):
        hint = ": it is a formula with no stored value. Open the file in a spreadsheet and save it again"
    elif SPREADSHEET_ERROR.match(text):
        hint = ": it is a spreadsheet's error value"
    elif text.startswith("#"):
        hint = ". A row of values is never skipped as a comment: remove the row, or the #"
    elif _DATE.match(text):
        hint = ": it is a date or a time. Format the cell as a number in the spreadsheet, and retype it"
    return InputError(f"cannot read {text[:60]!r} as a number{hint}")


def _needs_guard(text: str) -> bool:
    # Leading apostrophes are ignored, so that escaping is reversible for text that starts with one.
    bare = text.lstrip("'")
    return bare.startswith(("=", "+", "-", "@")) or bare != visible(bare)


def guarded(text: str) -> str:
    """Escape `text` for a CSV cell: prefix an apostrophe if a spreadsheet would run it or a reader would trim it."""
    return f"'{text}" if _needs_guard(text) else text


def unguarded(cell: str) -> str:
    """The text in `cell`; the inverse of `guarded`."""
    return cell[1:] if cell.startswith("'") and _needs_guard(cell) else visible(cell)
