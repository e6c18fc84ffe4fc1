"""Named numbers with their units and ranges. Checks, flags, help, columns and plot labels derive from these."""

from __future__ import annotations

import keyword
import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.model.messages import InputError, shown


def check_name(kind: str, name: Any) -> None:
    """A name serves as a keyword, a flag, a column and a MATLAB variable."""
    is_word = isinstance(name, str) and name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    if not is_word or name.startswith("_"):
        raise InputError(f"{name!r:.80} cannot name a {kind}: use letters, digits and _, and begin with a letter")


@dataclass(frozen=True)
class Quantity:
    """A named number. On its own it declares a result, which a rate reports beside the key.

    Args:
        low, high: The ends of the valid range.
        ends: Which of them are valid values, in interval notation such as "(]". By default the finite ones.
        whole: Only whole numbers are valid.
        label, symbol, units, description: For help, stored results and plots. The symbol is Matplotlib's mathtext.
        style: "log" asks for a logarithmic axis.

    Its other fields and its methods serve the built-in protocols, and are no part of the public API.
    """

    role: ClassVar[str] = "result"

    name: str
    _: KW_ONLY
    low: float = -math.inf
    high: float = math.inf
    ends: str = ""
    whole: bool = False
    even: bool = False
    label: str = ""
    symbol: str = ""
    units: str = "1"
    description: str = ""
    style: str = ""  # "log" for what is thought of in decades, and "percent"
    aliases: tuple[str, ...] = ()  # further headers of its column
    minor: bool = False  # left out of a short table
    usual: tuple[float, float] = (-math.inf, math.inf)  # a value outside may be a slip
    slip: str = ""  # what a value outside the usual ones, or the valid ones, was probably meant to be

    def __post_init__(self) -> None:
        if type(self) is not Quantity:
            check_name(self.role, self.name)
        if not (all(isinstance(end, numbers.Real) for end in (self.low, self.high)) and self.low < self.high):
            raise InputError(f"{self.name}: low = {self.low!r} must be a number below high = {self.high!r}")
        ends = self.ends or ("[" if math.isfinite(self.low) else "(") + ("]" if math.isfinite(self.high) else ")")
        if ends not in ("[]", "[)", "(]", "()"):
            raise InputError(f"{self.name}: ends = {self.ends!r} must be one of '[]', '[)', '(]' and '()'")
        for field, value in (("ends", ends), ("label", self.label or self.name), ("whole", self.whole or self.even)):
            object.__setattr__(self, field, value)

    @property
    def default(self) -> float | None:
        return None

    @property
    def valid_range(self) -> str:
        """The valid values, as messages and help print them."""
        kind = "an even number in " if self.even else "a whole number in " if self.whole else ""
        return f"{kind}{self.ends[0]}{self.low:g}, {self.high:g}{self.ends[1]}"

    @property
    def is_fraction(self) -> bool:
        """Whether it is a pure number of order one, for which a percentage is sensible."""
        return self.units == "1" and self.high <= 2 and not self.whole

    @property
    def takes_percent(self) -> bool:
        """A pure number with no declared range may be a fraction too."""
        return self.is_fraction or (self.units == "1" and self.low == -self.high == -math.inf and not self.whole)

    @property
    def attrs(self) -> dict[str, str]:
        """Metadata for an xarray variable."""
        return {"long_name": self.label, "units": self.units, "description": self.description}

    def holds(self, values: Any) -> NDArray[np.bool_]:
        """Which of `values`, from NumPy or JAX, are valid. NaN never is."""
        above = values >= self.low if self.ends[0] == "[" else values > self.low
        below = values <= self.high if self.ends[1] == "]" else values < self.high
        with np.errstate(invalid="ignore"):
            return above & below & (values % (1 + self.even) == 0 if self.whole else True)


@dataclass(frozen=True)
class Parameter(Quantity):
    """A property of the link, which the user gives. Without a `default` it must be given. See also `Quantity`.

    Args:
        design: It is a choice within its own protocol, and no flaw of the hardware. So other protocols in a list are
            not expected to model it, and bring no warning.
    """

    role: ClassVar[str] = "parameter"

    default: float | None = None
    _: KW_ONLY
    design: bool = False
    instead_of: str = ""  # another parameter that describes the same thing; only one of the two may be given

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.default is not None and not (isinstance(self.default, numbers.Real) and self.holds(self.default)):
            raise InputError(f"{self.name}: default = {self.default!r} is not valid: it must be in {self.valid_range}")


@dataclass(frozen=True)
class Setting(Quantity):
    """What the optimiser chooses, between `low` and `high`. See also `Quantity`."""

    role: ClassVar[str] = "setting"

    _: KW_ONLY
    low: float = 0.0
    at_most: tuple[float, str] | None = None  # a further limit: this multiple of a link parameter
    on_equal_arms: float | None = None  # the value that symmetry gives it

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.whole and not (self.ends == "[]" and self.low % 1 == 0 and self.high % 1 == 0 and not self.even):
            given = f"low = {shown(self.low)} and high = {shown(self.high)}"
            raise InputError(f"{self.name}: a whole-number setting needs two whole, valid ends; got {given}")

    @property
    def members(self) -> tuple[Setting, ...]:
        return (self,)


@dataclass(frozen=True, init=False)
class _Group:
    members: tuple[Setting, ...]

    def _set(self, members: tuple[str | Setting, ...], **limits: Any) -> None:
        settings = tuple(Setting(member, **limits) if isinstance(member, str) else member for member in members)
        if len(settings) < 2 or not all(isinstance(one, Setting) and not one.whole for one in settings):
            raise InputError(
                f"{type(self).__name__} takes two or more names or continuous Settings, got {members!r:.80}"
            )
        object.__setattr__(self, "members", settings)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(member.name for member in self.members)


class Ordered(_Group):
    """Settings that fall strictly from the first to the last, such as a signal's and its decoys' intensities.

    Each is a `Setting`, or a name that takes `low` and `high`.
    """

    def __init__(self, *members: str | Setting, low: float = 0.0, high: float = 1.0) -> None:
        self._set(members, low=low, high=high)
        if not all(math.isfinite(member.low) for member in self.members):
            raise InputError(f"ordered settings need a finite low, and {', '.join(self.names)} lack one")


class Probabilities(_Group):
    """Settings that add up to 1. Each is a name, or a `Setting` within 0 and 1."""

    def __init__(self, *members: str | Setting) -> None:
        self._set(members, low=0.0, high=1.0, ends="()")
        lows, highs = zip(*((member.low, member.high) for member in self.members), strict=True)
        if min(lows) < 0 or max(highs) > 1 or not sum(lows) < 1 < sum(highs):
            raise InputError(f"{', '.join(self.names)} need limits within 0 and 1 that let them add up to 1")


# What may be listed as a protocol's settings. It gives their check, their coordinates and their pins.
Domain = Setting | Ordered | Probabilities


@dataclass(frozen=True)
class Choice:
    """An option that holds for a whole call. `table` lists each name, label and meaning; the first is the default."""

    name: str
    description: str
    table: tuple[tuple[str, str, str], ...]

    @property
    def options(self) -> tuple[str, ...]:
        return tuple(option for option, _, _ in self.table)

    @property
    def default(self) -> str:
        return self.options[0]

    @property
    def attrs(self) -> dict[str, str]:
        """Metadata for an xarray variable."""
        return {"long_name": self.name.replace("_", " "), "units": "", "description": self.description}


def by_name(*entries: Any) -> dict[str, Any]:
    return {entry.name: entry for entry in entries}
