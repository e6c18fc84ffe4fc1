"""What a LaTeX table shows of a result: which variables, under what names, and rounded which way."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from decimal import ROUND_HALF_EVEN
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.formats import tex_numbers
from pmqkd_jax.formats.contents import flat_columns, grid_sizes
from pmqkd_jax.formats.overview import is_idle_setting
from pmqkd_jax.formats.rounding import KEY_UNITS, exact, rounding_of, rounding_of_answer
from pmqkd_jax.formats.tex_text import escaped, is_plain_symbol
from pmqkd_jax.model.common import OK, STANDARD_ERROR, STATUSES
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.model.variants import Variants
from pmqkd_jax.protocols.register import CHOICES, PARAMETERS, PROTOCOLS, quantity_of
from pmqkd_jax.tables.cells import texts_of

if TYPE_CHECKING:
    import xarray as xr

_MOST_WITH_MINOR = 6  # results; a user who picked so few wants them all
_STATUS_WORDS = {status: status.replace("_", " ") for status in STATUSES}


class Column(NamedTuple):
    """A variable, in LaTeX except for its `quantity`."""

    quantity: Quantity
    symbol: str  # empty if its label heads it
    unit: str
    cells: list[str]
    is_text: bool
    rounding: str = ROUND_HALF_EVEN


class Contents(NamedTuple):
    constants: list[Column]  # the inputs that all rows share, with one cell each
    columns: dict[str, Column]
    naming: list[str]  # the columns that say which point a row is
    left_out: list[str]  # minor results


def contents_of(dataset: xr.Dataset) -> Contents:
    values = flat_columns(dataset)
    attrs = {name: dict(dataset[name].attrs) for name in values}
    quantities = {name: _quantity(name, attrs[name]) for name in values}
    inputs = [name for name in values if name not in dataset.data_vars and not _is_blank(values[name])]
    constants = [name for name in inputs if len(np.unique(values[name])) == 1]
    errors = {name: STANDARD_ERROR + name for name in values if STANDARD_ERROR + name in values}

    def says_something(name: str) -> bool:
        cells = values[name]
        if name == "status":
            return len(dataset.data_vars) == 1 or bool((cells != STATUSES[OK]).any())
        if cells.dtype.kind == "f" and is_idle_setting(name, attrs[name], cells.tolist(), values):
            return False
        return name not in errors.values() and (name == "key_rate" or not _is_blank(cells))

    results = [name for name in values if name in dataset.data_vars]
    results = list(filter(says_something, results)) or results
    is_crowded = len(results) > _MOST_WITH_MINOR and len(values[results[0]]) > 1
    left_out = [name for name in results if is_crowded and quantities[name].minor and values[name].dtype.kind != "U"]
    naming = [name for name in inputs if name not in constants and name in (*grid_sizes(dataset), "name")]
    shown = [name for name in dict.fromkeys([*naming, *inputs, *results]) if name not in (*constants, *left_out)]
    symbols = Counter(quantities[name].symbol for name in (*constants, *shown))
    # A linear bound as the target is a result, and may be passed on either side of the answer.
    has_fixed_target = dataset.attrs.get("study") == "solve" and "target" not in dataset.data_vars
    answer = next(iter(dataset.data_vars)) if has_fixed_target else None

    def column(name: str) -> Column:
        quantity, cells = quantities[name], values[name][: 1 if name in constants else None]
        is_text, rounding = cells.dtype.kind not in "fiu", ROUND_HALF_EVEN
        in_percent = quantity.style == "percent" and quantity.units == "1"
        if is_text:
            texts = _words(name, cells)
        else:
            numbers = exact(cells.tolist(), 2 * in_percent)
            if name in errors:
                spreads = exact(values[errors[name]].tolist(), 2 * in_percent)
                texts = list(map(tex_numbers.fitted_cell, numbers, spreads))
            elif name in inputs or quantity.whole or (cells.dtype.kind != "f" and quantity.units not in KEY_UNITS):
                texts = tex_numbers.input_cells(numbers)
            else:
                digits = 4 if name in PARAMETERS or quantity.units in ("km", "dB") else 3
                rounding = rounding_of_answer(quantity) if name == answer else rounding_of(quantity)
                texts = tex_numbers.result_cells(numbers, digits, rounding)
        has_symbol = symbols[quantity.symbol] == 1 and is_plain_symbol(quantity.symbol)
        unit = "%" if in_percent else "" if quantity.units == "1" else quantity.units
        return Column(quantity, f"${quantity.symbol}$" if has_symbol else "", escaped(unit), texts, is_text, rounding)

    used = [name for name in constants if name not in _idle_choices(values)]
    return Contents(list(map(column, used)), {name: column(name) for name in shown}, naming, left_out)


def _idle_choices(values: Mapping[str, NDArray[np.generic]]) -> set[str]:
    """Choices at their defaults that play no part, such as the finite-size bound of an asymptotic rate."""
    names = np.unique(values.get("protocol", "")).tolist()
    if "rounds" not in values or not {*names} <= PROTOCOLS.keys():
        return set()
    sizes = np.unique(~np.isinf(values["rounds"])).tolist()
    idle = Variants.of([PROTOCOLS[name] for name in names], {}).irrelevant(sizes) & CHOICES.keys() & values.keys()
    return {name for name in idle if (values[name] == CHOICES[name].default).all()}


def _quantity(name: str, attrs: Mapping[str, object]) -> Quantity:
    """The result's own words come first, since protocols mean different things by one name."""
    quantity = quantity_of(name, attrs)
    fields = {"label": "long_name", "units": "units", "description": "description"}
    own = {field: str(attrs.get(key, getattr(quantity, field))) for field, key in fields.items()}
    label = own["label"].capitalize() if name in CHOICES else own["label"]
    return replace(quantity, label=label, units=own["units"], description=own["description"])


def _is_blank(cells: NDArray[np.generic]) -> bool:
    return bool(np.all(cells == "" if cells.dtype.kind == "U" else cells != cells))


def _words(name: str, cells: NDArray[np.generic]) -> list[str]:
    if cells.dtype.kind == "b":
        return ["yes" if cell else "no" for cell in cells]
    labels = {option: label for option, label, _ in CHOICES[name].table} if name in CHOICES else {}
    labels = _STATUS_WORDS if name == "status" else labels
    return [escaped(labels.get(text, text)) or tex_numbers.MISSING for text in texts_of(cells).tolist()]
