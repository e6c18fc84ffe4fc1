"""Rules that involve several inputs at once. They follow from the domains of a protocol's settings.

A point that breaks one is `invalid`, and spoils no other. Only a call with no valid point is refused.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pmqkd_jax.inputs.rules import RUN, Rule, Scope, any_broken, first_fault
from pmqkd_jax.inputs.senders import agreement, unequal_arms
from pmqkd_jax.inputs.settings import (
    PRINTED_TOLERANCE,
    SUM_TOLERANCE,
    Within,
    has_no_settings,
    implied_settings,
    interval,
    with_last_probabilities,
)
from pmqkd_jax.model.arms import ARM_INPUTS
from pmqkd_jax.model.common import ASSURANCE, POINT
from pmqkd_jax.model.formula import Faults, Formula, Limit, resolved, unrestricted
from pmqkd_jax.model.grid import Floats, Grid, Mask, Points, Variable
from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.model.quantities import Domain, Ordered, Parameter, Probabilities, Quantity, Setting
from pmqkd_jax.protocols.register import PROTOCOLS

if TYPE_CHECKING:
    from pmqkd_jax.tables.reader import Table


def _ordered(domain: Ordered, within: Within, points: Points) -> Faults:
    for upper, lower in itertools.combinations(domain.members, 2):
        least, most = interval(points, within, lower)[0], interval(points, within, upper)[1]
        message = f"{lower.name} = {{}} is not below {upper.name} = {{}}, as it must be. Are the two swapped?"
        yield least >= most, message, (least, most)


def _capped(setting: Setting, within: Within, points: Points) -> Faults:
    if setting.at_most:
        (part, name), least = setting.at_most, interval(points, within, setting)[0]
        message = f"{setting.name} = {{}} is not valid: with {name} = {{}} it must be in [{setting.low:g}, {{}}]"
        yield least > part * points[name], message, (least, points[name], part * points[name])


def _probabilities(domain: Probabilities, within: Within, points: Points) -> Faults:
    lows, highs = zip(*(interval(points, within, member) for member in domain.members), strict=True)
    least, most = sum(lows), sum(highs)
    are_pinned = (least == most) & all(name in points for name in domain.names)
    tolerance = np.where(are_pinned, len(lows) * PRINTED_TOLERANCE, SUM_TOLERANCE)
    # A probability with no lower limit of its own still has to be above 0.
    needs_room = sum(low == 0 for low in lows) > 0
    message = f"{', '.join(domain.names)} must each be in (0, 1) and add up to 1, but {' + '.join(['{}'] * len(lows))}"
    end = " {}. One that is not given is what the others leave"
    too_much = least > np.where(needs_room, 1 - tolerance, 1 + tolerance)
    yield too_much, f"{message} is already{end}", (*lows, np.round(least, 12))
    yield most < 1 - tolerance, f"{message} is only{end}", (*highs, np.round(most, 12))


def _serves(formula: Formula, scope: Scope, points: Points) -> Mask:
    return np.asarray(formula.finite is None or scope.is_finite("rounds", points) == formula.finite)


def _domain_rule(formula: Formula, domain: Domain, scope: Scope) -> Rule:
    check: Any = {Ordered: _ordered, Probabilities: _probabilities}.get(type(domain), _capped)

    def faults(points: Points) -> Faults:
        for broken, message, values in check(domain, scope.within, points):
            yield broken & _serves(formula, scope, points), message, values

    caps = (member.at_most[1] for member in domain.members if member.at_most)
    return Rule(faults, ("rounds", *(member.name for member in domain.members), *caps))


def _keeps_limit(formula: Formula, limit: Limit, scope: Scope, points: Points) -> Faults:
    def ends(name: str) -> tuple[Floats, Floats]:
        if name in formula.settings:
            return interval(points, scope.within, formula.settings[name])
        value = points.get(name, np.array(np.nan))  # an optional parameter may be absent, and then keeps to the limit
        return value, value

    least, most = ends(limit.smaller)[0], ends(limit.larger)[1]
    message = f"{limit.smaller} = {{}} is not valid with {limit.larger} = {{}}: {limit.reason}"
    yield (least > limit.factor * most) & _serves(formula, scope, points), message, (least, most)


def _own_check(formula: Formula, scope: Scope, points: Points) -> Faults:
    """The formula's `check`, with any one probability that the others leave taken as pinned."""
    points = points | with_last_probabilities(points, formula)
    ends = {name: interval(points, scope.within, setting) for name, setting in formula.settings.items()}
    low, high = ({name: pair[side] for name, pair in ends.items()} for side in (0, 1))
    with np.errstate(all="ignore"):  # where a setting is free, its ends may be 0 or inf
        faults = list(resolved(formula.check)(low, high, unrestricted(formula, low, high)))
    yield from ((broken & _serves(formula, scope, points), message, values) for broken, message, values in faults)


def _equal_arms(name: str, scope: Scope, points: Points) -> Faults:
    differ, why, values = unequal_arms(scope, points)
    yield differ, f"{name} needs equal arms, {why}", values


def _gate_fits(points: Points) -> Faults:
    if "gate_ns" in points and "clock_hz" in points:
        gate, clock = points["gate_ns"], points["clock_hz"]
        message = "gate_ns = {} is longer than a round, which lasts {} ns at clock_hz = {}"
        yield gate * clock > 1.001e9, message, (gate, 1e9 / clock, clock)  # a period may have been rounded


def _in_range(protocol: str, quantity: Quantity, within: Within, points: Points) -> Faults:
    """The rule for one protocol's own range, which may be narrower than the range that the call was checked against."""
    given = points.get(quantity.name, np.nan)
    low, high = within.get(quantity.name, (quantity.low, quantity.high))
    message = f"{quantity.name} = {{}} is not valid for {protocol}: it must be in {quantity.valid_range}"
    yield ~(quantity.holds(np.asarray(given)) | np.isnan(given)), message, (given,)
    yield np.bool_(low > quantity.high or high < quantity.low), message, (low,)


def _has_formula(choices: Choices, scope: Scope, points: Points) -> Faults:
    if not choices.formulas:
        name, _ = choices.protocol.formulas[0].when[0]
        known = dict.fromkeys(dict(formula.when)[name] for formula in choices.protocol.formulas)
        message = f"{name} = {choices.names[name]} does not serve {choices.protocol.name}; use {' or '.join(known)}"
        yield np.True_, message, ()
    subject, values = scope.named("rounds", points)
    for finite, must in ((True, "is an asymptotic baseline, so rounds must be inf"), (False, "needs finite rounds")):
        if not choices.formula(finite):
            message = f"{subject} is not valid: {choices.protocol.name} {must}"
            yield scope.is_finite("rounds", points) == finite, message, values


def _takes_profile(choices: Choices, points: Points) -> Faults:
    able = [one.name for one in PROTOCOLS.values() if any(formula.key for formula in one.formulas)]
    message = f"{choices.protocol.name} cannot sum its counts over a profile; {', '.join(able)} can, "
    message += "and so can a protocol of your own that gives counts and key"
    yield np.bool_(not any(formula.key for formula in choices.formulas)), message, ()


def _has_runs(formula: Formula, scope: Scope, points: Points) -> Faults:
    """The rule that `assurance` has a run to predict."""
    subject, values = scope.named(ASSURANCE.name, points)
    why = (
        f"analyze does not take {' '.join(formula.when[0])}" if formula.key else "it needs finite rounds, or duration_s"
    )
    yield scope.has(ASSURANCE.name, points) & _serves(formula, scope, points), f"{subject} is not valid: {why}", values


def _is_modelled(choices: Choices, formula: Formula, parameter: Parameter, scope: Scope, points: Points) -> Faults:
    subject, values = scope.named(parameter.name, points)
    why = f"is not valid for {choices.protocol.name}: it is not modelled"
    if any(parameter not in choices.protocol.unmodelled(other) for other in choices.formulas):
        why = f"is not valid where rounds is {'finite' if formula.finite else 'inf'}: it is not modelled there"
    yield scope.is_changed(parameter, points) & _serves(formula, scope, points), f"{subject} {why}", values


def _rules(choices: Choices, scope: Scope) -> list[Rule]:
    protocol, variants = choices.protocol, scope.variants
    agreeing = [agreement(protocol.senders, scope)] if choices.per_sender else []
    scope = scope._replace(within=choices.completed(scope.within))
    rules = [Rule(partial(_takes_profile, choices), ())] if scope.profile and choices.formulas else []
    rules += [Rule(partial(_has_formula, choices, scope), ("rounds",)), Rule(_gate_fits, ("gate_ns", "clock_hz"))]
    for one in (one for one in protocol.own if one.role != "result" and one != variants.quantities[one.name]):
        if one.name not in choices.irrelevant((True, False)):
            rules.append(Rule(partial(_in_range, protocol.name, one, scope.within), (one.name,)))
    for formula in choices.formulas:
        for parameter in protocol.unmodelled(formula):
            rules.append(Rule(partial(_is_modelled, choices, formula, parameter, scope), ("rounds", parameter.name)))
        if ASSURANCE.name in protocol.general and not (formula.key and formula.analysed):
            rules.append(Rule(partial(_has_runs, formula, scope), ("rounds", ASSURANCE.name)))
    if not protocol.unequal_arms:
        rules.append(Rule(partial(_equal_arms, protocol.name, scope), ARM_INPUTS))
    rules += agreeing
    rules += [_domain_rule(formula, domain, scope) for formula in choices.formulas for domain in formula.domains]
    for formula in choices.formulas:
        rules += [Rule(partial(_keeps_limit, formula, one, scope), ("rounds", *one[:2])) for one in formula.limits]
        rules += [Rule(partial(_own_check, formula, scope), ("rounds", *formula.settings))] if formula.check else []
    shared = protocol.senders.shared if choices.per_sender else ()
    return [rule._replace(reads=(*rule.reads, *shared)).of(choices, variants) for rule in rules]


def invalid_points(points: Points, choices: Choices, scope: Scope) -> Mask:
    """A mask of the points of `choices` that break a rule."""
    return any_broken(_rules(choices, scope), points)


def check_consistency(grid: Grid, scope: Scope, rows: Table | None) -> str | None:
    """What is wrong with the first invalid point, if there is one. Raises if there is no valid one."""
    rules = [rule for member in scope.variants.members for rule in _rules(member, scope)]
    faults = {rule: fault for rule in rules if (fault := first_fault(rule, grid, rows))}
    if not faults:
        return None
    involved, fault = grid.only(name for rule in faults for name in rule.reads), next(iter(faults.values()))
    if all(np.all(any_broken(list(faults), points)) for _, points in involved.runs(RUN)):
        raise InputError(fault)
    return fault


def check_settings_given(grid: Grid, scope: Scope, rows: Table | None, *, may_be_blank: bool) -> None:
    """Raise for a setting that `evaluate` lacks. A result's points without key `may_be_blank`: they have none."""

    def faults(choices: Choices, points: Points) -> Faults:
        excused = invalid_points(points, choices, scope) | (has_no_settings(points, choices.protocol) & may_be_blank)
        for formula in choices.formulas:
            implied = implied_settings(points, formula, ~unequal_arms(scope, points)[0])
            # The lesser of two intensities may follow from the rest, and is then not what the user has to give.
            lesser = [one.names[-1] for one in formula.domains if formula.tied and isinstance(one, Ordered)]
            for name in sorted(implied, key=lesser.__contains__):
                why = " on unequal arms" if formula.settings[name].on_equal_arms is not None else ""
                if any(name not in other.settings for other in choices.formulas):
                    why = f" where rounds is {'finite' if formula.finite else 'inf'}"
                why += f" for {choices.protocol.name}" if len(scope.variants.protocols) > 1 else ""
                lacking = _serves(formula, scope, points) & ~excused & np.isnan(implied[name])
                yield lacking, f"evaluate needs {name}{why}; optimize would find it", ()

    for member in scope.variants.members:
        reads = [name for rule in _rules(member, scope) for name in rule.reads]
        rule = Rule(partial(faults, member), (*ARM_INPUTS, *reads, *member.protocol.all_settings))
        fault = first_fault(rule.of(member, scope.variants), grid, rows)
        if fault:
            raise InputError(fault)
        if rows is not None and "status" in rows.columns:
            _warn_of_rows_once_invalid(member, grid, scope, rows, rule.reads)


def _warn_of_rows_once_invalid(member: Choices, grid: Grid, scope: Scope, rows: Table, reads: tuple[str, ...]) -> None:
    """A result's row that lacks settings since it was invalid, and is valid now, would pass for one without key."""

    def faults(points: Points) -> Faults:
        is_blank = has_no_settings(points, member.protocol) & ~invalid_points(points, member, scope)
        message = "the row was invalid, so it has no settings and gets no key here; optimize would find them"
        yield is_blank & (points["status"] == "invalid"), message, ()

    statuses = replace(grid, inputs=grid.inputs | {"status": Variable((POINT,), rows.columns["status"])})
    fault = first_fault(Rule(faults, (*reads, "status")).of(member, scope.variants), statuses, rows)
    if fault:
        warn(fault)
