"""Phase-matching QKD, after P. Zeng, W. Wu and X. Ma, arXiv:1910.05737, which this folder calls "the paper"."""

from __future__ import annotations

import math

from pmqkd_jax.model.common import PHASE_NOISE
from pmqkd_jax.model.formula import BASIC_MODEL, Count, Formula
from pmqkd_jax.model.protocol import Concern, Protocol
from pmqkd_jax.model.quantities import Choice, Domain, Ordered, Parameter, Probabilities, Quantity, Setting
from pmqkd_jax.model.relations import Relation
from pmqkd_jax.model.senders import Senders

# Above this, the decoy analysis's assumption of continuous phases earns a warning.
MOST_DISCRETENESS = 1e-4
# The limits and the factor of the discrete bound's slack. The factor is fitted; any slack is valid.
LEAST_SLACK, MOST_SLACK, SLACK_FACTOR = 1e-12, 0.25, 0.8

# fmt: off
MU = Setting("mu", high=1, ends="(]", label="Signal intensity", symbol=r"\mu",
             description="mean photons in a signal round, both senders together")
_NU = Setting("nu", high=1, ends="()", label="Weak intensity", symbol=r"\nu",
              description="mean photons in a weak round, both senders together")
PROBABILITIES = Probabilities(
    Setting("p_signal", high=1, ends="()", label="Signal probability", symbol=r"p_\mathrm{s}",
            description="probability that a sender picks the signal"),
    Setting("p_weak", high=1, ends="()", label="Weak probability", symbol=r"p_\mathrm{w}",
            description="probability that a sender picks the weak decoy"),
    Setting("p_vacuum", high=1, ends="()", label="Vacuum probability", symbol=r"p_\mathrm{v}",
            description="probability that a sender picks the vacuum"),
)
_GROUPS = Setting("groups", low=1, high=64, whole=True, at_most=(0.5, "phase_slices"), label="Phase groups",
                  description="number of phase groups kept, at most phase_slices/2")
_SHARE = Setting("alice_share", high=1, ends="()", on_equal_arms=0.5, label="Alice's share", symbol="s",
                 description="part of each total intensity that Alice sends")
_TILT = Setting("tilt", ends="()", label="Tilt", symbol="t", style="log",
                description="exponent of the joint and discrete bounds, fixed before the data are seen")
SLACK = Setting("slack", high=MOST_SLACK, ends="(]")

_SOURCES = (
    Parameter("extinction_db", math.inf, low=0, ends="(]", label="Extinction", units="dB",
              description="signal intensity over that of the vacuum setting, as measured; needs finite rounds"),
    Parameter("min_extinction_db", math.inf, low=0, ends="(]", label="Least extinction", units="dB",
              instead_of="extinction_db",
              description="in place of extinction_db, as a data sheet states it: the vacuum is this dim or dimmer"),
    Parameter("intensity_error", 0.0, low=0, high=0.5, ends="[)", label="Intensity error", style="percent",
              description="each pulse is within this part of its nominal intensity; needs finite rounds"),
)
SOURCES = tuple(parameter.name for parameter in _SOURCES)
_SECRECY = Parameter("secrecy", low=1.42e-50, high=1, label="Secrecy", style="log",
                     description="secrecy parameter, in place of epsilon = secrecy^2/2")

_RESULTS = (
    Quantity("phase_error", low=0, label="Phase error", minor=True,
             description="upper bound on the phase error, discreteness included"),
    Quantity("gain", low=0, label="Gain", style="log", minor=True,
             description="probability of a click in a signal round"),
    Quantity("qber", low=0, label="Bit error", minor=True, description="bit error rate of phase group 0"),
    Quantity("discreteness", low=0, label="Discreteness", style="log", minor=True,
             description="phase error added because the phases are discrete"),
    Quantity("epsilon_achieved", low=0, label="Achieved failure probability", style="log",
             description="Chernoff bound on the failure probability of the gaussian preset"),
    Quantity("slack", low=0, high=MOST_SLACK, ends="(]", label="Slack", symbol=r"\lambda", style="log", minor=True,
             description="what the discrete bound sets aside for discrete phases, fixed before the data are seen"),
)

_BOUND = Choice("bound", "finite-size bound on single-photon clicks: chernoff is the paper's; joint and discrete "
                         "are this project's, not peer reviewed; gaussian is the paper's preset, for comparison", (
    ("chernoff", "Chernoff bound", "the paper's finite-size analysis, at exactly the ε asked for"),
    ("joint", "joint bound", "more key from the same data; this project's bound, not peer reviewed"),
    ("gaussian", "Gaussian preset", "the paper's 7σ preset, which ignores `epsilon`; for comparison only"),
    ("discrete", "discrete bound", "holds for any number of slices; this project's bound, not peer reviewed"),
))
_PHASE_REFERENCE = Choice("phase_reference", "whether the senders' phase offset is locked, or only known afterwards", (
    ("locked", "locked phase", "the paper's model: the phase offset is held at 0"),
    ("compensated", "compensated phase", "it drifts, and is shifted to the nearest slice afterwards"),
))
_ASYMPTOTIC_BOUND = Choice("asymptotic_bound", "phase error where rounds is inf", (
    ("even", "even-photon bound", "at `rounds` = inf, the phase error is the even-photon fraction"),
    ("single_photon", "single-photon bound", "it is all but the single-photon fraction; finite rates tend to this"),
))
# fmt: on

REPORTED = ("phase_error", "gain", "qber", "discreteness")
_ASYMPTOTIC = (MU, _GROUPS, _SHARE)
_FINITE = (Ordered(MU, _NU), PROBABILITIES, _GROUPS, _SHARE)
_PLANNER, _PREPARE = f"{__name__}.planner:PhaseMatchingPlanner", f"{__name__}.link:prepared_link"
_MODELS = BASIC_MODEL | {"phase_slices", "epsilon"}
_COUNTS = (
    Count("signal", "clicks in rounds in which both senders chose the signal, over all groups"),
    Count("weak", "likewise for the weak pulse"),
    Count("vacuum", "likewise for the vacuum"),
    Count("signal_errors", "errors among the signal's clicks, if all had the phase of group 0", part_of="signal"),
    Count("mismatch_errors", "further errors, for each unit of a group's mismatch", part_of="signal"),
)
_RUN = (
    "rounds", "confidence", "ec_efficiency", "phase_slices", "signal_slices", "first_mismatch", "half_log_factorial",
    "vacuum_ratio", "least_vacuum_ratio", "intensity_error",
)  # fmt: skip


def _finite(bound: str, domains: tuple[Domain, ...], *results: str) -> Formula:
    return Formula(
        bound,
        domains,
        counts=_COUNTS,
        expected=f"{__name__}.counts:expected_counts",
        key=f"{__name__}.key:{bound}_key",
        run=_RUN,
        planned=f"{__name__}.counts:planned_settings" if "slack" in results else None,
        plans=(SLACK,) if "slack" in results else (),
        flat=("tilt", "slack"),
        ceilings=f"{__name__}.key:tilt_ceiling" if _TILT in domains else None,
        recorded=f"{__name__}.recorded:recorded",
        analysed=bound != "gaussian",
        prepare=_PREPARE,
        results=(*REPORTED, *results),
        models=_MODELS | {*SOURCES},
        finite=True,
        when=(("bound", bound),),
        most_rounds=math.inf,  # `prepare` has its own limit
        planner=_PLANNER,
        exponential_in="arms",
    )


def _asymptotic(name: str, when: tuple[str, str]) -> Formula:
    return Formula(
        name,
        _ASYMPTOTIC,
        rate=f"{__name__}.asymptotic:{name}_rate",
        prepare=_PREPARE,
        results=REPORTED,
        models=_MODELS,
        finite=False,
        when=(when,),
        planner=_PLANNER,
    )


OWN_INTENSITIES = Senders(("mu", "nu"), share=_SHARE.name)


def with_own_intensities(*formulas: Formula) -> tuple[Formula, ...]:
    """The `formulas`, and each again for senders whose intensities are given apart."""
    hooks = {"translate": f"{__name__}.senders:totals", "check": f"{__name__}.senders:faults"}
    own = (
        one.for_each_sender(OWN_INTENSITIES, **hooks, tied=f"{__name__}.senders:tied" if "nu" in one.settings else None)
        for one in formulas
    )
    return (*formulas, *own)


PM = Protocol(
    "pm",
    label="PM-QKD",
    description="phase matching",
    parameters=(*_SOURCES, _SECRECY, PHASE_NOISE),
    relations=[Relation("epsilon", "secrecy", factor=0.5, power=2)],
    results=_RESULTS,
    choices=(_BOUND, _ASYMPTOTIC_BOUND, _PHASE_REFERENCE),
    optional=(*SOURCES, _SECRECY.name, _PHASE_REFERENCE.name),
    senders=OWN_INTENSITIES,
    formulas=with_own_intensities(
        _finite("chernoff", _FINITE),
        _finite("joint", (*_FINITE, _TILT)),
        _finite("gaussian", _FINITE, "epsilon_achieved"),
        _finite("discrete", (*_FINITE, _TILT), "slack"),
        _asymptotic("discrete_limit", ("bound", "discrete")),
        _asymptotic("even", ("asymptotic_bound", "even")),
        _asymptotic("single_photon", ("asymptotic_bound", "single_photon")),
    ),
    concerns=(
        Concern(
            "discreteness",
            "discreteness",
            MOST_DISCRETENESS,
            f"discreteness passes {MOST_DISCRETENESS:.0e}".replace("e-0", "e-") + " at {} with key: the decoy analysis "
            "assumes continuous phases, so use more phase_slices, or the bound discrete, before relying on those rates",
        ),
        Concern(
            "epsilon",
            "epsilon_achieved",
            "epsilon",
            "epsilon_achieved passes epsilon at {} with key: the gaussian preset is less secure there than was "
            "asked, and is for comparison only",
        ),
    ),
)
