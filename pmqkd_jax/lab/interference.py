"""Two coherent pulses at a beam splitter and two threshold detectors, without the paper's approximations."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Outcomes(NamedTuple):
    """For each phase group, the probability of a single click that gives equal bits, and unequal ones."""

    right: NDArray[np.float64]
    wrong: NDArray[np.float64]


def mismatch(phase_slices: int, drift_deg: NDArray[np.float64], post_compensate: bool) -> NDArray[np.float64]:
    """e_Δ = sin²(θ/2), with a row for each drift φ and a column for each group j.

    The pulses of equal bits meet θ = 2πj/D − φ apart, less π from j = D/4 on, where Bob flips his bit. The
    paper's post-compensation shifts j by the slice nearest to φ, which leaves at most half a slice of it.
    """
    drift = np.remainder(drift_deg, 360.0)[:, None] * phase_slices / 360  # in slices
    if post_compensate:
        drift = drift - np.round(drift)
    groups = np.arange(phase_slices // 2)
    steps = np.where(groups < phase_slices / 4, groups, groups - phase_slices // 2)
    return np.sin(np.pi * (steps - drift) / phase_slices) ** 2


def single_clicks(
    from_alice: float,
    from_bob: float,
    mismatches: NDArray[np.float64],
    misalignment: float,
    dark_count: float,
) -> Outcomes:
    """The outcomes, averaged over the drifts, when the mean detected photon numbers are a and b.

    Misalignment leaves a visibility of 1 − 2e_d, so the wrong detector gets (√a − √b)²/2 + 2√(ab)·e photons,
    with e = e_Δ + e_d − 2·e_Δ·e_d, and the right one the rest. A detector with λ photons stays dark with
    probability (1 − p_d)·e^(−λ). Double clicks are discarded, as in the paper's protocol.
    """
    unmatched = (math.sqrt(from_alice) - math.sqrt(from_bob)) ** 2 / 2
    matched = 2 * math.sqrt(from_alice) * math.sqrt(from_bob)
    error = mismatches + misalignment - 2 * mismatches * misalignment
    right, wrong = (
        dark_count - (1 - dark_count) * np.expm1(-unmatched - matched * part) for part in (1 - error, error)
    )
    return Outcomes((right * (1 - wrong)).mean(axis=0), (wrong * (1 - right)).mean(axis=0))
