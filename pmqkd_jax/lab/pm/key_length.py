"""Hands measured runs to phase matching's key function, for each candidate set of groups."""

from __future__ import annotations

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.lab.inputs import PROTOCOLS
from pmqkd_jax.lab.kernels import ForEachBlock, over_blocks
from pmqkd_jax.lab.pm.counts import DECOYS, Counts
from pmqkd_jax.lab.pm.design import Design
from pmqkd_jax.lab.pm.shares import creditable_shares
from pmqkd_jax.lab.runs import MISSING
from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.pm import SOURCES, candidates
from pmqkd_jax.protocols.pm.measured import Estimates, best_candidate, estimates
from pmqkd_jax.protocols.pm.scheme import WEAK, Scheme
from pmqkd_jax.protocols.pm_bright.decoy import BRIGHT
from pmqkd_jax.protocols.traced import run_for

_CANDIDATES_AT_ONCE = 2048  # over several blocks, if each has fewer


def scheme_of(protocol: str) -> Scheme:
    return BRIGHT if DECOYS[protocol] == BRIGHT.decoy else WEAK


def _tried(design: Design) -> tuple[Floats | None, Floats | None]:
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


@dataclass(frozen=True)
class _BestEstimate:
    """For one block, the best set of groups and its `Estimates`."""

    protocol: str
    bound: str

    def __call__(self, own: Fields, shared: Fields) -> tuple[Array, Estimates]:
        scheme, members = scheme_of(self.protocol), shared.settings.kept
        names = ("signal", scheme.decoy, "vacuum")
        # s_J is 2|J|/D, or the recorded share if that is less.
        share = jnp.minimum(members.sum(axis=1) / members.shape[1], jnp.where(members, own.shares, 0.0).sum(axis=1))
        counts = Fields(own.groups, **dict(zip(names, own.clicks, strict=True)), kept_share=share)
        settings = Fields(shared.settings, **{f"p_{name}": p for name, p in zip(names, own.chances, strict=True)})
        # The run is built as a prediction's is. It has nothing of the link's loss.
        run = run_for(Choices.of(PROTOCOLS[self.protocol], {"bound": self.bound}), {**shared.run, "rounds": own.rounds})
        run = Fields(run, leaked_bits=shared.leaked_bits)
        found = estimates(counts, settings, run, shared.fractions, self.bound, scheme)
        # Arcs with a group that is not listed still count in the family: the rows may have been picked after the run.
        index = best_candidate(found, ~(members & ~own.has_errors).any(axis=1))
        return members[index], Estimates._make(field[index] if field.ndim else field for field in found)


def estimate(
    counts: Counts, sent: Floats, members: Mask, design: Design, epsilon_each: float
) -> tuple[Mask, Estimates]:
    """The best row J of `members` for each block. Its m₁ takes N^a from `sent`, and fails with `epsilon_each`."""
    rounds, (fractions, slacks) = np.maximum(np.sqrt(sent).sum(axis=1) ** 2, 1.0), _tried(design)
    own = Fields(
        clicks=counts.clicks.astype(float),
        groups=Fields(
            group_clicks=np.maximum(counts.group_clicks, 0.0),
            group_disclosed=np.maximum(counts.group_disclosed, 0.0),
            group_error_rates=np.maximum(counts.group_errors, 0) / np.maximum(counts.compared, 1),
        ),
        has_errors=counts.group_errors != MISSING,
        shares=creditable_shares(counts),
        chances=np.sqrt(sent / rounds[:, None]),
        rounds=rounds,
    )
    settings = Fields(
        mu=design.mu,
        nu=design.nu,
        alice_share=design.mu_a / design.mu,
        bob_share=design.mu_b / design.mu,
        decoy_shares=(design.nu_a / design.nu, design.nu_b / design.nu),
        tilt=math.nan if design.tilt is None else design.tilt,
        kept=members,
        slack=slacks,
    )
    told = {name: getattr(design, name) for name in ("phase_slices", "signal_slices", "ec_efficiency", *SOURCES)}
    run = Fields({name: float(value) for name, value in told.items() if value is not None}, epsilon=epsilon_each)
    leaked_bits = math.nan if design.leaked_bits is None else design.leaked_bits
    shared = Fields(settings=settings, run=run, fractions=fractions, leaked_bits=leaked_bits)
    at_once = int(np.clip(_CANDIDATES_AT_ONCE // (len(members) * choices_per_set(design)), 1, 32))
    return over_blocks(ForEachBlock(_BestEstimate(design.protocol, design.bound), at_once), own, shared)


def finishing_bits(epsilon: float) -> int:
    """2·⌈log2(1/ε)⌉, exactly: the bits that error verification and privacy amplification cost."""
    return 2 * (1 - math.frexp(epsilon)[1])
