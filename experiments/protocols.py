"""The finite-size protocols on the default link, and which of them gives the most key where."""

import pmqkd_jax as pm
from experiments import output

PROTOCOLS = ["pm_bright", "pm", "sns", "mode_pairing", "efficient_bb84"]
# Both kinds of phase matching take the bound `discrete`, and all protocols have one secrecy.
COMMON = {"protocol": PROTOCOLS, "bound": "discrete", "signal_slices": 4, "secrecy": 1e-10}


def main() -> None:
    curves = pm.optimize(distance_km="0:500:1", rounds=1e12, **COMMON)
    output.save_table(curves, "protocols", distance_km=10)
    output.save_figure(pm.plot(curves, title="$N = 10^{12}$, at the default link", math=True).figure, "protocols")

    grid = {"distance_km": "0:500:5", "misalignment": "0:16%:0.25%", "rounds": [1e10, 1e12, float("inf")]}
    winners = pm.optimize(best="protocol", progress=True, **grid, **COMMON)
    output.save_table(winners, "winners", distance_km=10, misalignment=8)
    output.save_figure(pm.plot(winners, size=(9, 3.4))[0].figure, "winners")


if __name__ == "__main__":
    main()
