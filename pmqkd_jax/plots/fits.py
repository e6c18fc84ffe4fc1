"""The figures of a fit: one run's counts beside the model, or the fitted parameters from block to block."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pmqkd_jax.model.common import RUN_BLOCK, STANDARD_ERROR
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.plots import y_axis
from pmqkd_jax.plots.canvas import Canvas
from pmqkd_jax.plots.scales import quantity_in, scale_of
from pmqkd_jax.plots.sources import Source
from pmqkd_jax.plots.styles import GREY, PALETTE, text_entries
from pmqkd_jax.plots.text import MATHTEXT, number, verbatim

_PANEL = (3.2, 2.0)
_ROW_INCHES = 0.17
_MOST_BARS = 300  # with more blocks, error bars would only hide the points


def is_fit(dataset: xr.Dataset) -> bool:
    return "residual" in dataset.data_vars or any(str(name).startswith(STANDARD_ERROR) for name in dataset.data_vars)


def draw_fit(sources: Sequence[Source], canvas: Canvas) -> list[Axes]:
    if len(sources) > 1 or not is_fit(sources[0].dataset):
        raise InputError("kind fit draws one result of fit; for several, give y")
    dataset = sources[0].dataset
    return _draw_counts(dataset, canvas) if "residual" in dataset.data_vars else _draw_blocks(dataset, canvas)


def _draw_counts(dataset: xr.Dataset, canvas: Canvas) -> list[Axes]:
    names, seen, expected, residuals = (np.atleast_1d(dataset[x]) for x in ("count", "seen", "expected", "residual"))
    places = np.arange(len(names))
    counts, sigmas = canvas.panels(2, "the counts and their residuals", (3.4, max(2.0, _ROW_INCHES * len(names) + 0.7)))
    counts.set_xscale("symlog", linthresh=1)
    (model,) = counts.plot(expected, places, "|", color=PALETTE[1], markersize=9, mew=1.8, label="model", zorder=3)
    (dots,) = counts.plot(seen, places, "o", color=PALETTE[0], markersize=4, label="seen")
    counts.set_yticks(places, list(map(verbatim, names)), fontsize="small", **MATHTEXT)
    counts.set_xlim(min(seen.min(), expected.min()) / 3 - 0.5, 3 * max(seen.max(), expected.max(), 1))
    counts.xaxis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]
    counts.set_xlabel("Count")
    sigmas.axvspan(-2, 2, color="0.92", lw=0)
    sigmas.axvline(0, color=GREY, lw=0.8)
    sigmas.plot(residuals, places, "o", color=PALETTE[0], markersize=4)
    reach = max(3.5, 1.1 * np.abs(residuals).max())
    sigmas.set(xlim=(-reach, reach), xlabel="Seen − model (standard deviations)")
    sigmas.set_yticks(places, [""] * len(places))
    for ax in (counts, sigmas):
        ax.set_ylim(len(places) - 0.4, -0.6)
        ax.grid(axis="y", color="0.85", linewidth=0.4)
    p_value = dataset.attrs.get("p_value", np.nan)
    canvas.finish([counts, sigmas], [dots, model, *text_entries(f"$p = {number(p_value, 2)}$" if p_value >= 0 else "")])
    return [counts, sigmas]


def _draw_blocks(dataset: xr.Dataset, canvas: Canvas) -> list[Axes]:
    names = [str(name).removeprefix(STANDARD_ERROR) for name in dataset.data_vars if STANDARD_ERROR in str(name)]
    blocks = dataset[RUN_BLOCK]
    scale = scale_of([blocks], canvas.options.xlim, np.empty(0))
    places, entries = scale.place(np.atleast_1d(blocks)), {}
    panels = canvas.panels(len(names), ", ".join(names), _PANEL)
    for ax, name in zip(panels, names, strict=True):
        values, errors = (np.atleast_1d(dataset[x]).astype(float) for x in (name, STANDARD_ERROR + name))
        y_axis.set_y_axis(ax, dataset[name])
        shown = values[values > 0]
        if ax.get_yscale() == "log" and (not len(shown) or shown.max() < 10 * shown.min()):
            ax.set_yscale("linear")
            y_axis.set_linear_ticks(ax, quantity_in(dataset[name]))
        scale.apply(ax, "x", padded=True)
        is_known, size = np.isfinite(errors), 3.0 if len(places) <= _MOST_BARS else 1.0
        bars = errors[is_known] if len(places) <= _MOST_BARS else None
        ax.errorbar(places[is_known], values[is_known], bars, fmt="o", color=PALETTE[0], markersize=size, lw=0.8)
        for which, marker, label in ((np.isnan(errors), "v", "upper limit"), (np.isinf(errors), "x", "not fixed")):
            if np.isfinite(values[which]).any():
                (entries[label],) = ax.plot(places[which], values[which], marker, color=PALETTE[1], label=label, ms=4)
    invalid = int((dataset["status"] == "invalid").sum()) if "status" in dataset else 0
    canvas.finish(panels, [*entries.values(), *text_entries(f"{invalid:,} invalid" if invalid else "")])
    return panels
