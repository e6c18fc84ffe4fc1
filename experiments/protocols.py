"""The finite-size protocols on the default link, which of them gives the most key where, and the station's place."""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import pmqkd_jax as pm
from experiments import output

PROTOCOLS = ["pm_bright", "pm", "sns", "mode_pairing", "efficient_bb84"]
# Both kinds of phase matching take the bound `discrete`, the rivals' senders may differ, and all have one secrecy.
COMMON = {"protocol": PROTOCOLS, "bound": "discrete", "signal_slices": 4, "secrecy": 1e-10, "per_sender": True}


def station() -> None:
    """The station moves along a link of fixed length."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.9), layout="constrained")
    for total, ax in zip((200, 350), panels, strict=True):
        arm = xr.DataArray(np.linspace(0, total, 101), dims="distance_a_km")
        curves = pm.optimize(distance_a_km=arm, distance_b_km=total - arm, rounds=1e12, **COMMON)
        output.save_table(curves, f"station_{total}_km", distance_a_km=5)
        pm.plot(curves, ax=ax, x="distance_a_km", title=f"{total} km from Alice to Bob")
    panels[1].get_legend().remove()
    output.save_figure(figure, "station")


def main() -> None:
    curves = pm.optimize(distance_km="0:500:1", rounds=1e12, **COMMON)
    output.save_table(curves, "protocols", distance_km=10)
    output.save_figure(pm.plot(curves, title="$N = 10^{12}$, at the default link", math=True).figure, "protocols")

    grid = {"distance_km": "0:500:5", "misalignment": "0:16%:0.25%", "rounds": [1e10, 1e12, float("inf")]}
    winners = pm.optimize(best="protocol", progress=True, **grid, **COMMON)
    output.save_table(winners, "winners", distance_km=10, misalignment=8)
    output.save_figure(pm.plot(winners, size=(9, 3.4))[0].figure, "winners")
    station()


if __name__ == "__main__":
    main()
