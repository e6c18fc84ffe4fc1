"""Writing figures to files, without a display and without importing pyplot."""

from __future__ import annotations

import importlib
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.atomic import PathLike, check_writable, checked_ending, is_standard_stream, replacing
from pmqkd_jax.plots.figure import draw
from pmqkd_jax.plots.options import checked_options
from pmqkd_jax.protocols.register import QUANTITIES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The date is left out, so that the same result gives the same file.
_METADATA: dict[str, dict[str, None]] = {".png": {}, ".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
_DOTS_PER_INCH = 300
_TRUETYPE = 42  # journals refuse Matplotlib's default, Type 3


def _checked_path(path: PathLike) -> str:
    """The ending of `path`. Raises InputError unless a figure could be written there."""
    ending = checked_ending(path, _METADATA, "a figure")
    check_writable(path)
    return ending


def check_figure(*paths: PathLike, **options: object) -> None:
    """Raise InputError for any fault in `paths` or `options` that shows without a result. Call it before computing."""
    for path in paths:
        _checked_path(path)
    if options.get("math") and any("$" in value for value in options.values() if isinstance(value, str)):
        _import_matplotlib()
    checked = checked_options(**options)
    x, y = (QUANTITIES.get(name or "") for name in (checked.x, checked.y))
    if x:
        checked.xlim.on(x)
    if y and not checked.ratio_to:  # in a heat map, ylim limits an input and clim limits y
        (checked.ylim if checked.kind == "lines" else checked.clim).on(y, is_log=y.style == "log")
    # The table is checked later if it is on standard input, which can be read only once, or if an axis is a quantity of
    # a user's protocol, which only the result describes.
    is_readable = not (isinstance(checked.measured, str) and is_standard_stream(checked.measured))
    if checked.measured is not None and is_readable and {checked.x, checked.y} <= {None, *QUANTITIES}:
        from pmqkd_jax.plots.measured_table import read_measurements

        read_measurements(checked.measured, {})


def save_figure(axes: Axes | NDArray[np.object_], path: PathLike) -> None:
    """Write the figure that holds `axes`, as `plot` returned them. An existing file is replaced atomically."""
    import matplotlib

    metadata = _METADATA[_checked_path(path)]
    figure = np.array(axes).flat[0].get_figure(root=True)
    with (
        matplotlib.rc_context({"pdf.fonttype": _TRUETYPE, "svg.hashsalt": "pmqkd"}),
        replacing(path) as temporary,
    ):
        figure.savefig(temporary, dpi=_DOTS_PER_INCH, metadata=metadata)


def write_plot(results: Sequence[object], *paths: PathLike, **options: Any) -> None:
    """Draw `results` straight to files, with the options of `plot`."""
    _import_matplotlib()
    from matplotlib.figure import Figure

    axes = draw(results, Figure, **options)
    for path in paths:
        save_figure(axes, path)


def _import_matplotlib() -> None:
    # Importing Matplotlib fails if MPLBACKEND names a back end that is not installed, and files need none.
    backend = os.environ.pop("MPLBACKEND", None)
    try:
        importlib.import_module("matplotlib")
    finally:
        os.environ.update({} if backend is None else {"MPLBACKEND": backend})
