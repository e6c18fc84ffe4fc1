"""A call's arguments, checked once and before any computing. Nothing here imports JAX."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pmqkd_jax.model.arms import ARM_INPUTS, check_arms_given
from pmqkd_jax.model.checks import as_numbers, check_range, warn_of_slip
from pmqkd_jax.model.common import ARMS, LINEAR_BOUNDS, POINT, TARGETS
from pmqkd_jax.model.grid import Grid, Points, Variable
from pmqkd_jax.model.messages import InputError, unknown_name, warn
from pmqkd_jax.model.profile import Profile
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.relations import following_from
from pmqkd_jax.model.values import parse_interval
from pmqkd_jax.model.variants import Variants, merged
from pmqkd_jax.protocols.register import CHOICES, PARAMETERS, SETTINGS
from pmqkd_jax.studies import unused
from pmqkd_jax.studies.axes import build_grid, is_labelled
from pmqkd_jax.studies.best import Contest, best_names, split_off
from pmqkd_jax.studies.choices import check_has_winners, checked_choices, variants_of
from pmqkd_jax.studies.consistency import check_consistency, check_settings_given
from pmqkd_jax.studies.link_checks import check_filled, check_stated
from pmqkd_jax.studies.links import named_by_unit, with_derived
from pmqkd_jax.studies.profile_checks import checked_profile
from pmqkd_jax.studies.rows import merge_points, read_rows, without_overruled
from pmqkd_jax.studies.settings import Within
from pmqkd_jax.studies.unknowns import check_effect, check_unknown, free_length, settled_by, stand_in

if TYPE_CHECKING:
    from pmqkd_jax.tables.reader import Table

# A result takes about 200 bytes a point, so this is about 4 GB.
MOST_POINTS = 20_000_000
_SWEEP_ADVICE = "Use fewer values (log:start:stop:count spans decades), or `sweep`, which streams a grid to disk"


@dataclass(frozen=True)
class Request:
    study: str  # optimize, evaluate, limits or solve
    grid: Grid
    variants: Variants
    contest: Contest
    within: Within
    sensitivity: bool
    unknown: str | None  # the link parameter that the study seeks
    against: str | None  # the linear bound that is its target
    inputs: frozenset[str]  # the names of the grid's and the contest's inputs, and the unknown
    stated: frozenset[str]  # the inputs that the user gave, which are neither defaults nor an earlier result's
    notes: tuple[str, ...]  # the labels that are the user's own text
    fault: str | None  # what is wrong with the first invalid point
    profile: Profile | None
    stand_ins: Points  # for what is sought or a profile sets, where a rule needs a value
    unmodelled: dict[str, list[str]]  # inputs, each with the protocols of a list that do not model it
    in_db: bool = False  # whether `limits` reports losses too

    @property
    def cost(self) -> int:
        """About how long a point takes, in fast searches."""
        restricted = bool(self.within or self.inputs & self.variants.settings.keys())
        return self.variants.cost(restricted) * self.contest.candidates.count


def _checked_within(within: Any, variants: Variants) -> Within:
    if not isinstance(within, Mapping):
        raise InputError(f"within must map settings to intervals, each a pair of numbers, got {within!r}")
    checked = {}
    for name, interval in within.items():
        if name not in variants.settings:
            raise unknown_name("setting in within", str(name), variants.settings)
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


def _given(parameters: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Protocol]]:
    """The arguments that have a value, under their right names; and the protocols that they name."""
    given, named = checked_choices({name: value for name, value in parameters.items() if value is not None})
    known = PARAMETERS | SETTINGS | merged(named.values(), "parameters") | merged(named.values(), "settings")
    if "profile" in parameters:
        raise InputError(
            "limits takes no profile; for the loss that a pass can bear, solve for extra_loss_db at target 0"
        )
    for name in parameters:
        if name not in (*known, *CHOICES, *TARGETS):
            raise unknown_name("parameter", name, known | CHOICES)
    if "distance_km" in given and any(name in given for name in ARMS):
        raise InputError(f"give either distance_km or {' and '.join(ARMS)}, not both")
    return named_by_unit(given, known | TARGETS), named


def _linear_bound(target: Any) -> str | None:
    name = target.strip().lower().replace("-", "_") if isinstance(target, str) else None
    return name if name in LINEAR_BOUNDS else None


def _check_not_given(unknown: str, study: str, given: Mapping[str, Any], variants: Variants) -> None:
    for name in (name for name in given if name in settled_by(unknown, given, variants.relations)):
        why = f"it is what {study} finds" if name == unknown else f"it would settle {unknown}, which {study} finds"
        if unknown == "distance_km" and name in ARMS:
            why = (
                "the distance is sought, with the station in the middle. Leave out both arms, also from any points file"
            )
            why += "; or give one, to find the other's reach" * (study == "limits")
        raise InputError(f"{name} cannot be given: {why}")


def _check_ranges(grid: Grid, variants: Variants, study: str, rows: Table | None) -> None:
    for name in (name for name in grid.inputs if name in variants.quantities):
        quantity, (dims, values) = variants.quantities[name], grid.inputs[name]
        # A result's own settings are missing where they do not apply, and may be passed back as they are.
        optional = name in variants.settings and (study == "evaluate" or dims not in ((), (name,)))
        check_range(quantity, values, may_be_missing=optional or (rows is not None and dims == (POINT,)))
        warn_of_slip(quantity, values)
    if "target" in grid.inputs and (grid.inputs["target"].values > 1).any():
        warn("a target above 1 is out of any link's reach: without a unit it is in bits per round; write 100bit/s")


def _with_defaults(grid: Grid, variants: Variants) -> Grid:
    """Defaults and what follows from the inputs filled in, all in the order of the declarations."""
    inputs = dict(grid.inputs)
    follows = {one.target for one in variants.relations if one.source in inputs or one.is_default}
    for protocol in variants.protocols:
        for name, parameter in protocol.parameters.items():
            if name in (*protocol.optional, *follows, *inputs):
                continue
            if (default := variants.parameters[name].default) is not None:
                inputs[name] = Variable((), np.array(float(default)))
            elif parameter in protocol.own and parameter.default is None:
                raise InputError(f"{protocol.name} needs {name}, which has no default")
    inputs = with_derived(replace(grid, inputs=inputs), variants).inputs
    return replace(grid, inputs={name: inputs[name] for name in (*variants.quantities, *CHOICES) if name in inputs})


def make_request(
    study: str,
    parameters: Mapping[str, Any],
    *,
    points: Any = None,
    profile: Any = None,
    bridge_gaps: bool = False,
    config: Collection[str] | None = None,
    within: Any = None,
    best: Any = None,
    sensitivity: bool = False,
    unknown: str | None = None,
    target: Any = None,
    most_points: int = MOST_POINTS,
    advice: str = _SWEEP_ADVICE,
) -> Request:
    """Check link parameters, settings and choices, and span their grid.

    `unknown` is the link parameter that `solve` seeks, and `target` what it seeks it for: a linear bound, or values
    that become an input of the grid. `config` names the arguments that a configuration gave.
    """
    for name in parameters.keys() & TARGETS.keys():
        raise InputError(f"{name} is no link parameter; solve takes any kind of target as target, with its unit")
    against = _linear_bound(target)
    given, named = _given({**parameters, "target": None if against else target})
    unknown = "distance_km" if study == "limits" else unknown and str(unknown).replace("-", "_")
    stated, rows, labels = set(given), None, dict[str, Variable]()
    if points is not None:
        rows = read_rows(points, named)
        profile, within, best = without_overruled(rows, config or (), profile, within, best)
    has_profile = profile is not None
    if rows is not None:
        options = {"has_target": target is not None, "has_profile": has_profile}
        rows, given, labels = merge_points(rows, given, named, study, unknown, config or (), **options)
    elif unknown:
        check_has_winners(parameters, study)
    variants = variants_of(given, named, has_profile=has_profile)
    if rows is not None:
        stated |= set() if rows.is_result and study != "evaluate" else given.keys() & variants.settings.keys()
        stated |= given.keys() & {"rounds"} if rows.is_result else given.keys()
    if unknown:
        unknown = check_unknown(free_length(given) if study == "limits" else unknown, variants)
        _check_not_given(unknown, study, given, variants)
    if given.keys() & TARGETS.keys():
        against = None  # a column of the points wins
    elif study == "solve" and not against:
        raise InputError("solve needs a target: a key rate such as 1e-7 or 100bit/s, a key such as 1Mbit, 0, or plob")
    for name in (name for name in given if name not in (*variants.quantities, *variants.fixed, *variants.varying)):
        warn(f"{name} does not apply to {variants.name}, and is not used")
    limits = _checked_within({} if within is None else within, variants)
    for name in limits.keys() & given.keys():
        raise InputError(f"{name} is both pinned and confined by within; give one or the other")

    spanning = {name: value for name, value in given.items() if name in (*variants.quantities, *variants.varying)}
    grid = build_grid(spanning, variants.quantities, most_points, advice)
    for name in settled_by(unknown, grid.inputs, variants.relations) & grid.inputs.keys():
        raise InputError(f"an input lies along the dimension {name!r}, which is what {study} finds; rename it")
    for name in labels.keys() & grid.sizes.keys():
        raise InputError(f"the points have a column {name!r}, and an input has a dimension of that name; rename one")
    _check_ranges(grid, variants, study, rows)
    stated |= grid.inputs.keys() - given.keys()
    profile = checked_profile(profile, bridge_gaps, grid, limits, unknown, against)
    stand_ins = stand_in(unknown, variants) | (profile.stand_ins if profile else {})
    sought = {name: Variable((), value) for name, value in stand_ins.items()}
    grid = replace(grid, inputs=grid.inputs | sought, labels=grid.labels | labels)
    check_arms_given(entered := {*grid.inputs})
    if unknown:
        check_effect(unknown, entered, variants)
    check_stated(grid, variants, rows, unknown)
    grid = _with_defaults(grid, variants)
    if rows is not None:
        check_filled(grid, variants, rows)
    fault = check_consistency(grid, variants, limits, rows, unknown)
    unused.warn_of_what_is_idle(stated, grid, variants, limits)
    unmodelled = unused.warn_of_what_is_unmodelled(stated, grid, variants, rows)
    unused.warn_of_ruling_loss(stated, grid, unknown)
    unused.warn_of_what_is_lost(given, grid, variants, unknown)
    if study == "evaluate":
        has_outcomes = rows is not None and bool({"status", "key_rate"} & rows.columns.keys())
        from_result = has_outcomes or any(is_labelled(given.get(name)) for name in variants.settings)
        check_settings_given(grid, variants, rows, may_be_blank=from_result)

    inputs, ranked = frozenset(grid.inputs.keys() - (sought.keys() - {unknown})), best_names(best)
    if study == "limits" and (channel := {*ranked} & {*ARM_INPUTS}):
        raise InputError(f"best = {min(channel)} is not valid for limits, whose distances would have no one meaning")
    grid = grid.without({*sought, *following_from(sought, entered | (inputs & {"epsilon"}), variants.relations)})
    grid, contest = split_off(grid, ranked, variants, inputs - entered)
    notes = tuple(name for name in labels if name != "name")
    fields = (limits, bool(sensitivity), unknown, against, inputs, frozenset(stated), notes, fault)
    return Request(study, grid, variants, contest, *fields, profile, stand_ins, unmodelled)
