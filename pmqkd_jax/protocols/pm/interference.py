"""Two coherent pulses at a beam splitter and two threshold detectors, without the paper's approximations.

The functions take NumPy's arrays or JAX's.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np


class Outcomes(NamedTuple):
    """For each phase group, the probability of a single click that gives equal bits, and unequal ones."""

    right: Any
    wrong: Any


def mismatch(phase_slices: int, drift_deg: Any, post_compensate: bool = False) -> Any:
    """e_Δ = sin²(θ/2), with a row for each drift φ and a column for each group j.

    The pulses of equal bits meet θ = 2πj/D − φ apart, less π from j = D/4 on, where Bob flips his bit. The
    paper's post-compensation shifts j by the slice nearest to φ, which leaves at most half a slice of it.
    """
    xp = drift_deg.__array_namespace__()
    drift = xp.remainder(drift_deg, 360.0)[:, None] * phase_slices / 360  # in slices
    if post_compensate:
        drift = drift - xp.round(drift)
    groups = np.arange(phase_slices // 2)
    steps = np.where(groups < phase_slices / 4, groups, groups - phase_slices // 2)
    return xp.sin(math.pi * (steps - drift) / phase_slices) ** 2


def single_clicks(from_alice: Any, from_bob: Any, mismatches: Any, misalignment: Any, dark_count: Any) -> Outcomes:
    """The outcomes, averaged over the drifts, when the mean detected photon numbers are a and b.

    Misalignment leaves a visibility of 1 − 2e_d, so the wrong detector gets (√a − √b)²/2 + 2√(ab)·e photons,
    with e = e_Δ + e_d − 2·e_Δ·e_d, and the right one the rest. A detector with λ photons stays dark with
    probability (1 − p_d)·e^(−λ). Double clicks are discarded, as in the paper's protocol.
    """
    xp = mismatches.__array_namespace__()
    alice, bob = (xp.sqrt(photons + 1e-300) for photons in (from_alice, from_bob))  # with a slope, even in the dark
    error = mismatches + misalignment - 2 * mismatches * misalignment
    right, wrong = (
        dark_count - (1 - dark_count) * xp.expm1(-((alice - bob) ** 2) / 2 - 2 * alice * bob * part)
        for part in (1 - error, error)
    )
    return Outcomes((right * (1 - wrong)).mean(axis=0), (wrong * (1 - right)).mean(axis=0))
