"""A profile's column of time where it holds dates, and the gaps between its rows."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from pmqkd_jax.model.grid import Floats
from pmqkd_jax.tables.cells import visible
from pmqkd_jax.tables.dates import is_date, is_time_of_day, seconds_since_first
from pmqkd_jax.tables.headers import Header, Vocabulary
from pmqkd_jax.tables.reader import Table, naming_cells

_TIME_HEADER = re.compile(
    r"((utc|gps|local)[ _]?)?(?P<word>t|time(_s|[ _]?stamp)?|date([ _/-]?time)?|epoch|utc)([ _]?(utc|gps|local))?"
    r"\s*([(\[].*[)\]])?",
    re.IGNORECASE,
)
# A step more than this many times as long as those around it is a gap: three lost rows make one, even with jitter.
_GAP = 3.5
_NEIGHBOURS = 5


class DatedColumns(Vocabulary):
    """The columns of a profile whose times are text: `time`, `date` or both."""

    def match(self, cell: str) -> Header | None:
        found = _TIME_HEADER.fullmatch(visible(cell))
        if found:
            return Header("date" if found["word"].lower() == "date" else "time")
        return super().match(cell)


def has_dates(first_row: Mapping[str, str]) -> bool:
    """Whether the times are dates, by the first cell under each header."""
    dated = DatedColumns({})
    cells = {header.name: cell for text, cell in first_row.items() if (header := dated.match(text))}
    return is_date(cells.get("time", cells.get("date", "")))


def with_seconds(table: Table) -> Table:
    """With `time_s` in place of the dates."""
    name = "time" if "time" in table.columns else "date"
    cells = table.columns[name].tolist()
    if name == "time" and "date" in table.columns and is_time_of_day(cells[0]):
        days = (day.removesuffix(" 00:00:00") for day in table.columns["date"].tolist())  # as a spreadsheet has them
        cells = [f"{day} {cell}" if day and cell else "" for day, cell in zip(days, cells, strict=True)]
    with naming_cells(table.source, table.rows, name):
        seconds = seconds_since_first(cells)
    others = {name: column for name, column in table.columns.items() if name not in ("time", "date")}
    return replace(table, columns={"time_s": seconds} | others)


def usual_steps(steps: Floats) -> Floats:
    """What each step would be without a gap: the median of the five before it or of the five after, whichever is more.

    So a change from fine steps to coarse ones is no gap. Steps that are NaN are left out.
    """
    padding = np.full(_NEIGHBOURS, np.nan)
    windows = np.sort(sliding_window_view(np.concatenate([padding, steps, padding]), _NEIGHBOURS), axis=1)
    middles = np.count_nonzero(~np.isnan(windows), axis=1) // 2
    medians = windows[np.arange(len(windows)), middles]
    return np.fmax(medians[: len(steps)], medians[_NEIGHBOURS + 1 :])


def gaps_in(time_s: Floats) -> NDArray[np.bool_]:
    """Which of the steps between rising times are gaps."""
    steps, gaps = np.diff(time_s), np.zeros(len(time_s) - 1, bool)
    for _ in range(2):  # one gap can hide another beside it
        gaps |= steps > _GAP * usual_steps(np.where(gaps, np.nan, steps))
    return gaps


def durations_without(gaps: NDArray[np.bool_], time_s: Floats) -> Floats:
    """Row durations. A row beside a gap is symmetric about its time, and one between two gaps lasts a usual step."""
    steps = np.where(gaps, np.nan, np.diff(time_s))
    lit, usual = (np.pad(each, 1, constant_values=np.nan) for each in (steps, usual_steps(steps)))
    usual = np.where(np.isnan(usual), np.nanmedian(steps), usual)
    both, one = (lit[:-1] + lit[1:]) / 2, np.fmin(lit[:-1], lit[1:])
    return np.where(np.isnan(one), np.fmin(usual[:-1], usual[1:]), np.where(np.isnan(both), one, both))
