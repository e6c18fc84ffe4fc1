"""Phase matching as `simulate` draws it and `analyze` prices it, which is what `assurance` has to predict.

The counts are those of real interference, without the paper's approximations, and the key pays the finishing cost.
The groups j and d/2 − j have the same mismatch, so their counts are taken together, in one entry for each j.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.model.common import LINK
from pmqkd_jax.model.formula import Count, Formula, resolved
from pmqkd_jax.model.grid import Points
from pmqkd_jax.physics.numerics import LN2, ratio
from pmqkd_jax.physics.rate import Fields, Rate
from pmqkd_jax.protocols.pm.counts import light_of
from pmqkd_jax.protocols.pm.groups import kept_of_pair
from pmqkd_jax.protocols.pm.interference import single_clicks
from pmqkd_jax.protocols.pm.key import tilt_ceiling
from pmqkd_jax.protocols.pm.scheme import WEAK, Scheme

# Links with up to the default number of slices have a kernel of their own, which is several times faster.
_MOST_SLICES = (16, int(LINK["phase_slices"].high))
# Chebyshev's quadrature: the plain mean at these offsets, in half slices, is exact for polynomials up to degree 7.
_OFFSETS = np.roots([1, 0, -1, 0, 1 / 5, 0, -1 / 105]).real
# The rounds sent vary, and the largest admissible tilt with them. A tilt keeps this many standard deviations below it.
_TILT_CLEARANCE = 6.0


def _counts(link: Fields, settings: Fields, scheme: Scheme, most_slices: int) -> dict[str, Array]:
    live, photons = light_of(link, settings, scheme)
    pairs = np.arange(most_slices // 4 + 1.0)
    offsets = jnp.zeros(1) if link.visibility_loss is None else (link.visibility_loss > 0) * _OFFSETS

    def outcomes(light: Array, slices: Array, chance: Array) -> tuple[Array, Array]:
        """The clicks and the errors a round in one group of each pair."""
        mismatches = jnp.sin(np.pi * (pairs / slices - offsets[:, None] / (2 * link.signal_slices))) ** 2
        found, share = (
            single_clicks(light[0], light[1], mismatches, link.misalignment, link.dark_count),
            2 * live * chance**2 / slices,
        )
        return share * (found.right + found.wrong), share * found.wrong

    all_slices = (link.signal_slices, link.phase_slices, link.phase_slices)
    each = list(map(outcomes, photons, all_slices, scheme.probabilities(settings)))
    totals = (jnp.sum(kept_of_pair(slices / 2, pairs) * own[0]) for slices, own in zip(all_slices, each, strict=True))
    kept, errors = (kept_of_pair(settings.groups, pairs) * count for count in each[0])
    return dict(zip(("signal", scheme.decoy, "vacuum"), totals, strict=True)) | {"kept": kept, "kept_errors": errors}


def _key(key_from_counts: Callable[..., Rate], counts: Fields, settings: Fields, run: Fields) -> Rate:
    """Less 2⌈log2(1/ε)⌉ bits for error verification and privacy amplification, and one for rounding down."""
    rates = ratio(counts.kept_errors, jnp.maximum(counts.kept, 1.0))
    of_groups = {"group_clicks": counts.kept, "group_disclosed": 0.0, "group_error_rates": rates}
    measured = Fields(counts, **of_groups, kept_share=2 * settings.groups / run.signal_slices)
    key = key_from_counts(measured, Fields(settings, kept=True), run)
    finishing = 2 * jnp.ceil(run.confidence / LN2 - 1e-12) + 1
    results = {name: value for name, value in key.results.items() if not name.startswith("group_")}
    results |= {"gain": ratio(counts.signal, settings.p_signal**2 * run.rounds), "qber": rates[0]}
    return Rate(key.margin - ratio(finishing, key.scale), key.scale, results)


@functools.cache
def _formula(formula: Formula, scheme: Scheme, most_slices: int) -> Formula:
    of_groups = (Count("kept", part_of="signal"), Count("kept_errors", part_of="kept"))
    return replace(
        formula,
        name=f"{formula.name}_{scheme.decoy}_{most_slices}",
        counts=(*(count for count in formula.counts if not count.part_of), *of_groups),
        expected=partial(_counts, scheme=scheme, most_slices=most_slices),
        key=partial(_key, resolved(formula.key)),
        ceilings=formula.ceilings and partial(tilt_ceiling, scheme=scheme, clearance=_TILT_CLEARANCE),
    )


def recorded(formula: Formula, links: Points, scheme: Scheme = WEAK) -> Formula:
    """The `formula` with the counts and the key of a run, for these `links`."""
    return _formula(formula, scheme, next(most for most in _MOST_SLICES if np.max(links["phase_slices"]) <= most))
