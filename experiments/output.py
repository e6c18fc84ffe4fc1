"""Where the published results go, and how their figures look."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import pmqkd_jax as pm

RESULTS = Path(__file__).parents[1] / "results"
BLUE, RED, GREEN, PINK, GREY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#555555"
RATE_LABEL = "Key rate (bit/round)"
LEGEND: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "title_fontsize": "small",
    "alignment": "left",
}


def save_table(result: xr.Dataset, name: str, **steps: int) -> None:
    """Write results/`name`.csv, with every n-th value of the dimensions in `steps` to keep it small."""
    RESULTS.mkdir(exist_ok=True)
    pm.save(result.thin(steps) if steps else result, RESULTS / f"{name}.csv")


def save_figure(figure: Figure, name: str) -> None:
    """Write results/`name`.png."""
    RESULTS.mkdir(exist_ok=True)
    for ax in figure.axes:
        ax.tick_params(which="both", direction="in")
    figure.savefig(RESULTS / f"{name}.png", dpi=200)
    plt.close(figure)


def draw_rate(ax: Axes, curve: xr.Dataset, x: str = "distance_km", **style: Any) -> None:
    """One rate on a logarithmic axis. It falls off the axis where the key ends."""
    ax.semilogy(curve[x], curve["key_rate"], **style)


def draw_plob(ax: Axes, curve: xr.Dataset) -> None:
    """The linear bound for the default detectors, with the rates beyond it shaded."""
    ax.semilogy(curve["distance_km"], curve["plob"], color="black", linestyle=":", label="PLOB, with 20% detectors")
    ax.fill_between(curve["distance_km"], curve["plob"], 1, color="0.95", linewidth=0, zorder=0)
