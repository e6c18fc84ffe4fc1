"""Key length from the counts of an experiment."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pmqkd_jax.inputs.config import configurable
from pmqkd_jax.inputs.types import Configuration, TableLike
from pmqkd_jax.lab import blocks, inputs
from pmqkd_jax.lab.configuration import declarable, for_analysis, is_phase_matching, names_of
from pmqkd_jax.lab.experiment import Experiment, Keys
from pmqkd_jax.lab.named.experiment import NamedCounts
from pmqkd_jax.lab.pm.experiment import PhaseMatching
from pmqkd_jax.lab.result import Analysis
from pmqkd_jax.lab.runs import Runs
from pmqkd_jax.model.common import DUTY_CYCLE
from pmqkd_jax.model.messages import InputError, recorded_warnings, unknown_name, warn
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.result import Result

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["Analysis", "analyze"]

DECLARABLE = {name for protocol in inputs.PROTOCOLS.values() for name in declarable(protocol)}


@configurable(DECLARABLE, adapt=for_analysis)
def analyze(
    counts: TableLike | Sequence[TableLike],
    *,
    protocol: str | Protocol = "pm",
    pool: bool = False,
    mu: float | None = None,
    nu: float | None = None,
    mu_a: float | None = None,
    mu_b: float | None = None,
    nu_a: float | None = None,
    nu_b: float | None = None,
    intensity_error: float | None = None,
    extinction_db: float | None = None,
    min_extinction_db: float | None = None,
    p_signal: float | None = None,
    p_weak: float | None = None,
    p_bright: float | None = None,
    p_vacuum: float | None = None,
    kept_groups: Sequence[int] | str | None = None,
    groups: Sequence[int] | str | None = None,
    tilt: float | None = None,
    slack: float | None = None,
    bound: str = "chernoff",
    epsilon: float | None = None,
    secrecy: float | None = None,
    ec_efficiency: float | None = None,
    leaked_bits: float | None = None,
    phase_slices: int | None = None,
    signal_slices: int | None = None,
    rounds: float | None = None,
    clock_hz: float | None = None,
    dead_time_ns: float | None = None,
    duration_s: float | None = None,
    config: Configuration | None = None,
    **parameters: Any,
) -> Analysis | xr.Dataset:
    """The key that measured counts earn, through the same key function as a prediction.

    Only a key of phase matching can be `certified`. It is then ε-correct and √(2ε)-secret, under the assumptions that
    its report lists. No key is a result, with its `reason`, and so are counts that no honest run gives.

    Args:
        counts: The path of a counts file ("-" is standard input), or a table with its columns, as from `simulate`; or a
            list of them. A column `block` tells several runs apart.
        protocol: Any that has counts, as in `optimize`. docs/counts.md and other-counts.md have their columns.
        pool: Add the blocks up, and analyse them as one run. That must have been decided before the counts were seen.
        mu, nu: The signal and decoy intensities. For phase matching they are totals of two senders who send equally.
        mu_a, mu_b, nu_a, nu_b: Each sender's own, in their place.
        intensity_error, extinction_db: How far a pulse may be off, and how dim the vacuum is; by default ideal.
        min_extinction_db: In place of `extinction_db`, if the vacuum is only known to be at least this dim.
        p_signal, p_weak, p_bright, p_vacuum: The senders' probabilities, in place of the recorded shares. Two give the
            third.
        kept_groups: The list of kept phase groups, such as [0, 1, 7], fixed before the clicks were seen. Without
            it the best run of neighbouring groups is chosen, and the choice is paid for in epsilon.
        groups: Another name for `kept_groups`. In `config`, a bare number is their count, as for `optimize`.
        tilt, slack: Those of the bound, likewise declared or chosen.
        bound: `chernoff`; or `joint` or `discrete`, which are this project's bounds and are not peer reviewed.
        epsilon, secrecy, ec_efficiency, phase_slices, signal_slices, clock_hz: As in `optimize`, with its defaults.
        dead_time_ns: The checks on the counts then allow for saturated detectors. It does not enter the key.
        leaked_bits: What error correction disclosed for the declared groups of one run, in place of f·Σ M_j·h(E_j).
        rounds: All rounds of the run, or of each block. By default those that the rounds sent imply.
        duration_s: In place of rounds, with `clock_hz` and any `duty_cycle`.
        config: As in `optimize`.
        **parameters: The other protocols' settings, and what their keys depend on, such as `p_basis` or `correctness`.

    Returns:
        For one run an `Analysis`, which also keeps the text of every warning. For several blocks or a list, a Dataset
        along `block`, in which a block with impossible counts is `invalid`. Its `attrs` have `total_key_bits`, and
        `pooled_key_bits` for comparison.

    Example:
        >>> counts = pm.simulate(distance_km=300, rounds=1e12, mu=0.08, nu=0.03, seed=1)
        >>> pm.analyze(counts, mu=0.08, nu=0.03, kept_groups=[0, 1, 7]).certified
        True
    """
    given = dict(locals())
    one, table = analyzed(**given.pop("parameters"), **given)
    return table.to_xarray() if one is None else one


def analyzed(
    counts: object, protocol: object = None, pool: object = False, config: object = None, **given: Any
) -> tuple[Analysis | None, Result]:
    """The analysis if there is just one run, and in any case the result along `block`."""
    with recorded_warnings() as warnings:
        experiment, rounds = check_experiment(inputs.check_protocol(protocol), given)
        runs, rounds = read_blocks(experiment, counts, rounds, pool, has_leak=given.get("leaked_bits") is not None)
        keys = experiment.keys(runs, rounds)
        table = blocks.keys_by_block(experiment, runs, keys, rounds)
        return _analysis(runs, keys, experiment.rounds_a_second, warnings) if runs.labels is None else None, table


def check_experiment(
    protocol: Protocol, given: Mapping[str, Any], choices: Mapping[str, Any] | None = None
) -> tuple[Experiment, float | None]:
    """The protocol with what is declared of its runs, and any rounds of each. A fit may have further `choices`."""
    allowed, declared = declarable(protocol), {}
    for name, value in given.items():
        if name in allowed:
            declared[name] = value
        elif name not in DECLARABLE | names_of(protocol) | inputs.LINK.keys():
            raise unknown_name("parameter", name, sorted(allowed))
        elif _is_given(name, value):
            advice = "; is the protocol right?" if name in DECLARABLE else ", which sees the counts and not the link"
            advice = ": give ec_efficiency" if name == "leaked_bits" else advice
            raise InputError(f"{name} plays no part in the analysis of {protocol.name}{advice}")
    declared = inputs.with_relations(protocol, declared)
    rounds = None if declared.get("rounds") is None else inputs.one_number("rounds", declared["rounds"])
    kind = PhaseMatching if is_phase_matching(protocol) else NamedCounts
    experiment = kind(protocol, {**(choices or {}), **declared})
    if DUTY_CYCLE.name in protocol.general:
        experiment.duty_cycle = inputs.one_number(DUTY_CYCLE.name, declared.get(DUTY_CYCLE.name))
    if experiment.duty_cycle < 1 and experiment.rounds_a_second is None:
        warn(f"{DUTY_CYCLE.name} is not used without clock_hz")
    return experiment, rounds


def _is_given(name: str, value: object) -> bool:
    if name in inputs.CHOICES:
        return value not in (None, inputs.CHOICES[name].default)
    is_number = name in inputs.QUANTITIES and name != "groups"
    return (inputs.optional_number(name, value) if is_number else value) is not None


def read_blocks(
    experiment: Experiment, counts: object, rounds: float | None, pool: object, *, has_leak: bool
) -> tuple[Runs, float | None]:
    """The runs to analyse, which are one if they are to be pooled; and the rounds of each."""
    is_pooled, runs = inputs.check_switch("pool", pool), experiment.read(counts)
    if has_leak and len(runs.blocks) > 1:
        raise InputError("leaked_bits is that of one run, and there are several blocks; analyse each on its own")
    return blocks.pooled(experiment, runs, rounds) if is_pooled and runs.labels is not None else (runs, rounds)


def _analysis(runs: Runs, keys: Keys, rounds_a_second: float | None, warnings: list[str]) -> Analysis:
    details, bits = keys.details(), int(keys.bits[0])
    rounds, phase_error = (
        None if math.isnan(value[0]) else float(value[0]) for value in (keys.rounds, keys.phase_error)
    )
    rate = None if rounds is None else bits / rounds if bits else 0.0
    return Analysis(
        status="ok" if bits else "no_key",
        reason=None if bits else runs.blocks.contradictions.texts[0] or keys.reasons[0],
        key_bits=bits,
        key_rate=rate,
        bits_per_second=None if rate is None or rounds_a_second is None else rate * rounds_a_second,
        phase_error=phase_error,
        rounds=rounds,
        certified=bool(keys.certified[0]),
        notes=runs.notes,
        warnings=warnings,
        **details,
    )
