"""The table reader for points files, counts files, profiles and CSV results."""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.atomic import PathLike
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.tables import notes
from pmqkd_jax.tables.cells import MOST_CHARACTERS, texts_of, unguarded, visible
from pmqkd_jax.tables.columns import MANY_CELLS, CellError, NumberColumn
from pmqkd_jax.tables.decoding import read_bytes, source_name
from pmqkd_jax.tables.headers import Header, Vocabulary
from pmqkd_jax.tables.layout import Sheet, data_rows, text_sheet
from pmqkd_jax.tables.workbook import is_workbook, workbook_sheet

# Room for a result of a million points with every column.
MOST_BYTES = 1_000_000_000
_BULK_BYTES = 1_500_000  # from here on, Arrow saves more time than its import takes
_BLOCK_ROWS = 512


@dataclass(frozen=True)
class Table:
    """Columns by canonical name, in the file's order. An empty cell is NaN among numbers and "" among text."""

    source: str
    columns: dict[str, NDArray[Any]]
    rows: NDArray[np.int64]  # the line or sheet row number of each row of data
    whole_numbers: dict[str, list[Decimal | int | None]] = field(default_factory=dict)  # with every digit
    is_result: bool = False  # a study wrote it, so its settings are outputs and not fixed inputs
    faults: dict[int, str] = field(default_factory=dict)  # by index, of rows whose whole numbers cannot all be read

    def __len__(self) -> int:
        return len(self.rows)

    def where(self, index: int, column: str | None = None) -> str:
        """The location of the row at `index`, or of one cell in it, for messages."""
        return f"{self.source}, row {self.rows[index]}" + (f", column {column}" if column else "")

    def add_whole(self, parser: NumberColumn) -> None:
        """Keep the exact numbers of a finished column, with None for a cell that is empty or at fault."""
        self.whole_numbers[parser.header.name] = parser.exact
        for index, cause in parser.faults.items():
            self.faults.setdefault(index, f"{self.where(index, parser.header.name)}: {cause}")


def read_table(path: PathLike, **columns: Any) -> Table:
    """`parse_table` of a file, or of standard input."""
    return parse_table(read_bytes(path, MOST_BYTES), source_name(path), **columns)


def parse_table(
    data: bytes,
    source: str,
    *,
    numbers: Mapping[str, Quantity],
    text: Collection[str],
    exact: bool = False,
    is_result: Callable[[Collection[str]], bool] = lambda names: False,
    labels: Collection[str] = (),
) -> Table:
    """Read delimited text, an .xlsx workbook or Parquet, with columns among `numbers` and `text`, and notes.

    If `exact`, the numbers must be integers, and the caller must see to the table's `faults`. `is_result` decides from
    the known columns whether the package wrote the table: then no row may be short, and unknown columns stay as text.
    `labels` are the unknown columns that the caller uses.
    """
    return parse_with(Vocabulary({**numbers, **dict.fromkeys(text)}), data, source, exact, is_result, labels)


def parse_with(
    vocabulary: Vocabulary,
    data: bytes,
    source: str,
    exact: bool = False,
    is_result: Callable[[Collection[str]], bool] = lambda names: False,
    labels: Collection[str] = (),
) -> Table:
    """`parse_table` with a given vocabulary, which may have its own rules for matching headers."""
    sheet = find_sheet(data, source, vocabulary)
    place, cells = sheet.place, sheet.header[1]
    from_package = is_result({header.name for header in map(vocabulary.match, cells) if header})
    headers = resolve_headers(cells, vocabulary, place)
    unknown = [header.name for header in headers if header and header.name not in vocabulary.names and not from_package]
    for name in unknown:
        notes.check_header(name, vocabulary, place)
    table = None
    if sheet.columns is not None:
        table = typed_table(sheet.source, zip(headers, sheet.columns, strict=True), exact=exact)
    elif len(data) >= _BULK_BYTES and not exact:
        table = _in_bulk(sheet, headers)
    table = table or _read_columns(sheet, vocabulary, headers, exact=exact, complete=from_package)
    for name in unknown:
        notes.check_cells(name, table.columns[name].tolist(), vocabulary, place, labels)
    return replace(table, is_result=from_package)


def find_sheet(data: bytes, source: str, vocabulary: Vocabulary) -> Sheet:
    """The table in a file of any kind. The kind is detected from the first bytes."""
    # A text file may start with PAR1 too, but has no zero bytes.
    if (data.startswith(b"PAR1") and 0 in data) or source.lower().endswith(".parquet"):
        from pmqkd_jax.tables.parquet import parquet_sheet

        return parquet_sheet(data, source)
    return (workbook_sheet if is_workbook(data) else text_sheet)(data, source, vocabulary)


def first_row(sheet: Sheet) -> dict[str, str]:
    """The first cell under each header, as text. This consumes the sheet's iterators."""
    if sheet.columns is not None:
        cells = [str(texts_of(column[:1])[0]) for column in sheet.columns]
    else:
        cells = next((row for _, row in sheet.rows if any(map(visible, row)) and not row[0].startswith("#")), [])
    return dict(zip(sheet.header[1], map(visible, [*cells, *[""] * len(sheet.header[1])]), strict=False))


def resolve_headers(cells: Sequence[str], vocabulary: Vocabulary, place: str) -> list[Header | None]:
    """The column that each cell names, or None for an empty one. An unknown name stays as it was written."""
    headers: list[Header | None] = []
    written: dict[str, str] = {}
    any_known = vocabulary.count(cells) > 0
    for cell in cells:
        if not visible(cell):
            headers.append(None)
            continue
        try:
            is_other = any_known and not vocabulary.match(cell)
            header = Header(unguarded(cell)) if is_other else vocabulary.resolve(cell)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if header.name in written:
            raise InputError(f"{place}: the columns {written[header.name]!r} and {cell!r} are both {header.name}")
        written[header.name] = cell
        headers.append(header)
    return headers


@contextmanager
def naming_cells(source: str, rows: Sequence[int] | NDArray[np.int64], column: str) -> Iterator[None]:
    """Turn a CellError into an InputError that names the row and the column."""
    try:
        yield
    except CellError as error:
        raise InputError(f"{source}, row {rows[error.index]}, column {column}: {error}") from None


def _add_columns(table: Table, columns: Mapping[str, NDArray[Any]]) -> None:
    """Add `columns`. A name can clash, since a unit in a cell may select another quantity than its header."""
    clashes = columns.keys() & table.columns.keys()
    if clashes:
        raise InputError(
            f"{table.source}: {min(clashes)} has a column, and cells of another give it by their unit; keep one"
        )
    table.columns.update(columns)


def typed_table(source: str, columns: Iterable[tuple[Header | None, NDArray[Any]]], *, exact: bool = False) -> Table:
    """A table from one or more arrays of equal length, which hold values and not text to be split."""
    columns = iter(columns)
    first = next(columns)
    table = Table(source, {}, np.arange(1, len(first[1]) + 1, dtype=np.int64))
    for header, values in itertools.chain([first], columns):
        if header is None:
            raise InputError(f"{source}: a column has no name")
        parser = NumberColumn(header, whole=exact) if header.quantity else None
        with naming_cells(source, table.rows, header.name):
            _add_columns(table, parser.read_values(values) if parser else {header.name: texts_of(values)})
        if parser and exact:
            table.add_whole(parser)
    return table


def _in_bulk(sheet: Sheet, headers: list[Header | None]) -> Table | None:
    from pmqkd_jax.tables.bulk import read_columns

    named = list(filter(None, headers))
    columns = read_columns(sheet, sheet.body, named) if sheet.body and named == headers else None
    if not (sheet.body and columns):
        return None
    count = len(next(iter(columns.values())))
    return Table(sheet.source, columns, sheet.body.first_row + np.arange(count, dtype=np.int64))


def _read_columns(
    sheet: Sheet, vocabulary: Vocabulary, headers: list[Header | None], *, exact: bool, complete: bool
) -> Table:
    """The row-by-row reader, which handles every table of text and names the cell at fault."""
    parsers = {header.name: NumberColumn(header, whole=exact) for header in headers if header and header.quantity}
    texts: dict[str, list[str]] = {header.name: [] for header in headers if header and header.name not in parsers}
    rows: list[int] = []
    remaining = data_rows(
        sheet, vocabulary, starts_with_text=bool(headers[0] and headers[0].name in texts), complete=complete
    )
    # A long table goes on in larger blocks, whose cells with units are parsed in groups. Those blocks keep the garbage
    # collector busy, and counts have no units.
    later_rows = _BLOCK_ROWS if exact else 2 * MANY_CELLS
    while block := list(itertools.islice(remaining, _BLOCK_ROWS if len(rows) < MANY_CELLS else later_rows)):
        numbers, records = zip(*block, strict=True)
        rows += numbers
        for position, (header, cells) in enumerate(zip(headers, zip(*records, strict=True), strict=True)):
            if header is None:
                _check_empty(sheet.source, position, numbers, cells)
            elif header.name in texts:
                cleaned = {cell: sys.intern(str(unguarded(cell))) for cell in set(cells)}
                texts[header.name] += map(cleaned.__getitem__, cells)
            else:
                with naming_cells(sheet.source, rows, header.name):
                    parsers[header.name].extend(cells, all_text=sheet.delimiter is not None)
    if not rows:
        raise InputError(f"{sheet.source} has a header in row {sheet.header[0]}, but no rows below it")

    marks = set().union(*(parser.marks for parser in parsers.values()))
    table = Table(sheet.source, {}, np.array(rows, dtype=np.int64))
    for name in (header.name for header in headers if header):
        with naming_cells(sheet.source, rows, name):
            if name in texts:
                _add_columns(table, {name: _text_array(texts[name])})
            else:
                _add_columns(table, parsers[name].split(parsers[name].finish(marks, sheet.default_mark)))
    for parser in parsers.values() if exact else ():
        table.add_whole(parser)
    return table


def _check_empty(source: str, position: int, rows: Sequence[int], cells: Sequence[str]) -> None:
    for row, cell in zip(rows, cells, strict=True):
        if visible(cell):
            hint = " (pandas leaves out its index with index=False)" if position == 0 else ""
            raise InputError(
                f"{source}, row {row}: column {position + 1} holds {cell[:60]!r} but has no header; "
                f"name the column or remove it{hint}"
            )


def _text_array(texts: list[str]) -> NDArray[np.str_]:
    longest = max(texts, key=len)
    if len(longest) * len(texts) > MOST_CHARACTERS:
        raise CellError(texts.index(longest), f"{len(longest):,} characters are too many in so long a table")
    return np.array(texts, dtype=str)
