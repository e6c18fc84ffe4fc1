"""What a gain says about the light at two threshold detectors whose double clicks are discarded."""

from __future__ import annotations

from typing import Any

import numpy as np

from pmqkd_jax.lab.chance import edge_of
from pmqkd_jax.model.grid import Floats


def least_gain(photons: Any) -> Floats:
    """The least probability of a single click from λ detected photons: 2y(1 − y), with y = e^(−λ/2)."""
    return -2 * np.exp(-photons / 2) * np.expm1(-photons / 2)


def most_detected_photons(gain: Floats, blinding: Any = 0.0) -> Floats:
    """The greatest mean number λ of detected photons at which single clicks can be as rare as `gain`.

    Dead time leaves at least 1/(1 + `blinding`·λ/2) of `least_gain`. No run has λ > 1, as μ ≤ 1.
    """
    if not np.any(blinding):
        gain = np.minimum(gain, 0.5)
        return np.minimum(-2 * np.log1p(-gain / (1 + np.sqrt(1 - 2 * gain))), 1.0)

    def fits(log_photons: Any) -> Any:
        photons = np.exp(log_photons)
        return least_gain(photons) <= gain * (1 + blinding * photons / 2)

    # What dead time leaves has one maximum in λ, so below λ = 1 the condition changes only once.
    return np.where(fits(0.0), 1.0, np.exp(edge_of(fits, np.log(np.maximum(gain, 1e-30)), np.zeros_like(gain))))


def least_gain_ratio(photons: Floats) -> Floats:
    """The least ratio of two phase groups' gains, 2/(1 + e^(λ/2))."""
    return 2 / (1 + np.exp(photons / 2))


def least_error_rate(cosine: Floats, photons: Floats) -> Floats:
    """The lowest error rate of pulses whose phases meet with a mean |cos θ| of `cosine`, whatever the drift.

    For dim light it is (1 − |cos θ|)/2. With x = λ/2, discarding double clicks raises the contrast 1 − 2E to
    mean sinh(x·cos θ)/(mean cosh(x·cos θ) − e^(−x)), which is at most (x·c + sinh x − x)/(cosh(x·c) − e^(−x)).
    """
    x = np.maximum(photons / 2, 1e-9)
    contrast = (x * cosine + np.sinh(x) - x) / (2 * np.sinh(x * cosine / 2) ** 2 - np.expm1(-x))
    return np.maximum(1 - contrast, 0.0) / 2
