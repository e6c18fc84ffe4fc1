"""Unequal arms: sharing the intensity unequally, against padding the shorter arm with loss."""

import matplotlib.pyplot as plt

import pmqkd_jax as pm
from experiments import output
from experiments.output import BLUE, GREEN, GREY, RED

LONG_ARMS = {100: GREEN, 150: RED, 200: BLUE}  # Bob's, in km


def main() -> None:
    unequal = pm.optimize(distance_a_km="0:200:1", distance_b_km=list(LONG_ARMS), rounds=1e12)
    # Padded, Alice's arm loses as much as Bob's, whatever its length.
    padded = pm.optimize(distance_km=[2 * arm for arm in LONG_ARMS], rounds=1e12)
    output.save_table(unequal, "unequal_arms", distance_a_km=5)
    output.save_table(padded, "unequal_arms_padded")

    figure, (left, right) = plt.subplots(1, 2, figsize=(8.6, 3.9), layout="constrained")
    for arm, colour in LONG_ARMS.items():
        curve = unequal.sel(distance_b_km=arm, distance_a_km=slice(0, arm))
        output.draw_rate(left, curve, x="distance_a_km", color=colour)
        left.hlines(padded["key_rate"].sel(distance_km=2 * arm), 0, arm, colour, "--", lw=1.1)
        right.semilogy(curve["distance_a_km"], curve["alice_share"], color=colour, label=f"Bob's arm {arm} km")
    left.plot([], [], color=GREY, label="intensities shared optimally")
    left.plot([], [], color=GREY, linestyle="--", lw=1.1, label="Alice's arm padded to Bob's")

    left.set(xlim=(0, 200), ylim=(3e-9, 1e-4), xlabel="Alice's arm (km)", ylabel=output.RATE_LABEL)
    right.set(xlim=(0, 200), xlabel="Alice's arm (km)", ylabel="Alice's share of the intensity")
    left.legend(loc="upper right", **output.LEGEND)
    right.legend(loc="lower right", title="$N = 10^{12}$, misalignment 3%", **output.LEGEND)
    output.save_figure(figure, "unequal_arms")


if __name__ == "__main__":
    main()
