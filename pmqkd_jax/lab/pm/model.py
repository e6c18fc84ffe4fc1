"""The mean counts of a run of phase matching, which `simulate` draws from and `fit` compares with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from pmqkd_jax.lab.pm.counts import Layout
from pmqkd_jax.lab.pm.key_length import scheme_of
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.objectives.checked import translated
from pmqkd_jax.objectives.likelihood import Means
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.pm import interference
from pmqkd_jax.protocols.pm.counts import light_of
from pmqkd_jax.protocols.pm.link import prepared_link
from pmqkd_jax.protocols.traced import built_link, counting_formula

_OFFSETS = 128  # evenly spread over a slice, for a phase that is only compensated


class Chances(NamedTuple):
    """The probabilities of a single click in a round in which both senders chose the same setting."""

    right: Any  # of the signal, for each group
    wrong: Any
    decoy: Any
    vacuum: Any


def chances_of(live: Any, photons: Any, mismatches: tuple[Any, Any], misalignment: Any, dark_count: Any) -> Chances:
    """`mismatches` are those of the signal's groups and of the decoy's. The arrays may be NumPy's or JAX's."""
    signal, *others = (
        interference.single_clicks(alice, bob, of_setting, misalignment, dark_count)
        for (alice, bob), of_setting in zip(photons, (*mismatches, mismatches[1]), strict=True)
    )
    return Chances(live * signal.right, live * signal.wrong, *(live * (one.right + one.wrong).mean() for one in others))


@dataclass(frozen=True)
class GroupModel:
    """The means of the counts that `experiment.counts_of` lists, in that order."""

    choices: Choices
    layout: Layout

    def __call__(self, given: Fields, settings: Fields, seen: Array) -> Means:
        layout, scheme = self.layout, scheme_of(self.choices.protocol.name)
        link, groups = built_link(self.choices, given), layout.signal_slices // 2
        offsets = given.drift_deg[None]
        if self.choices.modifiers["phase_reference"]:
            offsets += ((np.arange(_OFFSETS) + 0.5) / _OFFSETS - 0.5) * 360 / layout.signal_slices
        live, photons = light_of(prepared_link(link), translated(counting_formula(self.choices), settings), scheme)
        of_signal, of_decoy = (interference.mismatch(n, offsets) for n in (layout.signal_slices, layout.phase_slices))
        chances = chances_of(live, photons, (of_signal, of_decoy), link.misalignment, link.dark_count)

        signal, decoy, vacuum = (p * p for p in scheme.probabilities(settings))
        sent = jnp.full(groups, signal / groups)
        clicks = sent * (chances.right + chances.wrong)
        lacks_sent, lacks_clicks = jnp.isnan(seen[: 2 * groups]).reshape(2, groups)
        others = [(sent * lacks_sent).sum(), (clicks * lacks_clicks).sum()]
        decoys = [decoy, decoy * chances.decoy, vacuum, vacuum * chances.vacuum]
        return Means(jnp.concatenate([sent, clicks, clicks, sent * chances.wrong, jnp.stack([*others, *decoys])]))
