"""Which of a configuration's values are overridden by a call's arguments, or by a later configuration."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from pmqkd_jax.inputs.best import best_names, shared_names
from pmqkd_jax.inputs.unknowns import settled_by
from pmqkd_jax.model.arms import same_stretch, sides_given
from pmqkd_jax.model.common import ARM_LOSSES, ARMS, BLOCK, LENGTHS, LOSSES, WINDOW
from pmqkd_jax.model.messages import warn
from pmqkd_jax.model.profile import SET_BY_PROFILE
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.relations import same_quantity
from pmqkd_jax.model.senders import own_names
from pmqkd_jax.protocols.register import PARAMETERS, PROTOCOLS, RELATIONS, SETTINGS


class ListText(str):
    """The text of a list in a file, which may have only one item."""


def is_single(value: object) -> bool:
    """Whether `value` is one bare value, and no list or range."""
    is_one_text = isinstance(value, str) and not (isinstance(value, ListText) or {*value} & {*",:"})
    return is_one_text or isinstance(value, Real | Protocol)


def alternatives_of(name: str) -> set[str]:
    """The parameters that can be given in place of `name`, the lengths and losses aside."""
    pairs = [{one.name, one.instead_of} for one in PARAMETERS.values() if one.instead_of]
    return same_quantity(name, RELATIONS) | {other for pair in pairs if name in pair for other in pair - {name}}


def _other_lengths(names: Collection[object], protocol: object) -> set[str]:
    """The other way to give a run's length than that among `names`, for a protocol that can count it in clicks."""
    known = PROTOCOLS.get(protocol) if isinstance(protocol, str) else None
    if not (known and BLOCK in known.parameters):
        return set()
    in_rounds = {"rounds", "duration_s"}
    return in_rounds if BLOCK in names else {BLOCK} if {*names} & {*in_rounds, "profile"} else set()


def _has_unequal(stored: Mapping[str, object], pair: tuple[str, str]) -> bool:
    if not stored.keys() >= {*pair}:
        return False
    a, b = (stored[name] for name in pair)
    try:
        return not np.array_equal(np.asarray(a, float), np.asarray(b, float))
    except (TypeError, ValueError):  # text with units
        return str(a) != str(b)


def _replaced_by(names: Collection[str], stored: Mapping[str, object]) -> set[str]:
    """The stored keys that give the same quantities as `names` in another form, such as a loss for a distance."""
    replaced = {other for name in names for other in same_stretch(name) | alternatives_of(name)}
    replaced |= {*SET_BY_PROFILE} if "profile" in names else {"profile"} if {*names} & {*LENGTHS, *LOSSES} else set()
    replaced |= {own for name in names for own in own_names(name) if own in SETTINGS}
    for shared in (name for name in stored if name in SETTINGS and {*own_names(name)} <= {*names}):
        replaced |= {shared, *(one.senders.share for one in PROTOCOLS.values() if shared in one.senders.shared)}
    channel = {*names} & {*LENGTHS, *LOSSES, "profile"}
    if channel == {"loss_db"} and _has_unequal(stored, ARMS):  # they say how the loss is shared out
        replaced -= {*ARMS}
    for pair in (ARMS, ARM_LOSSES):
        if _has_unequal(stored, pair) and replaced >= {*pair} and not sides_given(names):
            warn(f"{min(channel)} is given, so the configuration's unequal {' and '.join(pair)} are not used")
    return replaced


def overridden(stored: dict[str, Any], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Merge `arguments` over the `stored` values, and drop the stored ones that they replace in another form."""
    within = arguments.get("within")
    replaced = _replaced_by(arguments, stored) | ({*within} if isinstance(within, Mapping) else set())
    replaced |= _other_lengths(arguments, arguments.get("protocol", stored.get("protocol")))
    kept = {name: value for name, value in stored.items() if name in arguments or name not in replaced}
    # An argument with one value leaves nothing to choose from, or to share along.
    for key, names in (("best", best_names), ("shared", shared_names)):
        if key not in arguments and not isinstance(kept.get(key), Real | None):
            kept[key] = [name for name in names(kept[key]) if not is_single(arguments.get(name))]
    combined = kept | dict(arguments)
    if isinstance(stored.get("within"), Mapping) and isinstance(within, Mapping | None):
        intervals = {name: ends for name, ends in stored["within"].items() if name not in arguments}
        combined["within"] = {**intervals, **(within or {})}
    return combined


def for_study(
    stored: dict[str, object], arguments: Mapping[str, object], study: str, parameter: str | None
) -> dict[str, object]:
    """What is `stored`, without what the study finds, and without what only a profile needs if there is none."""
    has_profile = "profile" in arguments or ("profile" in stored and not arguments.keys() & {*LENGTHS, *LOSSES})
    unknown = LENGTHS[0] if study == "limits" else parameter and str(parameter).replace("-", "_")
    dropped = settled_by(unknown, [*stored, *arguments], RELATIONS) | (alternatives_of(unknown) if unknown else set())
    dropped |= _other_lengths([unknown], arguments.get("protocol", stored.get("protocol")))
    if study == "limits" and len(sides_given([*stored, *arguments])) == 1:
        dropped -= {*ARMS, *ARM_LOSSES}
    elif unknown in (LENGTHS[0], LOSSES[0]) and sides_given(stored.keys() & dropped) and not sides_given(arguments):
        warn("the configuration's two arms are not used: the whole link is sought, with the station in the middle")
    dropped |= set() if has_profile else {"min_elevation_deg", "bridge_gaps", *WINDOW}
    return {name: value for name, value in stored.items() if name not in dropped}
