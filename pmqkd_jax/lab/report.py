"""What every report is made of. Its own words are ASCII, so that any terminal or log can take them."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping, Sequence

from pmqkd_jax.lab.findings import Findings

WIDTH = 100


def paragraphs(*parts: str) -> str:
    return "\n\n".join(filter(None, parts))


def filled(text: str, **indents: str) -> str:
    """Wrapped, and without any control characters of a user's text."""
    return textwrap.fill("".join(c if c.isprintable() else " " for c in text), WIDTH, **indents)  # type: ignore[arg-type]


def bullets(items: Iterable[str]) -> str:
    return "\n".join(filled(item, initial_indent="- ", subsequent_indent="  ") for item in items)


def labelled(lines: Mapping[str, object]) -> str:
    """A line for each label that has a text."""
    indent = max(22, *(len(label) + 2 for label in lines))
    return "\n".join(
        filled(f"{label:<{indent}}{text}", subsequent_indent=" " * indent) for label, text in lines.items() if text
    )


def table(rows: Sequence[Sequence[str]], *, left: int = 0) -> str:
    """Columns that are aligned to the right, but for the first `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligns = [str.ljust if index < left else str.rjust for index in range(len(widths))]
    return "\n".join(
        "  ".join(align(cell, width) for align, cell, width in zip(aligns, row, widths, strict=True)).rstrip()
        for row in rows
    )


def warnings_text(warnings: Iterable[str]) -> str:
    return "\n".join(filled(f"Warning: {text}.") for text in warnings)


def notes_text(result: Findings) -> str:
    lines = []
    for column, cells in result.notes.items():
        for text in dict.fromkeys(cells.values()):
            rows = "; ".join(row for row, cell in cells.items() if cell == text)
            lines.append(filled(f"{column}: {text} ({rows})", subsequent_indent="  "))
    return "\n".join(lines)


def headline(result: Findings) -> str:
    if result.reason:
        return filled(f"No key: {result.reason}.")
    line = f"Key: {result.key_bits:,} bits"
    if result.rounds is None:
        return f"{line}. For a key rate, give rounds."
    line += f", a key rate of {result.key_rate:.4e} bit/round over {result.rounds:.6g} rounds"
    return line if result.bits_per_second is None else f"{line} ({result.bits_per_second:.4g} bit/s)"
