"""Sending-or-not-sending twin-field QKD with actively odd-parity pairing.

After Hu, Jiang, Yu and Wang, Quantum Sci. Technol. 7, 045031, and New J. Phys. 23, 063038.
"""

from __future__ import annotations

import math

from pmqkd_jax.model.common import PHASE_NOISE, SECRECY
from pmqkd_jax.model.formula import BASIC_MODEL, Count, Formula
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Setting
from pmqkd_jax.model.relations import SECRECY_RELATION
from pmqkd_jax.protocols.three_intensities import (
    DECOY_SETTINGS,
    MU,
    OWN_SETTINGS,
    P_SIGNAL,
    REPORTED,
    reported,
    senders_of,
    with_own_settings,
)

# fmt: off
_WINDOW = Setting("window_rad", high=math.pi / 2, ends="(]", label="Phase window", symbol=r"\delta", units="rad",
                  description="weak rounds are tests if the senders' phases differ by 0 or π, give or take this")
# fmt: on
_COUNTS = (
    *(Count(pair, f"single clicks when {senders_of(pair)}") for pair in ("vv", "vw", "wv", "vs", "sv", "ss")),
    Count("test_errors", "weak-weak rounds within the phase window, in which the wrong detector clicks"),
)
# mu, nu/mu, p_signal, p_weak/(1 − p_signal) and window_rad/(π/2), as near the reach. The rate has one peak.
_STARTS = ((0.41, 0.097, 0.16, 0.47, 0.099),)
# Unequal senders have two peaks: the nearer one dims its signal, or sends it rarely.
_OWN_STARTS = (
    ((0.41, 0.097, 0.16, 0.47), (1.0, 0.0, 0.0, 0.0), (0.099,)),
    ((0.45, 0.15, 0.25, 0.4), (0.6, 0.4, 0.4, 0.0), (0.15,)),
    ((0.6, 0.15, 0.3, 0.4), (0.0, 1.0, 1.0, 0.0), (0.15,)),
)
_OWN_LIMIT_STARTS = (((0.49, 0.28), (1.0, 0.0), ()), ((0.49, 0.28), (0.6, 0.4), ()), ((0.7, 0.3), (0.0, 1.0), ()))
_FINITE = Formula(
    "sns",
    counts=_COUNTS,
    expected=f"{__name__}.counts:expected_counts",
    key=f"{__name__}.key:key_from_counts",
    models=BASIC_MODEL | {"epsilon"},
    domains=(*DECOY_SETTINGS, _WINDOW),
    results=REPORTED,
    finite=True,
    starts=_STARTS,
    ignores=("phase_slices",),
)
_LIMIT = Formula(
    "sns_limit",
    rate=f"{__name__}.asymptotic:asymptotic_rate",
    models=BASIC_MODEL,
    domains=(MU, P_SIGNAL),
    results=REPORTED,
    finite=False,
    starts=((0.49, 0.28),),
    ignores=("phase_slices", "epsilon"),
)

SNS = Protocol(
    "sns",
    label="SNS-TF-QKD",
    description="sending-or-not-sending; a planning figure, and mu is each sender's own",
    parameters=[SECRECY, PHASE_NOISE],
    optional=[SECRECY.name],
    relations=[SECRECY_RELATION],
    results=reported(
        phase_error="upper bound on the phase error of untagged bits, after pairing",
        gain="probability that just one detector clicks when just one sender sends the signal",
        qber="bit error rate after pairing",
    ),
    senders=OWN_SETTINGS,
    formulas=(
        _FINITE,
        _LIMIT,
        with_own_settings(
            _FINITE, _OWN_STARTS, tied=f"{__name__}.condition:tied", check=f"{__name__}.condition:faults"
        ),
        with_own_settings(_LIMIT, _OWN_LIMIT_STARTS),
    ),
)
