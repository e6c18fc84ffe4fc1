"""Checks the points from which a user's protocol asks the search to start."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Mapping

from pmqkd_jax.model.formula import Formula
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.quantities import Ordered, Probabilities

_SUM_TOLERANCE = 1e-6


def start_values(formula: Formula, start: Mapping[str, float]) -> tuple[float, ...]:
    """The values of one start, in the order of the formula's settings."""
    settings, subject = formula.settings, f"the protocol {formula.name}"
    whole = [name for name, setting in settings.items() if setting.whole]
    if whole or not settings:
        reason = f"{whole[0]} is a whole number" if whole else "it has none"
        raise InputError(f"{subject}: starts serve only continuous settings, and {reason}. Leave out starts")
    if start.keys() != settings.keys():
        given = ", ".join(map(str, start)) or "nothing"
        raise InputError(f"{subject}: each start needs a value for {', '.join(settings)}, but one has {given}")
    for name, setting in settings.items():
        # A local search cannot leave the very end of a range.
        if not (isinstance(start[name], numbers.Real) and setting.low < start[name] < setting.high):
            wanted = f"a number strictly between {setting.low:g} and {setting.high:g}"
            raise InputError(f"{subject}: a start's {name} must be {wanted}, got {start[name]!r:.80}")
    for domain in formula.domains:
        names = [member.name for member in domain.members]
        values = [start[name] for name in names]
        if isinstance(domain, Ordered) and any(a <= b for a, b in itertools.pairwise(values)):
            raise InputError(f"{subject}: a start needs {' > '.join(names)}, got {values}")
        if isinstance(domain, Probabilities) and not math.isclose(sum(values), 1, abs_tol=_SUM_TOLERANCE):
            raise InputError(f"{subject}: a start needs {' + '.join(names)} = 1, got {sum(values):g}")
    return tuple(float(start[name]) for name in settings)
