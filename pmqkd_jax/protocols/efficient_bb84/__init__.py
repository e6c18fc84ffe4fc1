"""Decoy-state BB84 with a biased basis, after Lim, Curty, Walenta, Xu and Zbinden, Phys. Rev. A 89, 022307."""

from __future__ import annotations

from dataclasses import replace

from pmqkd_jax.model.common import BLOCK, SECRECY
from pmqkd_jax.model.formula import BASIC_MODEL, RUN, Count, Formula
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Choice, Parameter, Setting
from pmqkd_jax.model.relations import SECRECY_RELATION, Relation
from pmqkd_jax.protocols.pm import PM
from pmqkd_jax.protocols.three_intensities import DECOY_SETTINGS, MU, REPORTED, reported

# fmt: off
_PARAMETERS = (
    Parameter("afterpulse", 0.0, low=0, high=1, ends="[)", label="Afterpulse probability", symbol="a", style="percent",
              description="probability that a click is followed by a spurious one"),
    Parameter("correctness", low=1e-100, high=0.5, label="Correctness", style="log",
              symbol=r"\epsilon_\mathrm{cor}",
              description="probability that the two keys differ unnoticed; by default epsilon"),
)
_OPTIONAL = (
    Parameter(BLOCK, low=1, high=1e18, label="Block size", symbol="n_X", style="log", design=True,
              description="sifted clicks in the key basis, in place of rounds, which are then a result"),
    replace(PM.parameters["extinction_db"], description="signal intensity over that of the third, dimmest setting"),
)
_CONCENTRATION = Choice("concentration", "limits on the counts of efficient_bb84", (
    ("chernoff", "Chernoff limits", "each count's own"),
    ("hoeffding", "Hoeffding limits", "the analysis of Lim et al. as they state it, which gives less key"),
))
_P_BASIS = Setting("p_basis", high=1, ends="()", label="Key-basis probability", symbol="q",
                   description="probability that Alice, and likewise Bob, picks the key basis")
# fmt: on
_CLICKS = [f"{basis}_{setting}" for basis in ("key", "test") for setting in ("signal", "weak", "vacuum")]
_COUNTS = (
    *(Count(name, "sifted clicks in this basis, at this intensity") for name in _CLICKS),
    *(Count(f"{name}_errors", "errors among them", part_of=name) for name in _CLICKS),
)
# Each is mu, nu/mu, p_signal, p_weak/(1 − p_signal) and p_basis. The peaks lie on either side of the cap on errors, or
# have weak pulses as the key. On each of 30,000 random links, two or more of these lead to the highest.
_STARTS = (
    (0.7, 0.26, 0.46, 0.75, 0.55),
    (0.65, 0.22, 0.14, 0.75, 0.55),
    (0.48, 0.19, 0.04, 0.84, 0.55),
    (0.4, 0.19, 0.93, 0.6, 0.49),
    (0.28, 0.081, 0.97, 0.55, 0.61),
    (0.93, 0.2, 0.41, 0.69, 0.53),
    (0.44, 0.35, 0.82, 0.7, 0.56),
    (0.48, 0.23, 0.058, 0.85, 0.54),
    (0.84, 0.23, 0.58, 0.7, 0.56),
    (0.64, 0.3, 0.65, 0.93, 0.73),
    (0.62, 0.074, 0.016, 0.87, 0.76),
    (0.94, 0.2, 0.39, 0.69, 0.52),
    (0.95, 0.054, 0.96, 0.65, 0.95),
)

EFFICIENT_BB84 = Protocol(
    "efficient_bb84",
    label="Efficient BB84",
    description="decoy-state BB84 with a biased basis; a planning figure, and mu is Alice's own",
    parameters=(*_PARAMETERS, SECRECY, *_OPTIONAL),
    choices=[_CONCENTRATION],
    optional=[one.name for one in (SECRECY, *_OPTIONAL, _CONCENTRATION)],
    relations=[SECRECY_RELATION, Relation("correctness", "epsilon", is_default=True)],
    results=reported(
        phase_error="upper bound on the phase error of single photons",
        gain="probability of a click in a signal round",
        qber="bit error rate in the key basis, over all intensities",
    ),
    formulas=(
        Formula(
            "efficient_bb84",
            counts=_COUNTS,
            expected=f"{__name__}.counts:expected_counts",
            key=f"{__name__}.key:key_from_counts",
            run=(*RUN, "correctness", "extinction_db", "concentration"),
            block=tuple(_CLICKS[:3]),
            models=BASIC_MODEL | {"epsilon", "afterpulse", "correctness", BLOCK, "extinction_db"},
            domains=(*DECOY_SETTINGS, _P_BASIS),
            results=REPORTED,
            finite=True,
            exponential_in="whole",
            starts=_STARTS,
            ignores=("phase_slices",),
        ),
        Formula(
            "efficient_bb84_limit",
            rate=f"{__name__}.asymptotic:asymptotic_rate",
            models=BASIC_MODEL | {"afterpulse"},
            domains=(MU,),
            results=REPORTED,
            finite=False,
            starts=((0.3,),),
            ignores=("phase_slices", "epsilon", "correctness", BLOCK, "extinction_db", "concentration"),
        ),
    ),
)
