"""The link parameters that a study can seek, and the values between which it looks."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable

import numpy as np

from pmqkd_jax.model.arms import same_stretch, sides_given
from pmqkd_jax.model.common import ARM_LOSSES, ARMS, BACKGROUND, CLOCKED, DUTY_CYCLE, LENGTHS, LOSSES
from pmqkd_jax.model.grid import Floats, Points
from pmqkd_jax.model.messages import InputError, unknown_name
from pmqkd_jax.model.quantities import Parameter
from pmqkd_jax.model.relations import Relation, following_from, same_quantity
from pmqkd_jax.model.variants import Variants
from pmqkd_jax.protocols.register import PARAMETERS

# These are sought from 0 to where the key must have ended, which depends on the link.
ADDING_LOSS = (*LENGTHS, *LOSSES, "extra_loss_db", "attenuation_db_per_km")
# The key need not be monotonic in these: an arm can be too short for a pinned share, a clock too fast, and with
# phase drift a pairing interval too long.
PEAKED = (*ARMS, *ARM_LOSSES, "clock_hz", "pairing_interval")
# The value that mostly gives the most key, and the one that gives the least. Others are sought over their whole range.
_ENDS = {
    "rounds": (1e36, 1.0),
    "misalignment": (0.0, 0.5),
    "dark_count": (0.0, 0.499999),
    "detector_efficiency": (1.0, 1e-100),
    "clock_hz": (1e15, 1e-3),
    "duration_s": (1e27, 1e-15),
    "gate_ns": (1e-12, 1e12),
}
# Trial values, in order, before the far end of the range. For most links the key ends between the first two.
_GUESSES = {
    "rounds": (1e11, 1e8),
    "misalignment": (0.1, 0.21, 0.34),
    "dark_count": (1e-6, 1e-3),
    "dark_count_hz": (1e3, 1e6),
    "background_hz": (1e3, 1e6),
    "phase_noise_rad": (0.4, 1.0),
    "duty_cycle": (0.1, 1e-3),
    "assurance": (0.9,),
    "detector_efficiency": (0.01, 1e-4),
    "ec_efficiency": (2.5, 5.0),
    "clock_hz": (1e8, 1e4),
    "duration_s": (100.0, 0.1),
    "gate_ns": (1.0, 1e3),
    "dead_time_ns": (1e3, 1e6),
    "block_clicks": (1e6, 1e4),
    "linewidth_hz": (1e3, 1e6),
    "drift_rad_per_s": (1e4, 1e7),
}
# These lead up to them from the first end. A search at that end is slow, so it is tried only if they all fail.
_CAUTIOUS_GUESSES = {"rounds": (1e19, 1e14), "duration_s": (1e10, 1e5)}
# The key is most nearly linear in this power of each, where 0 stands for the logarithm.
_POWERS = {
    "rounds": -0.3,
    "duration_s": -0.3,
    "dark_count": 0.7,
    "dark_count_hz": 0.7,
    "background_hz": 0.7,
    "duty_cycle": -0.3,
    "gate_ns": 0.7,
    "detector_efficiency": 0.0,
}
_FITTING = {"clock_hz": "gate_ns", "gate_ns": "clock_hz"}  # a gate must fit in a round
_LARGEST = 1e36
_INSIDE = 1e-12  # of an end that is not itself valid


def check_unknown(name: object, variants: Variants) -> str:
    """The name of a continuous link parameter that each protocol has."""
    name = str(name).replace("-", "_")
    known = {key: one for key, one in variants.parameters.items() if not one.whole}
    if name in variants.parameters.keys() - known.keys():
        raise InputError(f"{name} is a whole number, and cannot be sought; give optimize a list of its values")
    if name not in known:
        raise unknown_name("parameter to solve for", name, known)
    if known[name].low < 0:
        raise InputError(f"{name} can be sought only if it is declared with a low of 0 or more")
    for protocol in variants.protocols:
        if name not in protocol.parameters:
            raise InputError(f"{name} cannot be sought for {protocol.name}, which has no such parameter")
    return name


def free_length(names: Collection[str]) -> str:
    """What `limits` seeks: the distance, or the other arm if one is among `names`."""
    sides = sides_given(names)
    return ARMS[1 - sides[0]] if len(sides) == 1 else LENGTHS[0]


def settled_by(unknown: str | None, present: Collection[str], relations: Iterable[Relation]) -> set[str]:
    """What cannot be given where `unknown` is sought: itself, its other names, and what follows from it."""
    if unknown is None:
        return set()
    # Beside a loss, a length is only a record.
    rivals = same_stretch(unknown) - ({*LENGTHS} if unknown in LOSSES else set())
    relations = [one for one in relations if not one.is_default]
    return {unknown, *rivals, *same_quantity(unknown, relations), *following_from([unknown], present, relations)}


def check_effect(unknown: str, present: Collection[str], variants: Variants) -> None:
    """Refuse an unknown that has no effect on the key."""
    if unknown == "rounds" and not any(member.formula(True) for member in variants.members):
        raise InputError(f"rounds cannot be sought: {variants.name} is an asymptotic baseline, so rounds must be inf")
    if unknown in variants.irrelevant((True, False)):
        raise InputError(f"{unknown} cannot be sought: it plays no part in {variants.name}")
    needs = {
        "gate_ns": ("dark_count_hz", BACKGROUND.name),
        "clock_hz": (*CLOCKED, BACKGROUND.name, "target_bits_per_second"),
        DUTY_CYCLE.name: ("duration_s", "target_bits_per_second"),
        "attenuation_db_per_km": () if "loss_db" in present or {*ARM_LOSSES} <= {*present} else LENGTHS,
    }.get(unknown)
    is_felt = unknown in ("clock_hz", DUTY_CYCLE.name) and variants.has_profile
    if needs is not None and not is_felt and variants.are_built_in and not any(name in present for name in needs):
        why = f"without {' or '.join(needs)}" if needs else "where the loss is given"
        raise InputError(f"{unknown} cannot be sought: it changes nothing {why}")


def ends_of(parameter: Parameter, points: Points) -> tuple[float | Floats, float | Floats | None]:
    """The two values between which it is sought; the second is None for one that adds loss."""
    if parameter.name in ADDING_LOSS:
        return 0.0, None
    if parameter.name in _ENDS:
        most = 1e9 / points.get(_FITTING.get(parameter.name, ""), np.nan)
        return tuple(np.fmin(end, most) for end in _ENDS[parameter.name])  # type: ignore[return-value]
    if parameter == DUTY_CYCLE:
        return 1.0, 1e-30
    if parameter == PARAMETERS["pairing_interval"]:
        return _LARGEST, np.fmax(points.get("pairing_gap", np.nan), 1.0)
    high = float(min(parameter.high, _LARGEST))
    low = float(parameter.low) if parameter.ends[0] == "[" else parameter.low * (1 + _INSIDE) + 1e-100
    return low, high if parameter.ends[1] == "]" or math.isinf(parameter.high) else high * (1 - _INSIDE)


def power_of(parameter: Parameter) -> float:
    return _POWERS.get(parameter.name, 0.0 if parameter.style == "log" else 1.0)


def guesses_of(parameter: Parameter) -> tuple[tuple[float, ...], int]:
    """Values that are worth a try, in order from the first end, and how many places from that end to begin.

    They may lie outside the range.
    """
    cautious = _CAUTIOUS_GUESSES.get(parameter.name, ())
    usual = _GUESSES.get(parameter.name, (parameter.default or 1.0,))
    return (*cautious, *usual), len(cautious) + 1 if cautious else 0
