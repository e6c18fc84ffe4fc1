"""Finite differences for a user's rate that JAX cannot differentiate, such as a linear programme behind a callback."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

if TYPE_CHECKING:
    from jax.extend.core import Jaxpr

_CALLBACKS = ("pure_callback", "io_callback")
_RELATIVE_STEP = 1e-5  # for a central difference, truncation and rounding are then both near 1e-10


def calls_back(jaxpr: Jaxpr) -> bool:
    """Whether a trace runs Python code whose result it uses."""
    from jax.extend import core  # slow to import, and only users' protocols need it

    if any(equation.primitive.name in _CALLBACKS for equation in jaxpr.eqns):
        return True
    return any(calls_back(inner) for equation in jaxpr.eqns for inner in core.jaxprs_in_params(equation.params))


def needs_differences(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether `function` can be traced, but calls back to Python or has no forward derivative."""
    try:
        traced = jax.make_jaxpr(function)(*arguments)
    except Exception:  # whoever runs it reports this, with the user's own line
        return False
    if calls_back(traced.jaxpr):
        return True
    try:
        jax.jit(lambda *values: jax.jvp(function, values, values)).lower(*arguments)
    except Exception:
        return True
    return False


def _one_at_a_time(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """Under `vmap` it is called in a loop, and not again for a repeated input: most of a batch may be padding."""

    def step(last: tuple[Array, Any], given: Array) -> tuple[tuple[Array, Any], Any]:
        is_same = jnp.array_equal(given, last[0], equal_nan=True)
        found = lax.cond(is_same, lambda: last[1], lambda: function(given))
        return (given, found), found

    @custom_vmap
    def looped(inputs: Array) -> Any:
        rows = inputs.reshape(-1, inputs.shape[-1])
        found = lax.scan(step, (rows[0], function(rows[0])), rows)[1]
        return jax.tree.map(lambda values: values.reshape(inputs.shape[:-1]), found)

    @looped.def_vmap
    def with_one_more_axis(size: int, is_batched: Any, inputs: Array) -> tuple[Any, Any]:
        found = looped(inputs)
        return found, jax.tree.map(lambda _: True, found)

    return looped


def with_differences(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, of pytrees of single numbers, with central differences as its derivative."""

    def wrapped(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        of_vector = _one_at_a_time(lambda vector: function(*jax.tree.unflatten(structure, list(vector))))

        @jax.custom_jvp
        def of_leaves(*values: Array) -> Any:
            return of_vector(jnp.stack(values))

        def rule(values: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
            vector = jnp.stack(values)
            here = of_vector(vector)
            total = jax.tree.map(jnp.zeros_like, here)
            for index, tangent in enumerate(tangents):
                if not isinstance(tangent, SymbolicZero):
                    slope = _slope(of_vector, vector, index, here)
                    total = jax.tree.map(lambda sum_, part, tangent=tangent: sum_ + part * tangent, total, slope)
            return here, total

        of_leaves.defjvp(rule, symbolic_zeros=True)
        return of_leaves(*(jnp.asarray(leaf, jnp.float64) for leaf in leaves))

    return wrapped


def _slope(function: Callable[[Array], Any], vector: Array, index: int, here: Any) -> Any:
    """Along one input. It is one-sided at the edge of where the function is defined, and 0 at an input of 0 or inf."""
    step = jnp.where(jnp.isfinite(vector[index]), _RELATIVE_STEP * jnp.abs(vector[index]), 0.0)
    ahead, behind = (function(vector.at[index].add(sign * step)) for sign in (1, -1))

    def quotient(after: Array, before: Array, middle: Array) -> Array:
        width = step * (1.0 * jnp.isfinite(after) + jnp.isfinite(before))
        change = jnp.where(jnp.isfinite(after), after, middle) - jnp.where(jnp.isfinite(before), before, middle)
        return jnp.where(width > 0, change / jnp.where(width > 0, width, 1.0), 0.0)

    return jax.tree.map(quotient, ahead, behind, here)
