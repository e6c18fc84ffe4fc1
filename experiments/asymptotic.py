"""The paper's asymptotic figure: four misalignments, beside BB84, MDI-QKD and the PLOB bound."""

import matplotlib.pyplot as plt

import pmqkd_jax as pm
from experiments import output
from experiments.output import BLUE, GREEN, GREY, PINK, RED

MISALIGNMENTS = [0.01, 0.05, 0.09, 0.13]
DISTANCES = "0:550:0.25"


def main() -> None:
    curves = pm.optimize(distance_km=DISTANCES, misalignment=MISALIGNMENTS)
    output.save_table(curves, "asymptotic", distance_km=20)
    output.save_table(pm.limits(misalignment=MISALIGNMENTS), "asymptotic_limits")

    figure, ax = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
    for misalignment, colour in zip(MISALIGNMENTS, (BLUE, GREEN, RED, PINK), strict=True):
        curve = curves.sel(misalignment=misalignment)
        output.draw_rate(ax, curve, color=colour, label=f"PM-QKD, $e_d$ = {misalignment:.0%}")
        drops = curve.where(curve["groups"].diff("distance_km") < 0, drop=True)
        output.draw_rate(ax, drops, color=colour, linestyle="", marker="o", mfc="white", ms=5, zorder=3)
    # The paper gives no misalignment for MDI-QKD, so it gets that of BB84.
    for protocol, label, dashes in (("bb84", "BB84", "--"), ("mdi", "MDI-QKD", "-.")):
        baseline = pm.optimize(distance_km=DISTANCES, misalignment=0.015, protocol=protocol)
        output.save_table(baseline, f"asymptotic_{protocol}", distance_km=20)
        output.draw_rate(ax, baseline, color=GREY, linestyle=dashes, lw=1.1, label=f"{label}, $e_d$ = 1.5%")
    output.draw_plob(ax, curves.isel(misalignment=0))
    ax.plot([], [], "o", color=GREY, mfc="white", ms=5, label="mismatched groups drop out")

    ax.set(xlim=(0, 550), ylim=(1e-12, 1e-1), xlabel="Distance (km)", ylabel=output.RATE_LABEL)
    ax.legend(loc="upper right", **output.LEGEND)
    output.save_figure(figure, "asymptotic")


if __name__ == "__main__":
    main()
