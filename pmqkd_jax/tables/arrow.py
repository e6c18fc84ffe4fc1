"""Conversions between NumPy and Arrow.

Most go through raw buffers, because Arrow's own conversions import pandas, which takes longer than the work.
"""

from __future__ import annotations

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from pmqkd_jax.cores import usable_cores
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.tables.cells import MOST_CHARACTERS

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_MOST_THREADS = 8
_BLOCK_TEXTS = 32_768
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__")


def from_numbers(values: NDArray[np.number]) -> pa.Array:
    buffers = [None, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def from_texts(texts: Sequence[str]) -> pa.Array:
    encoded = [text.encode() for text in texts]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.large_string(), len(encoded), buffers).cast(pa.string())


def text_scalar(text: str) -> pa.Scalar:
    return from_texts([text])[0]


def to_numbers(array: pa.Array) -> NDArray[Any]:
    """A NumPy view of an array that has no nulls."""
    return np.from_dlpack(array)


def to_texts(array: pa.Array) -> NDArray[np.str_]:
    """A read-only NumPy copy of an array of text that has no nulls."""
    width = pc.max(pc.utf8_length(array)).as_py() or 1
    padded = pc.utf8_rpad(array.cast(pa.large_string()), width, "\0")
    data = padded.buffers()[2][: pc.sum(pc.binary_length(padded), min_count=0).as_py()]
    return np.frombuffer(str(data, "utf-8").encode("utf-32-le"), f"<U{width}")


def numpy_values(column: pa.ChunkedArray, place: str) -> NDArray[Any]:
    """The column as a NumPy array, in which a null is NaN among floats and "" among text.

    A type that NumPy lacks gives an object array, in which a null is None.
    """
    if pa.types.is_dictionary(column.type):
        if column.type.value_type == pa.string_view():  # a categorical of polars, which Arrow cannot decode directly
            column = column.cast(pa.dictionary(column.type.index_type, pa.large_string()))
        column = column.cast(column.type.value_type)
    kind = column.type
    if kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary()):
        texts = column.cast(pa.large_string()).fill_null(text_scalar("").cast(pa.large_string())).combine_chunks()
        longest = pc.max(pc.utf8_length(texts)).as_py() or 0
        if longest * len(column) > MOST_CHARACTERS:
            raise InputError(f"{place}: {longest:,} characters are too many in so long a table")
        values = np.empty(len(texts), f"U{longest or 1}")
        blocks = [slice(start, start + _BLOCK_TEXTS) for start in range(0, len(texts), _BLOCK_TEXTS)]
        for block, found in zip(blocks, in_threads(to_texts, map(texts.__getitem__, blocks)), strict=True):
            values[block] = found
        return values
    is_plain = (pa.types.is_integer(kind) or pa.types.is_boolean(kind)) and not column.null_count
    if is_plain or pa.types.is_floating(kind) or (pa.types.is_timestamp(kind) and not kind.tz):
        return column.to_numpy()
    return np.fromiter(column.to_pylist(), object, len(column))


def column_layout(schema: pa.Schema, rows: int) -> tuple[dict[str, range], list[int]]:
    """The columns of a table that pandas may have made, with a named index first and an unnamed one left out.

    Returns the index levels that pandas stored only as a range, and the positions of the stored columns.
    """
    names, index = schema.names, (schema.pandas_metadata or {}).get("index_columns", [])
    ranges = {
        str(level["name"]): range(level["start"], level["stop"], level["step"])
        for level in index
        if isinstance(level, dict) and level["name"] not in (None, *names)
    }
    positions = [position for position, name in enumerate(names) if not _UNNAMED_INDEX.fullmatch(name)]
    positions.sort(key=lambda position: names[position] not in index)
    return {name: steps for name, steps in ranges.items() if len(steps) == rows}, positions


def in_threads(work: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """An ordered `map` on a thread pool, with few items in flight. Arrow releases the GIL, so they run in parallel."""
    count = min(usable_cores(), _MOST_THREADS)
    running: deque[Future[_Result]] = deque()
    with ThreadPoolExecutor(count, thread_name_prefix="pmqkd-table") as threads:
        for item in items:
            running.append(threads.submit(work, item))
            if len(running) > count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
