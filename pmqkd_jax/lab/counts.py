"""An experiment's counts, and the checks that they could have happened."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from pmqkd_jax.model.messages import InputError

COUNT_COLUMNS = ("sent", "clicks", "errors")
COLUMNS = ("setting", "group", *COUNT_COLUMNS)
DISCLOSED = "disclosed"  # a column that may be left out


class Layout(NamedTuple):
    """The settings and the groups that a run's counts can have."""

    decoy: str  # weak or bright
    signal_slices: int
    phase_slices: int  # of the decoy and the vacuum

    @property
    def settings(self) -> tuple[str, str, str]:
        return "signal", self.decoy, "vacuum"

    def slices_of(self, setting: str) -> tuple[str, int]:
        """The parameter that gives a setting's number of phases, and that number."""
        has_own = setting == "signal" and self.decoy == "bright"
        return ("signal_slices", self.signal_slices) if has_own else ("phase_slices", self.phase_slices)


class Row(NamedTuple):
    """One row of a counts file. An empty cell is None, and so is the group `all`."""

    place: str  # how messages name the row
    setting: str
    group: int | None
    sent: int | None
    clicks: int | None
    errors: int | None
    disclosed: int | None = None

    @property
    def label(self) -> str:
        return f"{self.setting}, {'all' if self.group is None else self.group}"

    def __str__(self) -> str:
        return f"{self.place} ({self.label})"


class Group(NamedTuple):
    """The signal rounds of one phase group."""

    clicks: int
    errors: int | None  # a group that was never reconciled has none, and cannot be kept
    sent: int | None
    disclosed: int  # clicks that were opened to count the errors, and give no key

    @property
    def compared(self) -> int:
        """The clicks among which `errors` were counted."""
        return self.disclosed or self.clicks


@dataclass(frozen=True)
class Counts:
    """Checked counts. `sent` and `clicks` are totals over all groups, for signal, decoy and vacuum."""

    source: str
    layout: Layout
    sent: tuple[int, ...]
    clicks: tuple[int, ...]
    groups: dict[int, Group]
    notes: dict[str, dict[str, str]] = field(default_factory=dict)  # by column, then by row
    decoy_sent: dict[int, int] = field(default_factory=dict)  # the decoy's rounds, for the groups that list them
    blinding: float = 0.0  # a declared dead time in rounds, times the mean intensity over the signal's

    @property
    def signal_slices(self) -> int:
        return self.layout.signal_slices


def groups_text(groups: Collection[int]) -> str:
    return f"group{'s' if len(groups) > 1 else ''} {', '.join(map(str, groups))}"


def collect_counts(source: str, rows: Iterable[Row], layout: Layout) -> Counts:
    """The counts that `rows` hold, or an error that names the first impossible row."""
    by_setting: dict[str, dict[int | None, Row]] = {setting: {} for setting in layout.settings}
    for row in rows:
        _check_row(row, *layout.slices_of(row.setting))
        earlier = by_setting[row.setting].get(row.group)
        if earlier:
            raise InputError(f"{row}: this row repeats {earlier.place}; add them up, or remove one")
        by_setting[row.setting][row.group] = row
    for setting, listed in by_setting.items():
        if not listed:
            raise InputError(f"{source}: the setting {setting} is missing; add a row {setting},all,SENT,CLICKS")
    sent, clicks = zip(*(_totals(listed, *layout.slices_of(name)) for name, listed in by_setting.items()), strict=True)
    groups = {
        group: Group(row.clicks or 0, row.errors, row.sent, row.disclosed or 0)
        for group, row in by_setting["signal"].items()
        if group is not None
    }
    total = by_setting["signal"].get(None)
    opened = sum(group.disclosed for group in groups.values())
    if total and total.disclosed not in (None, opened):
        raise InputError(
            f"{total}: disclosed = {total.disclosed}, but its groups add up to {opened}; give it for each group"
        )
    if all(group.errors is None for group in groups.values()):
        raise InputError(
            f"{source}: no signal group has its clicks and errors, so none can be kept; "
            "add a row such as signal,0,,CLICKS,ERRORS"
        )
    decoys = by_setting[layout.decoy].items()
    decoy_sent = {group: row.sent for group, row in decoys if group is not None and row.sent is not None}
    return Counts(source, layout, sent, clicks, dict(sorted(groups.items())), decoy_sent=decoy_sent)


def _check_row(row: Row, slices_name: str, slices: int) -> None:
    if row.group is not None and not 0 <= row.group < slices // 2:
        raise InputError(
            f"{row}: with {slices_name} = {slices} the groups run from 0 to {slices // 2 - 1}. "
            f"Give the run's own {slices_name}, D, and merge each group j + D/2 into j"
        )
    if row.clicks is None and row.group is not None:
        raise InputError(f"{row}: clicks is empty; write 0 if there were none")
    if row.clicks is not None:
        if row.errors is not None and row.errors > row.clicks:
            raise InputError(f"{row}: errors = {row.errors} is more than clicks = {row.clicks}")
        if row.disclosed is not None and row.disclosed > row.clicks:
            raise InputError(f"{row}: disclosed = {row.disclosed} is more than clicks = {row.clicks}")
        if row.disclosed and row.errors is not None and row.errors > row.disclosed:
            raise InputError(f"{row}: errors = {row.errors} is more than the {row.disclosed} clicks disclosed")
        if row.sent is not None and row.clicks > row.sent:
            raise InputError(f"{row}: clicks = {row.clicks} is more than sent = {row.sent}")


def _totals(listed: dict[int | None, Row], slices_name: str, slices: int) -> tuple[int, int]:
    """A setting's rounds sent and clicks: its `all` row, or else the sums over its complete group rows."""
    total = listed.get(None)
    parts = [row for row in listed.values() if row.group is not None]
    named = total or parts[-1]
    found = []
    for column in COUNT_COLUMNS:
        known = {row.group: getattr(row, column) for row in parts if getattr(row, column) is not None}
        stated, summed = getattr(total, column, None), sum(known.values())
        if stated is not None and summed > stated:
            raise InputError(f"{total}: the groups add up to {column} = {summed}, more than this total of {stated}")
        lacking = [str(group) for group in range(slices // 2) if group not in known]
        if stated is None and lacking and column != "errors":
            raise InputError(
                f"{named}: the total of {column} for {named.setting} is unknown. Give it in a row "
                f"{named.setting},all, or for every group: with {slices_name} = {slices} it is missing "
                f"for group {', '.join(lacking)}"
            )
        found.append(summed if stated is None else stated)
    sent, clicks, errors = found
    if clicks > sent:
        raise InputError(f"{named}: {named.setting} has clicks = {clicks} in all, more than sent = {sent}")
    if errors > clicks:
        raise InputError(f"{named}: {named.setting} has errors = {errors} in all, more than clicks = {clicks}")
    return sent, clicks
