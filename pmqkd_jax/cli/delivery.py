"""Writing a command's files, and the line that says what it wrote."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import click

from pmqkd_jax.atomic import is_standard_stream
from pmqkd_jax.model.messages import counted
from pmqkd_jax.progress import progress_bar

if TYPE_CHECKING:
    import xarray as xr

    from pmqkd_jax.model.result import Result

_Saved = TypeVar("_Saved", bound="Result | xr.Dataset")

OUTPUT_HELP = "write .csv, .parquet, .json, .nc, .mat, .zarr or a LaTeX table, .tex; - is CSV on standard output"


def write_result(save: Callable[[_Saved, str], None], result: _Saved, path: str) -> list[str]:
    """Call `save` under a progress bar. Return the file's description for `say_written`, or none for a stream."""
    count = math.prod(result.sizes.values())
    with progress_bar(f"writing {path}", count, shown=not (is_standard_stream(path) and sys.stdout.isatty())):
        save(result, path)
    return [] if is_standard_stream(path) else [f"{path} ({counted(count, 'point')})"]


def say_written(*files: str) -> None:
    """Report the written files, but only on a terminal: scripts take anything on standard error for a warning."""
    if files and sys.stderr.isatty():
        click.echo(f"wrote {' and '.join(files)}", err=True)
