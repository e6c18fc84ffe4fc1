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


def least_gain(photons: float) -> float:
    """The least probability of a single click from λ detected photons: 2y(1 − y), with y = e^(−λ/2)."""
    return -2 * math.exp(-photons / 2) * math.expm1(-photons / 2)


def most_detected_photons(gain: float, blinding: float = 0.0) -> float:
    """The greatest mean number λ of detected photons at which single clicks can be as rare as `gain`.

    Dead time leaves at least 1/(1 + `blinding`·λ/2) of `least_gain`. No run has λ > 1, as μ ≤ 1.
    """
    if blinding:
        steps = np.geomspace(1.0, max(gain, 1e-30), 2000).tolist()
        fitting = (least_gain(photons) <= gain * (1 + blinding * photons / 2) for photons in steps[1:])
        return next((above for above, fits in zip(steps, fitting, strict=False) if fits), gain)
    dark = (1 + math.sqrt(max(1 - 2 * gain, 0.0))) / 2
    return min(-2 * math.log(dark), 1.0)


def least_gain_ratio(photons: float) -> float:
    """The least ratio of two groups' gains, 2/(1 + e^(λ/2)), which differ since double clicks are discarded."""
    return 2 / (1 + math.exp(photons / 2))


def least_error_rate(cosine: NDArray[np.float64], photons: float) -> NDArray[np.float64]:
    """The lowest error rate of a group whose phases meet with a mean |cos θ| of `cosine`, whatever the drift.

    For dim light it is (1 − |cos θ|)/2. With x = λ/2, discarding double clicks raises the contrast 1 − 2E to
    mean sinh(x·cos θ)/(mean cosh(x·cos θ) − e^(−x)), which is at most (x·c + sinh x − x)/(cosh(x·c) − e^(−x)).
    """
    x = max(photons / 2, 1e-9)
    contrast = (x * cosine + math.sinh(x) - x) / (2 * np.sinh(x * cosine / 2) ** 2 - math.expm1(-x))
    return np.maximum(1 - contrast, 0.0) / 2
