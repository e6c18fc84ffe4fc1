"""A column of dates or times of day, as the seconds since its first row."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Sequence

import numpy as np

from pmqkd_jax.model.grid import Floats
from pmqkd_jax.tables.columns import CellError

_DAY_S = 86400
_TIME_OF_DAY = re.compile(
    r"(?:(\d+) days?,? )?(\d+):([0-5]\d):([0-5]\d(?:[.,]\d+)?)\s*(?:([AP]M)|Z|UTC)?", re.IGNORECASE
)
_DATE = re.compile(r"\d:\d\d|^\d{4}-\d\d-\d\d|^\d{8}T\d{4}")
_DAY_OF_YEAR = re.compile(r"(\d{4})[-/:](\d{3})[T :](.*)")
_SHORT_YEAR = re.compile(r"\d\d[-/.]\d\d[-/.]\d\d\b")


def is_date(cell: str) -> bool:
    """Whether `cell` looks like a date or a time of day, and not like a number."""
    return bool(_DATE.search(cell))


def is_time_of_day(cell: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(cell))


def seconds_since_first(cells: Sequence[str]) -> Floats:
    """The seconds from the first cell to each. Raises CellError for a cell that cannot be read."""
    if re.fullmatch(r"\d+:\d\d([.,]\d+)?", cells[0]):
        raise CellError(0, f"{cells[0]!r} may be hours and minutes, or minutes and seconds; write it as 00:10:30")
    if is_time_of_day(cells[0]):
        return _times_of_day(cells)
    try:
        dates = [datetime.datetime.fromisoformat(_with_month(cell)) for cell in cells]
    except (ValueError, OverflowError):
        return _other_dates(cells)
    for index, date in enumerate(dates):
        if (date.tzinfo is None) != (dates[0].tzinfo is None):
            raise CellError(index, "some rows have a time zone and others have none; give it in all rows or in none")
    return np.array([(date - dates[0]).total_seconds() for date in dates])


def _with_month(cell: str) -> str:
    """Convert a date with a day of the year, such as 2031-063T22:10:00, to one with a month and a day."""
    found = _DAY_OF_YEAR.fullmatch(cell)
    if not found:
        return cell
    date = datetime.date(int(found[1]), 1, 1) + datetime.timedelta(int(found[2]) - 1)
    return f"{date}T{found[3]}" if date.year == int(found[1]) else cell


def _unreadable(cells: Sequence[str], index: int) -> CellError:
    if not cells[index]:
        return CellError(index, "the cell is empty")
    return CellError(index, f"cannot read {cells[index][:60]!r} as a date; write every row as in 2031-03-04T22:10:00")


def _times_of_day(cells: Sequence[str]) -> Floats:
    seconds = np.empty(len(cells))
    for index, cell in enumerate(cells):
        found = _TIME_OF_DAY.fullmatch(cell)
        if not found:
            raise _unreadable(cells, index)
        days, hours, minutes, rest, half = found.groups()
        hour = int(hours) % 12 + 12 * (half.upper() == "PM") if half else int(hours)
        seconds[index] = _DAY_S * int(days or 0) + 3600 * hour + 60 * int(minutes) + float(rest.replace(",", "."))
    steps = np.diff(seconds)
    is_monotonic = (steps > 0).all() or (steps < 0).all()
    if not is_monotonic or (len(steps) == 1 and steps[0] < 0):  # the times may pass midnight
        seconds = np.unwrap(seconds, period=_DAY_S)
    return seconds - seconds[0]


def _other_dates(cells: Sequence[str]) -> Floats:
    """Parse dates that are not ISO 8601. If day, month and year have several orders, take the shortest span."""
    import pandas as pd

    orders: list[dict[str, bool]] = [{}] if re.match(r"\d{4}", cells[0]) else [{}, {"dayfirst": True}]
    if _SHORT_YEAR.match(cells[0]):
        orders.append({"yearfirst": True})
    texts = [cell if re.search(r"\d", cell) else "" for cell in cells]  # pandas would read "now" and "today"
    with warnings.catch_warnings(action="ignore"):  # pandas says which way round it took the day and the month
        readings = [pd.to_datetime(texts, utc=True, errors="coerce", **order) for order in orders]
    spans = [((dates - dates[0]) / pd.Timedelta(seconds=1)).to_numpy() for dates in readings if not dates.hasnans]
    if not spans:
        raise _unreadable(cells, max(int(dates.isna().argmax()) for dates in readings))
    return min(spans, key=np.ptp)
