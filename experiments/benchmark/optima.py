"""Optima a second, beside per-point searches, and the cost of one in gradients."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import pmqkd_jax as pm
from experiments.benchmark.timing import fastest, in_turns
from experiments.links import any_links, typical_links
from experiments.rivals import bright_model, scalar_model
from experiments.rivals.scalar_model import CHERNOFF, DISCRETE, EVEN, JOINT
from experiments.rivals.scipy_search import descend, quick_optimum
from experiments.rivals.source_model import IDEAL
from pmqkd_jax.cores import usable_cores
from pmqkd_jax.engine.compilation import compile_lowered
from pmqkd_jax.engine.devices import choose_hardware
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.pm import PM
from pmqkd_jax.protocols.pm.link import channel_of
from pmqkd_jax.protocols.pm.problem import Problem

LINKS, SCIPY_LINKS = 100_000, 300


def race(name: str, links: pd.DataFrame, bound: str, device: str, protocol: str = "pm") -> None:
    """The three methods on the same links. SciPy does a sample on one core, and is credited with all."""
    from experiments.rivals import numba_search  # the other parts run without Numba

    model, quick_optima = scalar_model, numba_search.quick_optima
    if protocol == "pm_bright":
        model, quick_optima = bright_model, numba_search.quick_bright_optima
    one_by_scipy = partial(quick_optimum, descend=partial(descend, cost=model.cost), first_guess=model.first_guess)
    rows = [model.prepared(IDEAL | row) for row in links.to_dict("records")]
    table = np.array(rows)
    models = np.where(
        np.isinf(links["rounds"]), EVEN, {"chernoff": CHERNOFF, "joint": JOINT, "discrete": DISCRETE}[bound]
    )
    quick_optima(table[:2], models[:2])  # neither side is timed while it compiles
    (optimize := partial(pm.optimize, points=links, protocol=protocol, bound=bound, device=device))()

    (ours, numba), (found, by_numba) = in_turns([optimize, partial(quick_optima, table, models)], 3, repeats=(5, 1))
    scipy, by_scipy = fastest(lambda: list(map(one_by_scipy, rows[:SCIPY_LINKS], models.tolist())), repeats=1)
    rates = [found["key_rate"].values, by_numba, np.array(by_scipy)]
    best = np.maximum(rates[0], rates[1])
    best[:SCIPY_LINKS] = np.maximum(best[:SCIPY_LINKS], rates[2])
    speeds = [len(links) / ours, len(links) / numba, SCIPY_LINKS / scipy * usable_cores()]
    cells = [
        f"{speed:,.0f} ({np.mean(rate >= best[: len(rate)] * (1 - 1e-6)):.2%})"
        for speed, rate in zip(speeds, rates, strict=True)
    ]
    print(f"| {name} | {' | '.join(cells)} | {speeds[0] / speeds[1]:.1f}x | {speeds[0] / speeds[2]:,.0f}x |")


def throughput(device: str) -> None:
    print("| links | pmqkd_jax | Numba | SciPy | over Numba | over SciPy |\n|---|---|---|---|---|---|")
    race("typical, `chernoff`", typical_links(LINKS, 1e12), "chernoff", device)
    race("typical, `joint`", typical_links(LINKS, 1e12), "joint", device)
    race("typical, `discrete`", typical_links(LINKS, 1e12), "discrete", device)
    race("typical, asymptotic", typical_links(LINKS, np.inf), "chernoff", device)
    mixed = pd.concat([any_links(15_000, finite=True), any_links(5_000, finite=False, seed=1)])
    race("whole domain", mixed.sample(frac=1, random_state=0), "chernoff", device)


def bright(device: str) -> None:
    print("| `pm_bright` | pmqkd_jax | Numba | SciPy | over Numba | over SciPy |\n|---|---|---|---|---|---|")
    links = typical_links(LINKS, 1e12)
    race("typical, `chernoff`", links, "chernoff", device, "pm_bright")
    race("typical, `discrete`", links, "discrete", device, "pm_bright")
    race("typical, `discrete`, d = 4", links.assign(signal_slices=4), "discrete", device, "pm_bright")


def gradient_seconds(found: Any, bound: str, device: str, batch: int) -> float:
    """One value and gradient of the rate in its settings, compiled and threaded as the search is."""
    hardware = choose_hardware(device)
    link, settings = (
        kind(*(np.resize(found[name].values.astype(float), batch) for name in kind._fields))
        for kind in (pm.pure.Link, pm.pure.Settings)
    )
    built = Fields(link._asdict(), loss_a_db=link.loss_a_db, loss_b_db=link.loss_b_db)
    channel, settings = jax.device_put((channel_of(built), settings), hardware.devices[0])
    problem = Problem(next(formula for formula in PM.formulas if formula.name == bound), equal_arms=True)

    def total_rate(settings: Any, channel: Any) -> Any:
        return problem.rate(channel, settings).key_rate.sum()

    lowered = jax.jit(jax.value_and_grad(total_rate)).lower(settings, channel)
    gradient, calls = compile_lowered(lowered, hardware.devices[0].platform), 2**22 // batch
    with ThreadPoolExecutor(hardware.threads) as threads:
        seconds, _ = fastest(lambda: [*threads.map(lambda _: float(gradient(settings, channel)[0]), range(calls))])
    return seconds / (calls * batch * len(hardware.devices))


def cost(device: str) -> None:
    links = typical_links(LINKS, 1e12)
    for bound in ("chernoff", "joint"):
        seconds, found = fastest(partial(pm.optimize, points=links, bound=bound, device=device), repeats=5)
        with_key = found.isel(point=found["key_rate"].values > 0)
        batches = (2**11, 2**13) if choose_hardware(device).devices[0].platform == "cpu" else (2**18,)
        one = min(gradient_seconds(with_key, bound, device, batch) for batch in batches)
        print(f"{bound}: an optimum costs {seconds / LINKS / one:.1f} values and gradients of {one * 1e9:.0f} ns")
