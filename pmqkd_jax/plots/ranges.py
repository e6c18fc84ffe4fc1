"""The limits that a user sets on an axis or a colour scale."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.model.messages import InputError, shown
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.values import parse_number

_NUMBER = re.compile(r"[-+]?(inf(inity)?|(\d+\.?\d*|\.\d+)(e[-+]?\d+)?\s*(%|[^\W\d][\w/ ]*)?)", re.IGNORECASE)


@dataclass(frozen=True)
class Range:
    """Limits in a quantity's own values. An open end is infinite."""

    low: float = -math.inf
    high: float = math.inf

    def holds(self, values: Floats | float) -> Mask:
        return np.asarray((values >= self.low) & (values <= self.high))

    def around(self, low: float, high: float) -> tuple[float, float]:
        """The limits, with `low` and `high` for the open ends."""
        return self.low if math.isfinite(self.low) else low, self.high if math.isfinite(self.high) else high


@dataclass(frozen=True)
class Limits:
    """Limits as they were typed. What `3%` or `20dB` means is known only once the axis has its quantity."""

    option: str
    ends: tuple[str, str] = ("", "")

    def __bool__(self) -> bool:
        return any(self.ends)

    def __str__(self) -> str:
        return f"{self.option} = {':'.join(self.ends)}"

    def on(self, quantity: Quantity, *, is_log: bool = False, values: ArrayLike = ()) -> Range:
        """The limits for an axis of `quantity`, which must leave one of `values` in view if there are any."""
        try:
            low, high = self.read(lambda end: parse_number(quantity, end))
        except InputError as error:
            raise InputError(f"{self}: {error}") from None
        for end, value in zip(self.ends, (low, high), strict=True):
            if is_log and -math.inf < value <= 0:
                raise InputError(
                    f"{self} is not valid: the scale of {quantity.name} is logarithmic, so it cannot reach {end}. "
                    "Give a limit above 0, or leave that end open"
                )
            if quantity.style == "percent" and 1 < value < math.inf and "%" not in end:
                raise InputError(f"{self} is not valid: {quantity.name} is a fraction; for a percentage write {end}%")
        values = np.asarray(values, float)
        values = values[np.isfinite(values)]
        if len(values) and (values.max() <= low or values.min() >= high):
            span = f"from {values.min():.3g} to {values.max():.3g}"
            raise InputError(f"{self} leaves nothing in view: {quantity.name} runs {span}")
        return Range(low, high)

    def read(self, number: Callable[[str], float]) -> tuple[float, float]:
        low, high = number(self.ends[0] or "-inf"), number(self.ends[1] or "inf")
        if not low < high:
            raise InputError("the first limit must be below the second")
        return low, high


def limits_of(option: str, given: object) -> Limits:
    """Parse `low:high`, `low,high` or a pair. An open end is empty or None."""
    if given is None:
        return Limits(option)
    ends = given.split(":" if ":" in given else ",") if isinstance(given, str) else given
    ends = ends.tolist() if isinstance(ends, np.ndarray) else ends
    texts = [_text(end) for end in ends] if isinstance(ends, list | tuple) else []
    if len(texts) != 2 or not all(_NUMBER.fullmatch(text) for text in texts if text):
        raise InputError(f"{option} = {given!r:.80} is not valid: write low:high, such as 0:400, 1%:5% or 1e-9:")
    limits = Limits(option, (texts[0], texts[1]))
    try:
        limits.read(float)
    except InputError as error:
        raise InputError(f"{limits}: {error}") from None
    except ValueError:  # an end has a unit, so their order is checked later, in `Limits.on`
        pass
    return limits


def _text(end: object) -> str:
    if isinstance(end, Real) and not isinstance(end, bool):
        return shown(float(end))
    return "" if end is None else str(end).strip()
