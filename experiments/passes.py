"""The example pass as a figure; and, on request, the checks of docs/validation.md.

python -m experiments.passes [--brute-force 40] [--satquma FS_loss_XI0.csv]
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import pmqkd_jax as pm
from experiments import example_pass, output


def main() -> None:
    link = {"protocol": "efficient_bb84", "clock_hz": "100MHz", "dark_count": "100Hz"}
    output.save_figure(pm.plot(pm.optimize(profile=example_pass.PATH, **link)).figure, "pass")


def satquma(path: str) -> None:
    link = {"detector_efficiency": 1, "afterpulse": 0.001, "dark_count": 5e-7, "misalignment": 0.005}
    link |= {"ec_efficiency": 1.16, "epsilon": 1e-9, "correctness": 1e-15, "clock_hz": 1e8, "min_elevation_deg": 10}
    found = pm.optimize(protocol="efficient_bb84", profile=path, extra_loss_db=[0, 13], **link)
    print(found[["key_bits", "kept_s"]].reset_coords(drop=True).to_pandas().to_string(float_format="{:,.1f}".format))


def any_pass(random: np.random.Generator, two_arms: bool) -> pd.DataFrame:
    """With a cloud, steps of uneven length, and perhaps a deck of cloud or scintillation."""
    table = example_pass.overhead_pass(4, zenith_loss_db=random.uniform(5, 35), cloud_db=random.uniform(0, 25))
    table = table.sample(random.integers(20, len(table)), random_state=random).sort_index()
    time, loss = table["Time (s)"], table["Loss (dB)"]
    loss = loss + random.choice([0, 3, 10]) * (time > random.uniform(-200, 200))
    loss = loss + random.choice([0, 0.2, 3]) * random.exponential(size=len(loss))
    if not two_arms:
        return pd.DataFrame({"time_s": time, "loss_db": loss})
    tilt = random.uniform(0, 2) * time / 270
    return pd.DataFrame({"time_s": time, "loss_a_db": loss / 2 + tilt, "loss_b_db": loss / 2 - tilt})


def brute_force(profiles: int, links: int = 12) -> None:
    """The search over windows against every number of rows, pinned in turn."""
    warnings.simplefilter("ignore", pm.ModelWarning)
    cases = {
        "`efficient_bb84`": ({"protocol": "efficient_bb84", "detector_efficiency": 0.8}, False),
        "`pm`, `chernoff`": ({"detector_efficiency": 0.03}, False),
        "`pm`, `discrete`": ({"detector_efficiency": 0.03, "bound": "discrete", "phase_slices": 8}, False),
        "`pm`, `chernoff`, two arms": ({"detector_efficiency": 0.03}, True),
    }
    for name, (link, two_arms) in cases.items():
        random, found, most, doubtful = np.random.default_rng(1), [], [], 0
        for _ in range(profiles):
            profile = any_pass(random, two_arms)
            points = {"extra_loss_db": random.uniform(0, 15, links), "misalignment": random.uniform(0, 0.05, links)}
            points |= {
                "dark_count": 10 ** random.uniform(-8, -4.5, links),
                "clock_hz": 10 ** random.uniform(7, 10, links),
            }
            loss = profile.filter(like="loss").sum(axis=1).to_numpy()
            kept = np.cumsum(np.gradient(profile["time_s"])[np.argsort(loss, kind="stable")])
            given = {"profile": profile, "bridge_gaps": True, "points": points} | link  # the steps are only uneven
            best = pm.optimize(**given)
            found += [*best["key_bits"].values]
            most += [*pm.optimize(kept_s=kept, **given)["key_bits"].max("kept_s").values]
            doubtful += int((best["status"] == "not_converged").sum())
        short = 1 - np.compress(np.array(most) > 0, found) / np.compress(np.array(most) > 0, most)
        print(f"| {name} | {len(most)} | {len(short)} | {(short > 1e-6).sum()} | {short.max():.1e} | {doubtful} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--brute-force", type=int, metavar="PROFILES")
    parser.add_argument("--satquma", metavar="FILE", help="SatQuMA's own example of a loss file")
    arguments = parser.parse_args()
    if arguments.satquma:
        satquma(arguments.satquma)
    if arguments.brute_force:
        brute_force(arguments.brute_force)
    if not (arguments.satquma or arguments.brute_force):
        main()
