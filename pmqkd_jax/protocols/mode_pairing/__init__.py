"""Mode-pairing QKD, after Zeng et al., Nat. Commun. 13, 3903, and Zhou et al., Phys. Rev. Lett. 130, 250801."""

from __future__ import annotations

from pmqkd_jax.model.common import SECRECY
from pmqkd_jax.model.formula import BASIC_MODEL, RUN, Count, Formula
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Parameter
from pmqkd_jax.model.relations import SECRECY_RELATION
from pmqkd_jax.protocols.three_intensities import (
    DECOY_SETTINGS,
    MU,
    P_SIGNAL,
    REPORTED,
    reported,
    senders_of,
)

# fmt: off
_INTERVAL = Parameter("pairing_interval", 1e6, low=1, ends="[]", label="Pairing interval", symbol=r"L_\mathrm{p}",
                      style="log", design=True,
                      description="most rounds from a click to its partner; phase drift is not modelled")
# fmt: on
_PAIRS = ("vv", "vw", "wv", "vs", "sv", "vd", "dv", "ww", "ss")
_COUNTS = (
    Count("clicks", "the clicks that are kept for pairing"),
    *(Count(pair, f"pairs in whose two rounds {senders_of(pair)}", part_of="clicks") for pair in _PAIRS),
    Count("ss_errors", "errors among the signal pairs", part_of="ss"),
    Count("dd_errors", "errors among the pairs of four weak pulses whose phases match", part_of="clicks"),
)
# Each is mu, nu/mu, p_signal and p_weak/(1 − p_signal). Where dark counts set the reach there can be a second peak. On
# each of 40,000 random links with key, two or more of these lead to the highest.
_STARTS = (
    (0.33, 0.2, 0.1, 0.71),
    (0.33, 0.22, 0.062, 0.36),
    (0.39, 0.14, 0.092, 0.67),
    (0.47, 0.32, 0.55, 0.73),
    (0.36, 0.035, 0.027, 0.6),
    (0.35, 0.082, 0.042, 0.6),
    (0.51, 0.47, 0.12, 0.53),
    (0.45, 0.16, 0.13, 0.68),
)

MODE_PAIRING = Protocol(
    "mode_pairing",
    label="MP-QKD",
    description="mode pairing, on equal arms only; a planning figure, and mu is each sender's own",
    unequal_arms=False,
    parameters=[_INTERVAL, SECRECY],
    optional=[SECRECY.name],
    relations=[SECRECY_RELATION],
    unranked=[("phase_slices", "its slices only sift, and their errors are not modelled, so the fewest would win")],
    results=reported(
        phase_error="upper bound on the phase error of single-photon pairs",
        gain="clicks per round that are kept for pairing",
        qber="bit error rate of the signal pairs",
    ),
    formulas=(
        Formula(
            "mode_pairing",
            counts=_COUNTS,
            expected=f"{__name__}.counts:expected_counts",
            key=f"{__name__}.key:key_from_counts",
            run=(*RUN, "phase_slices"),
            models=BASIC_MODEL | {"epsilon", "phase_slices", "pairing_interval"},
            domains=DECOY_SETTINGS,
            results=REPORTED,
            finite=True,
            starts=_STARTS,
        ),
        Formula(
            "mode_pairing_limit",
            rate=f"{__name__}.asymptotic:asymptotic_rate",
            models=BASIC_MODEL | {"pairing_interval"},
            domains=(MU, P_SIGNAL),
            results=REPORTED,
            finite=False,
            starts=((0.5, 0.4),),
            ignores=("phase_slices", "epsilon"),
        ),
    ),
)
