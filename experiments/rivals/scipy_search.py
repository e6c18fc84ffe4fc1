"""SciPy's Nelder-Mead on the scalar model: what users write today, and a slow, thorough version of it.

Run as a script, this writes the 501-distance finite-size curve to the file that it is given.
"""

import csv
import math
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from experiments.rivals.scalar_model import CHERNOFF, Link, cost, first_guess, is_plausible, prepared, rate_of

Cost = Callable[[Sequence[float], Link, int, int], float]
Descent = Callable[[np.ndarray, Link, int, int, float], tuple[float, np.ndarray]]
Guess = Callable[[Link, int], list[float]]

# Just tight enough for 1e-6 with `chernoff`. With `joint` about one short link in ten stops a few times 1e-5 early.
COST_TOLERANCE, STEP_TOLERANCE, FIRST_STEP = 1e-7, 0.05, 0.3


def descend(
    start: np.ndarray, link: Link, model: int, groups: int, tolerance: float, cost: Cost = cost
) -> tuple[float, np.ndarray]:
    simplex = np.vstack([start, start + FIRST_STEP * np.eye(len(start))])
    options = {"initial_simplex": simplex, "fatol": tolerance, "xatol": np.inf, "maxfev": 4000}
    if len(start) == 1:  # two points can straddle the optimum at equal heights
        options["xatol"] = STEP_TOLERANCE / 25
    # Lists index several times faster than arrays do.
    found = minimize(lambda x: cost(x.tolist(), link, model, groups), start, method="Nelder-Mead", options=options)
    return found.fun, found.x


def quick_optimum(link: Link, model: int, descend: Descent = descend, first_guess: Guess = first_guess) -> float:
    """One search for each plausible odd group count, each from the last one's optimum, until a count loses."""
    best, start, groups = math.inf, np.array(first_guess(link, model)), 1
    while is_plausible(link, groups):
        least, start = descend(start, link, model, groups, COST_TOLERANCE)
        if least > best:
            break
        best, groups = least, groups + 2
    return rate_of(best)


def thorough_optimum(
    link: Link, model: int, starts: int = 3, descend: Descent = descend, first_guess: Guess = first_guess
) -> float:
    """Several starts for every plausible group count, even ones too, and restarts from the best of each."""
    random = np.random.default_rng(0)
    guess = np.array(first_guess(link, model))
    best, groups, warm = math.inf, 1, guess
    while is_plausible(link, groups):
        # Even counts, and those that are far behind, get the warm start alone.
        least, point = descend(warm, link, model, groups, 1e-6)
        if groups % 2 and least < best + 0.3:
            for start in guess + random.normal(size=(starts - 1, len(guess))):
                least, point = min(
                    (least, point), descend(start, link, model, groups, 1e-6), key=lambda found: found[0]
                )
        if least < best + 0.01:
            for _ in range(2):
                least, point = descend(point, link, model, groups, 1e-11)
        best, groups, warm = min(best, least), groups + 1, point
    return rate_of(best)


def write_curve(path: Path) -> None:
    link = {
        "attenuation_db_per_km": 0.2,
        "extra_loss_db": 0.0,
        "detector_efficiency": 0.2,
        "dark_count": 1e-8,
    }
    link |= {
        "misalignment": 0.03,
        "ec_efficiency": 1.1,
        "phase_slices": 16,
        "rounds": 1e12,
        "epsilon": 1.7e-10,
    }
    with path.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["distance_km", "key_rate"])
        for distance in range(501):
            arms = {"distance_a_km": distance / 2, "distance_b_km": distance / 2}
            writer.writerow([distance, quick_optimum(prepared(link | arms), CHERNOFF)])


if __name__ == "__main__":
    write_curve(Path(sys.argv[1]))
