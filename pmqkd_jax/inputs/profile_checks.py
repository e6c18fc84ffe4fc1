"""Whether the rest of a call fits its profile, or the lack of one."""

from __future__ import annotations

import numpy as np

from pmqkd_jax.inputs.call import Origin, Origins
from pmqkd_jax.inputs.settings import Within
from pmqkd_jax.model.arms import ARM_INPUTS
from pmqkd_jax.model.common import WINDOW
from pmqkd_jax.model.grid import Grid
from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.model.profile import SET_BY_PROFILE, Profile


def checked_profile(
    given: object, bridge_gaps: object, grid: Grid, within: Within, unknown: str | None, against: str | None
) -> Profile | None:
    """`unknown` and `against` are those of `solve`."""
    names = [*grid.inputs, unknown]
    if not isinstance(bridge_gaps, bool | np.bool_):
        raise InputError(f"bridge_gaps must be True or False, got {bridge_gaps!r:.80}")
    if given is None:
        if bridge_gaps:
            warn("bridge_gaps is not used, as there is no profile")
        if "min_elevation_deg" in names:
            raise InputError("min_elevation_deg needs a profile, with a column of elevations")
        return None
    clashing = [name for name in names if name in SET_BY_PROFILE]
    if clashing:
        name = clashing[0]
        hint = "extra_loss_db adds loss to every row" if name in ARM_INPUTS else "its rows and clock_hz give the rounds"
        raise InputError(f"{name} cannot be {'sought' if name == unknown else 'given'} beside a profile; {hint}")
    if "clock_hz" not in names or (unknown != "clock_hz" and np.isnan(grid.inputs["clock_hz"].values).any()):
        raise InputError("a profile needs clock_hz, to turn the time of its rows into rounds")
    if against:
        raise InputError(f"a pass has no one {against} to meet; give a target in bits, such as 1Mbit, or 0 for any key")
    rates = [name for name in ("target", "target_bits_per_second") if name in grid.inputs]
    is_pinned = grid.inputs.keys() & WINDOW.keys() and unknown != "min_elevation_deg"
    if not is_pinned and any((grid.inputs[name].values > 0).any() for name in rates):
        raise InputError(
            "a pass's key rate is over the time kept, and jumps up where fewer rows are kept, so it cannot be a "
            "target. Give one in bits, such as 1Mbit; or pin kept_s"
        )

    from pmqkd_jax.inputs.profile_table import read_profile

    profile = read_profile(given, bridge_gaps=bool(bridge_gaps), has_detectors="detector_efficiency" in names)
    if "min_elevation_deg" in names and profile.elevation_deg is None:
        raise InputError("min_elevation_deg is given, but the profile has no column of elevations")
    for name in within.keys() & WINDOW.keys():
        profile.check_has_window(name, *within[name])
    return profile


def without_profile_noise(grid: Grid, profile: Profile, origins: Origins, unknown: str | None) -> Grid:
    """The grid without a configuration's dark counts or background, if the profile has a column of them."""
    for name in (name for name in profile.noise_names if name in (*grid.inputs, unknown)):
        if name == unknown or origins.get(name) is not Origin.CONFIGURATION or grid.inputs[name].dims:
            raise InputError(
                f"{name} cannot be {'sought' if name == unknown else 'given'} beside a profile that has a column of "
                "it. Dark counts and background add up, so one of them can be a column and the other a parameter"
            )
        warn(f"the profile has a column of {name}, so the configuration's is not used")
    return grid.without(profile.noise_names)
