"""The paper's finite-size figure: 1e12, 1e13 and infinitely many rounds, at 3% and 6% misalignment."""

import math

import matplotlib.pyplot as plt

import pmqkd_jax as pm
from experiments import output
from experiments.output import BLUE, GREEN, GREY, RED

ROUNDS = {math.inf: (r"\infty", GREEN), 1e13: ("10^{13}", RED), 1e12: ("10^{12}", BLUE)}
MISALIGNMENTS = [0.03, 0.06]


def main() -> None:
    curves = pm.optimize(distance_km="0:520:0.25", misalignment=MISALIGNMENTS, rounds=sorted(ROUNDS))
    limits = pm.limits(misalignment=MISALIGNMENTS, rounds=sorted(ROUNDS))
    output.save_table(curves, "finite_size", distance_km=40)
    output.save_table(limits, "finite_size_limits")

    figure, panels = plt.subplots(1, 2, figsize=(8.6, 3.9), sharey=True, layout="constrained")
    for ax, misalignment in zip(panels, MISALIGNMENTS, strict=True):
        for rounds, (label, colour) in ROUNDS.items():
            curve = curves.sel(misalignment=misalignment, rounds=rounds)
            crossing = limits["plob_from_km"].sel(misalignment=misalignment, rounds=rounds).item()
            passes = "never above PLOB" if math.isnan(crossing) else f"passes PLOB at {crossing:.0f} km"
            output.draw_rate(ax, curve, color=colour, label=f"$N = {label}$, {passes}")
            if not math.isnan(crossing):
                point = curve.sel(distance_km=[crossing], method="nearest")
                output.draw_rate(ax, point, color=colour, marker="o", mfc="white", ms=4.5, zorder=3)
        output.draw_plob(ax, curve)
        ax.text(500, 2e-3, "above the linear bound", color=GREY, fontsize="small", style="italic", ha="right")
        ax.set(xlim=(0, 520), ylim=(1e-11, 1e-2), xlabel="Distance (km)")
        ax.set_title(f"Misalignment {misalignment:.0%}", fontsize="medium")
        ax.legend(loc="lower left", title="Rounds sent", **output.LEGEND)
    panels[0].set_ylabel("Optimised key rate (bit/round)")
    output.save_figure(figure, "finite_size")


if __name__ == "__main__":
    main()
