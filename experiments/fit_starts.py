"""Fit the networks that predict the start of phase matching's search to the optima of random links.

python -m experiments.fit_starts
"""

import argparse
import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

from experiments.links import any_links, plausible_links
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.physics.link import LinkBuilder
from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.planner import solver_for
from pmqkd_jax.protocols.pm import fitted, walk
from pmqkd_jax.protocols.pm.coordinates import as_point, rate_at, regroup
from pmqkd_jax.protocols.pm.link import channel_of
from pmqkd_jax.protocols.pm.problem import Problem, Task, task_for
from pmqkd_jax.protocols.pm.start import scaling_laws, starting_point
from pmqkd_jax.protocols.pm.table import table_of
from pmqkd_jax.protocols.register import PROTOCOLS
from pmqkd_jax.search.columns import columns, width
from pmqkd_jax.search.trust_region import Slope, slope_of

# The protocol and the bound of each network.
NETWORKS = {bound: ("pm", bound) for bound in ("chernoff", "joint", "discrete")}
NETWORKS |= {f"bright_{bound}": ("pm_bright", bound) for bound in ("chernoff", "discrete")}
WIDTH, BATCH = 24, 512
_DIFFERENCE_STEP = 1e-4
_Training = tuple[fitted.Network, optax.OptState]


class Examples(NamedTuple):
    """Training data: the scaling laws' estimates and the true optima. Links lie along the last axis."""

    features: jax.Array
    slices: jax.Array
    law_diagonal: jax.Array
    law_groups: jax.Array
    groups: jax.Array
    shift: jax.Array  # from the laws' start to the optimum
    drift: jax.Array  # from there to the optimum with two more groups; `_examples` leaves the gradient here
    hessian: jax.Array  # of minus the margin, at the optimum
    tolerance: jax.Array  # a shortfall of the margin that is too small to matter


def problem_of(protocol: str, bound: str) -> Problem:
    """The search for free settings on unequal arms."""
    choices = Choices.of(PROTOCOLS[protocol], {"bound": bound})
    return solver_for(choices, choices.formula(True)).problem


def tasks_of(links: pd.DataFrame, protocol: str = "pm") -> Task:
    link = LinkBuilder.of(Choices.of(PROTOCOLS[protocol], {}))({name: links[name].to_numpy(float) for name in links})
    del link["dead_time_ns"]
    return task_for(channel_of(Fields({name: jnp.broadcast_to(values, len(links)) for name, values in link.items()})))


@partial(jax.jit, static_argnums=0)
def _examples(problem: Problem, tasks: Task) -> tuple[Examples, jax.Array]:
    guess = starting_point(problem, tasks)
    best = walk.best_of_all(problem, tasks, table_of(tasks, guess), jnp.int32(width(tasks)), lanes=256)
    size, laws, more = len(best.point), scaling_laws(problem, tasks), best.groups + 2

    def slope(place: tuple[jax.Array, jax.Array]) -> Slope:
        return slope_of(lambda at: rate_at(problem, tasks, as_point(problem, at), place[1]), place[0])

    steps = _DIFFERENCE_STEP * np.concatenate([np.eye(size), -np.eye(size)])[..., None]
    points = jnp.concatenate([best.point + steps, regroup(problem, best.point, best.groups, more)[None]])
    margins, _, gradients = jax.lax.map(slope, (points, jnp.stack([*[best.groups] * len(steps), more])))
    hessian = (gradients[size:-1] - gradients[:size]) / (2 * _DIFFERENCE_STEP)
    found = Examples(
        features=laws.features if problem.decoy.scheme.is_bright else laws.features[:-1],
        slices=tasks.channel.signal_slices,
        law_diagonal=laws.inverse_hessian,
        law_groups=laws.groups,
        groups=best.groups,
        shift=best.point - regroup(problem, laws.point, guess.groups, best.groups),
        drift=jnp.nan_to_num(gradients[-1]),
        hessian=(hessian + hessian.swapaxes(0, 1)) / 2,
        tolerance=jnp.where(margins[0] > 0, 3e-5, 1e-4 - 1e-3 * margins[0]),
    )
    is_peak = (best.failures == 0) & ~laws.has_no_key & (margins[0] > -0.6)
    if problem.decoy.scheme.is_bright:  # the walk finds a second maximum at all groups, and must start near the first
        is_peak &= (best.groups < found.slices / 2) | (best.groups <= 3)
    return found, is_peak


def examples(protocol: str, bound: str, count: int) -> Examples:
    """The examples with a well-defined maximum, from seeds that neither the benchmark nor the tests use."""
    with warnings.catch_warnings(action="ignore"):
        ideal = any_links(count, True, bound, 1000, protocol=protocol)
        flawed = any_links(count // 4, True, bound, 1002, "flawed", protocol).drop(columns="phase_reference")
    links = pd.concat([ideal, flawed, plausible_links(count, bound, 1000, protocol)])
    tasks = tasks_of(links.fillna({"extinction_db": np.inf, "intensity_error": 0.0}), protocol)
    found, is_peak = _examples(problem_of(protocol, bound), tasks)
    lengths = np.sqrt(found.law_diagonal)
    curvatures = np.linalg.eigvalsh(np.nan_to_num(found.hessian * lengths * lengths[:, None]).T).T
    # Along a flat direction the position of the maximum is meaningless, and the search should keep the laws' step.
    floor = np.maximum(0.03 - curvatures[0], 0) * np.eye(len(lengths))[..., None] / found.law_diagonal
    kept = np.flatnonzero(is_peak & (curvatures[0] > -0.03) & (curvatures[-1] < 1e3))
    found = columns(found._replace(hessian=found.hessian + floor), jnp.asarray(kept))
    return found._replace(drift=jnp.asarray(np.linalg.solve(found.hessian.T, found.drift.T[..., None])[..., 0].T))


def loss(network: fitted.Network, batch: Examples) -> jax.Array:
    """A proxy for the number of steps: the logarithms of the start's suboptimality and of a Newton step's error."""
    hidden = fitted.first_layer(network, batch.features)
    groups = batch.law_groups * jnp.exp(fitted.groups_change(network, hidden))
    too_many = jnp.where(batch.groups < batch.slices / 2 - 1, jnp.maximum(groups - batch.groups - 0.4, 0), 0)
    too_few = jnp.where(batch.groups > 1, jnp.maximum(batch.groups - 0.4 - groups, 0), 0)
    shift, drift, inverse = fitted.correction(network, hidden, batch.groups, batch.slices, batch.law_diagonal)

    def suboptimality(error: jax.Array) -> jax.Array:
        return (error * (batch.hessian * error).sum(axis=1)).sum(axis=0) / 2

    residual = (inverse[:, :, None] * batch.hessian).sum(axis=1) - np.eye(len(shift))[..., None]
    mismatch = jnp.abs((residual * residual.swapaxes(0, 1)).sum(axis=(0, 1)))
    steps = jnp.log(suboptimality(shift - batch.shift) + batch.tolerance) + 2 * jnp.log(mismatch + 3e-3)
    return (steps + jnp.log(suboptimality(drift - batch.drift) + 1e-4) / 2 + 5 * jnp.log1p(too_many + too_few)).mean()


def fit(found: Examples, steps: int) -> fitted.Network:
    random, size = np.random.default_rng(0), len(found.shift)
    network = fitted.Network(
        first=random.normal(0, 0.4, (len(found.features) + 1, WIDTH)),
        groups=np.zeros((WIDTH + 1, 1)),
        second=random.normal(0, 0.25, (WIDTH + 3, WIDTH)),
        last=np.zeros((WIDTH + 1, size + 3, size)),
    )
    optimiser = optax.chain(optax.clip_by_global_norm(3.0), optax.adam(optax.cosine_decay_schedule(1e-2, steps)))

    def step(state: _Training, key: jax.Array) -> tuple[_Training, jax.Array]:
        batch = columns(found, jax.random.randint(key, (BATCH,), 0, width(found), jnp.int32))
        value, gradient = jax.value_and_grad(loss)(state[0], batch)
        updates, moments = optimiser.update(gradient, state[1])
        return (optax.apply_updates(state[0], updates), moments), value

    (network, _), losses = jax.lax.scan(
        step, (network, optimiser.init(network)), jax.random.split(jax.random.key(0), steps)
    )
    print(f"{width(found):,} examples; the loss falls from {losses[0]:.2f} to {losses[-200:].mean():.2f}")
    return network


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=30_000)
    parser.add_argument("--steps", type=int, default=20_000)
    parser.add_argument("--only", nargs="+", choices=NETWORKS, default=NETWORKS)
    arguments = parser.parse_args()
    networks = dict(fitted.NETWORKS)
    networks |= {name: fit(examples(*NETWORKS[name], arguments.links), arguments.steps) for name in arguments.only}
    layers = {f"{bound}.{name}": layer for bound, one in networks.items() for name, layer in one._asdict().items()}
    np.savez(str(fitted.WEIGHTS_FILE), **{name: np.float32(layer) for name, layer in layers.items()})


if __name__ == "__main__":
    main()
