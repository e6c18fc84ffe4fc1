"""Mode-pairing QKD, after Zeng et al., Nat. Commun. 13, 3903, and Zhou et al., Phys. Rev. Lett. 130, 250801."""

from __future__ import annotations

from pmqkd_jax.model.common import SECRECY
from pmqkd_jax.model.formula import BASIC_MODEL, RUN, Count, Formula, Limit
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Parameter
from pmqkd_jax.model.relations import SECRECY_RELATION
from pmqkd_jax.protocols.pm import PM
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
_INTERVAL = Parameter("pairing_interval", 1e6, low=1, ends="[]", label="Pairing interval", symbol=r"L_\mathrm{p}",
                      style="log", design=True, description="most rounds from a click to its partner")
_DRIFT = (
    Parameter("pairing_gap", 1, low=1, high=1e15, whole=True, label="Pairing gap", symbol="L_0", design=True,
              description="fewest rounds from a click to its partner"),
    Parameter("linewidth_hz", 0.0, low=0, label="Linewidth", symbol=r"\Delta\nu", units="Hz", style="log",
              description="linewidth that blurs the phase between the two clicks of a pair; needs clock_hz"),
    Parameter("drift_rad_per_s", 0.0, low=0, label="Phase drift", symbol=r"\sigma", units="rad/s", style="log",
              description="rms rate at which the phase drifts between the two clicks of a pair; needs clock_hz"),
)
# fmt: on
_REFERENCE = PM.choices["phase_reference"]
_MODELS = BASIC_MODEL | {_INTERVAL.name, *(one.name for one in _DRIFT)}
_LIMITS = (Limit("pairing_gap", "pairing_interval", "no partner could come in time"),)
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
_DIMMINGS = ((0.5, 0.3, 0.0, 0.0), (0.25, 0.5, 0.3, 0.0))
_OWN_STARTS = tuple((start, _DIMMINGS[index % 2], ()) for index, start in enumerate(_STARTS))
_OWN_LIMIT_STARTS = (((0.5, 0.4), (0.3, 0.1), ()), ((0.5, 0.4), (0.7, 0.0), ()))
_FINITE = Formula(
    "mode_pairing",
    counts=_COUNTS,
    expected=f"{__name__}.counts:expected_counts",
    key=f"{__name__}.key:key_from_counts",
    run=(*RUN, "phase_slices"),
    models=_MODELS | {"epsilon", "phase_slices"},
    limits=_LIMITS,
    domains=DECOY_SETTINGS,
    results=REPORTED,
    finite=True,
    starts=_STARTS,
)
_LIMIT = Formula(
    "mode_pairing_limit",
    rate=f"{__name__}.asymptotic:asymptotic_rate",
    models=_MODELS,
    limits=_LIMITS,
    domains=(MU, P_SIGNAL),
    results=REPORTED,
    finite=False,
    starts=((0.5, 0.4),),
    ignores=("phase_slices", "epsilon"),
)

MODE_PAIRING = Protocol(
    "mode_pairing",
    label="MP-QKD",
    description="mode pairing; a planning figure, and mu is each sender's own",
    parameters=[_INTERVAL, SECRECY, *_DRIFT],
    choices=[_REFERENCE],
    optional=[one.name for one in (SECRECY, *_DRIFT, _REFERENCE)],
    relations=[SECRECY_RELATION],
    unranked=[("phase_slices", "with a locked phase its slices only sift, so the fewest would win")],
    enabled=[("phase_slices", (_REFERENCE.name, "compensated"))],
    results=reported(
        phase_error="upper bound on the phase error of single-photon pairs",
        gain="clicks per round that are kept for pairing",
        qber="bit error rate of the signal pairs",
    ),
    senders=OWN_SETTINGS,
    formulas=(_FINITE, _LIMIT, with_own_settings(_FINITE, _OWN_STARTS), with_own_settings(_LIMIT, _OWN_LIMIT_STARTS)),
)
