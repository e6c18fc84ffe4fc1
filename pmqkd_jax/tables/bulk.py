"""The fast path for large, regular text tables, which Arrow parses.

It gives exactly what the row-by-row reader in `reader.py` would, or declines and leaves the whole table to it.
"""

from __future__ import annotations

import codecs
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from pmqkd_jax.model.grid import Floats, Indices, Mask
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.tables.arrow import from_numbers, from_texts, in_threads, text_scalar, to_numbers, to_texts
from pmqkd_jax.tables.cells import LONGEST_NUMBER, MISSING, MOST_CHARACTERS, read_number, unguarded
from pmqkd_jax.tables.columns import OTHER_MARK, CellError, NumberColumn, in_order_of_use
from pmqkd_jax.tables.headers import Header
from pmqkd_jax.tables.layout import Body, Sheet

_PIECE_BYTES = 4_000_000
_LONGEST_TEXT = 100_000  # below the limit of Python's csv
_SAMPLE_ROWS = 100


class _Irregular(Exception):
    """The table needs the row-by-row reader, either to read it or to say what is wrong with it."""


def read_columns(sheet: Sheet, body: Body, headers: Sequence[Header]) -> dict[str, NDArray[Any]] | None:
    """The columns; None unless each line below the header is a full row and all numbers have one decimal mark.

    A constant column is a read-only broadcast view, which takes no memory.
    """
    split = functools.partial(_split, delimiter=str(sheet.delimiter), width=len(headers))

    def read(piece: tuple[bytes, int, int]) -> list[Any]:
        return [
            _numbers(cells, header, mark) if header.quantity else _texts(cells)
            for header, cells in zip(headers, split(*piece), strict=True)
        ]

    try:
        pieces = list(_pieces(body))
        mark = _decimal_mark(split(*pieces[0]) if pieces else [], headers, sheet.default_mark)
        parts = list(in_threads(read, pieces))
        columns: dict[str, NDArray[Any]] = {}
        for position, (header, column) in enumerate(zip(headers, zip(*parts, strict=True), strict=True)):
            found = (
                _number_columns(column, header)
                if header.quantity
                else {header.name: _text_column(column, is_first=not position)}
            )
            if found.keys() & columns.keys():
                raise _Irregular
            columns |= found
    except (_Irregular, pa.ArrowInvalid, CellError, InputError):
        return None
    is_empty: Mask | bool = True  # empty rows must be skipped, which only the row-by-row reader does
    for values in columns.values():
        is_empty = is_empty & (np.isnan(values) if values.dtype.kind == "f" else values == "")
        if not np.any(is_empty):
            return columns
    return None


def _pieces(body: Body) -> Iterator[tuple[bytes, int, int]]:
    """The body in UTF-8, as ranges of whole lines: the data, the start and the stop of each."""
    data = body.data if body.encoding.startswith("utf-8") else body.data.decode(body.encoding).encode()
    start = len(body.above.encode()) + (len(codecs.BOM_UTF8) if body.encoding == "utf-8-sig" else 0)
    end = len(data)
    while end > start and data[end - 1] in b"\r\n":
        end -= 1
    while start < end:
        stop = data.find(b"\n", start + _PIECE_BYTES, end) + 1 or end
        yield data, start, stop
        start = stop


def _split(data: bytes, start: int, stop: int, *, delimiter: str, width: int) -> list[pa.Array]:
    piece = memoryview(data)[start:stop]
    if data.startswith(codecs.BOM_UTF8, start):  # Arrow would drop it
        raise _Irregular
    if data.find(b'"', start, stop) >= 0:
        # Arrow forgives stray quotes, and a line break between quotes would shift the rows' numbers.
        ends = rf"{re.escape(delimiter)}\r\n".replace("\\\t", "\t")
        cell = rf'(?:"(?:[^"\r\n]|"")*"|[^"{ends}]*)'
        if not pc.match_substring_regex(text_scalar(str(piece, "utf-8")), rf"^{cell}(?:[{ends}]{cell})*$").as_py():
            raise _Irregular
    names = list(map(str, range(width)))
    table = csv.read_csv(
        pa.BufferReader(piece),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(piece) + 1),
        csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )
    return [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]


def _decimal_mark(columns: list[pa.Array], headers: Sequence[Header], default: str | None) -> str:
    """The decimal mark that the first rows show, or else the default for the delimiter."""
    tops = (
        cells[:_SAMPLE_ROWS].to_pylist() for cells, header in zip(columns, headers, strict=False) if header.quantity
    )
    numbers = filter(None, map(read_number, set(itertools.chain(*tops))))
    marks = {mark for number in numbers if len(number.readings) == 1 for mark in number.readings} or {default or ""}
    if not columns or marks not in ({"."}, {","}):
        raise _Irregular
    return marks.pop()


def _numbers(cells: pa.Array, header: Header, mark: str) -> dict[str, Floats]:
    """The values of each quantity that the cells' units select."""
    if pc.max(pc.binary_length(cells)).as_py() > LONGEST_NUMBER:
        raise _Irregular
    if cells[0] == cells[-1] and len(cells) > 1 and pc.all(pc.equal(cells, cells[0])).as_py():
        return {name: np.broadcast_to(one, len(cells)) for name, one in _any_numbers(cells[:1], header, mark).items()}
    # Arrow is slow to fail, so a sample goes first.
    may_be_plain = header.factor == 1 and _plain_numbers(cells[:_SAMPLE_ROWS], mark) is not None
    values = _plain_numbers(cells, mark) if may_be_plain else None
    if values is None:
        return _any_numbers(cells, header, mark)
    # Arrow reads 1e999 as infinity and accepts more spellings of NaN, so check those cells again.
    not_finite = np.flatnonzero(~np.isfinite(values))
    if len(not_finite):
        _any_numbers(cells.take(from_numbers(not_finite)), header, mark)
    return {header.name: values}


def _plain_numbers(cells: pa.Array, mark: str) -> Floats | None:
    if mark == ".":
        with suppress(pa.ArrowInvalid):
            return to_numbers(cells.cast(pa.float64()))
    elif pc.any(pc.match_substring(cells, ".")).as_py():
        raise _Irregular
    else:
        cells = pc.replace_substring(cells, ",", ".")
    cells = pc.ascii_trim(cells, " ")
    cells = pc.if_else(pc.is_in(pc.ascii_lower(cells), from_texts(list(MISSING))), text_scalar("nan"), cells)
    with suppress(pa.ArrowInvalid):
        return to_numbers(cells.cast(pa.float64()))
    return None


def _any_numbers(cells: pa.Array, header: Header, mark: str) -> dict[str, Floats]:
    """Parse the distinct cells by the rules of the row-by-row reader."""
    coded, column = cells.dictionary_encode(), NumberColumn(header)
    column.extend_texts(to_texts(coded.dictionary))
    if column.may_have(OTHER_MARK[mark]):
        raise _Irregular
    return {
        name: values[to_numbers(coded.indices)] for name, values in column.split(column.finish({mark}, mark)).items()
    }


def _number_columns(parts: Sequence[dict[str, Floats]], header: Header) -> dict[str, Floats]:
    """Join the pieces of a column, any of which may lack a quantity that another has."""
    gaps = [np.broadcast_to(np.nan, len(next(iter(part.values())))) for part in parts]
    columns = {
        name: _number_column([part.get(name, gap) for part, gap in zip(parts, gaps, strict=True)])
        for name in dict.fromkeys(itertools.chain(*parts))
    }
    return columns if [*columns] == [header.name] else in_order_of_use(columns)


def _number_column(parts: Sequence[Floats]) -> Floats:
    if all(part.strides == (0,) and part[:1].tobytes() == parts[0][:1].tobytes() for part in parts):
        return np.broadcast_to(parts[0][0], sum(map(len, parts)))
    return np.concatenate(parts)


def _texts(cells: pa.Array) -> tuple[list[str], Indices]:
    coded = cells.dictionary_encode()
    distinct = coded.dictionary.to_pylist()
    texts = list(map(unguarded, distinct))
    # The row-by-row reader drops spaces before a leading apostrophe, unless the cell is quoted.
    if any(len(cell) > _LONGEST_TEXT or (cell[:1] == " " and cell.lstrip(" ")[:1] == "'") for cell in distinct):
        raise _Irregular
    return texts, to_numbers(coded.indices)


def _text_column(parts: Sequence[tuple[list[str], Indices]], *, is_first: bool) -> NDArray[np.str_]:
    every = [text for texts, _ in parts for text in texts]
    count = sum(len(places) for _, places in parts)
    may_be_comment = is_first and any(text.startswith(("#", "```")) for text in every)
    if may_be_comment or max(map(len, every)) * count > MOST_CHARACTERS:
        raise _Irregular
    if len({*every}) == 1:
        return np.broadcast_to(np.array(every[0]), count)
    return np.concatenate([np.array(texts, dtype=str)[places] for texts, places in parts])
