"""The options of a figure, checked as far as they can be without a result."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from pmqkd_jax.model.messages import InputError, unknown_name
from pmqkd_jax.plots.ranges import Limits, limits_of
from pmqkd_jax.plots.text import PLOB_LABELS, markup

KINDS = ("lines", "heatmap", "settings", "profile", "fit")
PLOBS = (*PLOB_LABELS, "none")
WIDTHS = {"column": 3.4, "page": 7.0}  # inches, in a journal of two columns

_PER_INCH = {"in": 1.0, "cm": 2.54, "mm": 25.4}
_LENGTH = re.compile(r"(\d+\.?\d*|\.\d+)\s*(in|cm|mm)?")
_SHORTEST, _LONGEST = 1.5, 40.0  # inches


class Size(NamedTuple):
    """A figure's size in inches. If the height is None, it is chosen to suit the panels."""

    width: float
    height: float | None = None


@dataclass(frozen=True)
class Options:
    """The keywords of `plot` that describe the figure. Texts are in Matplotlib's markup, and None is the default."""

    x: str | None
    y: str | None
    kind: str | None
    xlim: Limits
    ylim: Limits
    clim: Limits
    size: Size | None
    title: str | None
    xlabel: str | None
    ylabel: str | None
    math: bool
    plob: str | None
    measured: object
    ratio_to: str | None


OPTION_NAMES = tuple(field.name for field in fields(Options))


def checked_options(**given: object) -> Options:
    unknown = given.keys() - {*OPTION_NAMES}
    if unknown:
        raise unknown_name("figure option", min(unknown), OPTION_NAMES)
    values: dict[str, Any] = dict.fromkeys(OPTION_NAMES) | given
    if values["kind"] is not None and values["kind"] not in KINDS:
        raise unknown_name("kind", str(values["kind"]), KINDS)
    if values["math"] not in (None, True, False):
        raise InputError(f"math must be true or false, got {values['math']!r:.80}")
    values |= {"math": bool(values["math"]), "size": _size(values["size"]), "plob": _plob(values["plob"])}
    values["ratio_to"] = _ratio_to(values["ratio_to"])
    values |= {name: limits_of(name, values[name]) for name in ("xlim", "ylim", "clim")}
    for name in (name for name in ("title", "xlabel", "ylabel") if values[name] is not None):
        values[name] = "\n".join(markup(line, values["math"], name) for line in str(values[name]).split("\n"))
    options = Options(**values)
    if options.ratio_to and options.measured is not None:
        raise InputError("measured points have no reference curve to be divided by; give measured or ratio_to")
    if options.ratio_to and options.plob in PLOB_LABELS:
        raise InputError(f"a figure of ratios draws no PLOB; leave out plob, or give ratio_to = {options.plob}")
    check_kind(options, options.kind)
    return options


def check_kind(options: Options, kind: str | None) -> None:
    """Refuse the options that would do nothing in a figure of this kind."""
    if options.clim and kind not in (None, "heatmap"):
        raise InputError(f"clim limits the colours of a heat map, and this figure is of the kind {kind}; use ylim")
    if options.ratio_to and kind not in (None, "lines", "heatmap"):
        raise InputError(f"ratio_to divides lines or heat maps, and this figure is of the kind {kind}; give y alone")
    given = [name for name in ("x", "y", "plob", "measured") if getattr(options, name) is not None]
    if kind == "profile" and given:
        raise InputError(f"kind profile draws a pass's loss against time, and takes no {given[0]}")
    if kind == "fit" and (given or options.ylim):
        raise InputError(f"kind fit draws all that was fitted, and takes no {(given or ['ylim'])[0]}; give y alone")
    if kind != "settings":
        return
    if options.y is not None:
        raise InputError(f"kind settings draws every setting; for {options.y} alone, give y and leave out kind")
    if options.ylim or options.ylabel is not None:
        name = "ylim" if options.ylim else "ylabel"
        raise InputError(f"kind settings has a y axis for each setting; for {name}, give y and leave out kind")
    if options.plob in PLOB_LABELS:
        raise InputError("kind settings draws no key rate, and so no PLOB; leave out plob")


def _ratio_to(given: object) -> str | None:
    if isinstance(given, Mapping):
        given = ",".join(f"{name}={value}" for name, value in given.items())
    elif isinstance(given, os.PathLike):
        given = os.fspath(given)
    if given is None:
        return None
    if not (isinstance(given, str) and given.strip()):
        raise InputError(f"ratio_to must name a curve, such as pm or rounds=1e12, got {given!r:.80}")
    bound = given.strip().lower().replace("-", "_")
    return bound if bound in PLOB_LABELS else given.strip()


def _plob(given: object) -> str | None:
    if given is None:
        return None
    name = ("none", "plob")[given] if isinstance(given, bool) else str(given).strip().lower().replace("-", "_")
    if name not in PLOBS:
        raise unknown_name("plob", name, PLOBS)
    return name


def _size(given: object) -> Size | None:
    if given is None:
        return None
    text = "x".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    text = text.strip().lower()
    if text in WIDTHS:
        return Size(WIDTHS[text])
    # A list in a configuration file arrives with a comma, but 8,6cm is a decimal comma.
    is_list = not re.search(r"[x×]|\d,\d+\s*[a-z]", text)
    parts = [_LENGTH.fullmatch(part.strip()) for part in re.split("," if is_list else "[x×]", text)]
    lengths = [part for part in parts if part]
    if not len(parts) == len(lengths) <= 2:
        raise InputError(
            f"size = {given!r:.80} is not valid: write {', '.join(WIDTHS)}, a width such as 86mm, "
            "or a width and a height such as 8.6x6cm or 3.4x2.6in"
        )
    last_unit = next((length[2] for length in reversed(lengths) if length[2]), "in")
    inches = [float(length[1]) / _PER_INCH[length[2] or last_unit] for length in lengths]
    if not all(_SHORTEST <= length <= _LONGEST for length in inches):
        raise InputError(
            f"size = {given!r} is not valid: each side must be between {_SHORTEST:g} and {_LONGEST:g} in. "
            "A number without cm or mm is in inches"
        )
    return Size(*inches)
