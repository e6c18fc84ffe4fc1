"""A protocol's counts, key, rate and optimum, for links whose values, even `rounds`, may be known only at run time.

`sizes` says whether the formula for finite rounds, that for infinite ones, or both are traced.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from pmqkd_jax.model.common import ARM_LOSSES
from pmqkd_jax.model.formula import Formula, resolved
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.model.quantities import Ordered, Probabilities
from pmqkd_jax.objectives.checked import key_from_counts, prepared
from pmqkd_jax.objectives.steady import run_of
from pmqkd_jax.physics.link import LinkBuilder
from pmqkd_jax.physics.numerics import select
from pmqkd_jax.physics.rate import Fields, Rate, balance, earns
from pmqkd_jax.protocols import coordinates
from pmqkd_jax.protocols.planner import solver_for
from pmqkd_jax.protocols.solver import Optimum

# A placeholder where the finite-size formula does not apply: NaN or inf would reach the gradient through `where`.
_ANY_ROUNDS = 1e12


def built_link(choices: Choices, given: Mapping[str, Array]) -> Fields:
    """The builder's link for one call outside the studies. Unless a flaw is given, the formula pays for none."""
    protocol = choices.protocol
    is_ideal = protocol.is_built_in and not (given.keys() & protocol.optional or any(choices.modifiers.values()))
    link = LinkBuilder.of(choices)(given)
    kept = (name for name in link if not (is_ideal and name in protocol.optional))
    return Fields({name: jnp.asarray(link[name], jnp.float64) for name in kept})


def counting_formula(choices: Choices) -> Formula:
    formula = choices.formula(True)
    if formula is None or formula.key is None:
        raise InputError(f"{choices.protocol.name} has only a rate, and no counts")
    return formula


def run_for(choices: Choices, given: Mapping[str, ArrayLike]) -> Fields:
    """What a key function is told of a run that has these parameters."""
    formula = counting_formula(choices)
    # The length is unknown, and `run_of` passes on nothing that depends on it.
    values = {name: jnp.asarray(value, jnp.float64) for name, value in {"distance_km": jnp.nan, **given}.items()}
    return run_of(formula, prepared(formula, built_link(choices, values)))


def _broadcast(*trees: Fields) -> tuple[Fields, ...]:
    shape = jnp.broadcast_shapes(*map(jnp.shape, jax.tree.leaves(trees)))
    return jax.tree.map(lambda x: jnp.broadcast_to(x, shape), trees)


def expected_counts(link: Fields, settings: Fields, choices: Choices) -> dict[str, Array]:
    formula = counting_formula(choices)
    counts = solver_for(choices, formula).counts(*_broadcast(link, settings))
    # A count is per round, so it does not matter whether the rounds are finite, nor what just one bound requires.
    finite = [other for other in choices.protocol.formulas if other.counts and other.per_sender == formula.per_sender]
    formula = replace(formula, limits=tuple(x for x in formula.limits if all(x in other.limits for other in finite)))
    is_possible = _is_possible(Fields(link, rounds=jnp.asarray(_ANY_ROUNDS)), settings, formula, choices)
    return {name: jnp.where(is_possible, value, jnp.nan) for name, value in counts.items()}


def key_bits(counts: Fields, settings: Fields, given: Fields, choices: Choices) -> Array:
    """`given` has the parameters of the run."""
    formula = counting_formula(choices)

    def of_one(counts: Fields, settings: Fields, given: Fields) -> Array:
        key = key_from_counts(formula, counts, settings, run_for(choices, given))
        key = key if isinstance(key, Rate) else balance(*key)
        link = built_link(choices, {"distance_km": jnp.zeros(()), **given})
        tests = [_is_possible(link, settings, formula, choices), ~jnp.isnan(key.margin) | bool(formula.planner)]
        tests += [value >= 0 for value in counts.values()]
        tests += [counts[one.name] <= counts[one.part_of] for one in formula.counts if one.part_of]
        return jnp.where(jnp.stack(tests).all(), key.key_rate, jnp.nan)

    arguments = _broadcast(counts, settings, given)
    for _ in range(arguments[2].rounds.ndim):
        of_one = jax.vmap(of_one)
    return of_one(*arguments)


def _by_size(link: Fields, choices: Choices, sizes: tuple[bool, ...], branch: Callable[..., Any]) -> Any:
    """`branch(link, formula, applies)` for the link's own size."""
    if len(sizes) == 1:
        return branch(link, choices.formula(sizes[0]), None)
    finite = jnp.isfinite(link.rounds)
    bounded = Fields(link, rounds=jnp.where(finite, link.rounds, _ANY_ROUNDS))
    return select(
        finite, branch(bounded, choices.formula(True), finite), branch(bounded, choices.formula(False), ~finite)
    )


def _any_settings(formula: Formula) -> Fields:
    """Valid settings, as placeholders like `_ANY_ROUNDS`."""
    low, high = coordinates.declared_limits(formula.settings, 1)
    point = jnp.clip(-2.0, *coordinates.box(formula.domains, low, high, 1))
    return jax.tree.map(jnp.squeeze, coordinates.decode(formula.domains, point, low, high))


def _is_possible(link: Fields, settings: Fields, formula: Formula, choices: Choices) -> Array:
    """Settings that no experiment can have must not earn key."""
    protocol = choices.protocol
    tests: list[Any] = [choices.takes_unequal_arms | (link[ARM_LOSSES[0]] == link[ARM_LOSSES[1]])]
    if formula.finite is not None and len(choices.formulas) == 1:
        tests.append(jnp.isfinite(link.rounds) == formula.finite)
    for name, parameter in protocol.parameters.items():
        is_read = name in link and (name not in formula.ignores or name in choices.enabled)
        tests += [parameter.holds(link[name])] if parameter.whole and is_read else []
    for one in (one for one in protocol.unmodelled(formula) if one.name in link):
        tests.append(jnp.isnan(link[one.name]) if one.default is None else link[one.name] == one.default)
    for name, setting in formula.settings.items():
        tests.append(setting.holds(settings[name]))
        tests += [settings[name] <= setting.at_most[0] * link[setting.at_most[1]]] if setting.at_most else []
    values = {**link, **settings}
    tests += [values[one.smaller] <= one.factor * values[one.larger] for one in formula.limits if one.smaller in values]
    if formula.check:
        faults = resolved(formula.check)(settings, settings, dict.fromkeys(settings, np.False_))
        tests += [jnp.logical_not(broken) for broken, _, _ in faults]
    for domain in formula.domains:
        if isinstance(domain, Ordered):
            tests += [settings[lower] < settings[upper] for upper, lower in itertools.pairwise(domain.names)]
        elif isinstance(domain, Probabilities):
            # Loose enough for rounded probabilities, and for a finite difference in one of them.
            tests.append(sum(settings[name] for name in domain.names) < 1.001)
    return jnp.stack(jnp.broadcast_arrays(*tests)).all(axis=0)


def key_rate(link: Fields, settings: Fields, choices: Choices, sizes: tuple[bool, ...]) -> Array:
    def branch(link: Fields, formula: Formula, applies: Array | None) -> Array:
        used = Fields({name: settings[name] for name in formula.settings})
        if applies is not None:
            used = select(applies, used, Fields({name: _any_settings(formula)[name] for name in used}))
        solver = solver_for(choices, formula)
        rate = solver.rate(*_broadcast(link, used))
        return jnp.where(_is_possible(link, used, formula, choices), solver.key_rate(rate), jnp.nan)

    return _by_size(link, choices, sizes, branch)


def optimum(link: Fields, choices: Choices, sizes: tuple[bool, ...]) -> Optimum:
    unused = choices.protocol.senders.replaced if choices.per_sender else choices.protocol.senders.own
    names = [name for name in choices.protocol.all_settings if name not in unused]

    def branch(link: Fields, formula: Formula, applies: Array | None) -> tuple[Array, ...]:
        solver = solver_for(choices, formula)
        found = solver.search_one(link, skip=jnp.asarray(False) if applies is None else ~applies)
        settings = Fields({name: jnp.asarray(found.settings[name], jnp.float64) for name in formula.settings})
        rate = solver.rate(link, settings)
        converged = found.converged & earns(rate.key_rate, rate.scale, found.key_rate)
        return *(settings.get(name, jnp.array(jnp.nan)) for name in names), converged

    def of_one(*values: Array) -> tuple[Array, ...]:
        return _by_size(Fields(zip(link, values, strict=True)), choices, sizes, branch)

    # The envelope theorem: at the optimum the settings can be held fixed, so no derivative enters the search.
    *values, converged = jnp.vectorize(of_one)(*lax.stop_gradient(link).values())
    settings = Fields(zip(names, values, strict=True))
    rate = key_rate(link, settings, choices, sizes)
    return Optimum(jax.tree.map(lambda x: jnp.where(rate > 0, x, jnp.nan), settings), rate, converged)
