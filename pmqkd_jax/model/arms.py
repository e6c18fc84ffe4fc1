"""The two arms of a link, from whichever of its lengths and losses are given."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from pmqkd_jax.model.common import ARM_LOSSES, ARMS, LENGTHS, LOSSES
from pmqkd_jax.model.grid import Grid, Points
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.relations import as_array, first_known

ARM_INPUTS = (*LENGTHS, *LOSSES, "attenuation_db_per_km")
_SIDES = tuple(zip(ARMS, ARM_LOSSES, strict=True))


@np.errstate(over="ignore", divide="ignore", invalid="ignore")  # an endless loss is a link without key
def arms_of(points: Points) -> Points:
    """Each arm's length and loss.

    A loss that is given takes precedence over a length, and a total one is shared out as the lengths are.
    A missing length is that of the fibre which has the loss.
    """
    attenuation, total = points["attenuation_db_per_km"], points.get("distance_km")
    half = None if total is None else total / 2
    lengths = [first_known(points.get(name), half) for name in ARMS]
    if not points.keys() & {*LOSSES}:
        first = as_array(attenuation * lengths[0])
        losses = (first, first if lengths[0] is lengths[1] else as_array(attenuation * lengths[1]))
        return dict(zip((*ARMS, *ARM_LOSSES), (*lengths, *losses), strict=True))
    arms = {}
    for (length_name, loss_name), length in zip(_SIDES, lengths, strict=True):
        share = points.get("loss_db", np.nan) * first_known(length / (lengths[0] + lengths[1]), 0.5)
        arms[loss_name] = first_known(points.get(loss_name), share, attenuation * length)
        arms[length_name] = first_known(length, arms[loss_name] / attenuation)
    return arms


def overriding_losses(grid: Grid, undecided: Collection[str]) -> list[str]:
    """The inputs that give the loss of both arms at every point, so that no length counts; or none."""
    losses = [name for name in LOSSES if name in grid.inputs and not np.isnan(grid.inputs[name].values).any()]
    losses += [name for name in LOSSES if name in undecided]
    return losses if "loss_db" in losses or len(losses) == len(ARM_LOSSES) else []


def sides_given(names: Collection[str]) -> list[int]:
    """Which arms have a length or a loss of their own among `names`: 0 is Alice's."""
    return [index for index, side in enumerate(_SIDES) if any(name in names for name in side)]


def same_stretch(name: str) -> set[str]:
    """The other names that say how long or lossy the same stretch of the channel is."""
    totals = {LENGTHS[0], LOSSES[0]}
    if name in totals:
        return {*LENGTHS, *LOSSES} - {name}
    return {other for side in _SIDES if name in side for other in (*side, *totals)} - {name}


def check_arms_given(names: Collection[str]) -> None:
    """Both arms must follow from `names`."""
    lone_loss = [name for name in ARM_LOSSES if name in names] if "loss_db" in names else []
    sides = sides_given(names)
    if len(sides) == 1 or len(lone_loss) == 1:
        name = lone_loss[0] if len(lone_loss) == 1 else next(name for name in _SIDES[sides[0]] if name in names)
        total, *pair = LENGTHS if name in ARMS else LOSSES
        raise InputError(f"{name} is given alone: give both {' and '.join(pair)}, or {total} for equal arms")
    if not any(name in names for name in (*LENGTHS, *LOSSES)):
        raise InputError(f"no distance is given: give distance_km, loss_db or a profile, or both {' and '.join(ARMS)}")
