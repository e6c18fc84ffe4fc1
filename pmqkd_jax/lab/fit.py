"""The link that the counts of an experiment imply."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pmqkd_jax.inputs.config import FromConfig, configurable
from pmqkd_jax.inputs.types import Configuration, TableLike
from pmqkd_jax.lab import blocks, inputs
from pmqkd_jax.lab.analyze import DECLARABLE, check_experiment, read_blocks
from pmqkd_jax.lab.configuration import declarable, for_fit, is_phase_matching, names_of
from pmqkd_jax.lab.experiment import Experiment, Keys
from pmqkd_jax.lab.fitting.link import OFFSET, check_free, default_free, free_link, link_numbers
from pmqkd_jax.lab.fitting.result import Fit
from pmqkd_jax.lab.plan import check_names
from pmqkd_jax.lab.runs import Runs
from pmqkd_jax.model.common import BEST_KEY, INVALID, NOT_CONVERGED, OK, STANDARD_ERROR, STATUSES
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError, recorded_warnings
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.result import Result
from pmqkd_jax.model.senders import own_names
from pmqkd_jax.studies.runner import run_study

if TYPE_CHECKING:
    import xarray as xr

    from pmqkd_jax.lab.fitting.estimates import Estimates

__all__ = ["Fit", "fit"]

TAKEN = {*inputs.LINK, *inputs.SETTINGS, *DECLARABLE, "phase_reference", OFFSET} - {"min_elevation_deg"}


@configurable(TAKEN, adapt=for_fit)
def fit(
    counts: TableLike | Sequence[TableLike],
    *,
    protocol: str | Protocol = "pm",
    free: str | Sequence[str] | None = None,
    pool: bool = False,
    config: Configuration | None = None,
    **parameters: Any,
) -> Fit | xr.Dataset:
    """The link that measured counts imply, by maximum likelihood on the model of `simulate`. It never changes a key.

    Args:
        counts, protocol, pool: As in `analyze`.
        free: The link parameters to find. By default they are `loss_db`, `misalignment`, `dark_count` and phase
            matching's offset `drift_deg`, but for any that is given as an argument. Unequal senders of `sns` and
            `mode_pairing` get a loss for each arm.
        config: As in `optimize`.
        **parameters: The run's settings, as for `analyze`, and one value for each link parameter that is held fixed.
            One that is not given has its default, so give `detector_efficiency`.

    Returns:
        For one run a `Fit`, whose `config` any study takes. For several blocks or a list, a Dataset along `block`,
        which any study takes as its `points`.

    Example:
        >>> counts = pm.simulate(distance_km=300, rounds=1e12, mu=0.08, nu=0.03, seed=1)
        >>> print(f"{pm.fit(counts, mu=0.08, nu=0.03).values['loss_db']:.1f}")
        60.0
    """
    one, table = fitted(counts, protocol, free, pool, config, **parameters)
    return table.to_xarray() if one is None else one


def fitted(
    counts: object,
    protocol: object = None,
    free: object = None,
    pool: object = False,
    config: object = None,
    **given: Any,
) -> tuple[Fit | None, Result]:
    """The fit if there is just one run, and in any case the result along `block`."""
    with recorded_warnings() as warnings:
        chosen = inputs.check_protocol(protocol)
        given = _checked(chosen, given)
        names, link = None if free is None else check_free(chosen, free), link_numbers(chosen, given)
        declared = {name: value for name, value in given.items() if name in declarable(chosen)}
        options = {name: value for name, value in given.items() if name in chosen.choices}
        experiment, each_rounds = check_experiment(chosen, declared, options)
        runs, rounds = read_blocks(experiment, counts, each_rounds, pool, has_leak="leaked_bits" in given)
        configured = config if isinstance(config, FromConfig) else ()
        held = link_numbers(chosen, {name: value for name, value in given.items() if name not in configured})
        shape = free_link(
            experiment, link, names or default_free(experiment, link, held, experiment.shows_offset(runs))
        )
        with recorded_warnings(silent=True):  # the analysis of the key gives the same warnings
            sample = experiment.sample(runs, rounds)
        keys = experiment.keys(runs, rounds)
        blocks.warn_of_spoilt(runs, of_lone_run=True)

        from pmqkd_jax.lab.fitting.estimates import estimate, warn_of_doubts

        found = estimate(experiment, sample, shape)
        warn_of_doubts(runs.blocks.with_faults_only(), found)
        best = _best(experiment, found, sample.rounds)
        table = _by_block(experiment, runs, found, keys, best, sample.rounds)
        if runs.labels is not None:
            return None, table
        length = {"rounds": float(round(sample.rounds[0]))}
        if "duration_s" in link and rounds and each_rounds:
            length = {"duration_s": link["duration_s"] * (rounds / each_rounds)}
        return _fit(experiment, found, keys, best, length, warnings), table


def _checked(protocol: Protocol, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that have a value and belong to the protocol, with each sender's intensities for a share."""
    given = {name: value for name, value in arguments.items() if value is not None}
    own = names_of(protocol) - {"post_compensate"}
    for name in given.keys() & {"kept_groups", "slack", "leaked_bits", OFFSET} - own:
        raise InputError(f"{name} does not apply to {protocol.name}; is the protocol right?")
    check_names(protocol, {name: value for name, value in given.items() if name not in own})
    given = {name: value for name, value in given.items() if name in own}
    share = (
        inputs.optional_number("alice_share", given.pop("alice_share", None)) if is_phase_matching(protocol) else None
    )
    if share not in (None, 0.5) and given.keys().isdisjoint(protocol.senders.own):
        for name in protocol.senders.shared:
            total = inputs.one_number(name, given.pop(name, None))
            given |= zip(own_names(name), (total * share, total * (1 - share)), strict=True)
    return given


def _best(experiment: Experiment, found: Estimates, rounds: Floats) -> dict[str, Floats]:
    """For each block's link, the best settings and their key."""
    choices, link = experiment.choices, found.link.planned(found.cautious) | {"rounds": np.maximum(rounds, 1.0)}
    points = {name: np.broadcast_to(values, len(rounds)) for name, values in link.items()}
    with recorded_warnings(silent=True):  # about a link that the user has not asked for yet
        best = run_study("optimize", {"protocol": choices.protocol, **dict(choices.options)}, points=points)
    columns = {name: variable.values for name, variable in best.data_vars.items()}
    settings = {name: columns[name] for name in choices.protocol.all_settings if name in columns}
    return settings | {BEST_KEY: columns["key_rate"] * rounds}


def _by_block(
    experiment: Experiment, runs: Runs, found: Estimates, keys: Keys, best: dict[str, Floats], rounds: Floats
) -> Result:
    is_invalid, link = runs.blocks.faults.found, found.link
    planned = link.planned(found.cautious)
    numbers = found.cautious | {name: values for name, values in planned.items() if np.ndim(values)}
    numbers |= {STANDARD_ERROR + name: errors for name, errors in zip(link.names, found.errors.T, strict=True)}
    numbers |= {"p_value": found.statistics.p_value, "key_bits": keys.bits, BEST_KEY: best[BEST_KEY]}
    results = {
        "status": np.array(STATUSES)[np.select([is_invalid, found.converged], [INVALID, OK], NOT_CONVERGED)],
        **{name: np.where(is_invalid, np.nan, values) for name, values in numbers.items()},
        "reason": runs.blocks.faults.texts,
    }
    fixed = {name: value for name, value in planned.items() if name not in numbers}
    return blocks.by_block("fit", experiment, runs, fixed | {"rounds": rounds}, results)


def _fit(
    experiment: Experiment,
    found: Estimates,
    keys: Keys,
    best: dict[str, Floats],
    length: dict[str, float],
    warnings: list[str],
) -> Fit:
    def by_name(values: Floats) -> dict[str, Any]:
        return {
            name: None if math.isnan(x) else x for name, x in zip(found.link.names, values[0].tolist(), strict=True)
        }

    choices, statistics = experiment.choices, found.statistics
    protocol, cautious = choices.protocol, {name: float(values[0]) for name, values in found.cautious.items()}
    # A configuration cannot name a user's code, and a choice at its default is no input.
    config: dict[str, Any] = {"protocol": protocol.name} if protocol.is_built_in else {}
    config |= {name: option for name, option in choices.options if option != protocol.choices[name].default}
    config |= found.link.planned(cautious) | {
        name: cautious[name] for name in cautious.keys() - protocol.parameters.keys()
    }
    settings = {name: float(values[0]) for name, values in best.items() if not np.isnan(values[0])}
    best_key_bits = settings.pop(BEST_KEY, 0.0)
    if settings.keys() >= {*protocol.senders.own}:
        settings = {name: value for name, value in settings.items() if name not in protocol.senders.replaced}
    return Fit(
        status=STATUSES[OK if found.converged[0] else NOT_CONVERGED],
        values=by_name(found.values),
        errors=by_name(found.errors),
        correlations=np.nan_to_num(statistics.correlations[0]).tolist(),
        p_value=None if np.isnan(statistics.p_value[0]) else float(statistics.p_value[0]),
        upper_limits={name: limit for name, limit in by_name(found.upper_limits).items() if limit is not None},
        confounded=found.confounded(0),
        deviance=float(statistics.deviance[0]),
        degrees_of_freedom=float(statistics.freedom[0]),
        counts=found.counts(0),
        protocol=protocol.name,
        key_bits=int(keys.bits[0]),
        best_key_bits=best_key_bits,
        best_settings=settings,
        config=config | length,
        warnings=warnings,
    )
