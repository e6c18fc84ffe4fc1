"""Rounding a result for print, in the direction that claims no more than was computed."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal

from pmqkd_jax.model.common import KEY_SPREAD, LINEAR_BOUNDS, TARGETS
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.protocols.register import PARAMETERS

KEY_UNITS = ("bit", "bit/s", "bit/round")
_ROUNDED_UP = ("phase_error", "epsilon_achieved", "plob_from_km", "plob_from_db", KEY_SPREAD)
_ROUNDED_DOWN = ("reach_", "plob_to_")  # like any key
# More of these gives more key. More of any other built-in parameter gives less.
_HELPING = {
    "rounds", "duration_s", "clock_hz", "duty_cycle", "block_clicks", "detector_efficiency", "extinction_db",
    "min_extinction_db", "epsilon", "secrecy", "correctness", "pairing_interval",
}  # fmt: skip
_ROOMY = Context(prec=700)  # for all the digits between the largest float and the smallest


def rounding_of(result: Quantity) -> str:
    """The rounding mode of `decimal` for a result."""
    if result.name in _ROUNDED_UP:
        return ROUND_CEILING
    is_key = result.units in KEY_UNITS and result.name not in (*LINEAR_BOUNDS, *TARGETS)
    return ROUND_FLOOR if is_key or result.name.startswith(_ROUNDED_DOWN) else ROUND_HALF_EVEN


def rounding_of_answer(unknown: Quantity) -> str:
    """For the parameter that `solve` found: towards the side on which a target for the key is met."""
    if unknown.name not in PARAMETERS:
        return ROUND_HALF_EVEN
    return ROUND_CEILING if unknown.name in _HELPING else ROUND_FLOOR


def exact(values: Sequence[float], power: int = 0) -> list[Decimal]:
    """The shortest decimals that read back as `values`, times ten to the `power`."""
    return [Decimal(repr(value)).scaleb(power) for value in values]


def to_place(number: Decimal, place: int, rounding: str = ROUND_HALF_EVEN) -> Decimal:
    return number.quantize(Decimal(1).scaleb(place), rounding, _ROOMY) if number.is_finite() else number


def to_digits(number: Decimal, digits: int, rounding: str = ROUND_HALF_EVEN) -> Decimal:
    """With exactly so many significant digits, trailing zeros included."""
    rounded = Context(digits, rounding).plus(number)
    return to_place(rounded, rounded.adjusted() - digits + 1)
