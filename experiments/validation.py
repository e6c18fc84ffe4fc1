"""Every published number beside ours. Writes results/validation.csv, and prints the rows of its page."""

import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

import pmqkd_jax as pm
from experiments import output


class Row(NamedTuple):
    quantity: str
    unit: str
    stated: float
    ours: float


# The three links whose crossing of PLOB the paper states, and that crossing in km.
CROSSINGS: dict[str, tuple[dict[str, Any], float]] = {
    "N = ∞, 13%": ({"misalignment": 0.13}, 330),
    "N = 1e12, 3%": ({"misalignment": 0.03, "rounds": 1e12}, 270),
    "N = 1e13, 6%": ({"misalignment": 0.06, "rounds": 1e13}, 270),
}
# Model-digitised, to about 5%, from slide 34 of Ma's QCrypt 2023 tutorial: bits per round by km.
SLIDE = {350: 3.93e-7, 375: 1.97e-7, 400: 9.22e-8, 425: 3.38e-8, 450: 8.97e-9}


def crossing(**link: Any) -> float:
    return pm.limits(**link)["plob_from_km"].item()


def paper() -> Iterator[Row]:
    for name, (link, stated) in CROSSINGS.items():
        yield Row(f"passes PLOB at: {name}", "km", stated, crossing(**link))
    for misalignment, rounds in ((0.03, 1e12), (0.06, 1e13)):
        need = pm.solve("rounds", target="plob", distance_km="250:400:5", misalignment=misalignment)["rounds"]
        at_270_km = need.sel(distance_km=270).item()
        yield Row(f"least N to pass PLOB at 270 km: {misalignment:.0%}", "rounds", rounds, at_270_km)
        yield Row(f"least N to pass PLOB anywhere: {misalignment:.0%}", "rounds", rounds, need.min().item())
    most = pm.solve("misalignment", target="plob", distance_km="300:450:5")["misalignment"]
    yield Row("most misalignment to pass PLOB: N = ∞", "%", 13, 100 * most.max().item())
    for name, protocol, f, stated in (
        ("PM-QKD", "pm", 1, 50),
        ("PM-QKD", "pm", 1.1, 50),
        ("BB84", "bb84", 1, 11),
    ):
        link = {"protocol": protocol, "ec_efficiency": f, "distance_km": 0, "dark_count": 0}
        most = pm.solve("misalignment", target=1e-15, **link)["misalignment"]
        yield Row(f"most misalignment with key: {name}, f = {f}", "%", stated, 100 * most.item())


def other_conventions() -> Iterator[Row]:
    """The paper's crossings, had it meant something else than we take it to."""
    for name, (link, stated) in CROSSINGS.items():
        yield Row(f"group 0 alone: {name}", "km", stated, crossing(**link, groups=1))
        if "rounds" in link:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pm.ModelWarning)  # the preset does not keep to epsilon
                yield Row(f"Gaussian preset: {name}", "km", stated, crossing(**link, bound="gaussian"))
        else:
            found = crossing(**link, asymptotic_bound="single_photon")
            yield Row(f"single photons alone: {name}", "km", stated, found)
        curve = pm.optimize(distance_km="250:450:0.1", **link)
        above = curve["distance_km"].values[curve["key_rate"] > curve["plob_fibre"]]
        yield Row(f"PLOB of the fibre alone: {name}", "km", stated, min(above, default=math.nan))


def other_publications() -> Iterator[Row]:
    curve = pm.optimize(distance_km=list(SLIDE), dark_count=1.2e-8, ec_efficiency=1.15, misalignment=0.04)
    for (distance, stated), ours in zip(SLIDE.items(), curve["key_rate"].values, strict=True):
        yield Row(f"tutorial: key rate at {distance} km", "bit/round", stated, ours)
    # Ma, Qi, Zhao and Lo (2005), as others quote it. Its background yield is that of two detectors.
    link: dict[str, Any] = {"protocol": "bb84", "attenuation_db_per_km": 0.21, "detector_efficiency": 0.045}
    link |= {"dark_count": 1.7e-6 / 2, "misalignment": 0.033, "ec_efficiency": 1.22}
    yield Row("BB84: best μ (ours at 50 km)", "photons", 0.48, pm.optimize(distance_km=50, **link)["mu"].item())
    yield Row("BB84: reach", "km", 142.05, pm.limits(**link)["reach_km"].item())


def comparisons() -> pd.DataFrame:
    """One row a number. `ours` is missing where the rate never passes the bound."""
    table = pd.DataFrame([*paper(), *other_conventions(), *other_publications()])
    table["difference"] = table["ours"] - table["stated"]
    table["relative_difference"] = table["difference"] / table["stated"]
    return table


def page_rows(table: pd.DataFrame) -> list[str]:
    """The rows as docs/validation.md shows them."""
    lines = []
    for _, row in table.iterrows():
        digits = {"km": ".1f", "%": ".2f", "photons": ".3f"}.get(row.unit, ".2e")
        ours = [f"{row.ours:{digits}}", f"{row.difference:+{digits}}", f"{row.relative_difference:+.1%}"]
        cells = [
            row.quantity,
            row.unit,
            f"{row.stated:g}",
            *(["never", "", ""] if pd.isna(row.ours) else ours),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return lines


def lim_rate(distance_km: float, block_clicks: float) -> float:
    """The rate in Fig. 1 of Lim et al., whose ε is 1e-15 times the key length, and whose third intensity is 2e-4."""
    link = {"protocol": "efficient_bb84", "detector_efficiency": 0.1, "dark_count": 6e-7, "afterpulse": 0.04}
    link |= {"misalignment": 0.005, "ec_efficiency": 1.16, "correctness": 1e-15, "concentration": "hoeffding"}
    link |= {"distance_km": distance_km, "block_clicks": block_clicks}
    mu, bits = 0.5, block_clicks / 4
    for _ in range(4):  # both depend so little on the optimum that this settles them
        best = pm.optimize(**link, epsilon=1e-15 * bits, extinction_db=10 * math.log10(mu / 2e-4))
        mu, bits = best["mu"].item(), (best["key_rate"] * best["rounds"]).item()
    return best["key_rate"].item()


def main() -> None:
    table = comparisons()
    output.RESULTS.mkdir(exist_ok=True)
    table.to_csv(output.RESULTS / "validation.csv", index=False, lineterminator="\n")
    print(*page_rows(table), sep="\n")


if __name__ == "__main__":
    main()
