"""Decoy-state BB84 and MDI-QKD, asymptotic and with infinitely many decoys. Their one setting is the intensity."""

from __future__ import annotations

from dataclasses import replace

from pmqkd_jax.model.formula import BASIC_MODEL, Formula
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.protocols.pm import MU, PM, REPORTED


def _baseline(name: str, label: str, description: str, *, unequal_arms: bool, mu: str) -> Protocol:
    formula = Formula(
        name,
        rate=f"{__name__}.{name}:{name}_rate",
        domains=(replace(MU, high=2, description=mu),),
        results=REPORTED,
        finite=False,
        models=BASIC_MODEL,
        ignores=("phase_slices", "epsilon"),
        planner=f"{__name__}.solver:IntensityPlanner",
    )
    # Their results were released with phase matching's columns, and keep them.
    return Protocol(
        name,
        label=label,
        description=description,
        unequal_arms=unequal_arms,
        formulas=[formula],
        idle=PM.settings.values(),
        choices=[PM.choices["bound"], PM.choices["asymptotic_bound"]],
        results=[PM.results[name] for name in REPORTED],
    )


BB84 = _baseline(
    "bb84",
    "BB84",
    "an asymptotic baseline, so `rounds` must be inf",
    unequal_arms=True,
    mu="mean photons in Alice's pulse",
)
MDI = _baseline("mdi", "MDI-QKD", "an asymptotic baseline, on equal arms only", unequal_arms=False, mu=MU.description)
