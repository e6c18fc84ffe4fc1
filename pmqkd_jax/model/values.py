"""The syntax of values: `0.03`, `3%`, `1.25GHz`, `inf`, `1,2,3`, `start:stop:step` and `log:start:stop:count`."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal, DecimalException

import numpy as np

from pmqkd_jax.model.checks import is_unusual
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.units import UNIT_PATTERN, factor_of, quantity_for, split_unit

_SYNTAX = "Write a number, with or without its unit, inf, a comma list, start:stop:step or log:start:stop:count"
_WITH_UNIT = re.compile(rf"(.*[\d.]|.*inf)\s*({UNIT_PATTERN})", re.IGNORECASE)
_COUNT = Quantity("the count of a log range", whole=True)


@dataclass(frozen=True)
class _LinearRange:
    start: Decimal
    step: Decimal
    count: int

    def build(self) -> Floats:
        # Whole multiples of a power of ten, divided once, so that 0:1:0.1 holds 0.3 and not 0.30000000000000004.
        places = max(0, *(-int(number.as_tuple().exponent) for number in (self.start, self.step)))
        start, step = self.start.scaleb(places), self.step.scaleb(places)
        if places <= 22 and abs(start) + abs(step) * self.count < 2**53:
            return (float(start) + float(step) * np.arange(self.count)) / 10.0**places
        return np.array([float(self.start + self.step * index) for index in range(self.count)])


@dataclass(frozen=True)
class _LogRange:
    start: float
    stop: float
    count: int

    def build(self) -> Floats:
        values = np.geomspace(self.start, self.stop, self.count)
        # Whole decades are the values that users select by, so they must be exact.
        exponents = np.round(np.log10(values))
        for index in np.flatnonzero(np.abs(np.log10(values) - exponents) < 1e-13):
            values[index] = float(f"1e{int(exponents[index])}")
        return values


@dataclass(frozen=True)
class Values:
    """Parsed values whose number is known before they are built, so that a huge range can be refused."""

    parts: tuple[float | _LinearRange | _LogRange, ...]

    @property
    def count(self) -> int:
        return sum(1 if isinstance(part, float) else part.count for part in self.parts)

    @property
    def is_scalar(self) -> bool:
        return len(self.parts) == 1 and isinstance(self.parts[0], float)

    def build(self) -> Floats:
        """A scalar for a single number, and one dimension for a list or a range."""
        if self.is_scalar:
            return np.array(self.parts[0])
        return np.concatenate([[part] if isinstance(part, float) else part.build() for part in self.parts])


def parse_values(quantity: Quantity, text: str) -> Values:
    """The values that `text` gives for `quantity`."""
    if re.search(r"\d,0\d", text):
        raise InputError(
            f"{quantity.name} = {text} is not valid: a comma separates values. Write 0.03 for 0,03 and 1000 for 1,000"
        )
    parts = [_with_shared_unit(part.strip()) for part in text.split(",")]
    _check_no_unit_is_missing(quantity, text, parts)
    values = Values(tuple(_parse_part(quantity, part) for part in parts))
    for unit in sorted({unit for part in parts for _, unit in _numbers_and_units(part) if unit.startswith("mb")}):
        size = f"{float(factor_of(quantity, unit)):g} {quantity.units}"
        warn(f"{quantity.name} = {text}: one {unit} is taken as {size}. A capital M is mega, and a small m milli")
    if re.fullmatch(r"\d+,\d+([eE][-+]?\d+)?", text.strip()):
        meant = text.strip().replace(",", ".")
        if is_unusual(quantity, values.build()).any() and not is_unusual(quantity, float(meant)):
            warn(f"{quantity.name} = {text} is two values, split at the comma. For one, write {meant}")
    return values


def parse_number(quantity: Quantity, text: str) -> float:
    """One number, with or without its unit, or `inf`."""
    return float(_decimal(quantity, text))


def parse_interval(quantity: Quantity, text: str) -> tuple[float, float]:
    """The two ends of `low:high`."""
    ends = _with_shared_unit(text).split(":")
    if len(ends) != 2:
        raise InputError(f"{quantity.name}: {text!r} is not an interval; write low:high, such as 0.01:0.1")
    _check_no_unit_is_missing(quantity, text, ends)
    return parse_number(quantity, ends[0]), parse_number(quantity, ends[1])


def numbers_and_units(quantity: Quantity, value: object) -> Sequence[tuple[object, str]]:
    """The numbers that `value` is written with, as text or as they are, each with its unit or ""."""
    if isinstance(value, str):
        return [pair for part in value.split(",") for pair in _numbers_and_units(_with_shared_unit(part))]
    items = value if isinstance(value, list | tuple) else [value]
    return [_number_and_unit(x) if isinstance(x, str) else split_unit(quantity, x, quietly=True) for x in items]


def quantity_meant(quantity: Quantity, value: object) -> Quantity:
    """The quantity that the unit of `value` implies: `quantity` itself, or one that can be given instead of it."""
    pairs = numbers_and_units(quantity, value)
    meant = {quantity_for(quantity, unit) for number, unit in pairs if unit or not _needs_no_unit(number)}
    if len(meant) > 1:
        kinds = " and ".join(sorted("plain numbers" if one.units == "1" else one.units for one in meant))
        raise InputError(f"{quantity.name} = {value} mixes {kinds}; give every value in the same kind of unit")
    return meant.pop() if meant else quantity


def _number_and_unit(text: str) -> tuple[str, str]:
    text = text.strip()
    found = _WITH_UNIT.fullmatch(text)
    return (found[1], found[2]) if found and not text.lower().endswith("infinity") else (text, "")


def _numbers_and_units(part: str) -> list[tuple[str, str]]:
    """Each number of a single value or a range with its unit, leaving out the count of a log range."""
    fields = part.split(":")
    return [_number_and_unit(field) for field in (fields[1:3] if fields[0].strip().lower() == "log" else fields)]


def _needs_no_unit(number: object) -> bool:
    """Whether `number` is 0 or inf, which are the same in any unit."""
    return isinstance(number, str | int | float) and bool(re.fullmatch(r"[0.]+|inf", str(number)))


def _with_shared_unit(part: str) -> str:
    """Copy a unit that a range has only at its end to all its numbers. A percent sign is never copied."""
    *others, (_, unit) = _numbers_and_units(part) or [("", "")]
    if unit in ("", "%") or any(own for _, own in others):
        return part
    fields = part.split(":")
    first = int(fields[0].strip().lower() == "log")
    fields[first : first + len(others)] = [number + unit for number, _ in others]
    return ":".join(fields)


def _check_no_unit_is_missing(quantity: Quantity, text: str, parts: list[str]) -> None:
    """Refuse a mix of numbers with and without a unit: in 30,60min the 30 may be seconds or minutes."""
    pairs = [pair for part in parts for pair in _numbers_and_units(part)]
    scaled = [unit for _, unit in pairs if unit not in ("", "%") and factor_of(quantity, unit) != 1]
    bare = [number for number, unit in pairs if not unit and not _needs_no_unit(number)]
    if scaled and bare:
        raise InputError(
            f"{quantity.name} = {text} is ambiguous: give {bare[0]} its unit too, as in {bare[0]}{scaled[0]}"
        )


def _decimal(quantity: Quantity, text: str) -> Decimal:
    text = text.strip()
    digits, unit = _number_and_unit(text)
    if unit == "%" and not quantity.takes_percent:
        raise InputError(
            f"{quantity.name} = {text} is not valid: {quantity.name} is not a fraction, so it takes no percentage"
        )
    try:
        number = Decimal(digits)
        number = number * factor_of(quantity, unit) if unit else number
        if not number.is_nan() and (number.is_infinite() or math.isfinite(float(number))):
            return number
    except DecimalException:
        pass
    except InputError as error:
        raise InputError(f"{quantity.name}: cannot read {text!r}, as {error}") from None
    raise InputError(f"{quantity.name}: cannot read {text!r} as a number. {_SYNTAX}")


def _parse_part(quantity: Quantity, text: str) -> float | _LinearRange | _LogRange:
    fields = text.split(":")
    if len(fields) == 1:
        return parse_number(quantity, text)
    if len(fields) == 4 and fields[0].strip().lower() == "log":
        return _log_range(quantity, text, *map(parse_number, (quantity, quantity, _COUNT), fields[1:]))
    if len(fields) != 3 or fields[0].strip().lower() == "log":
        raise InputError(f"{quantity.name}: cannot read {text!r} as a range. {_SYNTAX}")
    start, stop, step = (_decimal(quantity, field) for field in fields)
    if not all(number.is_finite() for number in (start, stop, step)):
        raise InputError(f"{quantity.name} = {text} is not valid: start, stop and step must be finite")
    order = "; write start:stop:step"
    if 0 < stop <= step - start:
        order += f" ({fields[0]}:{fields[2]}:{fields[1]}, if that was MATLAB's order)"
    if float(step) == 0:
        raise InputError(f"{quantity.name} = {text} has a step of zero; write start:stop:step, such as 0:500:1")
    if (stop - start) * step < 0:
        raise InputError(f"{quantity.name} = {text} is empty: the step leads away from the stop{order}")
    if 0 < abs(stop - start) < abs(step):
        raise InputError(f"{quantity.name} = {text} has a step larger than its range{order}, or log:start:stop:count")
    if start == stop and abs(step) > abs(start) > 0:
        warn(f"{quantity.name} = {text} is one value, since it starts where it stops{order}")
    return _LinearRange(start, step, int((stop - start) / step) + 1)


def _log_range(quantity: Quantity, text: str, start: float, stop: float, count: float) -> _LogRange:
    if not (0 < start < math.inf and 0 < stop < math.inf):
        raise InputError(f"{quantity.name} = {text} is not valid: the ends of a log range must be finite and above 0")
    if not (count.is_integer() and count >= (1 if start == stop else 2)):
        raise InputError(f"{quantity.name} = {text} is not valid: the count must be a whole number, at least 2")
    return _LogRange(start, stop, int(count))
