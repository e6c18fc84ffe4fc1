"""Results as LaTeX tables in the style of booktabs, to be put into a paper. They are written and never read."""

from __future__ import annotations

import json
import math
import re
import textwrap
from collections.abc import Hashable, Iterator, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from pmqkd_jax.formats.contents import plain
from pmqkd_jax.formats.overview import remarks, side_by_side, tell_rows_apart
from pmqkd_jax.formats.tex_columns import Column, Contents, contents_of
from pmqkd_jax.formats.tex_text import MISSING_CHARACTER, escaped, in_ascii
from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.model.quantities import Quantity
from pmqkd_jax.protocols.register import CHOICES
from pmqkd_jax.version import __version__

if TYPE_CHECKING:
    import xarray as xr

MOST_ROWS = 200
_MARK = "% Written by pmqkd_jax"
_FIRST_LINE = re.compile(rf"{_MARK} \S+ for (\w+)\.")
# LaTeX neither breaks a table nor refuses one that runs off the page, so sizes are estimated for the class article.
_WIDEST_HEADER = 11  # in widths of a digit, as is the next
_WIDEST_TEXT = 30
_PAGE_LINES = 44
_CAPTION_WIDTH = 75  # characters
_TITLES = {
    "optimize": "Key rates at the optimal settings.",
    "sweep": "Key rates at the optimal settings.",
    "evaluate": "Key rates at the given settings.",
    "limits": "Limits of the link.",
    "solve": "What it takes to meet the target.",
    "analyze": "Key from measured counts.",
    "fit": "The link fitted to measured counts, with standard errors.",
}


class _Style(NamedTuple):
    """A size of print. The page's width and the gap between columns are in widths of its digits."""

    commands: str
    page: float
    gap: float


_STYLES = (_Style(r"\small", 73, 2.6), _Style(r"\footnotesize\setlength{\tabcolsep}{3pt}", 80, 1.45))


def check_replaceable(path: Path) -> None:
    """Refuse to replace LaTeX that someone wrote, such as the paper itself."""
    if path.is_file() and path.stat().st_size and not _first_line(path).startswith(_MARK):
        raise InputError(f"{path} exists, and is not a table that pmqkd_jax wrote; choose another name, or remove it")


def study_in(path: Path) -> str | None:
    """The study whose result the file shows."""
    found = _FIRST_LINE.match(_first_line(path))
    return found[1] if found and found[1] in _TITLES else None


def _first_line(path: Path) -> str:
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        return file.readline(200)


def check_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(
            f"the result has {count:,} rows, and a LaTeX table takes at most {MOST_ROWS}. Give fewer values, or save "
            "it as .nc and pick some with convert --select NAME=VALUES"
        )


def write(dataset: xr.Dataset, path: Path) -> None:
    count = math.prod(dataset.sizes.values())
    check_rows(count)
    if not (count and dataset.data_vars):
        raise InputError("it has no values")
    contents, study = contents_of(plain(dataset)), str(dataset.attrs.get("study"))
    caption = [_TITLES.get(study, ""), *_legend(contents), *map(escaped, _conditions(dataset.attrs))]
    caption = [sentence for sentence in caption if sentence]
    if count == 1:
        style, tabulars = _STYLES[0], [_upright(contents)]
    else:
        style = min(_STYLES, key=lambda style: len(_parts(contents, style)))
        most_lines = _PAGE_LINES - _caption_lines(caption)
        tabulars = [tabular for part in _parts(contents, style) for tabular in _tabulars(part, most_lines)]
    version = re.sub(r"[^\w.+-]", "", str(dataset.attrs.get("pmqkd_jax_version", __version__)), flags=re.ASCII)
    table = list(_floats(tabulars, caption, style))
    lines = [
        rf"{_MARK} {version} for {study if study in _TITLES else 'save'}. It needs \usepackage{{booktabs}}.",
        *("% " + in_ascii(comment) for comment in _comments(contents, dataset)),
        *table,
    ]
    path.write_text("\n".join(lines) + "\n", encoding="ascii")
    codes = dict.fromkeys(MISSING_CHARACTER.findall("\n".join(table)))
    if codes:
        first = next(iter(codes))
        warn(f"the LaTeX table has codes such as [U+{first}] for {len(codes)} of its characters, which pdflatex lacks")


def _comments(contents: Contents, dataset: xr.Dataset) -> Iterator[str]:
    """What each column and each option means, for whoever writes the paper."""
    yield from (
        f"{name}: {one.quantity.description}" for name, one in contents.columns.items() if one.quantity.description
    )
    for name in (name for name in CHOICES if name in dataset.variables):
        used = dataset[name].values.ravel().tolist()
        yield from (f"{label}: {meaning}" for option, label, meaning in CHOICES[name].table if option in used)
    if "claim" in dataset.attrs:
        yield str(dataset.attrs["claim"])
    if contents.left_out:
        yield f"Left out as minor: {', '.join(contents.left_out)}"


def _conditions(attrs: Mapping[Hashable, object]) -> Iterator[str]:
    """Sentences on the inputs that are no variables of the result."""
    if "profile" in attrs:
        yield "The loss follows a profile in time."
    for name, ends in json.loads(str(attrs.get("within", "{}"))).items():
        yield f"The setting {name} is confined to {str(ends).replace(':', ' to ')}."
    yield from remarks({str(name): value for name, value in attrs.items()})


def _in_sentence(quantity: Quantity) -> str:
    """The label without the capital that starts it, unless that belongs to a name."""
    label = quantity.label
    is_word = re.match(r"(?!Alice|Bob)[A-Z][a-z]", label) and label != quantity.name
    return escaped(label[0].lower() + label[1:] if is_word else label)


def _constant(column: Column) -> str:
    [value], name = column.cells, _in_sentence(column.quantity)
    if column.is_text:
        is_option = column.quantity.name in CHOICES and column.quantity.name != "protocol"  # its label says of what
        return value if is_option else f"{name} {value}"
    value = f"{column.symbol[:-1]}={value[1:]}" if column.symbol else value
    return f"{name} {value}" + (rf"\,{column.unit}" if column.unit else "")


def _legend(contents: Contents) -> Iterator[str]:
    """The caption's sentences: the inputs that all rows share, and what the symbols stand for."""
    constants = sorted(contents.constants, key=lambda column: not column.is_text)
    if constants:
        yield f"Inputs: {'; '.join(map(_constant, constants))}."
    columns = contents.columns.values()
    symbols = [f"{one.symbol}, {_in_sentence(one.quantity)}" for one in columns if one.symbol and len(one.cells) > 1]
    if symbols:
        yield f"Columns: {'; '.join(symbols)}."
    for way, rounding in (("down", ROUND_FLOOR), ("up", ROUND_CEILING)):
        labels = dict.fromkeys(_in_sentence(one.quantity) for one in columns if one.rounding == rounding)
        if labels:
            yield f"Rounded {way}: {'; '.join(labels)}."


def _width(latex: str) -> float:
    """Roughly, in widths of a digit."""
    printed = re.sub(r"\\(times|pm|le)", "000", latex)
    printed = re.sub(r"\\math[a-z]+|\\Use\w+\{T1\}|\\[^A-Za-z{}$&#_%]", "", printed)
    printed = re.sub(r"[{}$^_]", "", re.sub(r"\\[A-Za-z]+", "0", printed))
    return sum(1.5 if one.isupper() or one in "mw%&#" else 0.6 if one in ".,ijlt' " else 1 for one in printed)


def _caption_lines(caption: Sequence[str]) -> int:
    return min(math.ceil(_width(" ".join(caption)) / _CAPTION_WIDTH) + 1, _PAGE_LINES // 2)


def _header(column: Column) -> list[str]:
    """Its lines. A label is wrapped, so that it is not much wider than the cells."""
    room = max(_WIDEST_HEADER, int(_cell_width(column)))
    label = textwrap.wrap(column.quantity.label, room, break_long_words=False)
    return [
        *([column.symbol] if column.symbol else map(escaped, label)),
        *([f"({column.unit})"] if column.unit else []),
    ]


def _cell_width(column: Column) -> float:
    return min(max(map(_width, column.cells)), _WIDEST_TEXT)


def _alignment(column: Column) -> str:
    """Numbers line up at their decimal points, and long text is wrapped."""
    if _cell_width(column) == _WIDEST_TEXT:
        return f"p{{{_WIDEST_TEXT / 2:g}em}}"
    return "l" if column.is_text or any("10^" in cell for cell in column.cells) else "r"


def _height(row: Sequence[str]) -> int:
    return max(1, *(math.ceil(_width(cell) / _WIDEST_TEXT) for cell in row))


def _tabular(alignments: str, header: Sequence[Sequence[str]], rows: Sequence[Sequence[str]]) -> tuple[list[str], int]:
    """Its lines of LaTeX, and its height in printed lines."""
    top, body = ([" & ".join(row).strip() + r" \\" for row in part] for part in (header, rows))
    lines = [rf"\begin{{tabular}}{{{alignments}}}", r"\toprule", *top, r"\midrule", *body, r"\bottomrule"]
    return [*lines, r"\end{tabular}"], len(header) + sum(map(_height, rows)) + 2


def _upright(contents: Contents) -> tuple[list[str], int]:
    """The table of a single point, with a row for each result."""
    rows = [
        [" ".join(filter(None, [escaped(one.quantity.label), one.symbol, one.unit and f"({one.unit})"])), *one.cells]
        for one in contents.columns.values()
    ]
    is_long = any(_cell_width(column) == _WIDEST_TEXT for column in contents.columns.values())
    return _tabular(f"lp{{{_WIDEST_TEXT / 2:g}em}}" if is_long else "ll", [["Quantity", "Value"]], rows)


def _parts(contents: Contents, style: _Style) -> list[list[Column]]:
    """The columns in parts that are no wider than a page. Each repeats those that say which point a row is."""
    columns, naming = contents.columns, contents.naming

    def width(column: Column) -> float:
        return max(_cell_width(column), *map(_width, _header(column)), 0) + style.gap

    if sum(map(width, columns.values())) > style.page:
        is_narrow = sum(width(columns[name]) for name in naming) <= style.page / 2
        if not (is_narrow and tell_rows_apart(columns[name].cells for name in naming)):
            count = len(next(iter(columns.values())).cells)
            naming = [""]  # no variable has this name
            columns = {"": Column(Quantity("Row"), "", "", [str(row + 1) for row in range(count)], False)} | columns
    widths = {name: width(column) for name, column in columns.items()}
    # The narrowest of the splits into the fewest parts, so that no column is left alone in the last.
    splits = (side_by_side(widths, naming, room) for room in range(1, int(style.page) + 1))
    return [[columns[name] for name in names] for names in min(splits, key=len)]


def _tabulars(columns: Sequence[Column], most_lines: int) -> list[tuple[list[str], int]]:
    """The rows in parts that are no taller than a page."""
    headers = list(map(_header, columns))
    depth = max(1, *map(len, headers))
    header = list(zip(*([*lines, *[""] * (depth - len(lines))] for lines in headers), strict=True))
    pages: list[list[Sequence[str]]] = [[]]
    for row in zip(*(column.cells for column in columns), strict=True):
        if pages[-1] and depth + 2 + sum(map(_height, [*pages[-1], row])) > most_lines:
            pages.append([])
        pages[-1].append(row)
    return [_tabular("".join(map(_alignment, columns)), header, rows) for rows in pages]


def _floats(tabulars: Sequence[tuple[list[str], int]], caption: Sequence[str], style: _Style) -> Iterator[str]:
    """The parts of the table in as few floats as have room for them."""
    bodies: list[list[str]] = []
    room = 0
    for lines, height in tabulars:
        if height > room:
            room = _PAGE_LINES - _caption_lines([] if bodies else caption)
            bodies.append(lines)
        else:
            bodies[-1] = [*bodies[-1], r"\par\medskip", *lines]
        room -= height
    for index, body in enumerate(bodies):
        text = "Continued from the previous table." if index else "\n  ".join(caption)
        yield from (r"\begin{table}[htbp]", rf"\caption{{{text}}}", rf"\medskip\centering{style.commands}")
        yield from (*body, r"\end{table}")
