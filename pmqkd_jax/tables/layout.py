"""Locating the table in a file: its delimiter, its header and its rows of data."""

from __future__ import annotations

import csv
import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import NDArray

from pmqkd_jax.model.messages import InputError, known_names
from pmqkd_jax.tables.cells import SPREADSHEET_ERROR, is_number, uncommented, visible
from pmqkd_jax.tables.decoding import encoding_of
from pmqkd_jax.tables.headers import Vocabulary
from pmqkd_jax.tables.units_row import check_skipped_row, with_units_joined
from pmqkd_jax.tables.vertical import Row, first_entry, transposed

if TYPE_CHECKING:
    from _csv import Reader

# The header must lie within this many rows of the top.
TOP_ROWS = 1000
_LONGEST_LINE = 100_000
_DELIMITERS = (",", ";", "\t", "|")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_SPACE = " "
_DEFAULT_MARKS = {",": ".", ";": ",", _SPACE: "."}


class Body(NamedTuple):
    """What the bulk reader needs of a text file. The rows follow the text `above`, and start in line `first_row`."""

    data: bytes
    encoding: str
    above: str
    first_row: int


class Sheet(NamedTuple):
    """A table that has been found but not yet read."""

    source: str
    header: Row
    rows: Iterator[Row]
    delimiter: str | None = None  # None in a workbook
    default_mark: str | None = None  # the decimal mark that is usual with the delimiter
    body: Body | None = None  # set if the rows can also be read in bulk
    columns: Iterator[NDArray[Any]] | None = None  # in place of rows, in a file of typed columns

    @property
    def place(self) -> str:
        """The location of the header, for messages."""
        return f"{self.source}, row {self.header[0]}" if self.columns is None else self.source


def text_sheet(data: bytes, source: str, vocabulary: Vocabulary) -> Sheet:
    """The table in delimited text."""
    encoding = encoding_of(data, source)
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, newline="")
    top: list[str] = []
    for line in itertools.islice(iter(lambda: stream.readline(_LONGEST_LINE), ""), TOP_ROWS):
        if len(line) == _LONGEST_LINE:
            raise InputError(f"{source} is not a table: row {len(top) + 1} has over {_LONGEST_LINE:,} characters")
        top.append(line)
    declared = [found[1] for line in top[:1] if (found := _DECLARED.fullmatch(line.strip("\ufeff\r\n")))]
    first = len(declared)

    @functools.cache
    def split(index: int, delimiters: tuple[str, ...]) -> tuple[list[str], str]:
        # Each line is split separately, so that a stray quote in a title cannot swallow the header.
        lines = top[index : index + 20]
        options = [(_record(lines, delimiter), delimiter) for delimiter in delimiters]
        return max(options, key=lambda option: (vocabulary.count(uncommented(option[0])), len(option[0])))

    def top_rows(delimiters: tuple[str, ...]) -> Iterator[Row]:
        return ((index + 1, split(index, delimiters)[0]) for index in range(first, len(top)))

    def names_a_column(delimiters: tuple[str, ...]) -> bool:
        return any(
            vocabulary.count(uncommented(row[1])) for row in with_units_joined(top_rows(delimiters), vocabulary, {})
        )

    # Spaces are the last resort, since they also stand within names, numbers and titles.
    delimiters = tuple(declared or _DELIMITERS)
    if not declared and not names_a_column(delimiters) and _is_spaced(top) and names_a_column((_SPACE,)):
        delimiters = (_SPACE,)
    entry = first_entry(top_rows(delimiters), vocabulary)
    if entry is not None:
        delimiter = split(entry - 1, delimiters)[1]
        rows = _records(itertools.chain(top[first:], stream), delimiter, first + 1, source)
        return one_link(rows, source, vocabulary)._replace(
            delimiter=delimiter, default_mark=_DEFAULT_MARKS.get(delimiter)
        )
    (number, header), last = find_header(top_rows(delimiters), source, vocabulary)
    delimiter = split(number - 1, delimiters)[1]
    default_mark = _DEFAULT_MARKS.get(delimiter)
    if len(header) == 1 and not declared:
        delimiter = ";"  # a lone column shows no delimiter, and its decimal commas come without quotes
    rows = _records(itertools.chain(top[number - 1 :], stream), delimiter, number, source)
    next(row for row in rows if row[0] >= last)
    is_plain = delimiter in _DELIMITERS and not any("\n" in cell or "\r" in cell for cell in header)
    body = Body(data, encoding, "".join(top[:last]), last + 1) if is_plain else None
    return Sheet(source, (number, header), rows, delimiter, default_mark, body)


def one_link(rows: Iterable[Row], source: str, vocabulary: Vocabulary) -> Sheet:
    """Transpose a table with a name and a value on each row into a header and one row."""
    names, values = transposed(rows, source, vocabulary)
    return Sheet(f"{source} (turned to one link)", (1, names), iter([(2, values)]))


def _is_spaced(lines: Iterable[str]) -> bool:
    """Whether spaces may be the delimiter: some line has a number among its space-separated words."""
    return any(len(words) > 1 and any(map(is_number, words)) for words in map(str.split, lines))


def _tidy_spaces(line: str) -> str:
    """One space between cells, and none after a comment mark or before a unit in brackets."""
    return re.sub(r"(?<=^#) | (?=[(\[])", "", " ".join(line.lstrip("\ufeff").split()))


def _reader(lines: Iterable[str], delimiter: str, *, strict: bool) -> Reader:
    lines = map(_tidy_spaces, lines) if delimiter == _SPACE else lines
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _record(lines: Sequence[str], delimiter: str) -> list[str]:
    try:
        return next(_reader(lines, delimiter, strict=False))
    except (csv.Error, ValueError):
        return [lines[0]]


def _records(lines: Iterable[str], delimiter: str, first: int, source: str) -> Iterator[Row]:
    # Strict, or a quote that is never closed would take all later rows into one cell.
    number = first
    try:
        reader = _reader(lines, delimiter, strict=True)
        for cells in reader:
            yield number, cells
            number = first + reader.line_num
    except (csv.Error, ValueError) as error:
        raise InputError(f"{source}, row {number}: cannot split it into cells; check its quotes ({error})") from None


def find_header(rows: Iterable[Row], source: str, vocabulary: Vocabulary) -> tuple[Row, int]:
    """The header, with any units from the row below it, and the number of the last row that belongs to it."""
    last_rows: dict[int, int] = {}
    rows, top = itertools.tee(rows)
    header = _header_row(with_units_joined(rows, vocabulary, last_rows), source, vocabulary)
    for number, cells in itertools.takewhile(lambda row: row[0] < header[0], top):
        check_skipped_row(f"{source}, row {number}", header[1], cells, vocabulary)
    return header, last_rows.get(header[0], header[0])


def _header_row(rows: Iterable[Row], source: str, vocabulary: Vocabulary) -> Row:
    """The row that names the most known columns before the numbers begin.

    One known name is enough, so a header with a misspelt column is never passed over as a title.
    """
    best: Row | None = None
    most = 0
    comment: Row | None = None  # numpy.savetxt writes its header as a comment
    words: Row | None = None  # the last row of text before the numbers, in case no row names a known column
    numbers_at: int | None = None
    stray_at: int | None = None
    for number, cells in rows:
        filled = [cell for cell in cells if visible(cell)]
        if visible(filled[0]).startswith("#"):
            if numbers_at is None and vocabulary.count(uncommented(cells)):
                comment = number, uncommented(cells)
            continue
        numeric = [is_number(cell) for cell in filled]
        if any(numeric) and best:
            break
        count = vocabulary.count(cells)
        if count > most:
            best, most = (number, cells), count
        if any(numeric):
            numbers_at = numbers_at or number
            if len(filled) > 1 and all(numeric):
                stray_at = stray_at or number
            if best:
                break
        elif numbers_at is None:
            words = number, cells
    if best and stray_at:
        raise InputError(f"{source}, row {stray_at}: there are values above the header in row {best[0]}")
    if comment and words and vocabulary.count(comment[1]) < len(list(filter(visible, comment[1]))):
        comment = None
    found = best or comment or words
    if found:
        return found
    if numbers_at is None:
        raise InputError(f"{source} is empty: it needs a header and at least one row")
    raise InputError(f"{source} has no header above row {numbers_at}. {known_names(vocabulary.inputs)}")


def data_rows(sheet: Sheet, vocabulary: Vocabulary, *, starts_with_text: bool, complete: bool) -> Iterator[Row]:
    """The rows below the header, each as wide as it, without empty rows and comments."""
    width = len(sheet.header[1])
    usual_width = None
    for number, cells in sheet.rows:
        # A cheap test that most rows pass.
        if not (len(cells) == width and cells[0][:1].isalnum()):
            place = f"{sheet.source}, row {number}"
            if not any(map(visible, cells)) or _is_comment(cells, starts_with_text and len(cells) >= width):
                # Each call of numpy.savetxt that appends writes its own header as a comment.
                names = list(filter(visible, uncommented(cells)))
                if 1 < len(names) == vocabulary.count(names) and names != list(filter(visible, sheet.header[1])):
                    raise InputError(f"{place}: a second, different header; put each table in a file of its own")
                check_skipped_row(place, sheet.header[1], cells, vocabulary)
                continue
            if len(cells) > width:
                is_unusual = len(cells) != (usual_width or len(cells))
                _check_surplus(place, cells, width, sheet.delimiter, is_unusual)
            elif len(cells) < width and sheet.delimiter == _SPACE:
                raise InputError(f"{place}: it has {len(cells)} of {width} cells; between spaces, write NaN for none")
            elif len(cells) < width and complete and sheet.delimiter:
                raise InputError(f"{place}: it has {len(cells)} of {width} cells; was the file cut short?")
        usual_width = usual_width or len(cells)
        yield number, cells if len(cells) == width else (cells + [""] * width)[:width]


def _is_comment(cells: list[str], may_be_name: bool) -> bool:
    """Whether a row below the header is only words after a #. Any row with a number in it is data."""
    first = visible(cells[0])
    if first == "```" and len(cells) == 1:  # the end of a table pasted from Markdown
        return True
    if not first.startswith("#") or any(map(is_number, uncommented(cells))):
        return False
    if may_be_name:
        return first.startswith("# ") and len(cells) > 1 and not any(map(visible, cells[1:]))
    return first == "#" or not SPREADSHEET_ERROR.match(first)


def _check_surplus(place: str, cells: list[str], width: int, delimiter: str | None, is_unusual: bool) -> None:
    # An unquoted 167,400 shifts the rest of the row. If its last cell is empty, so is the surplus cell.
    is_split = is_unusual and delimiter == "," and re.search(r"(^|,)[0-9]{1,3},[0-9]{3},", ",".join(cells))
    if is_split or any(map(visible, cells[width:])):
        hint = ". A number or a name with a comma in it needs quotes" if delimiter == "," else ""
        raise InputError(f"{place}: it has {len(cells)} cells, but the header has {width}{hint}")
