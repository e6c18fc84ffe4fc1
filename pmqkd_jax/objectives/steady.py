"""The rate of a steady link: key(N·expected counts)/N."""

from __future__ import annotations

import math
from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.model.formula import Formula, resolved
from pmqkd_jax.objectives.checked import Bits, expected_counts, key_from_counts, plain_rate
from pmqkd_jax.physics.numerics import ratio
from pmqkd_jax.physics.rate import Fields, Rate


def run_of(formula: Formula, link: Fields) -> Fields:
    """All that the formula's key function is told of a prepared link."""
    rounds = link.rounds if math.isinf(formula.most_rounds) else jnp.minimum(link.rounds, formula.most_rounds)
    return Fields({name: link[name] for name in formula.run}, rounds=rounds)


def with_planned(formula: Formula, link: Fields, settings: Fields) -> Fields:
    """`settings`, with any that a prediction derives from the link."""
    return Fields(settings, **resolved(formula.planned)(link, settings)) if formula.planned else settings


def rate_at_mean(formula: Formula, per_round: Mapping[str, Array], link: Fields, settings: Fields) -> Rate | Bits:
    """The key per round of a run in which each count is N times its value `per_round`."""
    run = run_of(formula, link)
    # Counts that are one array, as two equal senders' are, stay one. A key function then does their work once.
    totals = {id(value): run.rounds * value for value in per_round.values()}
    counts = Fields({name: totals[id(value)] for name, value in per_round.items()})
    key = key_from_counts(formula, counts, with_planned(formula, link, settings), run)
    if isinstance(key, Rate):
        return key._replace(scale=ratio(key.scale, run.rounds))
    return key._replace(private=key.private / run.rounds, leaked=key.leaked / run.rounds)


def steady(formula: Formula, link: Fields, settings: Fields) -> Rate | Bits:
    if formula.rate:
        return plain_rate(formula, link, settings)
    return rate_at_mean(formula, expected_counts(formula, link, settings), link, settings)
