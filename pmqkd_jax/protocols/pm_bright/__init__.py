"""Phase matching with a decoy that is brighter than the signal. All but the decoy analysis is that of `pm`."""

from __future__ import annotations

from dataclasses import replace

from pmqkd_jax.model.common import PHASE_NOISE
from pmqkd_jax.model.formula import Count, Formula, Limit
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Domain, Ordered, Parameter, Probabilities, Setting, by_name
from pmqkd_jax.model.relations import Relation
from pmqkd_jax.protocols.pm import OWN_INTENSITIES, PM, SLACK, SOURCES, with_own_intensities

MOST_RATIO = 1 - 1e-6  # of μ to ν; any closer, and the decoy formulas would divide by little more than rounding

# fmt: off
_OWN_SETTINGS = {
    "nu": Setting("nu", high=1, ends="(]", label="Bright intensity", symbol=r"\nu",
                  description="mean photons in a bright round, both senders together"),
    "p_weak": Setting("p_bright", high=1, ends="()", label="Bright probability", symbol=r"p_\mathrm{b}",
                      description="probability that a sender picks the bright decoy"),
    "groups": replace(PM.settings["groups"], at_most=(0.5, "signal_slices"),
                      description="number of phase groups kept, at most signal_slices/2"),
}
_SIGNAL_SLICES = Parameter("signal_slices", low=4, high=128, even=True, design=True, label="Signal slices", symbol="d",
                           description="number of the signal's phases, d; by default phase_slices, and never more")
# fmt: on
_SETTINGS = by_name(*(PM.settings | _OWN_SETTINGS).values())
_SOURCES = (
    replace(source, description=source.description.replace("signal", "bright").replace("rounds", "rounds or discrete"))
    for source in (PM.parameters[name] for name in SOURCES)
)
_INTENSITIES = Ordered(_SETTINGS["nu"], _SETTINGS["mu"])
PROBABILITIES = Probabilities(*(_SETTINGS[name] for name in ("p_signal", "p_bright", "p_vacuum")))
_OF_PM = by_name(*PM.formulas)

_WITHIN_SLICES = Limit("signal_slices", "phase_slices", "the signal cannot have more phases than the decoy")
_ALL_SLICES = Limit("phase_slices", "signal_slices", "fewer signal_slices need the bound discrete")
_BELOW_DECOY = Limit("mu", "nu", "the decoy must be brighter by a millionth at least", MOST_RATIO)


def _like_pm(name: str, bound: str, domains: tuple[Domain, ...], **changes: object) -> Formula:
    """The formula `name` of `pm`, with the `domains` before its own whole number of groups, share and any tilt."""
    formula = _OF_PM[name]
    rest = (_SETTINGS[one] for one in ("groups", "alice_share", "tilt") if one in formula.settings)
    limits = (_WITHIN_SLICES, *([_ALL_SLICES] if bound == "chernoff" else []))
    return replace(
        formula,
        domains=(*domains, *rest),
        models=formula.models | {"signal_slices"},
        limits=(*limits, _BELOW_DECOY) if _INTENSITIES in domains else limits,
        when=tuple({**dict(formula.when), "bound": bound}.items()),
        planner=f"{__name__}.search:BrightPlanner",
        **changes,
    )


def _finite(bound: str) -> Formula:
    formula, bright = _OF_PM[bound], Count("bright", "likewise for the bright decoy")
    return _like_pm(
        bound,
        bound,
        (_INTENSITIES, PROBABILITIES),
        counts=tuple(bright if count.name == "weak" else count for count in formula.counts),
        expected=f"{__name__}.key:expected_counts",
        key=f"{__name__}.key:{bound}_key",
        planned=formula.planned and f"{__name__}.key:planned_settings",
        ceilings=formula.ceilings and f"{__name__}.key:tilt_ceiling",
        recorded=f"{__name__}.key:recorded",
    )


_LIMIT = _like_pm(
    "discrete_limit",
    "discrete",
    (_INTENSITIES,),
    rate=f"{__name__}.key:discrete_limit_rate",
    planned=f"{__name__}.key:planned_settings",
    plans=(SLACK,),
)

PM_BRIGHT = Protocol(
    "pm_bright",
    label="PM-QKD (bright decoy)",
    description="phase matching with a decoy that is brighter than the signal",
    parameters=(_SIGNAL_SLICES, *_SOURCES, PM.parameters["secrecy"], PHASE_NOISE),
    relations=[
        *(relation for relation in PM.relations if relation.source == "secrecy"),
        Relation("signal_slices", "phase_slices", is_default=True),
    ],
    results=[result for name, result in PM.results.items() if name != "epsilon_achieved"],
    choices=PM.options,
    optional=(*SOURCES, "secrecy", "phase_reference"),
    idle=_SETTINGS.values(),  # none is idle, but this puts the columns in the order of `pm`'s
    senders=OWN_INTENSITIES,
    formulas=with_own_intensities(
        _finite("chernoff"),
        _finite("discrete"),
        replace(_LIMIT, models=_OF_PM["discrete"].models | {"signal_slices"}, results=(*_LIMIT.results, "slack")),
        *(_like_pm(name, "chernoff", (_SETTINGS["mu"],)) for name in ("even", "single_photon")),
    ),
    concerns=[concern for concern in PM.concerns if concern.name == "discreteness"],
)
