"""Seeded counts for a link, drawn in a time that does not grow with the number of rounds."""

from __future__ import annotations

import numbers
import secrets
from typing import TYPE_CHECKING, Any

import numpy as np

from pmqkd_jax.inputs.config import configurable
from pmqkd_jax.inputs.types import Configuration
from pmqkd_jax.lab import inputs, plan
from pmqkd_jax.lab.configuration import for_simulation, is_phase_matching
from pmqkd_jax.lab.named import draws as of_named_counts
from pmqkd_jax.lab.pm import draws as of_phase_matching
from pmqkd_jax.lab.pm.options import check_bound
from pmqkd_jax.model.common import RUN_BLOCK
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.protocols.pm import PM

if TYPE_CHECKING:
    import pandas as pd

MOST_RUNS = 100_000


@configurable((*inputs.LINK, *inputs.SETTINGS, "concentration"), adapt=for_simulation)
def simulate(
    *,
    protocol: str | Protocol = "pm",
    seed: int | None = None,
    runs: int | None = None,
    bound: str = "chernoff",
    phase_reference: str = "locked",
    drift_deg: Any = 0.0,
    post_compensate: bool = False,
    per_sender: bool = False,
    config: Configuration | None = None,
    **parameters: Any,
) -> pd.DataFrame:
    """Draw the counts of one run, or of many.

    Args:
        protocol: Any that has counts, as in `optimize`.
        seed: The same seed gives the same counts. Without one a fresh seed is drawn, and kept in `attrs`.
        runs: Draw so many, up to 100,000, and number them from 1 in a first column `block`.
        bound: Phase matching's bound, `chernoff`, `joint` or `discrete`, for which the settings are optimised.
        phase_reference: `compensated` leaves each round an offset that is uniform within half a slice.
        drift_deg: For phase matching, the phase that Bob's light gains on Alice's, in degrees: one value, or many that
            share the run equally.
        post_compensate: Shift each round's group by the phase slice nearest to its drift, as the paper does.
        per_sender, config: As in `optimize`.
        **parameters: One value for each link parameter and setting, as in `optimize`. The pulses have their nominal
            intensities, whatever `intensity_error` is. A distance or loss is needed, and `rounds` (at most 1e16) or a
            duration. Settings not given are optimised for the link without drift.

    Returns:
        The rows of a counts file: write it with `counts.to_csv(path, index=False)`. Its `attrs` hold the
        link, the settings and the seed, and `pm.analyze(counts, **counts.attrs["analyze"])` analyses it.

    Example:
        >>> list(pm.simulate(distance_km=300, rounds=1e12, seed=1))
        ['setting', 'group', 'sent', 'clicks', 'errors']
    """
    chosen = inputs.check_protocol(protocol)
    choices = {"bound": bound, "phase_reference": phase_reference}
    options = {"post_compensate": inputs.check_switch("post_compensate", post_compensate), **choices}
    drifts = of_phase_matching.check_drifts(drift_deg, phase_reference)
    if is_phase_matching(chosen):
        check_bound(chosen, bound, inputs.optional_number("tilt", parameters.get("tilt")))
    elif drifts.any() or post_compensate:
        name = "drift_deg" if drifts.any() else "post_compensate"
        raise InputError(f"{name} serves only phase matching; for {chosen.name}, a drift is part of the misalignment")
    else:
        choices = {name: value for name, value in choices.items() if value != inputs.CHOICES[name].default}
    checked = plan.check_run(chosen, parameters | choices)
    seed = secrets.randbits(32) if seed is None else _whole("seed", seed, 0)
    count = 1 if runs is None else _whole("runs", runs, 1, MOST_RUNS)

    run, rng = plan.completed(checked, inputs.check_switch("per_sender", per_sender)), np.random.default_rng(seed)
    if is_phase_matching(chosen):
        drawn = of_phase_matching.draw_runs(run, rng, count, drifts, post_compensate)
        options["drift_deg"] = drifts.squeeze().tolist()
    else:
        drawn, options = of_named_counts.draw_runs(run, rng, count), dict(run.choices.options)
    declared = ({} if chosen is PM else {"protocol": chosen.name if chosen.is_built_in else protocol}) | drawn.declared
    if parameters.get("secrecy") is not None and "secrecy" in chosen.converted:  # its square is no round number
        del declared["epsilon"]
        declared["secrecy"] = inputs.one_number("secrecy", parameters["secrecy"])

    counts = _table(drawn)
    if runs is not None:
        counts.insert(0, RUN_BLOCK, np.repeat(np.arange(1, count + 1), len(counts) // count))
    counts.attrs.update(run.link | drawn.settings | options, seed=seed, analyze=declared, protocol=chosen.name)
    return counts


def _whole(name: str, value: object, least: int, most: int | None = None) -> int:
    is_whole = isinstance(value, numbers.Integral) or (most and isinstance(value, float) and value.is_integer())
    number: Any = value
    if isinstance(value, bool) or not is_whole or number < least or (most and number > most):
        wanted = f"from {least} to {most:,}" if most else f"{least} or more"
        raise InputError(f"{name} = {value!r:.80} is not valid: it must be a whole number, {wanted}")
    return int(number)


def _table(drawn: plan.Drawn) -> pd.DataFrame:
    import pandas as pd

    # Never through float64, which would round.
    counts = pd.DataFrame(drawn.rows, columns=[*drawn.labels, *drawn.numbers], dtype=object)
    return counts.astype(dict.fromkeys(drawn.labels, str) | dict.fromkeys(drawn.numbers, "Int64"))
