"""What `joint` (this project's bound, not peer reviewed) gains over the paper's `chernoff`."""

import matplotlib.pyplot as plt

import pmqkd_jax as pm
from experiments import output
from experiments.output import BLUE, GREEN, GREY, RED

ROUNDS = {1e13: ("10^{13}", RED), 1e12: ("10^{12}", BLUE), 1e11: ("10^{11}", GREEN)}


def main() -> None:
    chernoff, joint = (
        pm.optimize(distance_km="0:500:0.25", rounds=sorted(ROUNDS), bound=bound) for bound in ("chernoff", "joint")
    )
    output.save_table(chernoff, "bound_chernoff", distance_km=40)
    output.save_table(joint, "bound_joint", distance_km=40)
    gain = joint["key_rate"] / chernoff["key_rate"].where(chernoff["status"] == "ok")

    figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.9), layout="constrained")
    for rounds, (label, colour) in ROUNDS.items():
        output.draw_rate(left, joint.sel(rounds=rounds), color=colour)
        output.draw_rate(left, chernoff.sel(rounds=rounds), color=colour, linestyle="--", lw=1.1)
        right.plot(gain["distance_km"], gain.sel(rounds=rounds), color=colour, label=f"$N = {label}$")
    left.plot([], [], color=GREY, label="joint: this project's bound,\nnot peer reviewed")
    left.plot([], [], color=GREY, linestyle="--", lw=1.1, label="chernoff: the paper's bound")
    output.draw_plob(left, joint.isel(rounds=0))

    left.set(xlim=(200, 500), ylim=(1e-11, 1e-4), xlabel="Distance (km)", ylabel=output.RATE_LABEL)
    right.set(xlim=(0, 500), ylim=(1, 3), xlabel="Distance (km)", ylabel="Key rate, joint / chernoff")
    left.legend(loc="upper right", **output.LEGEND)
    right.legend(loc="upper left", title="Misalignment 3%", **output.LEGEND)
    output.save_figure(figure, "joint_bound")


if __name__ == "__main__":
    main()
