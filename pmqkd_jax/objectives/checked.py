"""A formula's functions, called with a check of what they return. A user's function may return anything."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.model.common import ASSURANCE
from pmqkd_jax.model.formula import Formula, resolved
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.physics.link import with_transmittances
from pmqkd_jax.physics.rate import Fields, Rate


class Bits(NamedTuple):
    """A key as a user's function gives it: `private` − `leaked`."""

    private: Array
    leaked: Array
    results: dict[str, Array]


def prepared(formula: Formula, link: Fields) -> Fields:
    """A built link as the formula's functions read it."""
    ready = resolved(formula.prepare or with_transmittances)(link)
    return Fields(ready, assurance=link[ASSURANCE.name]) if formula.assured else ready


def translated(formula: Formula, settings: Fields) -> Fields:
    """The settings as the formula's functions read them."""
    return Fields(settings, **resolved(formula.translate)(settings)) if formula.translate else settings


def plain_rate(formula: Formula, link: Fields, settings: Fields) -> Rate | Bits:
    return _key(formula, resolved(formula.rate)(link, translated(formula, settings)))


def expected_counts(formula: Formula, link: Fields, settings: Fields) -> dict[str, Array]:
    counts = resolved(formula.expected)(link, translated(formula, settings))
    if not isinstance(counts, Mapping) or not counts:
        raise InputError(f"counts must return a dict of numbers by name, but returns {counts!r:.60}")
    lacking = [name for one in formula.counts for name in (one.name, one.part_of) if name and name not in counts]
    if lacking:
        raise InputError(f"parts names {lacking[0]}, but counts returns only {', '.join(counts)}")
    return {name: _number(value, formula) for name, value in counts.items()}


def key_from_counts(formula: Formula, counts: Fields, settings: Fields, run: Fields) -> Rate | Bits:
    return _key(formula, resolved(formula.key)(counts, translated(formula, settings), run))


def _key(formula: Formula, value: object) -> Rate | Bits:
    if isinstance(value, Rate):
        return value
    parts: list[Any] = list(value) if isinstance(value, tuple | list) else [value, 0.0]
    results = parts.pop() if len(parts) == 3 and isinstance(parts[-1], dict) else {}
    if len(parts) != 2:
        raise InputError(f"it must return (private, leaked) or one number, but returns {len(parts)} values")
    if {*results} != {*formula.results}:
        raise InputError(f"it returns the results {sorted(results)}, but declares {sorted(formula.results)}")
    private, leaked = (_number(part, formula) for part in parts)
    return Bits(private, leaked, {name: _number(value, formula) for name, value in results.items()})


def _number(value: object, formula: Formula) -> Array:
    if formula.models is not None and isinstance(value, Array):  # a built-in one may work on batches, or on groups
        return value
    if not isinstance(value, Array | np.ndarray | np.number | int | float) or jnp.iscomplexobj(value):
        raise InputError(f"it must return real numbers, but returns {value!r:.60}")
    if jnp.shape(value):
        raise InputError(f"it must return single numbers for its one link, but one has the shape {jnp.shape(value)}")
    if jnp.result_type(value) in (jnp.float32, jnp.float16, jnp.bfloat16):
        raise InputError(f"it returns {jnp.result_type(value)}, and key rates need float64")
    return jnp.asarray(value, jnp.float64)
