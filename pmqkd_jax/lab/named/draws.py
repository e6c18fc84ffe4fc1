"""Simulated runs: each count is drawn from the one that it is part of, or from the rounds."""

from __future__ import annotations

import graphlib
import math

import numpy as np

from pmqkd_jax.lab.configuration import declarable
from pmqkd_jax.lab.named.layout import Layout
from pmqkd_jax.lab.named.layouts import functions_of, layout_of, with_own_settings
from pmqkd_jax.lab.plan import Drawn, Plan
from pmqkd_jax.lab.sampling import multinomial
from pmqkd_jax.model.messages import InputError

_ROUNDING = 1e-9


def _chances(layout: Layout, means: dict[str, float], protocol: str) -> dict[str, dict[str, float]]:
    """For each count, and for "" as all trials, the probability that one of its events belongs to each of its parts."""
    chances: dict[str, dict[str, float]] = {}
    for name, _, whole in layout.counts:
        if not 0 <= means[name] < math.inf:
            raise InputError(f"the counts of {protocol} cannot be drawn: {name} is {means[name]:g} in a round")
        chances.setdefault(whole, {})[name] = min(means[name] / means[whole], 2.0) if means[whole] else 0.0
    for whole, parts in chances.items():
        total = math.fsum(means[name] for name in parts)
        if total > means[whole] * (1 + _ROUNDING) + 1e-100:
            limit = f"the {means[whole]:g} of {whole}" if whole else "1, although they exclude each other"
            raise InputError(
                f"the counts of {protocol} cannot be drawn: {' + '.join(parts)} is {total:g} in a round, "
                f"more than {limit}"
            )
    order = graphlib.TopologicalSorter({name: [whole] for name, _, whole in layout.counts}).static_order()
    return {whole: chances[whole] for whole in order if whole in chances}  # a count is drawn before its parts


def draw_runs(plan: Plan, rng: np.random.Generator, runs: int) -> Drawn:
    choices = with_own_settings(plan.choices)
    protocol, layout, rounds = choices.protocol, layout_of(choices), plan.link["rounds"]
    settings = choices.completed(plan.settings)
    found = functions_of(choices).means(
        {name: np.array([float(value)]) for name, value in plan.link.items()},
        {name: np.array([settings[name]]) for name in choices.serving([True])[0].settings},
    )
    means = {name: float(values[0]) for name, values in found.items()}
    trials = math.ceil(rounds * means["trials"]) if layout.model and "trials" in means else int(rounds)
    chances = _chances(layout, means | {"": trials / rounds}, protocol.name)

    rows = []
    for _ in range(runs):
        drawn = {"": trials}
        for whole, parts in chances.items():
            drawn |= zip(parts, multinomial(rng, drawn[whole], list(parts.values())), strict=True)
        drawn |= {name: drawn[name] + drawn[part] for name, part in layout.includes.items()}
        rows += [
            (*kind, *(drawn[row[column]] if column in row else None for column in layout.numbers))
            for kind, row in layout.rows.items()
            if drawn.keys() >= {*row.values()}
        ]

    senders = protocol.senders
    are_equal = plan.settings.keys() >= {*senders.shared}
    declared = {name: plan.settings[name] for name in protocol.all_settings if name in plan.settings}
    declared = {name: x for name, x in declared.items() if name not in (senders.own if are_equal else senders.shared)}
    told = {name: x for name, x in (plan.link | dict(choices.options)).items() if name in declarable(protocol)}
    return Drawn(layout.labels, layout.numbers, rows, plan.settings, declared | told)
