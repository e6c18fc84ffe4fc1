"""A user's rate that JAX cannot differentiate is evaluated, and searched by differences."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import pmqkd_jax as pm


def protocol(single_photons):
    def rate(link, settings):
        return link.eta * single_photons(settings.mu), 0.1 * link.eta * settings.mu

    return pm.Protocol("outside", rate, settings=[pm.Setting("mu", high=2)])


def behind_a_callback(function):
    return lambda mu: jax.pure_callback(lambda x: np.float64(function(float(x))), jax.ShapeDtypeStruct((), float), mu)


@jax.custom_vjp
def only_backwards(mu):
    return mu * jnp.exp(-mu)


only_backwards.defvjp(lambda mu: (only_backwards(mu), mu), lambda mu, slope: (slope * (1 - mu) * jnp.exp(-mu),))


@pytest.mark.slow
@pytest.mark.parametrize("single_photons", [behind_a_callback(lambda mu: mu * math.exp(-mu)), only_backwards])
def test_the_search_finds_the_known_optimum(single_photons):
    found = pm.optimize(protocol=protocol(single_photons), distance_km=50, sensitivity=True)
    mu = 1 - lambertw(0.1 * math.e).real
    assert found["status"] == "ok"
    assert found["key_rate"].item() == pytest.approx(0.02 * mu * (math.exp(-mu) - 0.1), rel=1e-9, abs=0)
    assert found["sensitivity_distance_km"].item() == pytest.approx(-math.log(10), rel=1e-7, abs=0)


def test_a_callback_is_run_once_for_each_link_and_never_taken_for_an_earlier_one():
    calls = []
    for factor in (1, 2):
        mine = protocol(behind_a_callback(lambda mu, factor=factor: calls.append(mu) or factor * mu))
        found = pm.evaluate(protocol=mine, distance_km=0, mu=[0.5, 1])
        np.testing.assert_allclose(found["key_rate"], 0.2 * (factor - 0.1) * found["mu"], rtol=1e-14, atol=0)
    assert len(calls) <= 6
    slope = jax.grad(lambda mu: pm.pure.key_rate(pm.pure.Link.symmetric(0.0), {"mu": mu}, protocol=mine))(0.5)
    assert slope == pytest.approx(0.2 * 1.9, rel=1e-9, abs=0)


def test_a_callback_that_fails_is_bad_input():
    with pytest.raises(ValueError, match=r"a callback of the rate of outside failed: .*math domain|expected a"):
        pm.evaluate(protocol=protocol(behind_a_callback(lambda mu: math.log(-mu))), distance_km=0, mu=0.5)
