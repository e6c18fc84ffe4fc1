"""Phase matching as `analyze` and `fit` see it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pmqkd_jax.lab.cells import Cells
from pmqkd_jax.lab.experiment import Experiment, Keys, Sample, total_rounds
from pmqkd_jax.lab.pm import options, shares
from pmqkd_jax.lab.pm.analysis import keys_of
from pmqkd_jax.lab.pm.counts import Counts, Layout, collect_counts
from pmqkd_jax.lab.pm.design import check_design
from pmqkd_jax.lab.runs import MISSING, Ints, Runs, as_floats, total
from pmqkd_jax.model.formula import Count
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.protocol import Choices, Protocol


def counts_of(layout: Layout) -> tuple[Count, ...]:
    """The counts of a fit. Each has the nearest recorded one that it is part of as its number of trials."""
    groups = range(layout.signal_slices // 2)
    return (
        *(Count(f"signal, {j}: sent", part_of="signal, others: sent") for j in groups),
        *(Count(f"signal, {j}: clicks", part_of=f"signal, {j}: sent") for j in groups),
        *(Count(f"signal, {j}: disclosed", part_of=f"signal, {j}: clicks") for j in groups),
        *(Count(f"signal, {j}: errors", part_of=f"signal, {j}: disclosed") for j in groups),
        *(
            count
            for row in ("signal, others", layout.decoy, "vacuum")
            for count in (Count(f"{row}: sent"), Count(f"{row}: clicks", part_of=f"{row}: sent"))
        ),
    )


class PhaseMatching(Experiment):
    def __init__(self, protocol: Protocol, given: Mapping[str, Any]) -> None:
        unstated = dict.fromkeys((*options.DECLARED, "epsilon", "ec_efficiency", "clock_hz", "dead_time_ns"))
        self.design = design = check_design(protocol, unstated | dict(given))
        self.choices = replace(Choices.of(protocol, given), per_sender=True)
        self.columns = design.layout.columns
        self.has_equal_senders = (design.mu_a, design.nu_a) == (design.mu_b, design.nu_b)
        told = {name: getattr(design, name, None) for name in protocol.parameters}
        self.declared = {name: value for name, value in told.items() if value is not None}
        self.secrecy = math.sqrt(2 * design.epsilon)
        self.claim = "A certified key rests on the assumptions that the report of a single block lists."
        if design.is_bright:
            own = ", ".join(f"{name} = {getattr(design, name):g}" for name in options.PER_SENDER)
            self.claim += f" CHECK what EACH sender sent: {own}."

    def collect(self, cells: Cells) -> dict[str, Ints]:
        return collect_counts(self.design.layout, cells)

    def _counts(self, runs: Runs, rounds: float | None) -> tuple[Counts, Floats]:
        """With all rounds of each block."""
        sent = runs.counts["sent"]
        counts = Counts(runs.blocks, self.design.layout, shares.blinding(sent, self.design), **runs.counts)
        # N^a = p_a²·N, and the p_a add up to 1.
        return counts, total_rounds(runs.blocks, rounds, total(sent), np.sqrt(sent).sum(axis=1) ** 2)

    def keys(self, runs: Runs, rounds: float | None) -> Keys:
        counts, all_rounds = self._counts(runs, rounds)
        return keys_of(counts, self.design, all_rounds)

    def shows_offset(self, runs: Runs) -> bool:
        is_locked = not self.choices.modifiers["phase_reference"]
        return is_locked and bool(((runs.counts["group_errors"] != MISSING).sum(axis=1) > 1).any())

    def sample(self, runs: Runs, rounds: float | None) -> Sample:
        from pmqkd_jax.lab.pm.model import GroupModel

        design, (counts, all_rounds) = self.design, self._counts(runs, rounds)
        other_sent, other_clicks = (
            whole[:, 0] - total(part)
            for whole, part in ((counts.sent, counts.group_sent), (counts.clicks, counts.group_clicks))
        )
        # Where all groups are listed, any clicks that are left over are rounding.
        other_sent[(counts.group_sent != MISSING).all(axis=1)] = MISSING
        other_clicks[(counts.group_clicks != MISSING).all(axis=1)] = MISSING
        of_groups = (counts.group_sent, counts.group_clicks, counts.group_disclosed, counts.group_errors)
        decoys = (totals[:, setting] for setting in (1, 2) for totals in (counts.sent, counts.clicks))
        seen = as_floats(np.column_stack([*of_groups, other_sent, other_clicks, *decoys]))
        roots = np.sqrt(np.maximum(counts.sent, 1))
        settings = dict(zip(design.probability_names, roots.T / roots.sum(axis=1), strict=True))
        settings |= {name: np.full(len(seen), getattr(design, name)) for name in options.PER_SENDER}
        listed = counts_of(design.layout)
        conditions = frozenset(count.name for count in listed if count.name.endswith(("sent", "disclosed")))
        return Sample(GroupModel(self.choices, design.layout), listed, seen, conditions, settings, all_rounds)
