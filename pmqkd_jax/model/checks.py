"""Checks of single inputs, with messages that name the parameter, the value and the likely mistake."""

from __future__ import annotations

import numpy as np

from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.model.messages import InputError, shown, unknown_name, warn
from pmqkd_jax.model.quantities import Choice, Quantity
from pmqkd_jax.model.units import without_unit


def check_choice(choice: Choice, value: object) -> str:
    """The option `value` of `choice`, or its default for None."""
    if value is None:
        return choice.default
    if getattr(value, "shape", None) == () and hasattr(value, "item"):  # a result's own scalar coordinate
        value = value.item()
    if not isinstance(value, str) or "," in value:
        raise InputError(f"{choice.name} takes one of {', '.join(choice.options)} here, got {value!r}")
    if value not in choice.options:
        raise unknown_name(choice.name, value, choice.options)
    return value


def as_numbers(quantity: Quantity, values: object) -> Floats:
    """`values` as a float64 array in the quantity's unit; booleans, complex numbers and text are refused."""
    values = without_unit(quantity, values)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "iufO":
            return np.where(np.ma.getmask(values), np.nan, array.astype(np.float64))
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{quantity.name} must be a number or a sequence of numbers, got {values!r:.80}")


def check_range(quantity: Quantity, values: object, *, may_be_missing: bool = False) -> Floats:
    """`values` as float64, or an error for the first one outside the quantity's range."""
    numbers = as_numbers(quantity, values)
    valid = quantity.holds(numbers) | (may_be_missing and np.isnan(numbers))
    if not valid.all():
        raise InputError(range_message(quantity, float(numbers[~valid].flat[0])))
    return numbers


def is_unusual(quantity: Quantity, values: Floats | float) -> Mask:
    """Which `values` lie outside the quantity's usual range, and are not its default."""
    outside = np.less(values, quantity.usual[0]) | np.greater(values, quantity.usual[1])
    return outside if quantity.default is None else outside & (values != quantity.default)


def warn_of_slip(quantity: Quantity, values: object) -> None:
    """Warn of valid values that were more likely meant in another unit."""
    if not quantity.slip:
        return
    numbers = np.asarray(values)
    unusual = numbers[is_unusual(quantity, numbers)]
    if unusual.size:
        warn(f"{quantity.name} = {shown(unusual[0])} is taken as given. {quantity.slip}")


def range_message(quantity: Quantity, value: float) -> str:
    """Why `value` is refused, with a hint at what was probably meant."""
    message = f"{quantity.name} = {shown(value)} is not valid: it must be "
    message += quantity.valid_range if quantity.whole else f"in {quantity.valid_range}"
    hint = _hint(quantity, value)
    return f"{message}. {hint}" if hint else message


def _hint(quantity: Quantity, value: float) -> str:
    if quantity.slip and 0 < value < np.inf:
        return quantity.slip
    if quantity.name == "ec_efficiency" and 0 < value < 1:
        return "It is the leak over the Shannon limit, such as 1.1, not a reconciliation efficiency below 1"
    if quantity.units in ("dB", "dB/km") and value < 0:
        return "Losses are positive numbers"
    if quantity.is_fraction and quantity.style != "log" and 1 <= value <= 100 * quantity.high:
        return f"Did you mean {value:g}% ({value / 100:g})?"
    return ""
