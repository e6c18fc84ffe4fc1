"""The rows of a points file as inputs along one dimension, with the call's own arguments filling the gaps."""

from __future__ import annotations

import itertools
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pmqkd_jax.inputs.axes import SizeLimit, build_grid
from pmqkd_jax.inputs.best import best_names
from pmqkd_jax.inputs.call import Call, Origin, Origins
from pmqkd_jax.inputs.choices import options_of, variants_of
from pmqkd_jax.inputs.overriding import alternatives_of
from pmqkd_jax.inputs.unknowns import settled_by
from pmqkd_jax.model.arms import same_stretch, sides_given
from pmqkd_jax.model.common import (
    ALWAYS_MET,
    ARM_LOSSES,
    ARMS,
    BLOCK,
    INVALID,
    LENGTHS,
    LOSSES,
    NO_KEY,
    OUT_OF_REACH,
    POINT,
    STATUSES,
    TARGETS,
    WEIGHT,
)
from pmqkd_jax.model.grid import Mask, Points, Variable
from pmqkd_jax.model.messages import InputError, known_names, warn
from pmqkd_jax.model.profile import SET_BY_PROFILE
from pmqkd_jax.model.protocol import Choices, Protocol
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.relations import first_known, same_quantity
from pmqkd_jax.model.study import Study
from pmqkd_jax.model.variants import Variants, merged
from pmqkd_jax.protocols.register import CHOICES, PARAMETERS, PROTOCOLS, RELATIONS, had_first_release

if TYPE_CHECKING:
    from pmqkd_jax.tables.reader import Table

_UNSOLVED = (STATUSES[OUT_OF_REACH], STATUSES[ALWAYS_MET])
_WITHOUT_RESULT = (*_UNSOLVED, STATUSES[NO_KEY], STATUSES[INVALID])


def read_rows(points: object, named: Mapping[str, Protocol], best: Collection[str]) -> Table:
    """`points` is a path or a table in memory. `named` has the call's protocols, and `best` may name columns."""
    from pmqkd_jax.inputs.points import read_points, table_from

    protocols = list(named.values())
    if isinstance(points, str | os.PathLike):
        return read_points(points, protocols, best)
    return table_from(points, protocols, best)


def without_overruled(call: Call, table: Table) -> Call:
    """The call without any configured profile, intervals or names in `best` that the table's columns override."""
    configured = call.config or ()
    if "profile" in configured and (columns := [name for name in SET_BY_PROFILE if name in table.columns]):
        _warn_overruled(columns[0], "profile")
        call = replace(call, profile=None)
    if isinstance(call.within, Mapping) and not table.is_result:
        pinned = [name for name in call.within if name in table.columns and f"within {name}" in configured]
        for name in pinned:
            _warn_overruled(name, f"interval of {name}")
        call = replace(call, within={name: ends for name, ends in call.within.items() if name not in pinned})
    if "best" in configured:
        inputs = {name for name, cells in table.columns.items() if name in CHOICES or cells.dtype.kind != "U"}
        call = replace(call, best=[name for name in best_names(call.best) if name not in inputs])
    return call


def _without_rows(table: Table, left_out: Mask, reason: str) -> Table:
    if not left_out.any() or left_out.all():
        return table
    warn(f"{table.source}: left out {left_out.sum():,} of the rows, {reason}")
    columns = {name: cells[~left_out] for name, cells in table.columns.items()}
    return replace(table, columns=columns, rows=table.rows[~left_out])


def _found_columns(table: Table) -> list[str]:
    """The link parameters and choices that an earlier study found. They are empty exactly where it found nothing.

    They are what `solve` sought, and the winners of `best`.
    """
    missing = np.isin(table.columns.get("status", ""), _WITHOUT_RESULT)
    if not (table.is_result and missing.any()):
        return []
    empty = {name: x == "" if x.dtype.kind == "U" else np.isnan(x) for name, x in table.columns.items()}
    return [name for name, cells in empty.items() if np.array_equal(cells, missing)]


def _without_unsolved(table: Table, study: Study, inputs: Collection[str]) -> Table:
    """Drop the rows in which an earlier study found nothing, as they lack some of this study's `inputs`."""
    status = table.columns.get("status", np.array(""))
    if not study.has_target:
        table = _without_rows(table, np.isin(status, _UNSOLVED), "for which solve found no link")
    lacking = [name for name in _found_columns(table) if name in inputs]
    if lacking and study.seeks:
        left_out = np.isin(table.columns["status"], _WITHOUT_RESULT)
        if left_out.all():
            raise InputError(f"{table.source}: no row has a value of {lacking[0]}; give one")
        table = _without_rows(table, left_out, f"which have no {' and no '.join(lacking)}. Give it to fill their cells")
    return table


def _complete_arms(columns: Points) -> None:
    """Let some rows give the distance and others the two arms."""
    if not all(name in columns for name in LENGTHS):
        return
    total, a, b = (columns[name] for name in LENGTHS)
    equal = np.isnan(a) & np.isnan(b)
    columns["distance_km"] = np.where(np.isnan(total), a + b, total)
    columns |= {name: np.where(equal, total / 2, columns[name]) for name in ARMS}


def _filled(
    columns: Mapping[str, Any], given: Mapping[str, Any], variants: Variants, origins: Origins
) -> dict[str, Any]:
    """The columns, with each of the call's values in the rows that do not give that quantity in any way."""
    filled = dict(columns)
    for name in (name for name in given if name in variants.quantities):
        # A loss overrides a length, so the call's loss must not be filled into a row that gives a length.
        others = same_quantity(name, variants.relations) | (
            same_stretch(name) & {*LENGTHS} if name in LOSSES else set()
        )
        others |= alternatives_of(name) & variants.quantities.keys() - same_quantity(name, RELATIONS)
        # A whole and its arms must add up, and a row's own way of giving them wins.
        if origins[name] is Origin.CONFIGURATION:
            others |= same_stretch(name) & {*(LENGTHS if name in LENGTHS else LOSSES)}
        forms = [form for form in (name, *sorted(others)) if form in columns]
        empty = np.all([np.isnan(columns[form]) for form in forms], axis=0)
        if forms and empty.any():
            advice = f"Give one value, to fill the empty cells of {forms[0]}"
            filler = build_grid({name: given[name]}, variants.quantities, SizeLimit(1, advice)).inputs[name].values
            filled[name] = np.where(empty, filler, columns.get(name, np.nan))
        elif forms:
            _warn_overruled(forms[0], name)
            filled.setdefault(name, None)
    return filled


def _warn_overruled(column: str, name: str | None = None) -> None:
    warn(f"the points have their own {column} column, so the {name or column} given beside them is not used")


def _is_protocol_column_used(table: Table, named: Mapping[str, Protocol]) -> bool:
    """Whether a `protocol` column overrides the call. It cannot name a user's protocol, nor replace one."""
    found = {*table.columns["protocol"].tolist()} - {""}
    users = {name for name, protocol in named.items() if not protocol.is_built_in}
    if not found or (found <= {*PROTOCOLS, *named} and (not users or found & users)):
        return True
    warn(f"{table.source}: the protocol is {', '.join(named)}, so the column that says {min(found)} is not used")
    return False


def _uses(protocol: Protocol, choice: str) -> bool:
    return choice in protocol.choices.keys() - Choices.of(protocol, {}).irrelevant((True, False))


def _chosen(table: Table, given: Mapping[str, Any], named: Mapping[str, Protocol]) -> dict[str, Any]:
    """The option that each column of a choice holds, or the column itself if it holds several."""
    chosen: dict[str, Any] = {}
    for name in (name for name in CHOICES if name in table.columns and table.columns[name].dtype.kind != "f"):
        cells = table.columns[name]
        options = [option for option in dict.fromkeys(cells.tolist()) if option]
        if not options or (name == "protocol" and not _is_protocol_column_used(table, named)):
            continue
        empty = cells == ""
        if name != "protocol" and "protocol" in chosen and not isinstance(chosen["protocol"], str):
            having = [one.name for one in (*PROTOCOLS.values(), *named.values()) if _uses(one, name)]
            empty &= np.isin(chosen["protocol"].values, having)
        filler = options[0]
        if empty.any() and isinstance(given.get(name), str):
            filler = given[name]
        elif name in given and not {*options} >= {*options_of(given[name])}:
            _warn_overruled(name)
        elif empty.any() and not table.is_result:
            where = table.where(int(empty.argmax()), name)
            if len(options) > 1:
                raise InputError(f"{where}: the cell is empty; fill it, or give {name}")
            warn(f"{where}: the cell is empty, and is taken to be {filler} like the others")
        is_one = {*options} == {filler}
        chosen[name] = filler if is_one else Variable((POINT,), np.where(cells == "", filler, cells))
    return chosen


def _without_partial_settings(columns: Points, variants: Variants, chosen: Mapping[str, Any]) -> Points:
    """Where a search found no key, a setting that was swept still has its value, and the others have none."""
    is_partial = np.False_
    options = {name: value.values for name, value in chosen.items() if name in variants.varying}
    for member in variants.members:
        is_own = variants.where(member, options) if len(options) == len(variants.varying) else True
        shared = (name for name in member.protocol.senders.shared if name in columns)
        either = columns | {name: first_known(columns[name], columns.get(f"{name}_a")) for name in shared}
        for finite in (True, False):
            formula = member.formula(finite)
            if formula:
                lacking = np.any([np.isnan(either[name]) for name in formula.settings if name in columns], axis=0)
                is_partial = is_partial | (is_own & lacking & (np.isfinite(columns.get("rounds", np.inf)) == finite))
    is_partial = is_partial & (columns.get("status", "") == "no_key")
    return columns | {name: np.where(is_partial, np.nan, columns[name]) for name in columns.keys() & variants.settings}


def _with_any_winners(columns: Points, variants: Variants, given: Collection[str]) -> Points:
    """Fill the gaps that `best` leaves where there is no key with any candidate, since none of them has key there."""
    outcomes, filled = itertools.dropwhile(lambda name: name not in ("key_rate", "status"), columns), {}
    for name in (name for name in outcomes if name in variants.parameters and name not in given):
        cells = columns[name]
        gaps = np.isnan(cells)
        if gaps.any() and not gaps.all() and np.array_equal(gaps, ~(columns.get("key_rate", np.nan) > 0)):
            filled[name] = np.where(gaps, cells[~gaps][0], cells)
    return columns | filled


def _with_own_clock(columns: Points, given: list[str], variants: Variants) -> None:
    """A table with dark counts in Hz and its own clock was released with only their probability in its result."""
    others = [*columns.keys() - {"dark_count_hz"}, *given]
    if (
        {"dark_count_hz", "clock_hz"} <= columns.keys()
        and "dark_count" not in columns
        and had_first_release(variants, others)
    ):
        probability = columns["dark_count_hz"] / columns["clock_hz"]
        if ((probability >= 0) & (probability < 0.5)).all():  # or else a later check names the row
            columns["dark_count"] = probability
            del columns["dark_count_hz"]


def _warn_of_unused(table: Table, used: Mapping[str, Quantity | None], unknown: str | None) -> None:
    """Warn of the columns that are not used, unless the table is a result, which has many such columns."""
    unused = [
        name
        for name, cells in table.columns.items()
        if name not in used and (cells != "" if cells.dtype.kind == "U" else ~np.isnan(cells)).any()
    ]
    if unused and not table.is_result:
        hint = f". {unknown} is what is sought" if unknown in unused else ""
        pinned = [name for name, quantity in used.items() if quantity and quantity.role == "setting"]
        hint += (
            f". The table is no whole result, so it pins {', '.join(pinned)}" if pinned and "key_rate" in unused else ""
        )
        hint += ". The link's own bit error is given as misalignment" if "qber" in unused else ""
        warn(f"{table.source}: not an input of this call, so not used: {', '.join(unused)}{hint}")


def _warn_of_foreign_cells(table: Table, chosen: Mapping[str, Any], variants: Variants) -> None:
    """Warn of filled cells that their row's protocol does not use, in a table of several protocols."""
    if table.is_result or not isinstance(chosen.get("protocol"), Variable):
        return
    defaults = {one.target: table.columns.get(one.source) for one in variants.relations if one.is_default}
    for protocol in variants.protocols:
        own = chosen["protocol"].values == protocol.name
        irrelevant = Variants.of([protocol], {}).irrelevant((True, False)) - {*protocol.senders.own}
        has_no_choice = protocol.choices.keys() <= irrelevant
        foreign = []
        for name, one in (variants.parameters | variants.settings).items():
            is_foreign = name not in protocol.quantities or (name in irrelevant and has_no_choice)
            cells = table.columns.get(name, np.nan)
            if is_foreign and (own & ~np.isnan(cells) & (cells != defaults.get(name, one.default))).any():
                foreign.append(name)
        if foreign:
            warn(f"{table.source}: not used in the rows of {protocol.name}: {', '.join(foreign)}")


def _input_columns(
    call: Call, table: Table, variants: Variants, chosen: Mapping[str, object], given: Collection[str]
) -> Points:
    """The columns of numbers that this study takes as inputs."""
    study, columns = call.study, dict(table.columns)
    _complete_arms(columns)
    if table.is_result and not study.seeks:
        columns = _with_any_winners(columns, variants, given)
    if not study.optimises:
        columns = _without_partial_settings(columns, variants, chosen)
    # In a result the settings are outcomes, to be found anew; in any other table they are pins.
    wanted = [*variants.parameters, *(() if study.optimises and table.is_result else variants.settings)]
    if study.has_target and not (table.is_result and call.target is not None):
        wanted += TARGETS
    found = settled_by(call.unknown, [*columns, *given], variants.relations)
    if table.is_result and variants.counting_blocks and BLOCK in (*columns, *given, call.unknown):
        found |= {"rounds", "duration_s"}
    # Two arms are never replaced by their total, which would move the station without notice.
    if call.unknown in (LENGTHS[0], LOSSES[0]) and sides_given(columns):
        found -= {*ARMS, *ARM_LOSSES}
    return {name: columns[name] for name in wanted if name in columns and name not in found}


def _labels(table: Table, texts: list[str]) -> dict[str, Variable]:
    # Zarr and NetCDF take no slash in a name.
    labels = {name.replace("/", "_"): Variable((POINT,), table.columns[name]) for name in texts}
    if len(labels) < len(texts):
        raise InputError(f"{table.source}: two of the columns {', '.join(texts)} differ only in / and _; rename one")
    return labels


def merge_rows(
    call: Call, table: Table, given: dict[str, Any], origins: Origins, named: Mapping[str, Protocol]
) -> tuple[Table, dict[str, Any], Origins, dict[str, Variable]]:
    """The rows that are used; their columns, and then what else is `given`; all their origins; and names and notes."""
    from pmqkd_jax.inputs.points import numbers_of

    protocols = list(named.values())
    supplied = {form for name in given for form in (name, *alternatives_of(name))}
    supplied |= settled_by(call.unknown, [*table.columns, *given], RELATIONS)
    table = _without_unsolved(table, call.study, {*PARAMETERS, *CHOICES, *merged(protocols, "parameters")} - supplied)
    chosen = _chosen(table, given, named)
    variants = variants_of(given | chosen, named, has_profile=call.profile is not None)
    chosen = {name: value for name, value in chosen.items() if name in ("protocol", *variants.choices)}
    inputs = _input_columns(call, table, variants, chosen, given)
    used = {name: variants.quantities.get(name) for name in (*inputs, *chosen, "protocol")}
    _with_own_clock(inputs, [*given, str(call.unknown)], variants)
    inputs = _filled(inputs, given, variants, origins)
    if not inputs and all(isinstance(option, str) for option in chosen.values()):
        raise InputError(f"the points have no column that sets a link. {known_names(variants.parameters)}")
    texts = [name for name in table.columns if name not in (*numbers_of(protocols), *CHOICES, "status", POINT)]
    texts += [WEIGHT.name] if WEIGHT.name in table.columns.keys() - variants.quantities.keys() else []
    _warn_of_unused(table, used | dict.fromkeys(texts), call.unknown)
    _warn_of_foreign_cells(table, chosen, variants)
    taken = {name: Variable((POINT,), cells) for name, cells in inputs.items() if cells is not None} | chosen
    # A result repeats its defaults. But its rounds say which rate is meant, and its settings are read only if wanted.
    repeated = taken.keys() - {"rounds", *variants.settings} if table.is_result else set()
    origins = {name: Origin.RESULT if name in repeated else Origin.ROW for name in taken} | origins
    others = {name: value for name, value in given.items() if name not in (*inputs, *chosen)}
    return table, taken | others, origins, _labels(table, texts)
