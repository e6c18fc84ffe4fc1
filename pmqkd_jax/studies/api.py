"""The public studies, each of which returns an xarray Dataset."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pmqkd_jax.inputs.config import configurable
from pmqkd_jax.inputs.types import Configuration, TableLike
from pmqkd_jax.studies.runner import run_study

if TYPE_CHECKING:
    import xarray as xr


@configurable()
def optimize(
    *,
    points: TableLike | None = None,
    profile: TableLike | None = None,
    bridge_gaps: bool = False,
    within: Mapping[str, Any] | None = None,
    sensitivity: bool = False,
    per_sender: bool = False,
    best: str | Sequence[str] | None = None,
    shared: str | Sequence[str] | None = None,
    objective: str | None = None,
    config: Configuration | None = None,
    device: str = "auto",
    progress: bool = False,
    **parameters: Any,
) -> xr.Dataset:
    """The settings that give the most key, and that key rate in bits per round, for every link of a grid.

    Args:
        **parameters: Link parameters such as `distance_km` and `rounds`; settings, which are pinned if given; and
            choices such as `bound`. docs/parameters.md lists them. A number may be one value, a sequence or text
            such as `"0:500:1"` (each of which spans a dimension), or a DataArray (paired with others along shared
            dimensions). Text may carry a unit, as in `"1.25GHz"`. `protocol` is a built-in one's name, a `Protocol`,
            or `"FILE.py:NAME"`. A list of protocols, or of a choice's options, spans a dimension too.
            With `assurance`, the key is what a run gives at least that often.
        points: A file, table in memory or earlier result with one link a row. `parameters` fill in absent columns.
        profile: A file or table of loss against time, in place of a distance and `rounds`. Its rows make one block
            of key, and as many are kept as give the most. It needs `clock_hz`; docs/passes.md has the rest.
        bridge_gaps: Count a long step between two of the profile's rows as time with light, and not as a gap.
        within: Intervals that confine settings, as `{name: (low, high)}`.
        per_sender: Report each sender's own settings, such as `mu_a`. Those of `sns` and `mode_pairing` may then differ
            on equal arms too.
        sensitivity: Add `sensitivity_<x>` = d ln R / d ln x for each continuous link parameter x.
        best: Dimensions to maximise the key over, such as `"protocol"`, a DataArray's own dimension, a text column of
            `points`, or `"point"` for all its rows. The winning value or label becomes a result.
        shared: Dimensions along which all links, at most 10,000, get the same settings; `"point"` is that of `points`.
            `key_rate` is then each link's at those settings, and `own_key_rate` its own optimum.
        objective: What those settings maximise: the `"worst"` key (the default), the `"mean"` key, weighted by any
            column `weight` of `points`, or the least key `"relative"` to a link's own optimum. Without `shared`, it
            makes `best` choose one candidate, such as a site, for all links, and each keeps its own settings.
        config: A TOML file or a mapping of further arguments, or a list of them in which the later ones win. Keys that
            only another function has are passed over.
        device: auto, cpu or gpu.
        progress: Show a progress bar, in a notebook or if standard error is a terminal.

    Returns:
        A Dataset. Its `status` is `ok`, `no_key` (rate 0, settings missing), `not_converged`, or `invalid`
        where the inputs contradict each other.

    Raises:
        ValueError: For any bad input, before computing begins.

    Example:
        >>> best = pm.optimize(distance_km=[100, 300], rounds=1e12)
        >>> print(f"{best['key_rate'].sel(distance_km=300).item():.3g}")
        5.49e-07
    """
    options: dict[str, Any] = {"points": points, "within": within, "best": best, "sensitivity": sensitivity}
    options |= {"profile": profile, "bridge_gaps": bridge_gaps, "per_sender": per_sender, "config": config}
    options |= {"shared": shared, "objective": objective}
    return run_study("optimize", parameters, device=device, progress=progress, **options).to_xarray()


@configurable()
def evaluate(
    *,
    points: TableLike | None = None,
    profile: TableLike | None = None,
    bridge_gaps: bool = False,
    per_sender: bool = False,
    best: str | Sequence[str] | None = None,
    config: Configuration | None = None,
    device: str = "auto",
    progress: bool = False,
    **parameters: Any,
) -> xr.Dataset:
    """The key rate in bits per round at given settings, for every link of a grid.

    Args:
        **parameters: As for `optimize`, but every setting that applies must be given, here or in `points`. One of a
            set of probabilities may be left out, and so may what equal arms imply.
        points, profile, bridge_gaps, per_sender, best, config, device, progress: As for `optimize`.

    Returns:
        A Dataset, whose `status` is `ok`, `no_key` or `invalid`.

    Example:
        >>> found = pm.evaluate(distance_km=300, rounds=1e12, mu=0.08, nu=0.03, p_signal=0.8, p_weak=0.15, groups=3)
        >>> print(f"{found['key_rate'].item():.3g}")
        5.4e-07
    """
    options: dict[str, Any] = {"points": points, "profile": profile, "bridge_gaps": bridge_gaps, "best": best}
    options |= {"per_sender": per_sender, "config": config}
    return run_study("evaluate", parameters, device=device, progress=progress, **options).to_xarray()


@configurable()
def limits(
    *,
    in_db: bool = False,
    points: TableLike | None = None,
    within: Mapping[str, Any] | None = None,
    per_sender: bool = False,
    best: str | Sequence[str] | None = None,
    config: Configuration | None = None,
    device: str = "auto",
    progress: bool = False,
    **parameters: Any,
) -> xr.Dataset:
    """The reach of each link of a grid, and the interval in which its optimised rate passes PLOB.

    Args:
        **parameters: As for `optimize`, but without a distance: the station is in the middle. Or give one arm's length
            or loss, and the other arm is sought.
        in_db: Add the limits as losses, such as `reach_db`. Any call that version 0.1 could not make has them anyway.
        points, within, per_sender, best, config, device, progress: As for `optimize`.

    Returns:
        A Dataset of `reach_km`, `plob_from_km` and `plob_to_km` from Alice to Bob, each missing where there is none
        and inf where there is no end, and `status`: `ok`, `no_key` (not even at 0 km) or `not_converged`.

    Example:
        >>> round(pm.limits(rounds=1e12)["plob_from_km"].item())
        258
    """
    options: dict[str, Any] = {"points": points, "within": within, "best": best, "in_db": in_db}
    options |= {"per_sender": per_sender, "config": config}
    return run_study("limits", parameters, device=device, progress=progress, **options).to_xarray()


@configurable()
def solve(
    parameter: str,
    *,
    target: Any = None,
    points: TableLike | None = None,
    profile: TableLike | None = None,
    bridge_gaps: bool = False,
    within: Mapping[str, Any] | None = None,
    per_sender: bool = False,
    best: str | Sequence[str] | None = None,
    shared: str | Sequence[str] | None = None,
    objective: str | None = None,
    config: Configuration | None = None,
    device: str = "auto",
    progress: bool = False,
    **parameters: Any,
) -> xr.Dataset:
    """The value of `parameter` at which the optimised rate meets `target`, for every link of a grid.

    Args:
        parameter: Any continuous link parameter, such as rounds, dark_count_hz or one arm's length. In one of a
            protocol's own, the rate must only rise or only fall.
        target: One or many key rates in bits per round, or with a unit as in `"100bit/s"` and `"1Mbit"`; 0 for any key
            at all; `"plob"` or `"plob_fibre"`; or else a column of `points`. A length or loss crosses PLOB twice. The
            lower crossing is returned, or the upper where the rate is above PLOB from 0 on; `attrs["crossing"]` says
            which, and `limits` gives both.
        **parameters: As for `optimize`.
        points, profile, bridge_gaps, within, per_sender, best, config, device, progress: Likewise.
        shared, objective: Likewise. Each of the links then meets the target, or with `"mean"` their mean does.

    Returns:
        A Dataset of `parameter`, on the side that meets the target, and what `optimize` gives there. Its
        `status` is `ok` or `not_converged`; or, with everything else missing, `out_of_reach` if no valid value
        meets the target and `always_met` if all do.

    Example:
        >>> print(f"{pm.solve('rounds', target='plob', distance_km=270)['rounds'].item():.2g}")
        5.1e+11
    """
    options: dict[str, Any] = {
        "unknown": str(parameter),
        "target": target,
        "points": points,
        "within": within,
        "best": best,
        "bridge_gaps": bridge_gaps,
        "per_sender": per_sender,
        "shared": shared,
        "objective": objective,
        "config": config,
    }
    return run_study("solve", parameters, profile=profile, device=device, progress=progress, **options).to_xarray()
