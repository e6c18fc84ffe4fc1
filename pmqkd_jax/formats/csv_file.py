"""Results as CSV: one header, and one row for each point."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from pmqkd_jax.formats import csv_text
from pmqkd_jax.formats.contents import spread_columns
from pmqkd_jax.formats.rows import row_blocks
from pmqkd_jax.formats.table_result import result_in
from pmqkd_jax.model.result import Result
from pmqkd_jax.tables.decoding import read_bytes, source_name
from pmqkd_jax.tables.reader import MOST_BYTES

if TYPE_CHECKING:
    import xarray as xr

_BLOCK_ROWS = 32_768
_BULK_ROWS = 10_000  # from here on, Arrow saves more time than its import takes


def write(dataset: xr.Dataset | Result, path: Path) -> None:
    with path.open("wb") as file:
        file.writelines(_blocks(dataset))


def write_stream(dataset: xr.Dataset | Result, stream: TextIO) -> None:
    """Write to an open text stream. If it has a binary buffer, write UTF-8 whatever the stream's encoding."""
    stream.flush()
    for block in _blocks(dataset):
        if hasattr(stream, "buffer"):
            stream.buffer.write(block)
        else:
            stream.write(str(block, "utf-8"))
    stream.flush()


def read(path: Path) -> xr.Dataset:
    return result_in(read_bytes(path, MOST_BYTES), source_name(path))


def _blocks(dataset: xr.Dataset | Result) -> Iterator[bytes | memoryview]:
    blocks = row_blocks(dataset, _BLOCK_ROWS)
    first = list(itertools.islice(blocks, 1))
    yield (",".join(map(csv_text.text_cell, first[0] if first else spread_columns(dataset))) + "\n").encode()
    blocks = itertools.chain(first, blocks)
    if math.prod(dataset.sizes.values()) < _BULK_ROWS:
        yield from map(csv_text.lines, blocks)
    else:
        from pmqkd_jax.formats import csv_bulk
        from pmqkd_jax.tables.arrow import in_threads

        yield from in_threads(csv_bulk.lines, blocks)
