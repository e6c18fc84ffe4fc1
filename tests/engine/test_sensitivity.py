"""Derivatives of the optimised rate, against differences of optima found anew."""

import jax
import numpy as np
import pytest

import pmqkd_jax as pm
from pmqkd_jax.pure import Link, optimal_key_rate, optimum

pytestmark = pytest.mark.filterwarnings("ignore:rounds is not given")

COMMON = dict(attenuation_db_per_km=0.19, extra_loss_db=2.0, detector_efficiency=0.3, dark_count=3e-8)
COMMON |= dict(misalignment=0.025, ec_efficiency=1.12, epsilon=1e-9)


def reoptimised_slope(link, name, **others):
    rates = pm.optimize(**(link | {name: link[name] * np.exp([-1e-4, 1e-4])}), **others)["key_rate"].values
    return np.log(rates[1] / rates[0]) / 2e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "others"),
    [
        ({"distance_km": 320.0, "rounds": 1e12}, {}),
        ({"distance_km": 320.0, "rounds": 1e12}, {"bound": "joint"}),
        ({"distance_km": 320.0, "rounds": 1e12}, {"nu": 0.01}),
        ({"distance_a_km": 120.0, "distance_b_km": 170.0, "rounds": 1e12}, {}),
        ({"distance_a_km": 150.0, "distance_b_km": 150.0}, {}),
        ({"distance_a_km": 30.0, "distance_b_km": 150.0}, {"protocol": "bb84"}),
        ({"distance_km": 180.0}, {"protocol": "mdi"}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:epsilon does not apply to (bb84|mdi)")
def test_sensitivities_match_reoptimised_differences(link, others):
    link = COMMON | link
    found = pm.optimize(**link, **others, sensitivity=True)
    for name in link.keys() - (set() if "rounds" in link else {"epsilon"}):
        expected = reoptimised_slope(link, name, **others)
        np.testing.assert_allclose(found[f"sensitivity_{name}"], expected, rtol=2e-4, atol=0, err_msg=name)


def test_sensitivities_are_zero_where_nothing_depends_on_a_parameter_and_missing_without_key():
    found = pm.optimize(distance_km=[0, 900], dark_count=[0, 1e-8], sensitivity=True).sel
    assert all(found(distance_km=0, dark_count=0)[f"sensitivity_{x}"] == 0 for x in ("dark_count", "rounds", "epsilon"))
    assert found(distance_km=900, dark_count=1e-8)["sensitivity_misalignment"].isnull()


@pytest.mark.slow
def test_jax_differentiates_the_optimised_rate_under_jit_and_vmap():
    rows = [(120.0, 170.0, 1e12), (150.0, 150.0, 1e13), (200.0, 200.0, np.inf), (400.0, 400.0, 1e12)]
    links = [COMMON | dict(zip(("distance_a_km", "distance_b_km", "rounds"), row, strict=True)) for row in rows]
    batch = jax.tree.map(lambda *fields: np.array(fields), *(Link(**link) for link in links))
    rates, slopes = jax.jit(jax.vmap(jax.value_and_grad(optimal_key_rate)))(batch)
    np.testing.assert_allclose(rates, [pm.optimize(**link)["key_rate"] for link in links], rtol=1e-9, atol=0)
    for index, link in enumerate(links[:3]):
        for name in link.keys() - (set() if np.isfinite(link["rounds"]) else {"rounds", "epsilon"}):
            actual = getattr(slopes, name)[index] * link[name] / rates[index]
            np.testing.assert_allclose(actual, reoptimised_slope(link, name), rtol=2e-4, atol=0, err_msg=name)
    assert rates[3] == 0 and all(slope[3] == 0 for slope in slopes)


def test_the_pure_optimum_broadcasts_and_leaves_out_what_does_not_apply():
    best = optimum(Link.symmetric(np.array([300.0, 900.0])))
    expected = pm.optimize(distance_km=[300, 900])
    assert best.converged.all()
    for name, values in best.settings._asdict().items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-4, atol=0)


def test_the_pure_optimum_owns_up_to_a_share_that_float64_cannot_hold():
    arms = np.array([0.0, 850.0])
    assert optimum(Link(arms, arms[::-1], dark_count=0.0)).converged.tolist() == [True, False]
