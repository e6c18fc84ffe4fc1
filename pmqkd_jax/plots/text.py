"""Text in figures: symbols, numbers and units as Matplotlib's mathtext, and users' text escaped to print verbatim."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from pmqkd_jax.formats.rounding import exact, rounding_of, to_digits
from pmqkd_jax.model.common import TARGETS
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.wording import Wording
from pmqkd_jax.protocols.register import CHOICES, QUANTITIES, quantity_of

# Properties for every Text artist with users' text, so that rcParams cannot undo the escaping in `markup`.
MATHTEXT: dict[str, Any] = {"usetex": False, "parse_math": True}

PLOB_LABELS = {"plob": "PLOB (with detectors)", "plob_fibre": "PLOB (fibre only)"}

_LONGEST = 60
_EXACT_DIGITS = 5
_math: ContextVar[bool] = ContextVar("math", default=False)
_wording: ContextVar[Wording] = ContextVar("wording")
_PRINTED_UNITS = {"us": "µs"}

RELATIVE_TO = "relative_to"  # the attribute of a ratio, which holds the `Markup` of its reference


class Markup(NamedTuple):
    """Text that is ready for Matplotlib, unlike any that a file's attributes can hold."""

    text: str


def is_ratio(attrs: Mapping[str, object]) -> bool:
    return isinstance(attrs.get(RELATIVE_TO), Markup)


def markup(text: str, is_math: bool, what: str) -> str:
    """`text` on one line, with each $ escaped; or, if `is_math`, with its formulas checked and left in place."""
    line = "".join(character if character.isprintable() else " " for character in text)
    if not is_math:
        return line.replace("$", r"\$")
    dollars = len(re.findall(r"(?<!\\)\$", line))
    error = _parse_error(line) if dollars else ""
    if dollars % 2:
        error = r"a $ is not closed; for the sign itself write \$"
    if error:
        raise InputError(f"{what}: cannot set '{line}' as mathematics: {error}")
    return line


def _parse_error(text: str) -> str:
    """Matplotlib's reason for failing to parse `text` as mathtext; "" if it parses."""
    from matplotlib.mathtext import MathTextParser

    try:
        MathTextParser("path").parse(text)
    except (ValueError, RecursionError) as error:
        return re.sub(r"^\w+Exception: |\s*\(at char.*", "", str(error).strip().splitlines()[-1])
    return ""


def verbatim(text: object) -> str:
    """`text` escaped for Matplotlib, and shortened in the middle if it is very long."""
    line = str(text)
    if len(line) > _LONGEST:
        line = f"{line[: _LONGEST // 2]}…{line[-_LONGEST // 2 + 1 :]}"
    return markup(line, False, "")


@contextmanager
def users_words(wording: Wording, *, is_math: bool) -> Iterator[None]:
    """Within the block, labels follow `wording`, and `user_text` renders `$...$` as mathematics if `is_math`."""
    tokens = _math.set(is_math), _wording.set(wording)
    try:
        yield
    finally:
        _math.reset(tokens[0])
        _wording.reset(tokens[1])


def user_text(text: str) -> str:
    """A label or a point's name that the user wrote, ready for Matplotlib."""
    return markup(text, True, "label") if _math.get() and "$" in text else verbatim(text)


def _symbol(quantity: Quantity) -> str:
    """The quantity's symbol; "" if a user declared one that Matplotlib cannot parse."""
    is_custom = quantity.symbol and QUANTITIES.get(quantity.name) is not quantity
    return "" if is_custom and _parse_error(f"${quantity.symbol}$") else quantity.symbol


def axis_label(name: str, attrs: Mapping[str, object]) -> str:
    """The label of an axis, with its symbol or unit. `attrs` describe a variable that the package does not know."""
    quantity = quantity_of(name, attrs)
    label, units = verbatim(quantity.label), "%" if quantity.style == "percent" else quantity.units
    reference = attrs.get(RELATIVE_TO)
    if isinstance(reference, Markup):
        return f"{label} relative to {reference.text}"
    symbol = _symbol(quantity) if units in ("1", "%") else ""
    if symbol:
        label += f" ${symbol}$"
    return label if units in ("", "1") else f"{label} ({verbatim(units)})"


def number(value: float, digits: int = 3) -> str:
    """`value` as mathtext, without the dollars. A value with at most five significant digits is not rounded."""
    if math.isinf(value):
        return r"\infty" if value > 0 else r"-\infty"
    if math.isclose(float(f"{value:.{_EXACT_DIGITS}g}"), value, rel_tol=1e-12):
        digits = max(digits, _EXACT_DIGITS)
    if not (abs(value) >= 1e5 or 0 < abs(value) < 1e-3):
        return f"{float(f'{value:.{digits}g}'):.15g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    return ("" if mantissa == "1" else mantissa + r"\times") + f"10^{{{int(exponent)}}}"


def short_number(value: float, quantity: Quantity) -> str:
    """A result with few digits, for a cell of a map. It is in the unit of its axis, and rounded as in a table."""
    [shown] = exact([float(value)], 2 if quantity.style == "percent" else 0)
    rounded = to_digits(shown, 3 if 0.1 <= abs(float(shown)) < 1e5 else 2, rounding_of(quantity))
    return "$" + number(float(rounded)).replace(r"\times", r"{\times}") + "$"


def value_labels(name: str, values: Iterable[object], attrs: Mapping[str, object] | None = None) -> list[str]:
    """Legend entries such as `N = 10¹²`, with as many digits as tell the values apart; "" for NaN."""
    values = list(values)
    for digits in (3, 6, 10, 15):
        labels = {value: _value_label(quantity_of(name, attrs), value, digits) for value in {*values} if value == value}
        if len(set(labels.values())) == len(labels):
            break
    return [labels.get(value, "") for value in values]


def _option_label(name: str, value: str) -> str:
    built_in = {option: label for option, label, _ in (CHOICES[name].table if name in CHOICES else ())}
    users = _wording.get(Wording()).labels if name == "protocol" else {}
    # Two protocols with one label could not be told apart.
    if value in users and [*users.values(), *built_in.values()].count(users[value]) == 1:
        return user_text(users[value])
    return built_in.get(value) or user_text(value)


def _value_label(quantity: Quantity, value: object, digits: int) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return _option_label(quantity.name, str(value))
    scaled, unit = _wording.get(Wording()).as_typed(quantity, value)
    is_percent = quantity.style == "percent" or unit == "%" != quantity.units
    amount = number(100 * value, digits) + r"\%" if is_percent else number(scaled, digits)
    units = "" if is_percent or unit in ("", "1") else f" {verbatim(_PRINTED_UNITS.get(unit, unit))}"
    if quantity.name in TARGETS:
        return f"target: ${amount}${units}" if value else "target: any key"
    symbol = _symbol(quantity)
    if symbol:
        return f"${symbol} = {amount}${units}"
    if QUANTITIES.get(quantity.name) is quantity:
        return f"{_within_text(quantity.label)} ${amount}${units}"
    return f"{verbatim(quantity.label)} = ${amount}${units}"


def joined(parts: Iterable[str]) -> str:
    return ", ".join(part for part in parts if part)


def _within_text(label: str) -> str:
    """A label as it stands in the middle of a legend's entry. A sender's name keeps its capital."""
    return label.lower().replace("alice", "Alice").replace("bob", "Bob")
