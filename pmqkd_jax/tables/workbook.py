"""Reading a table from an .xlsx workbook. Cells become the text that they display, at full precision."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from decimal import Decimal
from typing import TYPE_CHECKING

from pmqkd_jax.model.messages import InputError
from pmqkd_jax.tables.cells import NumericCell, visible
from pmqkd_jax.tables.decoding import size_text
from pmqkd_jax.tables.headers import Vocabulary
from pmqkd_jax.tables.layout import TOP_ROWS, Sheet, find_header, one_link
from pmqkd_jax.tables.vertical import Row, first_entry

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

MOST_UNPACKED_BYTES = 50_000_000
_MOST_ROWS = 1_048_576  # the format's own limit
_MOST_COLUMNS = 256
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+[0-9]+:[A-Z]+[0-9]+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_LITERALS = re.compile(r'"[^"]*"|\\.')


def is_workbook(data: bytes) -> bool:
    """Whether `data` starts as a zip archive or an old Office file does."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def workbook_sheet(data: bytes, source: str, vocabulary: Vocabulary) -> Sheet:
    """The one visible sheet that holds a table of known columns."""
    try:
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and extensions that it drops
            sheets = _read_sheets(data, source)
    except InputError:
        raise
    except Exception as error:  # the zip, XML and workbook layers each raise their own kinds
        raise InputError(
            f"{source} is not an .xlsx workbook that can be read: it is damaged, has a password, or is an "
            f".xls or .ods file. Save it as .xlsx or CSV ({error})"
        ) from None
    found: dict[str, Sheet] = {}
    errors = []
    for title, rows in sheets.items():
        place = source if len(sheets) == 1 else f"{source}, sheet {title!r}"
        if first_entry(rows[:TOP_ROWS], vocabulary) is not None:
            found[title] = one_link(rows, place, vocabulary)
            continue
        try:
            header, last = find_header(rows[:TOP_ROWS], place, vocabulary)
        except InputError as error:
            errors.append(error)
        else:
            found[title] = Sheet(place, header, iter([row for row in rows if row[0] > last]))
    if not found:
        raise (errors[0] if errors else InputError(f"{source} is empty: it needs a header and at least one row"))

    def known_share(title: str) -> float:
        cells = found[title].header[1]
        return vocabulary.count(cells) / max(1, len(list(filter(visible, cells))))

    tables = [title for title in found if known_share(title) > 0.5]
    if len(tables) > 1:
        raise InputError(
            f"{source} has a table on each of the sheets {', '.join(map(repr, tables))}; "
            "hide or remove all but one, or save that one as CSV"
        )
    return found[max(found, key=known_share)]


def _read_sheets(data: bytes, source: str) -> dict[str, list[Row]]:
    archive = zipfile.ZipFile(io.BytesIO(data))
    size = sum(member.file_size for member in archive.infolist())
    if size > MOST_UNPACKED_BYTES:
        raise InputError(
            f"{source} is too large: {size_text(size)} unpacked, and the limit for a workbook is "
            f"{size_text(MOST_UNPACKED_BYTES)}. Save it as CSV"
        )
    import openpyxl

    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only) for only in (True, False)
    )
    # Programs that write formulas without computing them store 0, and ask for a calculation on opening.
    is_stale = any(
        re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name))
        for name in archive.namelist()
        if name.endswith("workbook.xml")
    )
    sheets = {}
    for sheet in (sheet for sheet in values.worksheets if sheet.sheet_state == "visible"):
        xml = archive.read(sheet._worksheet_path)  # the streaming reader does not report merged cells
        rows = _read_rows(sheet, formulas[sheet.title] if _FORMULA.search(xml) else None, is_stale)
        for merged in _MERGED.findall(xml):
            _fill_merged(rows, *openpyxl.utils.range_boundaries(merged.decode()))
        if rows:
            sheets[sheet.title] = list(rows.items())
    return sheets


def _read_rows(sheet: ReadOnlyWorksheet, formulas: ReadOnlyWorksheet | None, is_stale: bool) -> dict[int, list[str]]:
    for view in filter(None, (sheet, formulas)):
        view.reset_dimensions()  # some programs state a wrong extent, which would cut rows off
    formula_rows = formulas.iter_rows() if formulas else None
    rows = {}
    for number, cells in zip(range(1, _MOST_ROWS + 1), sheet.iter_rows(), strict=False):
        texts = [_cell_text(cell) for cell in cells[:_MOST_COLUMNS]]
        for index, written in enumerate(next(formula_rows)[:_MOST_COLUMNS] if formula_rows else ()):
            cell = cells[index]
            is_blank = cell.value is None and cell.data_type != "str"  # "str": a formula that gave ""
            if written.data_type == "f" and (is_blank or (is_stale and cell.value == 0)):
                texts[index] = written.value if isinstance(written.value, str) else "=…"
        if any(texts):
            rows[number] = texts
    return rows


def _cell_text(cell: ReadOnlyCell) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    style = cell.number_format or ""
    if "%" in _LITERALS.sub("", style):  # stored as 0.03 and shown as 3%, whatever the header says
        return NumericCell(f"{Decimal(repr(value)).scaleb(2)}%")
    return NumericCell(f"{value!r}%" if "%" in style else repr(value))


def _fill_merged(rows: dict[int, list[str]], left: int, top: int, right: int, bottom: int) -> None:
    """Give a merged cell's value to each row that it spans, and a number to each column too."""
    if len(rows.get(top, ())) < left:
        return
    value = rows[top][left - 1]
    right = min(right, _MOST_COLUMNS) if isinstance(value, NumericCell) else left
    for cells in filter(None, map(rows.get, range(top, min(bottom, _MOST_ROWS) + 1))):
        cells.extend([""] * (right - len(cells)))
        cells[left - 1 : right] = [value] * (right - left + 1)
