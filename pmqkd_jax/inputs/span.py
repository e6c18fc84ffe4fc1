"""The third step: the defaults and all that follows from the given values complete the grid that a study runs over."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pmqkd_jax.inputs import unused
from pmqkd_jax.inputs.axes import IN_MEMORY, MOST_AXIS_VALUES, SizeLimit, is_labelled
from pmqkd_jax.inputs.best import best_names, split_off
from pmqkd_jax.inputs.call import Call, Origin, stated_names
from pmqkd_jax.inputs.check import Checked, check
from pmqkd_jax.inputs.consistency import check_consistency, check_settings_given
from pmqkd_jax.inputs.link_checks import check_filled
from pmqkd_jax.inputs.merge import merge
from pmqkd_jax.inputs.request import Request
from pmqkd_jax.inputs.rules import Scope
from pmqkd_jax.inputs.senders import with_separate_senders
from pmqkd_jax.inputs.sharing import sharing_of
from pmqkd_jax.model.arms import ARM_INPUTS
from pmqkd_jax.model.grid import Grid, Variable
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.relations import derived
from pmqkd_jax.model.wording import Wording
from pmqkd_jax.protocols.register import CHOICES


def _defaults(grid: Grid, scope: Scope) -> dict[str, Variable]:
    variants, defaults = scope.variants, {}
    present = {*grid.inputs, *scope.undecided}
    present |= {one.target for one in variants.relations if one.source in present or one.is_default}
    for protocol in variants.protocols:
        for name, parameter in protocol.parameters.items():
            if name in (*protocol.optional, *present):
                continue
            default = variants.parameters[name].default
            if default is not None:
                defaults[name] = Variable((), np.array(float(default)))
            elif parameter in protocol.own and parameter.default is None:
                raise InputError(f"{protocol.name} needs {name}, which has no default")
    return defaults


def _derived(grid: Grid, scope: Scope) -> dict[str, Variable]:
    """What follows from the inputs by a relation, for the checks and for the result."""
    variants = scope.variants
    involved = {name for relation in variants.relations for name in (relation.target, *relation.reads)}
    sources = {name for one in variants.relations if one.source in grid.inputs for name in one.reads}
    count = grid.only(sources - {"rounds", "epsilon"}).count
    if count > MOST_AXIS_VALUES:
        names = " and ".join(sorted(sources & grid.sizes.keys()))
        raise InputError(f"{names} have {count:,} combinations, and the limit is {MOST_AXIS_VALUES:,}")
    values = grid.aligned([*involved, "protocol"])
    by_protocol = {protocol.name: derived(values, protocol.relations) for protocol in variants.protocols}
    found = {}
    for name in {name for own in by_protocol.values() for name in own} - scope.undecided:
        if name in grid.inputs and not np.isnan(grid.inputs[name].values).any():
            continue
        unchanged = values.get(name, variants.quantities[name].default or np.nan)
        having = [protocol.name for protocol in variants.protocols if name in protocol.quantities]
        first, *others = each = [by_protocol[protocol].get(name, unchanged) for protocol in having]
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            first = np.select([values["protocol"] == protocol for protocol in having], each, np.nan)
        dims = tuple(dim for dim, size in zip(grid.sizes, np.shape(first), strict=False) if size > 1)
        found[name] = Variable(dims, np.squeeze(first))
    return found


def span(checked: Checked) -> Request:
    """A point whose inputs contradict each other is only marked, and an input that plays no part brings a warning."""
    merged, given, scope, unknown = checked
    call, variants, rows = merged.call, scope.variants, merged.rows
    defaults = _defaults(given, scope)
    inputs = given.inputs | defaults
    inputs |= _derived(replace(given, inputs=inputs), scope)
    grid = replace(given, inputs={name: inputs[name] for name in (*variants.quantities, *CHOICES) if name in inputs})
    origins = dict.fromkeys(inputs, Origin.DERIVED) | dict.fromkeys(defaults, Origin.DEFAULT)
    origins |= dict.fromkeys(given.inputs, Origin.ARGUMENT)  # a DataArray's own coordinate is one too
    origins |= {name: origin for name, origin in merged.origins.items() if name in (*given.inputs, *variants.fixed)}

    if rows is not None:
        check_filled(grid, scope, rows)
    scope = with_separate_senders(grid, scope, call.per_sender)
    variants = scope.variants
    fault = check_consistency(grid, scope, rows)
    unmodelled = unused.warn_of_unused(merged.values, stated_names(origins), grid, scope, rows)
    if not call.study.optimises:
        has_outcomes = rows is not None and bool({"status", "key_rate"} & rows.columns.keys())
        from_result = has_outcomes or any(is_labelled(merged.values.get(name)) for name in variants.settings)
        check_settings_given(grid, scope, rows, may_be_blank=from_result)

    grid, argmax = split_off(grid, best_names(call.best), variants, inputs.keys() - given.inputs.keys())
    channel = argmax.candidates.inputs.keys() & {*ARM_INPUTS}
    if call.study.finds_reach and channel:
        raise InputError(
            f"best = {', '.join(argmax.candidates.sizes)} is not valid for limits: the candidates differ in "
            f"{min(channel)}, so the distances would have no one meaning. Leave out best, to get the limits of each"
        )
    notes = tuple(name for name in merged.labels if name != "name" and name in grid.labels)
    sharing = sharing_of(merged, grid, argmax, scope)
    wording = Wording.of_call(merged.values, variants.quantities, variants.protocols)
    return Request(
        call.study, grid, scope, argmax, origins, unknown, merged.against, notes, fault, unmodelled, sharing, wording
    )


def make_request(call: Call, limit: SizeLimit = IN_MEMORY) -> Request:
    request = span(check(merge(call), limit))
    if call.check_count:
        call.check_count(request.grid.count)
    return request
