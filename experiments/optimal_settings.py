"""The settings that reach the finite-size rates at 3% misalignment, which the paper does not give."""

import matplotlib.pyplot as plt

import pmqkd_jax as pm
from experiments import output


def main() -> None:
    best = pm.optimize(distance_km="0:470:0.5", rounds=[1e12, 1e13])
    output.save_table(best, "optimal_settings", distance_km=10)

    panels = pm.plot(best, kind="settings")
    for ax in panels:
        ax.set_xlim(0, 470)
    figure = plt.gcf()
    figure.set_layout_engine("constrained", wspace=0.06)
    figure.set_figwidth(8.6)
    output.save_figure(figure, "optimal_settings")


if __name__ == "__main__":
    main()
