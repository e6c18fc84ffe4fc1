"""Reading a table from a Parquet file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from pmqkd_jax.model.messages import InputError
from pmqkd_jax.tables.arrow import column_layout, numpy_values
from pmqkd_jax.tables.layout import Sheet

MOST_CELLS = 500_000_000  # 4 GB of numbers; even a small file can decompress to that


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (pa.ArrowException, OSError, ValueError, LookupError, TypeError, OverflowError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"cannot read {source}: it is damaged, cut short, or not a Parquet file ({cause})") from None


def opened(data: bytes, source: str) -> pq.ParquetFile:
    with _reading(source):
        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True, pre_buffer=False)
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
    if rows * columns > MOST_CELLS:
        raise InputError(f"{source} is too large: it has {rows * columns:,} cells, and the limit is {MOST_CELLS:,}")
    return file


def column_values(file: pq.ParquetFile, position: int, source: str) -> NDArray[Any]:
    with _reading(source):
        name = file.schema_arrow.names[position]
        column = file.read([name], use_threads=False).column(name)
        if len(column) != file.metadata.num_rows:
            raise ValueError(f"the column {name} has {len(column)} of {file.metadata.num_rows} rows")
        return numpy_values(column, f"{source}, column {name}")


def parquet_sheet(data: bytes, source: str) -> Sheet:
    """The file's table. A named index of pandas comes first among its columns."""
    file = opened(data, source)
    with _reading(source):
        names = file.schema_arrow.names
        ranges, positions = column_layout(file.schema_arrow, file.metadata.num_rows)
    if not (file.metadata.num_rows and (positions or ranges)):
        raise InputError(f"{source} has no rows")

    def columns() -> Iterator[NDArray[Any]]:
        yield from map(np.array, ranges.values())
        yield from (column_values(file, position, source) for position in positions)

    return Sheet(source, (0, [*ranges, *(names[position] for position in positions)]), iter(()), columns=columns())
