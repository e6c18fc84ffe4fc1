"""Where PLOB is beaten, over misalignment and rounds, from a sweep of 101³ = 1,030,301 links."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import pmqkd_jax as pm
from experiments import output

DISTANCES = "100:500:4"


def best_distances() -> xr.Dataset:
    """For each misalignment and number of rounds, the link whose rate is the largest multiple of PLOB."""
    with tempfile.TemporaryDirectory() as folder:
        links = pm.sweep(
            Path(folder) / "links.zarr",
            misalignment="0:0.2:0.002",
            rounds="log:1e10:1e15:101",
            distance_km=DISTANCES,
            variables=["key_rate", "plob"],
            progress=True,
        ).load()
    if (links["status"] == "not_converged").any():
        raise RuntimeError("some links of the sweep did not converge")
    return links.isel((links["key_rate"] / links["plob"]).argmax(["distance_km"]))


def main() -> None:
    best = best_distances()
    output.save_table(best, "plob_map", misalignment=5, rounds=4)

    ratio = (best["key_rate"] / best["plob"]).transpose("misalignment", "rounds")
    x, y, decades = best["rounds"], 100 * best["misalignment"], np.log10(ratio.clip(1e-3))
    figure, ax = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
    colours = ax.contourf(x, y, decades, np.linspace(-2, 2, 17), cmap="RdBu", extend="both")
    ax.contour(x, y, decades, [0], colors="black")
    ax.plot([], [], color="black", label="equal to PLOB")
    ax.plot([1e12, 1e13], [3, 6], "o", color="black", mfc="white", label="the paper's links")
    ax.text(1.2e14, 8, "PLOB is beaten", ha="center", style="italic")

    ax.set(xscale="log", xlabel="Rounds sent, $N$", ylabel="Misalignment (%)", yticks=range(0, 21, 5))
    ax.legend(fontsize="small", loc="upper left", framealpha=1, edgecolor="none")
    bar = figure.colorbar(colours, label="Key rate / PLOB, at the best distance")
    bar.set_ticks([-2, -1, 0, 1, 2], labels=["0.01", "0.1", "1", "10", "100"])
    output.save_figure(figure, "plob_map")


if __name__ == "__main__":
    main()
