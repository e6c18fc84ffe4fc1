"""One builder makes every link, and no link parameter can be ignored in silence."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pmqkd_jax.engine.inspection import inspect_formula
from pmqkd_jax.model.protocol import Choices
from pmqkd_jax.physics.link import LinkBuilder
from pmqkd_jax.protocols.planner import solver_for
from pmqkd_jax.protocols.register import PROTOCOLS

BUILD = LinkBuilder.of(Choices.of(PROTOCOLS["pm"], {}))
GIVEN = dict(
    distance_a_km=100, distance_b_km=150, loss_db=60, duration_s=20, clock_hz=1e9, dark_count_hz=50, secrecy=1e-5
)
BUILT = dict(loss_a_db=24, loss_b_db=36, rounds=2e10, dark_count=5e-8, gate_ns=1, epsilon=5e-11, misalignment=0.03)


@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_numpy_and_jax_build_the_same_link(array):
    link = BUILD({name: array(float(value)) for name, value in GIVEN.items()})
    np.testing.assert_allclose([link[name] for name in BUILT], list(BUILT.values()), rtol=1e-15, atol=0)


def test_the_builder_is_differentiable():
    slopes = jax.jacrev(lambda given: {name: BUILD(given)[name] for name in ("loss_a_db", "rounds", "epsilon")})(
        {name: jnp.array(float(value)) for name, value in GIVEN.items()}
    )
    found = [slopes["loss_a_db"]["distance_a_km"], slopes["loss_a_db"]["loss_db"], slopes["rounds"]["clock_hz"]]
    np.testing.assert_allclose([*found, slopes["epsilon"]["secrecy"]], [60 * 150 / 250**2, 0.4, 20, 1e-5], rtol=1e-14)


@pytest.mark.parametrize(
    ("protocol", "formula"),
    [pytest.param(one, formula, id=formula.name) for one in PROTOCOLS.values() for formula in one.formulas],
)
def test_a_formula_reads_what_it_says_that_it_models_and_nothing_that_it_ignores(protocol, formula):
    solver = solver_for(Choices.of(protocol, {}), formula)
    read = {*solver.link_names} - inspect_formula(solver).unread
    assert not read & {*formula.ignores} - dict(protocol.enabled).keys()
    read |= set() if formula.finite else {"rounds", "epsilon"}  # they only select the formula for infinite rounds
    read |= {"epsilon"} if "epsilon_achieved" in formula.results else set()  # a warning compares the two
    assert formula.models <= read


NEW_PARAMETER = """
from pmqkd_jax.model.common import LINK
from pmqkd_jax.model.quantities import Parameter
LINK["turbulence"] = Parameter("turbulence", 0.0, low=0)

import math, warnings, pmqkd_jax as pm
from pmqkd_jax.protocols.register import PROTOCOLS

link = {"distance_km": 10, "turbulence": 0.5}
calls = [lambda name=name: pm.optimize(protocol=name, **link) for name in PROTOCOLS]
calls += [lambda name=name: pm.optimize(protocol=name, rounds=1e12, **link) for name in ("pm", "sns")]
calls += [lambda: pm.simulate(rounds=1e12, **link), lambda: pm.solve("turbulence", target=0, distance_km=1)]
mine = pm.Protocol("mine", lambda link, settings: link.eta * settings.x, settings=[pm.Setting("x", high=1)])
calls.append(lambda: pm.evaluate(protocol=mine, x=1, **link))
warnings.simplefilter("error", pm.ModelWarning)
for call in calls:
    try:
        call()
    except (ValueError, pm.ModelWarning) as error:
        assert "turbulence" in str(error) and ("not modelled" in str(error) or "not used" in str(error)), error
    else:
        raise AssertionError(calls.index(call))
given = pm.pure.Link.symmetric(10.0), {"mu": 0.5}
assert math.isnan(pm.pure.key_rate(*given, protocol="bb84", parameters={"turbulence": 0.5}))
assert pm.pure.key_rate(*given, protocol="bb84", parameters={"turbulence": 0.0}) > 0
"""


def test_a_link_parameter_that_no_formula_models_is_refused_everywhere():
    done = subprocess.run([sys.executable, "-c", NEW_PARAMETER], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
