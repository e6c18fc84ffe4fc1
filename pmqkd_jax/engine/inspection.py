"""What a formula computes, read from its trace: whether it can be used at all, its digest, and what it reads."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from pmqkd_jax.engine.process import check_float64, own_jax, traces_of
from pmqkd_jax.model.messages import InputError, described
from pmqkd_jax.physics.rate import Fields, Rate
from pmqkd_jax.protocols.differences import calls_back
from pmqkd_jax.protocols.solver import Solver

_ADVICE = "Write it with jax.numpy, and with jnp.where, jnp.minimum and jnp.maximum in place of if, min and max"


class Inspection(NamedTuple):
    digest: str  # changes with the formula, and with any value that it closes over or reads from a module
    unread: frozenset[str]  # link parameters and settings that the key does not depend on
    calls_back: bool  # to Python code, which the digest cannot see
    counts: tuple[str, ...]  # the names of those that it expects


def _words(value: Any, names: dict[core.Var, int]) -> Iterator[str]:
    """A trace as text, including the array values that JAX's own printed form omits."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr = getattr(value, "jaxpr", value)
        equations = [(eqn.primitive.name, eqn.params, eqn.invars, eqn.outvars) for eqn in jaxpr.eqns]
        parts = (list(getattr(value, "consts", ())), jaxpr.constvars, jaxpr.invars, equations, jaxpr.outvars)
        yield from _words(parts, {})
    elif isinstance(value, core.Literal):
        yield from _words(np.asarray(value.val), names)
    elif isinstance(value, core.Var):
        yield f"{names.setdefault(value, len(names))}:{value.aval.str_short()}"
    elif isinstance(value, dict):
        yield from _words(sorted(item for item in value.items() if item[0] != "name"), names)
    elif isinstance(value, tuple | list):
        yield f"[{len(value)}"
        for item in value:
            yield from _words(item, names)
    elif hasattr(value, "__array__") and not isinstance(value, type):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        yield f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    else:
        # A function here is a rule of differentiation, whose effect the trace holds anyway.
        yield "function" if callable(value) else re.sub(r"0x[0-9a-f]+", "", repr(value))


def _is_read(jaxpr: core.Jaxpr, outputs: int) -> list[bool]:
    """For each input, whether the first `outputs` depend on it."""
    needed = {var for var in jaxpr.outvars[:outputs] if isinstance(var, core.Var)}
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(var for var in equation.invars if isinstance(var, core.Var))
    return [var in needed for var in jaxpr.invars]


def inspect_formula(solver: Solver) -> Inspection:
    """Trace the formula anew, with any derivative. One that cannot be traced is bad input."""
    check_float64()
    has_derivative, solver = not solver.by_differences, replace(solver, by_differences=False)
    names = (*solver.link_names, *solver.setting_names)

    def arguments(*values: jax.Array) -> list[Fields]:
        given = dict(zip(names, values, strict=True))
        return [Fields({name: given[name] for name in part}) for part in (solver.link_names, solver.setting_names)]

    def rate(*values: jax.Array) -> Rate:
        return solver.rate(*arguments(*values))

    def with_slope(*values: jax.Array) -> tuple[Rate, Rate]:
        return jax.jvp(rate, values, tuple(map(jnp.ones_like, values)))

    ones: list[Any] = [jax.ShapeDtypeStruct((), jnp.float64) for _ in names]
    subject = f"the {'rate' if solver.formula.rate else 'key'} of {solver.formula.name}"
    with own_jax(), traces_of(object()):
        try:
            plain = jax.make_jaxpr(rate)(*ones)
        except InputError as error:
            raise InputError(f"{subject} is not valid: {error}") from None
        except Exception as error:
            advice = f". {_ADVICE}" if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError) else ""
            raise InputError(f"{subject} cannot be traced by JAX: {described(error).rstrip('.')}{advice}") from error
        whole = jax.make_jaxpr(with_slope)(*ones) if has_derivative else plain
        counts = jax.eval_shape(solver.counts, *arguments(*ones)) if solver.formula.expected else {}
    digest = hashlib.sha256("\0".join(_words(whole, {})).encode()).hexdigest()
    unread = (name for name, is_read in zip(names, _is_read(plain.jaxpr, 2), strict=True) if not is_read)
    return Inspection(digest, frozenset(unread), calls_back(plain.jaxpr), tuple(counts))
