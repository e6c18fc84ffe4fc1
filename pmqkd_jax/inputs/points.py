"""Points: one link a row, from a table, a stored result, or columns in memory."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.atomic import PathLike
from pmqkd_jax.formats import results
from pmqkd_jax.formats.contents import NUMBERS, TEXT, flat_columns
from pmqkd_jax.model.checks import check_choice, range_message
from pmqkd_jax.model.common import (
    BEST_KEY,
    INVALID,
    OF_BLOCKS,
    POINT,
    RUN_BLOCK,
    STANDARD_ERROR,
    STATUSES,
    TARGETS,
    WEIGHT,
)
from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.units import converted, quantity_for, split_unit
from pmqkd_jax.model.variants import merged
from pmqkd_jax.protocols.loading import built_in
from pmqkd_jax.protocols.register import CHOICES, PROTOCOLS
from pmqkd_jax.tables import notes
from pmqkd_jax.tables.headers import Vocabulary
from pmqkd_jax.tables.in_memory import columns_of, table_of
from pmqkd_jax.tables.reader import Table, read_table

if TYPE_CHECKING:
    import xarray as xr

# Columns that mark a table as one of our results. A user's own table may also have a key rate or a status.
_OUR_MARKS = {"plob_fibre", "discreteness", "asymptotic_bound", "plob_from_km", "plob_to_km", "loss_limit_db"}


def _is_result(names: Collection[str]) -> bool:
    marks = len({*_OUR_MARKS, BEST_KEY}.intersection(names))
    return ("status" in names and marks >= 1) or ("key_rate" in names and marks >= 2)


def numbers_of(protocols: Sequence[Protocol]) -> dict[str, Quantity]:
    """The columns of numbers that a table may have."""
    own = {} if all(protocol.is_built_in for protocol in protocols) else merged(protocols, "quantities")
    return NUMBERS | {WEIGHT.name: WEIGHT} | {name: quantity for name, quantity in own.items() if name != "status"}


def _text_names(protocols: Sequence[Protocol]) -> tuple[str, ...]:
    """The columns of text. A user's protocol may have a number under the name of a newer choice."""
    return tuple(name for name in TEXT if not any(name in one.quantities for one in protocols) or name == "status")


def read_points(path: PathLike, protocols: Sequence[Protocol] = (), best: Collection[str] = ()) -> Table:
    """The links in a text table, a workbook or a stored result. An empty cell is NaN or "".

    `protocols` and `best` are those that the call names.
    """
    if results.is_stored(path):
        return _from_dataset(results.load(path), str(path), protocols, best)
    numbers, text = numbers_of(protocols), _text_names(protocols)
    table = read_table(path, numbers=numbers, text=text, is_result=_is_result, labels=best)
    table = replace(table, columns={name: np.require(x, requirements="W") for name, x in table.columns.items()})
    if not table.is_result:
        return _checked(table, protocols, settled=table.columns)
    # A result's CSV starts with the labels of any dimensions that the user named, and has its notes before the results.
    names, known = list(table.columns), _vocabulary(protocols).names
    labels = itertools.takewhile(lambda name: name not in known, names)
    inputs = itertools.takewhile(lambda name: name not in ("key_rate", "status"), names)
    earlier_notes = itertools.dropwhile(lambda name: name != "protocol", inputs)
    after_status = names[names.index("status") + 1 :] if "status" in names else []
    winners = itertools.takewhile(lambda name: name not in known, after_status)  # the labels that `best` chose
    return _checked(table, protocols, settled=list(earlier_notes), labels=[*labels, *winners], best=best)


def table_from(points: Any, protocols: Sequence[Protocol] = (), best: Collection[str] = ()) -> Table:
    """The links in a pandas DataFrame, an xarray Dataset or a mapping of columns. Rows count from 1."""
    if hasattr(points, "data_vars"):
        return _from_dataset(points, "points", protocols, best)
    given = columns_of(points, "points", _vocabulary(protocols))
    return _checked(_from_columns(given, "points", protocols), protocols, best=best)


def _vocabulary(protocols: Sequence[Protocol]) -> Vocabulary:
    return Vocabulary({**numbers_of(protocols), **dict.fromkeys(_text_names(protocols))})


def _from_dataset(dataset: xr.Dataset, source: str, protocols: Sequence[Protocol], best: Collection[str]) -> Table:
    columns, numbers = flat_columns(dataset), numbers_of(protocols)
    columns.pop(POINT, None)
    given = []
    for name, cells in columns.items():
        unit = split_unit(numbers[name], dataset[name])[1] if name in numbers else ""
        meant = quantity_for(numbers[name], unit) if unit else None
        given.append((meant.name, converted(meant, cells, unit)) if meant else (name, cells))
    table = _from_columns(given, source, protocols)
    table = replace(table, is_result=table.is_result or ("study" in dataset.attrs and "status" in columns))
    earlier_notes = [name for name in columns if dataset[name].attrs.get("role") == "note"]
    labels = [*map(str, dataset.sizes), *str(dataset.attrs.get("best", "")).split(",")]
    return _checked(table, protocols, settled=earlier_notes, labels=labels, best=best)


def _from_columns(given: Sequence[tuple[object, object]], source: str, protocols: Sequence[Protocol]) -> Table:
    table = table_of(given, source, _vocabulary(protocols))
    return replace(table, is_result=_is_result(table.columns))


def _options(table: Table, name: str, check: Callable[[str], str]) -> NDArray[Any]:
    """The column of a choice, whose cells may be empty or in any spelling."""
    spellings, first, places = np.unique(table.columns[name], return_index=True, return_inverse=True)
    options = {}
    for index, spelling in sorted(zip(first.tolist(), spellings.tolist(), strict=True)):
        try:
            options[spelling] = spelling and check(spelling)
        except InputError as error:
            raise InputError(f"{table.where(index, name)}: {error}") from None
    return np.array([options[spelling] for spelling in spellings.tolist()])[places]


def _tidy(spelling: str) -> str:
    return re.sub(r"[-\s]+", "_", spelling.strip().lower())


def _fitted_links(table: Table, vocabulary: Vocabulary) -> Table:
    """The links that `fit` found, each with its block, and without what is said of the fit."""
    is_link = table.columns["status"] != STATUSES[INVALID]
    if not is_link.all():
        warn(f"{table.source}: left out {(~is_link).sum():,} of the blocks, which are invalid")
    outcomes = {name for name in table.columns if name in OF_BLOCKS or name.startswith(STANDARD_ERROR)}
    dropped = outcomes - {RUN_BLOCK, *vocabulary.names}
    columns = {name: cells[is_link] for name, cells in table.columns.items() if name not in dropped}
    return replace(table, columns=columns, rows=table.rows[is_link])


def _checked(
    table: Table,
    protocols: Sequence[Protocol],
    *,
    settled: Collection[str] = (),
    labels: Collection[str] = (),
    best: Collection[str] = (),
) -> Table:
    """With known options in each column of a choice, and values in range. Of the unknown columns, only notes remain.

    Those that are `settled` are known to be notes, `labels` name a result's dimensions, and `best` is the call's.
    """

    def protocol_name(spelling: str) -> str:
        name = {protocol.name.lower(): protocol.name for protocol in protocols}.get(_tidy(spelling))
        if name:
            return name
        # The links in a result of one protocol can be used with any protocol that the call names.
        return _tidy(spelling) if protocols and table.is_result else built_in(_tidy(spelling)).name

    if not {*np.unique(table.columns.get("status", "ok")).tolist()} <= {*STATUSES, "pending"}:
        table = replace(table, is_result=False)
    columns, vocabulary = dict(table.columns), _vocabulary(protocols)
    if table.is_result and {BEST_KEY, "status"} <= columns.keys():
        table, settled = _fitted_links(table, vocabulary), [*settled, RUN_BLOCK]
        columns = dict(table.columns)
    for name in (name for name in _text_names(protocols) if name in CHOICES and name in columns):
        check = (
            protocol_name if name == "protocol" else lambda text, name=name: check_choice(CHOICES[name], _tidy(text))
        )
        columns[name] = _options(table, name, check)
    unknown = [name for name in columns if name not in vocabulary.names and name not in settled]
    strangers = {*np.unique(columns.get("protocol", "")).tolist()} - {"", *PROTOCOLS, *(one.name for one in protocols)}
    if strangers and (others := {*unknown} - {*labels}):
        warn(f"{table.source}: {', '.join(sorted(others))} belong to {min(strangers)}, and are not used")
        columns = {name: cells for name, cells in columns.items() if name not in others}
    for name in (name for name in unknown if name in columns):
        notes.check_header(name, vocabulary, table.source)
        if name not in (*labels, POINT):
            notes.check_cells(name, columns[name].tolist(), vocabulary, table.source, best)
    for name, values in columns.items():
        quantity = vocabulary.inputs.get(name)
        if quantity and name not in TARGETS and not (table.is_result and quantity.role == "setting"):
            is_wrong = ~(quantity.holds(values) | np.isnan(values))
            if is_wrong.any():
                index = int(is_wrong.argmax())
                raise InputError(f"{table.where(index, name)}: {range_message(quantity, values[index])}")
    return replace(table, columns=columns)
