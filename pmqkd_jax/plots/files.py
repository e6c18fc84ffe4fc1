"""Figures as files. None of this needs a display, or imports pyplot."""

from __future__ import annotations

import importlib
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmqkd_jax.atomic import PathLike, as_path, check_writable, is_standard_stream, replacing
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.plots.figure import draw
from pmqkd_jax.plots.options import checked_options
from pmqkd_jax.protocols.register import QUANTITIES

# Without a date, the same result gives the same file.
_METADATA: dict[str, dict[str, None]] = {".png": {}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
_DOTS_PER_INCH = 300
_TRUETYPE = 42  # journals refuse Matplotlib's default, Type 3


def check_figure_path(path: PathLike) -> None:
    """Raise InputError unless a figure could be written to `path`."""
    ending = as_path(path).suffix.lower()
    if ending not in _METADATA:
        found = f"the unknown file ending {ending!r}" if ending else "no file ending"
        raise InputError(f"{path} has {found}; a figure ends in {', '.join(_METADATA)}")
    check_writable(path)


def check_figure(*paths: PathLike, **options: Any) -> None:
    """Raise InputError for what is wrong with `paths` or `options` whatever the result. Call it before computing."""
    for path in paths:
        check_figure_path(path)
    if options.get("math") and any("$" in value for value in options.values() if isinstance(value, str)):
        _import_matplotlib()
    checked = checked_options(**options)
    x, y = (QUANTITIES.get(name or "") for name in (checked.x, checked.y))
    if x:
        checked.xlim.on(x)
    if y:  # in a heat map, ylim is of an input
        (checked.ylim if checked.kind == "lines" else checked.clim).on(y, is_log=y.style == "log")
    # A user's protocol may have columns that only its result makes known, and standard input can be read only once.
    is_readable = not (isinstance(checked.measured, str) and is_standard_stream(checked.measured))
    if checked.measured is not None and is_readable and {checked.x, checked.y} <= {None, *QUANTITIES}:
        from pmqkd_jax.plots.measured_table import read_measurements

        read_measurements(checked.measured, {})


def save_figure(axes: Any, path: PathLike) -> None:
    """Write the figure that holds `axes`, as `plot` returned them, whole or not at all."""
    import matplotlib

    check_figure_path(path)
    figure = np.ravel(axes)[0].get_figure(root=True)
    metadata = _METADATA[as_path(path).suffix.lower()]
    with (
        matplotlib.rc_context({"pdf.fonttype": _TRUETYPE, "svg.hashsalt": "pmqkd"}),
        replacing(path) as temporary,
    ):
        figure.savefig(temporary, dpi=_DOTS_PER_INCH, metadata=metadata)


def write_plot(results: Sequence[Any], *paths: PathLike, **options: Any) -> None:
    """Draw `results` straight to files, with the options of `plot`."""
    _import_matplotlib()
    axes = draw(results, _bare_figure, **options)
    for path in paths:
        save_figure(axes, path)


def _import_matplotlib() -> None:
    # A file needs no back end, and Matplotlib cannot even be imported under one that only another environment has.
    backend = os.environ.pop("MPLBACKEND", None)
    try:
        importlib.import_module("matplotlib")
    finally:
        os.environ.update({} if backend is None else {"MPLBACKEND": backend})


def _bare_figure(**options: Any) -> Any:
    from matplotlib.figure import Figure

    return Figure(**options)
