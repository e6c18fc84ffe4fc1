"""Hands a measured run to phase matching's key function, for each candidate set of groups."""

from __future__ import annotations

import math

import jax
import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.engine.cache import enable_cache, mending_entries
from pmqkd_jax.engine.devices import on_cpu
from pmqkd_jax.lab.counts import Counts
from pmqkd_jax.lab.design import Design
from pmqkd_jax.lab.inputs import PROTOCOLS
from pmqkd_jax.lab.shares import credited_shares
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.pm import SOURCES, candidates
from pmqkd_jax.protocols.pm.measured import Estimates, pmqkd_estimates
from pmqkd_jax.protocols.pm.scheme import WEAK
from pmqkd_jax.protocols.pm_bright.decoy import BRIGHT
from pmqkd_jax.protocols.traced import run_for

SCHEMES = {scheme.decoy: scheme for scheme in (WEAK, BRIGHT)}


def _tried(design: Design) -> tuple[NDArray[np.float64] | None, NDArray[np.float64] | None]:
    """Each pair of a tilt's fraction and a slack, as two flat arrays. None for what is declared or does not apply."""
    fractions = candidates.TILT_FRACTIONS if "tilt" in design.chosen else None
    if design.bound != "discrete":
        return fractions, None
    brighter = max(design.mu, design.nu)
    slacks = candidates.slacks(brighter, design.phase_slices) if design.slack is None else np.array([design.slack])
    if fractions is None:
        return None, slacks
    return np.tile(fractions, len(slacks)), np.repeat(slacks, len(fractions))


def choices_per_set(design: Design) -> int:
    """How many tilts and slacks are tried on each set of groups."""
    return max(1 if values is None else len(values) for values in _tried(design))


def _settings(design: Design, sent: tuple[float, ...], rounds: float) -> Fields:
    """With probabilities for which p_a²·`rounds` are the rounds `sent`."""
    return Fields(
        zip(design.probability_names, np.sqrt(np.divide(sent, rounds)), strict=True),
        mu=design.mu,
        nu=design.nu,
        alice_share=design.mu_a / design.mu,
        bob_share=design.mu_b / design.mu,
        decoy_shares=(design.nu_a / design.nu, design.nu_b / design.nu),
        tilt=math.nan if design.tilt is None else design.tilt,
    )


def _run(design: Design, rounds: float, epsilon: float) -> Fields:
    """What the key function is told, built as a prediction's is. It has nothing of the link's loss."""
    sources = {name: getattr(design, name) for name in SOURCES if getattr(design, name) is not None}
    given = {"rounds": rounds, "epsilon": epsilon, "phase_slices": design.phase_slices, **sources}
    given |= {"signal_slices": design.signal_slices, "ec_efficiency": design.ec_efficiency}
    run = run_for(Choices.of(PROTOCOLS[design.protocol], {"bound": design.bound}), given)
    return Fields(run, leaked_bits=math.nan if design.leaked_bits is None else design.leaked_bits)


def estimate(
    counts: Counts, sent: tuple[float, ...], members: NDArray[np.bool_], design: Design, epsilon_each: float
) -> Estimates:
    """The key for each row J of `members`. Its m₁ takes N^a from `sent`, and fails with probability `epsilon_each`."""
    rows = np.zeros((3, counts.signal_slices // 2))
    for number, group in counts.groups.items():
        rows[:, number] = group.clicks, group.disclosed, (group.errors or 0) / max(group.compared, 1)
    totals = Fields(
        zip(
            (*counts.layout.settings, "group_clicks", "group_disclosed", "group_error_rates"),
            (*map(float, counts.clicks), *rows),
            strict=True,
        ),
        kept_share=credited_shares(counts, members),
    )
    rounds, (fractions, slacks) = max(sum(map(math.sqrt, sent)) ** 2, 1.0), _tried(design)
    settings = Fields(_settings(design, sent, rounds), kept=members, slack=slacks)
    enable_cache()
    with on_cpu():
        arguments = (totals, settings, _run(design, rounds, epsilon_each), fractions, design.bound)
        return jax.device_get(mending_entries(lambda: pmqkd_estimates(*arguments, SCHEMES[counts.layout.decoy])))


def finishing_bits(epsilon: float) -> int:
    """2·⌈log2(1/ε)⌉, exactly: the bits that error verification and privacy amplification cost."""
    return 2 * (1 - math.frexp(epsilon)[1])
