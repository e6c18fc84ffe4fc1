"""The rate of a steady link: key(N·expected counts)/N."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.model.common import BLOCK
from pmqkd_jax.model.formula import Formula, resolved
from pmqkd_jax.objectives.assured import assured
from pmqkd_jax.objectives.checked import Bits, expected_counts, key_from_counts, plain_rate, translated
from pmqkd_jax.physics.numerics import TINY, ratio
from pmqkd_jax.physics.rate import Fields, Rate


def run_of(formula: Formula, link: Fields) -> Fields:
    """All that the formula's key function is told of a prepared link."""
    rounds = link.rounds if math.isinf(formula.most_rounds) else jnp.minimum(link.rounds, formula.most_rounds)
    return Fields({name: link.get(name) for name in formula.run}, rounds=rounds)


def with_planned(formula: Formula, link: Fields, settings: Fields) -> Fields:
    """`settings`, with any that a prediction derives from the link."""
    planned = resolved(formula.planned)(link, translated(formula, settings)) if formula.planned else {}
    return Fields(settings, **planned)


def rate_at_mean(formula: Formula, per_round: Mapping[str, Array], link: Fields, settings: Fields) -> Rate | Bits:
    """The key per round of a run in which each count has N times its value `per_round` as its mean.

    With `block_clicks`, N is what it takes to collect them.
    """
    block = link.get(BLOCK) if formula.block else None
    if block is not None:  # NaN where the link has its rounds
        clicks = sum((per_round[name] for name in formula.block), jnp.asarray(TINY))
        needed = ratio(jnp.where(jnp.isnan(block), 1.0, block), clicks)
        link = Fields(link, rounds=jnp.where(jnp.isnan(block), link.rounds, needed))
    run = run_of(formula, link)
    # Counts that are one array, as two equal senders' are, stay one. A key function then does their work once.
    totals = {id(value): run.rounds * value for value in per_round.values()}
    counts = Fields({name: totals[id(value)] for name, value in per_round.items()})
    key_of = partial(key_from_counts, formula, settings=with_planned(formula, link, settings), run=run)
    key = assured(formula, key_of, counts, run.rounds, link.assurance) if formula.assured else key_of(counts)
    if isinstance(key, Rate):
        results = key.results if block is None else key.results | {"rounds": run.rounds}
        return key._replace(scale=ratio(key.scale, run.rounds), results=results)
    return key._replace(private=key.private / run.rounds, leaked=key.leaked / run.rounds)


def steady(formula: Formula, link: Fields, settings: Fields) -> Rate | Bits:
    if formula.rate:
        return plain_rate(formula, link, with_planned(formula, link, settings))
    return rate_at_mean(formula, expected_counts(formula, link, settings), link, settings)
