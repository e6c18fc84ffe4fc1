"""The fast path for writing large CSV files with Arrow. Its output is byte for byte that of `csv_text`."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pmqkd_jax.formats import csv_text
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.tables.arrow import from_numbers, from_texts, text_scalar, to_numbers

_SAMPLE_ROWS = 512
# Arrow gives the same digits as `repr`, but in another notation in some of the ranges between these edges.
_EDGES = np.array([1e-9, 1e-6, 1e-5, 1e-4, 1e10, 1e16])
_SHORT_EXPONENT, _MILLIONTHS, _HUNDRED_THOUSANDTHS, _LONG_DECIMAL, _WHOLE, _RARE = 1, 2, 3, 5, 7, 8
_END = 100  # past the end of any number


def lines(columns: Mapping[str, NDArray[Any]]) -> memoryview:
    parts = [_cells(name, values) for name, values in columns.items()]
    last = parts.pop()
    parts.append(f"{last}\n" if isinstance(last, str) else _joined([last, "\n"], ""))
    if all(isinstance(part, str) for part in parts):
        return memoryview(",".join(parts).encode() * len(next(iter(columns.values()))))
    rows = _joined(parts, ",")
    return memoryview(rows.buffers()[2])[: to_numbers(pc.binary_length(rows)).sum()]


def _joined(parts: list[pa.Array | str], separator: str) -> pa.Array:
    merged: list[pa.Array | str] = []
    for is_text, group in itertools.groupby(parts, lambda part: isinstance(part, str)):
        run = list(group)
        merged += [text_scalar(separator.join(run))] if is_text else run
    return pc.binary_join_element_wise(*merged, text_scalar(separator))


def _cells(name: str, values: NDArray[Any]) -> pa.Array | str:
    """The column's cells as an array, or as one string if all rows are the same."""
    if not values.strides[0]:
        values = values[:1]
    is_float = values.dtype.kind == "f" and _is_as_expected()
    if is_float and len(np.unique(values[:_SAMPLE_ROWS])) > _SAMPLE_ROWS // 2:
        return _floats(values.astype(np.float64, copy=False), csv_text.is_whole(name))
    distinct, places = csv_text.distinct_values(values)
    if len(distinct) == 1:
        return csv_text.cells(name, distinct)[0]
    texts = _floats(distinct, csv_text.is_whole(name)) if is_float else from_texts(csv_text.cells(name, distinct))
    return texts.take(from_numbers(places))


def _floats(values: Floats, whole: bool) -> pa.Array:
    sizes = np.abs(values)
    kinds = np.searchsorted(_EDGES, sizes, side="right").astype(np.uint8)
    with np.errstate(invalid="ignore"):
        kinds[(sizes < 1e10) & (values == np.floor(values)) & (not whole)] = _WHOLE
    kinds[np.isnan(values) | ((values < 0) & np.isin(kinds, (_MILLIONTHS, _HUNDRED_THOUSANDTHS)))] = _RARE
    present = np.flatnonzero(np.bincount(kinds)).tolist()
    if len(present) == 1:
        return _formatted(values, present[0], whole)
    places = np.empty(len(values), np.int32)
    places[np.argsort(kinds, kind="stable")] = np.arange(len(values))
    return pa.concat_arrays([_formatted(values[kinds == kind], kind, whole) for kind in present]).take(
        from_numbers(places)
    )


def _formatted(values: Floats, kind: int, whole: bool) -> pa.Array:
    if kind in (_LONG_DECIMAL, _RARE):
        distinct, places = csv_text.distinct_values(values)
        return from_texts(csv_text.float_cells(distinct, whole)).take(from_numbers(places))
    texts = from_numbers(values).cast(pa.string())
    if kind == _WHOLE:
        return _inserted(texts, _END, ".0")
    if kind == _SHORT_EXPONENT:  # 1.5e-8
        return _inserted(texts, -1, "0")
    if kind in (_MILLIONTHS, _HUNDRED_THOUSANDTHS):  # 0.000015
        exponent = 6 if kind == _MILLIONTHS else 5
        digits = pc.binary_replace_slice(texts, 0, exponent + 1, "")
        return _inserted(pc.ascii_rtrim(_inserted(digits, 1, "."), "."), _END, f"e-0{exponent}")
    return texts


def _inserted(texts: pa.Array, place: int, text: str) -> pa.Array:
    return pc.binary_replace_slice(texts, place, place, text)


@functools.cache
def _is_as_expected() -> bool:
    """Whether Arrow's notation is the expected one. If a release changes it, the slow formatter is used."""
    probes = np.append(np.outer([1, 1.25, -1], 10.0 ** np.arange(-11, 23)), [0.0, -0.0, np.inf, -np.inf])
    return bool(_floats(probes, False).to_pylist() == csv_text.float_cells(probes, False))
