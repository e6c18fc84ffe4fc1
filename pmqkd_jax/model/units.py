"""Parses and converts units, for flags, table headers, cells and values in memory."""

from __future__ import annotations

import datetime
import functools
import math
import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np

from pmqkd_jax.model.common import LINK, RESULTS, TARGETS
from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.relations import LINK_RELATIONS, TARGET_RELATIONS

# What may follow a number as its unit.
UNIT_PATTERN = r"%|°|[A-Za-zµμ][A-Za-z/]*|/s"

# Each family maps the units of one dimension to their sizes. Strings keep the sizes exact as decimals.
_FAMILIES: tuple[dict[str, int | str], ...] = (
    {"km": 1000, "m": 1},
    {"dB/km": 1, "dB/m": 1000},
    {"Hz": 1, "mHz": "1e-3", "kHz": "1e3", "MHz": "1e6", "GHz": "1e9", "THz": "1e12"},
    {
        "s": 1,
        "ps": "1e-12",
        "ns": "1e-9",
        "us": "1e-6",
        "ms": "1e-3",
        "ks": "1e3",
        "Ms": "1e6",
        "min": 60,
        "h": 3600,
        "d": 86400,
    },
    {"bit/round": 1, "bit/pulse": 1},
    {"bit/s": 1, "mbit/s": "1e-3", "kbit/s": "1e3", "Mbit/s": "1e6", "Gbit/s": "1e9"},
    {"bit": 1, "kbit": "1e3", "Mbit": "1e6", "Gbit": "1e9"},
    {"rad": 1, "mrad": "1e-3", "deg": repr(math.pi / 180)},
)
# Regular expressions and their replacements, which are applied in order to normalise a unit.
_SPELLINGS = (
    (r"\s*\bper\b\s*", "/"),
    (r"\s+", ""),
    (r"kilomet(er|re)s?", "km"),
    (r"met(er|re)s?", "m"),
    (r"bits", "bit"),
    (r"bps", "bit/s"),
    (r"sec(ond)?s?$", "s"),
    (r"^μs$", "us"),
    (r"^min(ute)?s?$", "min"),
    (r"^(hours?|hrs?)$", "h"),
    (r"^(days?|m?jd)$", "d"),
    (r"^(degrees?|°)$", "deg"),
    (r"^radians?$", "rad"),
    (r"^(/cent|percent)$", "%"),
    (r"^(counts?|ct|1)?/s$|cps", "hz"),
    (r"^(-|unitless|dimensionless|fraction|probability|number|counts?|photons|rounds|pulses)$", "1"),
    (r"^1?/(round|pulse|gate)$", "1"),
)
# Units that certainly change the meaning of a dimensionless number. Other text in a `units` attribute is only a label.
_SCALING = re.compile(r"[%‰\d]|hz|db|pp[mb]|/[mnuμ]?s|^k?m$")
# These match only with the exact case: MS is read as a millisecond, and mbps as a megabit a second.
_ONLY_BY_CASE = ("Ms", "mbit/s")
_SHARED = LINK | TARGETS


@functools.lru_cache(maxsize=1024)
def tidy_unit(unit: str) -> str:
    """One spelling for each unit, in lower case."""
    unit = unicodedata.normalize("NFKC", unit).casefold().strip()
    for spelling, ours in _SPELLINGS:
        unit = re.sub(spelling, ours, unit)
    return unit


def _factors(quantity: Quantity) -> dict[str, Decimal]:
    """The conversion factor from each unit that `quantity` accepts to its own."""
    own = quantity.units or "1"
    family = next((family for family in _FAMILIES if own in family), {own: 1})
    factors = {unit: Decimal(size) / Decimal(family[own]) for unit, size in family.items()}
    if quantity.name == "clock_hz":  # so that mhz, without case, has one meaning
        del factors["mHz"]
    return factors | ({"%": Decimal("0.01")} if quantity.takes_percent else {})


def _factor(quantity: Quantity, unit: str) -> Decimal | None:
    """The conversion factor from `unit`, or None if it is unknown or ambiguous."""
    factors = _factors(quantity)
    tidy, unit = tidy_unit(unit), unit.replace(" ", "")
    if not tidy or unit in factors:
        return factors.get(unit, Decimal(1))
    matches = [known for known in factors if tidy in (known.casefold(), tidy_unit(known))]
    if unit[0] in "mM" and not (unit.islower() or unit.isupper()) and tidy not in ("m", "min"):  # milli or mega
        matches = [known for known in matches if known[0] == unit[0]]
    else:
        matches = [known for known in matches if known not in _ONLY_BY_CASE]
    return factors[matches[0]] if len(matches) == 1 else None


def _alternatives(quantity: Quantity) -> list[Quantity]:
    """The quantities that can be given instead of `quantity`."""
    relations = (*LINK_RELATIONS, *TARGET_RELATIONS)
    return list({one.source: _SHARED[one.source] for one in relations if one.target == quantity.name}.values())


def quantity_for(quantity: Quantity, unit: str) -> Quantity:
    """The quantity that a value of `quantity` in `unit` really gives: dark counts in Hz are dark_count_hz."""
    return next((one for one in (quantity, *_alternatives(quantity)) if _factor(one, unit) is not None), quantity)


def factor_of(quantity: Quantity, unit: str) -> Decimal:
    """The factor that converts `quantity` from `unit` to its own. It is a decimal, so that 3% becomes exactly 0.03."""
    factor = _factor(quantity, unit)
    if factor is not None:
        return factor
    units = [known for known in _factors(quantity) if known != "%"]
    takes = "a plain number" if "1" in units else f"in {' or '.join(units)}"
    if quantity.takes_percent:
        takes += " or a percentage"
    takes += "".join(f", and {form.name} is in {form.units}" for form in _alternatives(quantity))
    raise InputError(f"the unit {unit!r} cannot be converted: {quantity.name} is {takes}")


def usual_spelling(quantity: Quantity, unit: str) -> str:
    """A unit of `quantity` as it is printed, such as GHz for ghz; "" if it is none."""
    factor = _factor(quantity, unit) if unit else None
    return next((known for known, size in _factors(quantity).items() if size == factor and known != "1"), "")


def split_unit(quantity: Quantity, value: Any, *, quietly: bool = False) -> tuple[Any, str]:
    """The numbers and the unit of a pint or astropy quantity, a timedelta or a DataArray; no unit for anything else."""
    if hasattr(value, "dims") and hasattr(value, "attrs"):
        numbers, unit = split_unit(quantity, value.data)
        # Arithmetic keeps attributes: in `rounds = result.clock_hz * 3600` the Hz is the clock's and not the product's.
        if quantity.units == "1" and any(
            value.attrs == one.attrs for one in (LINK | RESULTS).values() if one.units != "1"
        ):
            return numbers, unit
        stated = str(value.attrs.get("units") or "")
        is_label = not _SCALING.search(tidy_unit(stated)) and quantity_for(quantity, stated) is quantity
        if quantity.units == "1" and is_label and tidy_unit(stated) not in ("", "1"):
            if not quietly:
                warn(f"{quantity.name} is taken as a plain number, although its DataArray says that it is in {stated}")
            stated = ""
        return numbers, unit or stated
    # Test for times first: pandas' have `unit` and `value` attributes like astropy's, with another meaning.
    kind = getattr(getattr(value, "dtype", None), "kind", "")
    if isinstance(value, datetime.timedelta) or kind == "m":
        return (np.asarray(value) / np.timedelta64(1, "s") if kind else value / datetime.timedelta(seconds=1)), "s"
    if isinstance(value, datetime.date) or kind == "M":
        raise InputError(f"{quantity.name} must be a number, not a date or a time of day")
    if hasattr(getattr(value, "dtype", None), "units"):  # pint in a pandas column
        value = getattr(value, "array", value).quantity
    if hasattr(value, "magnitude") and hasattr(value, "units"):
        return value.magnitude, format(value.units, "~") if hasattr(value, "m_as") else str(value.dimensionality)
    for attribute in ("unit", "units"):
        if getattr(value, attribute, None) is not None and hasattr(value, "value"):
            return value.value, str(getattr(value, attribute))
    return value, ""


def without_unit(quantity: Quantity, value: Any) -> Any:
    """`value` in the quantity's own unit, if it carries one. A unit that cannot be converted is an error."""
    is_mixed = isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim
    )
    if is_mixed and not {*map(type, value)} <= {int, float, str, np.str_, type(None)}:
        return [without_unit(quantity, item) for item in value]
    return converted(quantity, *split_unit(quantity, value))


def converted(quantity: Quantity, numbers: Any, unit: str) -> Any:
    """`numbers`, converted from `unit` to the quantity's own."""
    factor = factor_of(quantity, unit) if unit else 1
    if factor == 1:
        return numbers
    # Negative powers of ten are inexact as floats, so divide by the inverse: 3% must become exactly 0.03.
    return np.multiply(numbers, float(factor)) if factor > 1 else np.divide(numbers, float(1 / factor))
