"""The fitted starts make the search short, and change no optimum."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pmqkd_jax as pm
from experiments.fit_starts import NETWORKS, problem_of, tasks_of
from experiments.links import plausible_links
from pmqkd_jax.protocols.pm import PM, fitted, walk
from pmqkd_jax.protocols.pm.coordinates import box
from pmqkd_jax.protocols.pm.problem import Problem
from pmqkd_jax.protocols.pm.start import starting_point
from pmqkd_jax.protocols.pm.table import table_of


@partial(jax.jit, static_argnums=0)
def walked(problem, tasks, correcting):
    """Each link's steps, and its rate."""
    course = walk.WalkInputs(tasks, starting_point(problem, tasks, correcting), box(problem, tasks))

    def step(state):
        return walk.advance(problem, course, state[0]), state[1] + ~state[0].done

    last, steps = jax.lax.while_loop(
        lambda state: ~state[0].done.all(), step, (walk.begin(course), 0 * tasks.channel.rounds)
    )
    return steps, jnp.maximum(last.best.height, 0)


@pytest.mark.parametrize(
    "name", [x if x == "chernoff" else pytest.param(x, marks=pytest.mark.slow) for x in fitted.NETWORKS]
)
@pytest.mark.slow
def test_they_save_a_third_of_the_steps_and_lead_to_the_same_rates(name):
    protocol, bound = NETWORKS[name]
    problem = replace(problem_of(protocol, bound), equal_arms=True)
    tasks = tasks_of(plausible_links(1000, bound, 3, protocol), protocol)
    (few, rates), (many, expected) = (walked(problem, tasks, jnp.array(correcting)) for correcting in (True, False))
    assert (expected > 0).mean() > 0.5
    np.testing.assert_allclose(rates, expected, rtol=1e-8, atol=0)
    assert few.mean() < many.mean() * 2 / 3, "run python -m experiments.fit_starts"


@pytest.mark.filterwarnings("ignore:discreteness passes")
def test_links_on_which_a_network_would_start_with_nu_above_mu_have_their_key():
    link = {"phase_slices": 4, "rounds": 1e21, "dark_count": 1e-11, "misalignment": 0.07}
    found = pm.optimize(loss_db=np.arange(70, 95), **link)
    lawful = pm.optimize(loss_db=np.arange(70, 95), **link, within={"mu": (1e-9, 1)})  # which starts by the laws
    np.testing.assert_allclose(found["key_rate"], lawful["key_rate"], rtol=1e-8, atol=0)
    assert (found["status"] == "ok").all()


@pytest.mark.slow
def test_a_neighbour_that_starts_where_there_is_no_rate_has_not_lost():
    problem, tasks = Problem(PM.formulas[0], equal_arms=True), tasks_of(plausible_links(50, seed=3))
    guess = starting_point(problem, tasks)
    astray = guess._replace(drift=guess.drift.at[1].set(20.0), groups=0 * guess.groups + 1)  # to a nu above mu
    best = jax.jit(walk.best_of_all, static_argnums=(0, 4))(problem, tasks, table_of(tasks, astray), jnp.int32(50), 50)
    assert (best.height > 0).any() and (best.failures > 0).all()
