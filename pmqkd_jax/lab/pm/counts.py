"""The counts of phase matching, and the checks that they could have happened."""

from __future__ import annotations

import functools
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pmqkd_jax.lab.cells import Cells
from pmqkd_jax.lab.counts_file import Columns, Kind, word
from pmqkd_jax.lab.runs import MISSING, MOST_COUNTS, Blocks, Ints, total
from pmqkd_jax.model.grid import Floats, Mask
from pmqkd_jax.model.messages import InputError, unknown_name
from pmqkd_jax.protocols.pm import PM
from pmqkd_jax.protocols.pm_bright import PM_BRIGHT

LABELS, COUNT_COLUMNS = ("setting", "group"), ("sent", "clicks", "errors")
DECOYS = {PM.name: "weak", PM_BRIGHT.name: "bright"}
_ALL = "all"
_GROUP_NUMBER = re.compile(r"([+-]?\d{1,9})([.,]0{1,2})?")  # a spreadsheet may write 7 as 7.00


class Layout(NamedTuple):
    """The settings and the groups that a run's counts can have."""

    decoy: str  # weak or bright
    signal_slices: int
    phase_slices: int  # of the decoy and the vacuum

    @property
    def settings(self) -> tuple[str, str, str]:
        return "signal", self.decoy, "vacuum"

    @property
    def columns(self) -> Columns:
        return Columns(LABELS, COUNT_COLUMNS, ("disclosed",), self._kind_of)

    def slices_of(self, setting: str) -> tuple[str, int]:
        """The parameter that gives a setting's number of phases, and that number."""
        has_own = setting == "signal" and self.decoy == "bright"
        return ("signal_slices", self.signal_slices) if has_own else ("phase_slices", self.phase_slices)

    def _kind_of(self, setting_cell: str, group_cell: str) -> Kind:
        setting, group = word(setting_cell), word(group_cell)
        owners = [protocol for protocol, decoy in DECOYS.items() if decoy == setting != self.decoy]
        if not setting:
            raise InputError(f"setting is empty; write one of {', '.join(self.settings)} in every row")
        if owners:
            raise InputError(f"the setting {setting} belongs to the protocol {owners[0]}; give that as protocol")
        if setting not in self.settings:
            raise unknown_name("setting", setting_cell[:60], self.settings)
        number, (name, slices) = _GROUP_NUMBER.fullmatch(group), self.slices_of(setting)
        if not number and group != _ALL:
            raise InputError(f"group = {group[:60]!r} is not valid: write the number of one phase group, or all")
        if number and not 0 <= int(number[1]) < slices // 2:
            raise InputError(
                f"with {name} = {slices} the groups run from 0 to {slices // 2 - 1}, and there is no {number[1]}. "
                f"Give the run's own {name}, D, and merge each group j + D/2 into j"
            )
        return setting, int(number[1]) if number else _ALL


@dataclass(frozen=True)
class Counts:
    """Checked counts, with a row for each block."""

    blocks: Blocks
    layout: Layout
    blinding: Floats  # a declared dead time in rounds, times the mean intensity over the signal's
    # Totals over all groups, with a column each for the signal, the decoy and the vacuum.
    sent: Ints
    clicks: Ints
    # These have a column for each group, which may be `MISSING`.
    group_sent: Ints
    group_clicks: Ints
    group_errors: Ints  # a group that was never reconciled has none, and cannot be kept
    group_disclosed: Ints  # clicks that were opened to count the errors, and give no key
    decoy_sent: Ints

    @property
    def signal_slices(self) -> int:
        return self.layout.signal_slices

    @functools.cached_property
    def compared(self) -> Ints:
        """The clicks of each group among which its errors were counted."""
        return np.maximum(np.where(self.group_disclosed > 0, self.group_disclosed, self.group_clicks), 0)


def groups_text(groups: Collection[int]) -> str:
    return f"group{'s' if len(groups) > 1 else ''} {', '.join(map(str, groups))}"


def members_text(members: Mask) -> str:
    return groups_text(np.flatnonzero(members).tolist())


def collect_counts(layout: Layout, cells: Cells) -> dict[str, Ints]:
    """The arrays of `Counts`."""
    blocks, (clicks, errors, disclosed) = (
        cells.blocks,
        map(cells.numbers.__getitem__, ("clicks", "errors", "disclosed")),
    )
    is_group = np.array([*(kind[1] != _ALL for kind in cells.kinds), False])[cells.kind_of]
    cells.refuse_where(is_group & (clicks[:-1] == MISSING), lambda row: "clicks is empty; write 0 if there were none")
    cells.refuse_where(
        (disclosed > 0) & (errors > disclosed),
        lambda row: f"errors = {errors[row]} is more than the {disclosed[row]} clicks disclosed",
    )
    rows = {}
    for setting in layout.settings:
        rows[setting] = cells.rows([(setting, group) for group in (*range(layout.slices_of(setting)[1] // 2), _ALL)])
        advice = f"the setting {setting} is missing; add a row {setting},all,SENT,CLICKS"
        blocks.refuse((rows[setting] < 0).all(axis=1), lambda block, text=advice: f"{blocks.names[block]}: {text}")  # type: ignore[misc]
    totals = [_totals(cells, setting, rows[setting], *layout.slices_of(setting)) for setting in layout.settings]
    groups, whole = rows["signal"][:, :-1], rows["signal"][:, -1]
    opened = total(disclosed[groups])
    blocks.refuse(
        (disclosed[whole] != MISSING) & (disclosed[whole] != opened),
        lambda block: (
            f"{cells.name(whole[block])}: disclosed = {disclosed[whole[block]]}, but its groups add up to "
            f"{opened[block]}; give it for each group"
        ),
    )
    blocks.refuse(
        (errors[groups] == MISSING).all(axis=1),
        lambda block: (
            f"{blocks.names[block]}: no signal group has its clicks and errors, so none can be kept; "
            "add a row such as signal,0,,CLICKS,ERRORS"
        ),
    )
    return {
        "sent": np.column_stack([sent for sent, _ in totals]),
        "clicks": np.column_stack([clicks for _, clicks in totals]),
        **{f"group_{column}": cells.numbers[column][groups] for column in COUNT_COLUMNS},
        "group_disclosed": np.where(disclosed[groups] > 0, disclosed[groups], MISSING),
        "decoy_sent": cells.numbers["sent"][rows[layout.decoy][:, :-1]],
    }


def _totals(cells: Cells, setting: str, rows: Ints, slices_name: str, slices: int) -> tuple[Ints, Ints]:
    """A setting's rounds sent and clicks: its `all` row, the last of `rows`, or else the sums over all its groups."""
    named = np.where(rows[:, -1] >= 0, rows[:, -1], rows.max(axis=1))

    def refuse(where: Mask, text: str, *values: Ints) -> None:
        cells.blocks.refuse(where, lambda b: f"{cells.name(named[b])}: {text.format(*(x[b] for x in values))}")

    def total_of(column: str) -> Ints:
        parts, stated = cells.numbers[column][rows[:, :-1]], cells.numbers[column][rows[:, -1]]
        summed, is_stated = total(parts), stated != MISSING
        text = f"the groups add up to {column} = {{}}, more than "
        refuse(is_stated & (summed > stated), text + "this total of {}", summed, stated)
        refuse(summed > MOST_COUNTS, text + f"the limit of {MOST_COUNTS:.0e}", summed)
        cells.blocks.refuse(
            ~is_stated & (parts == MISSING).any(axis=1) & (column != "errors"),
            lambda block: (
                f"{cells.name(named[block])}: the total of {column} for {setting} is unknown. Give it in a row "
                f"{setting},all, or for every group: with {slices_name} = {slices} it is missing for group "
                + ", ".join(map(str, np.flatnonzero(parts[block] == MISSING)))
            ),
        )
        return np.where(is_stated, stated, summed)

    sent, clicks, errors = map(total_of, COUNT_COLUMNS)
    refuse(clicks > sent, f"{setting} has clicks = {{}} in all, more than sent = {{}}", clicks, sent)
    refuse(errors > clicks, f"{setting} has errors = {{}} in all, more than clicks = {{}}", errors, clicks)
    return sent, clicks
