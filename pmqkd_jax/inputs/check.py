"""The second step: each value is valid, and together they describe every link fully and only once.

A fault that is found here refuses the whole call.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from pmqkd_jax.inputs.axes import SizeLimit, build_grid
from pmqkd_jax.inputs.call import Origin
from pmqkd_jax.inputs.link_checks import check_stated
from pmqkd_jax.inputs.merge import Merged
from pmqkd_jax.inputs.profile_checks import checked_profile, without_profile_noise
from pmqkd_jax.inputs.rules import Scope
from pmqkd_jax.inputs.settings import Within
from pmqkd_jax.inputs.unknowns import check_effect, check_unknown, free_length, settled_by
from pmqkd_jax.model.arms import check_arms_given
from pmqkd_jax.model.checks import as_numbers, check_range, warn_of_slip
from pmqkd_jax.model.common import ARM_LOSSES, ARMS, BLOCK, POINT, TARGETS
from pmqkd_jax.model.grid import Grid
from pmqkd_jax.model.messages import InputError, unknown_name, warn
from pmqkd_jax.model.relations import following_from
from pmqkd_jax.model.values import parse_interval
from pmqkd_jax.model.variants import Variants


class Checked(NamedTuple):
    merged: Merged
    grid: Grid  # of the values that were given, and no others
    scope: Scope
    unknown: str | None


def _checked_unknown(merged: Merged) -> str | None:
    """The parameter that the study solves for. No given input may determine it."""
    call, given = merged.call, merged.values
    if not call.unknown:
        return None
    study = call.study
    unknown = check_unknown(free_length(given) if study.finds_reach else call.unknown, merged.variants)
    settled = settled_by(unknown, given, merged.variants.relations)
    clashing = [name for name in given if name in settled]
    if clashing:
        why = (
            f"it is what {study.name} finds"
            if clashing[0] == unknown
            else f"it would settle {unknown}, which {study.name} finds"
        )
        if unknown == "distance_km" and clashing[0] in ARMS:
            why = (
                "the distance is sought, with the station in the middle. Leave out both arms, also from any points file"
            )
            why += "; or give one, to find the other's reach" if study.finds_reach else ""
        raise InputError(f"{clashing[0]} cannot be given: {why}")
    return unknown


def _checked_within(within: object, variants: Variants, given: Mapping[str, object]) -> Within:
    if not isinstance(within, Mapping):
        raise InputError(f"within must map settings to intervals, each a pair of numbers, got {within!r}")
    checked = {}
    for name, interval in within.items():
        if name not in variants.settings:
            raise unknown_name("setting in within", str(name), variants.settings)
        if name in given:
            raise InputError(f"{name} is both pinned and confined by within; give one or the other")
        setting = variants.settings[name]
        ends = as_numbers(setting, parse_interval(setting, interval) if isinstance(interval, str) else interval)
        if ends.shape != (2,) or not ends[0] <= ends[1]:
            raise InputError(f"within {name} = {interval!r} is not valid: give two numbers, the lower first")
        # An interval may touch an open end of the valid range, as in 0:0.1, but must reach inside it.
        for end, limit in zip(ends, (setting.low, setting.high), strict=True):
            if end != limit or ends[0] == ends[1]:
                check_range(setting, end)
        checked[name] = (float(ends[0]), float(ends[1]))
    return checked


def _check_dimensions(grid: Grid, merged: Merged, unknown: str | None) -> None:
    sought = settled_by(unknown, grid.inputs, merged.variants.relations) & grid.inputs.keys()
    if sought:
        study = merged.call.study.name
        raise InputError(f"an input lies along the dimension {min(sought)!r}, which is what {study} finds; rename it")
    shared = merged.labels.keys() & grid.sizes.keys()
    if shared:
        raise InputError(
            f"the points have a column {min(shared)!r}, and an input has a dimension of that name; rename one"
        )


def _check_ranges(grid: Grid, merged: Merged) -> None:
    variants = merged.variants
    for name in (name for name in grid.inputs if name in variants.quantities):
        quantity, (dims, values) = variants.quantities[name], grid.inputs[name]
        # A result's own settings are missing where they do not apply, and may be passed back as they are.
        optional = name in variants.settings and (not merged.call.study.optimises or dims not in ((), (name,)))
        try:
            check_range(quantity, values, may_be_missing=optional or (merged.rows is not None and dims == (POINT,)))
        except InputError as error:
            if merged.origins.get(name) is not Origin.CONFIGURATION:
                raise
            raise InputError(f"in the configuration, {error}") from None
        warn_of_slip(quantity, values)
    if "target" in grid.inputs and (grid.inputs["target"].values > 1).any():
        warn("a target above 1 is out of any link's reach: without a unit it is in bits per round; write 100bit/s")


def _has_block(present: set[str], variants: Variants) -> bool:
    """Whether `block_clicks` takes the place of `rounds`. Nothing else may then give the rounds, or need them."""
    having = variants.counting_blocks
    if BLOCK not in present or not having:
        return False
    if len(having) < len(variants.protocols):
        raise InputError(f"{BLOCK} serves only {having[0]}; to compare it with other protocols, give rounds")
    if variants.has_profile:
        raise InputError(f"{BLOCK} cannot be given with a profile, whose kept rows make the block")
    lengths = present & {"rounds", "duration_s"}
    if lengths:
        raise InputError(f"{BLOCK} is given in place of {min(lengths)}; give one or the other")
    if "target_bits" in present:
        raise InputError(f"with {BLOCK} the rounds are a result, so give the target in bits per round or per second")
    return True


def check(merged: Merged, limit: SizeLimit) -> Checked:
    call, given, variants = merged.call, merged.values, merged.variants
    unknown = _checked_unknown(merged)
    if call.study.has_target and not (merged.against or given.keys() & TARGETS.keys()):
        raise InputError("solve needs a target: a key rate such as 1e-7 or 100bit/s, a key such as 1Mbit, 0, or plob")
    for name in given:
        if name not in (*variants.quantities, *variants.fixed, *variants.varying):
            warn(f"{name} does not apply to {variants.name}, and is not used")
    within = _checked_within({} if call.within is None else call.within, variants, given)

    used = {name: value for name, value in given.items() if name in (*variants.quantities, *variants.varying)}
    grid = build_grid(used, variants.quantities, limit)
    _check_dimensions(grid, merged, unknown)
    _check_ranges(grid, merged)
    profile = checked_profile(call.profile, call.bridge_gaps, grid, within, unknown, merged.against)

    supplied = {unknown} if unknown else set()
    if profile:
        grid = without_profile_noise(grid, profile, merged.origins, unknown)
        supplied |= {*ARM_LOSSES, "rounds", *profile.noise_names}
    supplied |= {"rounds"} if _has_block({*grid.inputs, *supplied}, variants) else set()
    check_arms_given({*grid.inputs, *supplied})
    if unknown:
        check_effect(unknown, {*grid.inputs, *supplied}, variants)
    undecided = supplied | following_from(supplied, {*grid.inputs, "epsilon"}, variants.relations)
    scope = Scope(variants, within, frozenset(undecided), profile)
    check_stated(grid, scope, merged.rows)
    return Checked(merged, replace(grid, labels=grid.labels | merged.labels), scope, unknown)
