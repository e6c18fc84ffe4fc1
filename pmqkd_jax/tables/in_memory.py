"""Tables from columns in memory: a pandas or polars DataFrame, an Arrow or astropy table, or a mapping."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.units import split_unit, without_unit
from pmqkd_jax.model.values import quantity_meant
from pmqkd_jax.tables.cells import texts_of
from pmqkd_jax.tables.columns import MANY_CELLS
from pmqkd_jax.tables.headers import Header, Vocabulary
from pmqkd_jax.tables.reader import Table, resolve_headers, typed_table


def columns_of(table: Any, source: str, vocabulary: Vocabulary) -> list[tuple[Any, object]]:
    """The table's headers and columns. Index levels of pandas are included if the `vocabulary` knows their names."""
    if hasattr(table, "reset_index") and hasattr(table, "columns"):
        levels = [name for name in table.index.names if isinstance(name, str) and name not in table.columns]
        known = [name for name in levels if vocabulary.match(name) or vocabulary.resembles(name)]
        return [(key, _from_series(series)) for key, series in (table.reset_index(known) if known else table).items()]
    if hasattr(table, "__arrow_c_stream__") and (hasattr(table, "columns") or hasattr(table, "schema")):
        return _from_arrow(table, source)
    names = getattr(table, "colnames", None) or getattr(getattr(table, "dtype", None), "names", None)
    if not (names or isinstance(table, Mapping)):
        kinds = "a path, a DataFrame, an Arrow table, a Dataset or a mapping of columns"
        raise InputError(f"{source} must be {kinds}, got {table!r:.80}")
    return [(name, table[name]) for name in names or table]


def _from_arrow(table: Any, source: str) -> list[tuple[Any, object]]:
    import pyarrow as pa

    from pmqkd_jax.tables.arrow import column_layout, numpy_values

    try:
        table = pa.table(table)
        ranges, positions = column_layout(table.schema, len(table))
        names = table.column_names
        stored = [(names[i], numpy_values(table[i], f"{source}, column {names[i]}")) for i in positions]
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(f"cannot read the columns of {source}: {error!s:.200}") from None
    return [*((name, np.array(steps)) for name, steps in ranges.items()), *stored]


def unmasked(values: Any) -> Any:
    """`values` with a missing value in each masked cell. `np.asarray` would expose the data under the mask."""
    mask = getattr(values, "mask", None)
    if not isinstance(mask, np.ndarray | np.bool_):
        return values
    cells = np.asarray(getattr(values, "unmasked", values))
    if not mask.any():
        return cells
    if cells.dtype.kind in "SU":
        return np.where(mask, "", texts_of(cells))
    if cells.dtype.kind in "fmM":
        return np.where(mask, np.array("nan" if cells.dtype.kind == "f" else "NaT", cells.dtype), cells)
    return np.where(mask, None, cells.astype(object))  # type: ignore[call-overload]


def _from_series(series: Any) -> Any:
    if hasattr(series.dtype, "units"):
        return series
    if len(series) >= MANY_CELLS and getattr(series.dtype, "storage", None) == "pyarrow" and series.dtype.type is str:
        import pyarrow as pa

        from pmqkd_jax.tables.arrow import numpy_values

        return numpy_values(pa.chunked_array(pa.array(series)), f"the column {series.name}")
    is_plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf"
    return series.to_numpy() if is_plain else series.astype(object).where(series.notna(), None).to_numpy()


def table_of(given: Sequence[tuple[object, object]], source: str, vocabulary: Vocabulary) -> Table:
    """A `Table` of the headers and columns `given`, with units converted. Its rows count from 1."""
    headers = resolve_headers([str(key) for key, _ in given], vocabulary, source)
    arrays = {}
    for header, (_, values) in zip(headers, given, strict=True):
        if header is None:
            raise InputError(f"{source}: a column has no name")
        if isinstance(values, np.ma.MaskedArray) and values.dtype.kind == "m":
            values = unmasked(values)  # the conversion to seconds would drop the mask
        if header.quantity:
            if header.unit and split_unit(header.quantity, values)[1]:
                raise InputError(f"{source}: the column {header.name} has a unit in its name and one of its own")
            meant = quantity_meant(header.quantity, values) if _has_units(values) else header.quantity
            header = header if meant == header.quantity else Header(meant.name, header.unit, meant)
            values = without_unit(meant, values)
        values = unmasked(values)
        # As objects, or NumPy would turn the numbers in a mixed list into text, and True into 1.
        arrays[header] = np.asarray(values, dtype=None if hasattr(values, "dtype") else object)
        if arrays[header].ndim > 1:
            raise InputError(f"{source}: the column {header.name} must be flat, with one value a row")
    lengths = {header.name: len(array) for header, array in arrays.items() if array.ndim}
    count = max(lengths.values(), default=1 if arrays else 0)
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise InputError(f"{source}: the columns differ in length: {listed}")
    if count == 0:
        raise InputError(f"{source} has no rows")
    return typed_table(source, ((header, np.broadcast_to(array, count)) for header, array in arrays.items()))


def _has_units(values: object) -> bool:
    """Whether `values` can carry a unit as an object does. Units in text are read cell by cell instead."""
    items = values if isinstance(values, list | tuple) else [values]
    return not any(isinstance(item, str) or item is None for item in items)
