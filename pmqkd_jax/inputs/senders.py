"""Which points are computed with each sender's own settings, and the rules for giving both those and shared ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pmqkd_jax.inputs.rules import Rule, Scope, first_fault
from pmqkd_jax.inputs.settings import given_setting
from pmqkd_jax.model.arms import ARM_INPUTS, arms_of
from pmqkd_jax.model.common import ARM_LOSSES, ARMS, LOSSES
from pmqkd_jax.model.formula import Faults
from pmqkd_jax.model.grid import Floats, Grid, Mask, Points
from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.model.senders import Senders, own_names

_AGREEMENT = 1e-4  # between a shared setting and the senders' own, which may all have been printed
SEPARATE = "separate senders"  # among the points: a mask of those that share a design with one that needs them


def unequal_arms(scope: Scope, points: Points) -> tuple[Mask, str, tuple[Floats, ...]]:
    """Where the arms differ, with a message that says why and the values for its placeholders."""
    if scope.profile:
        return np.array(not scope.profile.has_equal_arms), "but those of the profile differ", ()
    if scope.undecided & {*ARMS, *ARM_LOSSES}:
        return np.array(True), "so one cannot be fixed while the other is sought", ()
    if not scope.undecided & {*ARM_INPUTS}:
        arms, (a, b) = arms_of(points), ARM_LOSSES if points.keys() & {*LOSSES} else ARMS
        return arms[a] != arms[b], f"but {a} = {{}} and {b} = {{}}", (arms[a], arms[b])
    # The whole length, the whole loss or the attenuation is sought. Each is shared out as the arms are given.
    lengths, losses = ([points.get(name, np.array(np.nan)) for name in pair] for pair in (ARMS, ARM_LOSSES))
    differ = np.where(
        np.isnan(losses[0]) & np.isnan(losses[1]), np.abs(lengths[0] - lengths[1]) > 0, losses[0] != losses[1]
    )
    return differ, "but the two that are given differ", ()


@dataclass(frozen=True)
class Separate:
    """Says where a protocol's senders have settings of their own."""

    scope: Scope
    is_asked_for: bool  # by `per_sender`

    def __call__(self, member: Choices, points: Points) -> Mask:
        """Where one that applies is given or confined; without totals, also on unequal arms and if it is asked for."""
        senders, where = member.protocol.senders, points.get(SEPARATE, np.array(False))
        for formula in replace(member, per_sender=True).formulas:
            serves = self.scope.is_finite("rounds", points) == formula.finite
            for name in formula.settings.keys() & senders.own:
                where = where | serves & (~np.isnan(given_setting(points, name)) | (name in self.scope.within))
        if senders.shared and not senders.are_totals:
            where = where | self.is_asked_for | unequal_arms(self.scope, points)[0]
        return where


def with_separate_senders(grid: Grid, scope: Scope, per_sender: object) -> Scope:
    """`scope`, with the formulas for each sender's own settings if any point needs them, and those as results."""
    if not isinstance(per_sender, bool | np.bool_):
        raise InputError(f"per_sender must be True or False, got {per_sender!r:.80}")
    variants, separate = scope.variants, Separate(scope, bool(per_sender))
    own = {name for protocol in variants.protocols for name in protocol.senders.own}
    if per_sender and not own:
        warn(f"per_sender does not apply to {variants.name}, and is not used")
    reads, given = (*ARM_INPUTS, "rounds", *own), own & {*grid.inputs, *scope.within}

    def is_needed(member: Choices) -> bool:
        senders = member.protocol.senders
        if not senders.own or (senders.are_totals and not given):  # which spares most calls a pass over their grid
            return False
        rule = Rule(lambda points: iter([(separate(member, points), "found", ())]), reads)
        return bool(first_fault(rule.of(member, variants), grid, None))

    more = [replace(member, per_sender=True) for member in variants.members if is_needed(member)]
    reports = bool(more or (per_sender and own) or given)
    variants = replace(variants, reports_senders=reports)
    if more:
        variants = replace(variants, members=(*variants.members, *more), separate=separate, separate_by=reads)
    return scope._replace(variants=variants)


def _agree(senders: Senders, scope: Scope, points: Points) -> Faults:
    implied, within = senders.from_own(points), senders.given_to_each(scope.within)
    for name in within.keys() & senders.own:
        pin, (low, high) = given_setting(points, name), within[name]
        yield (pin < low) | (pin > high), f"{name} is pinned at {{}}, outside its interval in within", (pin,)
    for name in senders.replaced:
        given, own = given_setting(points, name), own_names(name if name in senders.shared else senders.shared[0])
        advice = f"Give either {name}, or {' and '.join(own)}"
        if senders.are_totals:
            is_given = ~np.isnan(given) | (name in scope.within)
            advice = f"Give either {', '.join(senders.replaced)}, or {', '.join(senders.own)}"
            yield (
                is_given & np.isnan(implied[name] + given),
                f"{name} cannot be set beside a sender's own. {advice}",
                (),
            )
        for other in [implied[name]] if senders.are_totals else [given_setting(points, one) for one in own]:
            message = f"{name} = {{}}, but the senders' own settings give {{}}. {advice}"
            yield np.abs(other / given - 1) > _AGREEMENT, message, (given, other)


def agreement(senders: Senders, scope: Scope) -> Rule:
    """The rule that a shared setting which is given beside the senders' own says the same as they do."""
    return Rule(partial(_agree, senders, scope), (*senders.replaced, *senders.own))
