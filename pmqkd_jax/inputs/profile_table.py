"""The table that `profile` gives: time; a loss, an efficiency or the two arms' losses; and any noise."""

from __future__ import annotations

import datetime
import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from pmqkd_jax.atomic import PathLike
from pmqkd_jax.formats import results
from pmqkd_jax.inputs.profile_times import DatedColumns, durations_without, gaps_in, has_dates, with_seconds
from pmqkd_jax.model.checks import range_message
from pmqkd_jax.model.common import ARM_LOSSES, BACKGROUND, DARK_COUNTS, LINK
from pmqkd_jax.model.grid import Floats, Indices, Mask
from pmqkd_jax.model.messages import InputError, shown, warn
from pmqkd_jax.model.profile import Profile
from pmqkd_jax.model.quantities import Parameter, Quantity, by_name
from pmqkd_jax.tables import notes
from pmqkd_jax.tables.cells import texts_of
from pmqkd_jax.tables.decoding import read_bytes, source_name
from pmqkd_jax.tables.headers import Header, Vocabulary
from pmqkd_jax.tables.in_memory import columns_of, table_of
from pmqkd_jax.tables.reader import MOST_BYTES, Table, find_sheet, first_row, parse_with

MOST_ROWS = 1_000_000
_AGREEMENT_DB = 0.03  # an efficiency of three digits is rounded by this much

# fmt: off
_USED = by_name(
    Parameter("time_s", units="s", aliases=("t",)),
    Parameter("elevation_deg", low=-90, high=180, units="deg", aliases=("elevation angle",)),
    Parameter("efficiency", low=0, high=1,
              aliases=("link efficiency", "channel efficiency", "transmittance", "transmission", "eta", "eta_tot")),
    replace(LINK["loss_db"], ends="[]", aliases=("channel loss", "link loss")),
    *(replace(LINK[name], ends="[]") for name in ARM_LOSSES),
    replace(LINK["dark_count"], aliases=("dark counts",)),
    replace(LINK["dark_count_hz"], aliases=("dark counts",)),
    replace(BACKGROUND, aliases=("background counts", "noise")),
)
# SatQuMA lists the factors of its efficiency beside it, and the range.
_EXPLAINING = by_name(*map(Quantity, ("eta_diff", "eta_atm", "eta_sys")), Quantity("distance_km", units="km"))
# fmt: on
_VOCABULARY = Vocabulary(_USED | _EXPLAINING)
_WITH_DETECTORS = Vocabulary(by_name(Quantity("eta_tot")))  # SatQuMA's total efficiency
_DATED = DatedColumns({**_USED, **_EXPLAINING, "time": None, "date": None})


def _in_file(path: PathLike) -> tuple[Table, list[str]]:
    data, source = read_bytes(path, MOST_BYTES), source_name(path)
    first = first_row(find_sheet(data, source, _DATED))
    if has_dates(first):
        return with_seconds(parse_with(_DATED, data, source)), list(first)
    return parse_with(_VOCABULARY, data, source), list(first)


def _as_time(header: Any, values: Any) -> tuple[Any, Any]:
    """A column of timedeltas has a unit of its own, and astropy's dates have a type of their own."""
    if _DATED.match(str(header)) != Header("time"):
        return header, values
    if hasattr(values, "isot"):
        return header, values.isot
    first = np.ravel(values)[0] if np.size(values) and not hasattr(values, "units") else None
    return ("time_s" if isinstance(first, datetime.timedelta | np.timedelta64) else header), values


def _in_memory(given: Any, source: str) -> tuple[Table, list[str]]:
    if hasattr(given, "data_vars"):
        given = {name: given[name] for name in given.variables if given[name].ndim and name != "index"}
    if getattr(getattr(getattr(given, "index", None), "dtype", None), "kind", "") in ("M", "m"):  # pandas's, of times
        has_column = any(_DATED.match(str(name)) == Header("time") for name in (given.index.name, *given.columns))
        given = given if has_column else given.rename_axis("time")
    columns = [_as_time(*column) for column in columns_of(given, source, _DATED)]
    first = {
        str(header): "".join(texts_of(np.ravel(np.asarray(values))[:1]))
        for header, values in columns
        if _DATED.match(str(header)) in (Header("time"), Header("date")) and not _has_unit(values)
    }
    vocabulary = _DATED if has_dates(first) else _VOCABULARY
    table = table_of(columns, source, vocabulary)
    for name in (name for name in table.columns if name not in vocabulary.names):
        notes.check_header(name, vocabulary, source)
        notes.check_cells(name, table.columns[name].tolist(), vocabulary, source)
    return with_seconds(table) if vocabulary is _DATED else table, [str(header) for header, _ in columns]


def _has_unit(values: Any) -> bool:
    is_timedelta = not hasattr(values, "units") and isinstance(
        next(iter(np.ravel(values)), None), datetime.timedelta | np.timedelta64
    )
    return is_timedelta or hasattr(values, "units") or hasattr(getattr(values, "dtype", None), "units")


def _table(given: object) -> tuple[Table, list[str]]:
    """The table, and its headers as they were written."""
    if not isinstance(given, str | os.PathLike):
        return _in_memory(given, "profile")
    if not results.is_stored(given):
        return _in_file(given)
    try:
        stored = results.load(given)
    except InputError as error:
        raise InputError(f"{error}. Save a profile as a table: CSV, .xlsx or Parquet") from None
    return _in_memory(stored, str(given))


def _check_cells(table: Table) -> None:
    for name in (name for name in _USED if name in table.columns):
        values = table.columns[name]
        is_wrong = ~_USED[name].holds(values)
        if is_wrong.any():
            index = int(is_wrong.argmax())
            value = values[index]
            fault = "the cell is empty, or NaN" if math.isnan(value) else range_message(_USED[name], value)
            if name == "efficiency" and not 0 <= value < 2:
                fault += ". A loss in dB needs the header 'Loss (dB)'"
            raise InputError(f"{table.where(index, name)}: {fault.replace('?.', '?')}")


def _arms(table: Table) -> tuple[Floats, Floats]:
    """Each arm's loss. Two ways of giving the whole one must agree."""
    columns, arms = table.columns, [name for name in ARM_LOSSES if name in table.columns]
    if len(arms) == 1:
        raise InputError(f"{table.source} has {arms[0]} alone; give both arms' losses, or loss_db")
    totals = {" + ".join(arms): columns[arms[0]] + columns[arms[1]]} if arms else {}
    totals |= {"loss_db": columns["loss_db"]} if "loss_db" in columns else {}
    with np.errstate(divide="ignore"):
        totals |= {"efficiency": np.abs(10 * np.log10(columns["efficiency"]))} if "efficiency" in columns else {}
    if not totals:
        raise InputError(
            f"{table.source} has no column of loss: head one 'Loss (dB)' or 'Efficiency', or give both arms'"
        )
    (name, total), *others = totals.items()
    for other, values in others:
        is_wrong = ~np.isclose(values, total, rtol=0, atol=_AGREEMENT_DB)
        if is_wrong.any():
            index = int(is_wrong.argmax())
            said = f"{name} gives {total[index]:.5g} dB, but {other} gives {values[index]:.5g} dB"
            raise InputError(f"{table.where(index)}: {said}; keep one")
    return (columns[arms[0]], columns[arms[1]]) if arms else (total / 2, total / 2)


def _order(table: Table) -> Indices:
    """The rows by time, which must only rise or only fall."""
    time = table.columns["time_s"]
    order, steps = np.argsort(time, kind="stable"), np.diff(time)
    is_wrong = np.diff(time[order]) == 0
    if is_wrong.any():
        place = int(is_wrong.argmax())
        earlier, later = order[place : place + 2]
        raise InputError(
            f"{table.where(later)}: the time {shown(time[later])} s repeats that of row {table.rows[earlier]}"
        )
    is_wrong = np.sign(steps) != np.sign(steps[0])
    if is_wrong.any():
        index = int(is_wrong.argmax())
        raise InputError(f"{table.where(index + 1)}: the time turns back here; it must only rise, or only fall")
    return order


def _lit_durations(table: Table, order: Indices, is_dark: Mask) -> Floats | None:
    """Each row's duration, if the table has gaps. A long step between two rows without light needs no correction."""
    time = table.columns["time_s"][order]
    gaps = gaps_in(time) & ~(is_dark[1:] & is_dark[:-1])
    if not gaps.any():
        return None
    first = int(gaps.argmax())
    others = f" There are {gaps.sum():,} such gaps." if gaps.sum() > 1 else ""
    warn(
        f"{table.where(order[first + 1])}: the step of {time[first + 1] - time[first]:g} s to this row is several "
        f"times as long as its neighbours, and is taken as a gap without light.{others} If there was light, give "
        "bridge_gaps"
    )
    return durations_without(gaps, time)


def read_profile(given: object, *, bridge_gaps: bool = False, has_detectors: bool = True) -> Profile:
    """From a path or a table in memory. `has_detectors` says whether the call gives their efficiency."""
    table, headers = _table(given)
    if "time_s" not in table.columns:
        raise InputError(f"{table.source} has no column of time; head it 'Time (s)' or time_s, or Time if it has dates")
    if not 2 <= len(table) <= MOST_ROWS:
        raise InputError(f"{table.source}: a profile needs from 2 to {MOST_ROWS:,} rows, and this has {len(table):,}")
    if DARK_COUNTS[0] in table.columns:
        raise InputError(f"{table.source}: a profile takes dark counts as a rate; head the column 'Dark count (Hz)'")
    _check_cells(table)
    (a, b), elevation = _arms(table), table.columns.get("elevation_deg")
    order = _order(table)
    lit_s = None if bridge_gaps else _lit_durations(table, order, np.isinf(a + b)[order])
    if not has_detectors and any(map(_WITH_DETECTORS.match, headers)):
        warn(
            f"{table.source}: eta_tot usually includes the detectors, but is multiplied by the default "
            f"detector_efficiency of {LINK['detector_efficiency'].default:.0%}. If so, give detector_efficiency = 1"
        )
    unused = [name for name in _EXPLAINING if name in table.columns]
    if unused and not {"efficiency", *_EXPLAINING} <= table.columns.keys():  # SatQuMA's own layout
        warn(f"{table.source}: not used, as the losses are taken as they are: {', '.join(unused)}")
    # A pass through the zenith may count its angle on to 180°.
    above_horizon = None if elevation is None else np.minimum(elevation, 180 - elevation)[order]
    noise = {name: table.columns[name][order] for name in (DARK_COUNTS[1], BACKGROUND.name) if name in table.columns}
    return Profile(table.columns["time_s"][order], a[order], b[order], above_horizon, lit_s, **noise)
