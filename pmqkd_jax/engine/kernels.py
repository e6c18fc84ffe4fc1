"""The batched computations. Each takes and returns blocks with a row a quantity and a column a link."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from pmqkd_jax.rates.link import Link, Settings, channel_of, plob, plob_fibre
from pmqkd_jax.search.problem import Bounds, Problem, task_for

Job = Literal["search", "confined_search", "evaluate", "sensitivity"]

EVALUATED = (
    "key_rate",
    "scale",
    "phase_error",
    "gain",
    "qber",
    "discreteness",
    "epsilon_achieved",
    "plob",
    "plob_fibre",
)


def _block(rows: list[Array], size: int) -> Array:
    return jnp.stack([jnp.broadcast_to(jnp.asarray(row, jnp.float64), size) for row in rows])


def search(problem: Problem, lanes: int, links: Array, live: Array, *limits: Array) -> Array:
    """The best settings, their rate, and 1 if they converged. `live` is 1 for the leading columns that hold a link."""
    from pmqkd_jax.search.pool import search_all  # optax is not needed to evaluate

    bounds = Bounds(*(Settings(*side) for side in limits)) if limits else None
    tasks = jax.vmap(task_for)(Link(*links), bounds)
    optimum = search_all(problem, tasks, live.sum().astype(jnp.int32), lanes)
    return _block([*optimum.settings, optimum.key_rate, optimum.converged], links.shape[1])


def evaluate(problem: Problem, links: Array, settings: Array) -> Array:
    """The rows of `EVALUATED`. Every reported rate comes from here, whether or not a search came first."""
    link = Link(*links)
    rate = problem.rate(channel_of(link), Settings(*settings))
    known = rate._asdict() | {"key_rate": rate.key_rate, "plob": plob(link), "plob_fibre": plob_fibre(link)}
    return _block([known[name] for name in EVALUATED], links.shape[1])


def sensitivity(problem: Problem, links: Array, settings: Array) -> Array:
    """d ln R / d ln x for each field x of `Link`, at fixed settings.

    At an optimum this is also the derivative of the optimised rate, by the envelope theorem.
    """

    def log_rate(link: Link, settings: Settings) -> Array:
        rate = problem.rate(channel_of(link), settings)
        return jnp.log(rate.margin) + jnp.log(rate.scale)

    link = Link(*links)
    slopes = jax.vmap(jax.grad(log_rate))(link, Settings(*settings))
    rows = [jnp.where((x == 0) | jnp.isinf(x), 0.0, x * slope) for x, slope in zip(link, slopes, strict=True)]
    return _block(rows, links.shape[1])


@dataclass(frozen=True)
class Kernel:
    """Everything that decides what is compiled, apart from the devices."""

    job: Job
    problem: Problem
    batch: int  # columns on each device
    lanes: int

    @property
    def input_rows(self) -> tuple[int, ...]:
        links, settings = len(Link._fields), len(Settings._fields)
        searches = {"search": (links, 1), "confined_search": (links, 1, settings, settings)}
        return searches.get(self.job, (links, settings))

    def __call__(self, *blocks: Array) -> Array:
        if self.job == "evaluate":
            return evaluate(self.problem, *blocks)
        if self.job == "sensitivity":
            return sensitivity(self.problem, *blocks)
        return search(self.problem, self.lanes, *blocks)
