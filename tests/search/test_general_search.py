"""The search that is given only a rate and its settings' domains."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pmqkd_jax as pm
from tests.support.own_protocols import CHERNOFF, FORMS, in_form

TABLE = pd.read_csv(Path(__file__).parents[1] / "data" / "optima.csv")
pytestmark = pytest.mark.filterwarnings("ignore:not used, as the rate of made_up")

NAMES = [f"x{index}" for index in range(10)]


def made_up(rates, settings):
    """A function that optimises the rate with a given name. They share one protocol, and so one compilation."""

    def rate(link, chosen):
        pairs = [each(chosen) for each in rates.values()]
        private, leaked = (
            jnp.select([link.case == case for case in range(len(pairs))], part) for part in zip(*pairs, strict=True)
        )
        return in_form(link.form, private, leaked)

    parameters = [pm.Parameter("case"), pm.Parameter("form")]
    protocol = pm.Protocol("made_up", rate=rate, parameters=parameters, settings=settings)

    def best(name, form="pair"):
        return pm.optimize(protocol=protocol, distance_km=0, case=list(rates).index(name), form=FORMS[form])

    return best


def assert_found(result, expected):
    assert (result["status"] == "ok").all()
    np.testing.assert_allclose(result["key_rate"], expected, rtol=1e-6, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_equal_arm_chernoff_optimum_is_found_from_the_rate_alone(form):
    rows = TABLE.query("analysis == 'chernoff' and distance_a_km == distance_b_km")
    found = pm.optimize(points=rows[list(pm.pure.Link._fields)], protocol=CHERNOFF, form=FORMS[form])
    assert len(rows) == 78
    assert list(found["status"].values) == ["ok" if rate > 0 else "no_key" for rate in rows["key_rate"]]
    np.testing.assert_allclose(found["key_rate"], rows["key_rate"], rtol=1e-6, atol=0)
    np.testing.assert_array_equal(found["groups"], rows["groups"])


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_key_is_found_within_a_metre_of_the_reach_and_not_beyond(form):
    link = {"rounds": [1e9, 1e12], "misalignment": [0.0, 0.08]}
    reach = pm.limits(**link)["reach_km"].reset_coords(drop=True)
    found = pm.optimize(protocol=CHERNOFF, form=FORMS[form], distance_km=reach - 1e-3)
    assert_found(found, pm.optimize(distance_km=reach - 1e-3)["key_rate"])
    assert (pm.optimize(protocol=CHERNOFF, form=FORMS[form], distance_km=reach + 1e-3)["status"] == "no_key").all()


@pytest.mark.parametrize(
    "limits",
    [
        {"nu": 0.06, "groups": 2},
        {"p_signal": 0.7, "p_weak": 0.2},
        {"p_vacuum": 0.2, "within": {"nu": (0.001, 0.02), "mu": (0.01, 0.06)}},
        {"within": {"p_signal": (0.5, 0.7), "groups": (4, 6)}},
    ],
    ids=str,
)
def test_pins_and_intervals_give_what_the_search_with_hooks_gives(limits):
    link = {"distance_km": [50, 250], "rounds": 1e13}
    found, expected = pm.optimize(protocol=CHERNOFF, **link, **limits), pm.optimize(**link, **limits)
    assert_found(found, expected["key_rate"])
    assert all((found[name] == value).all() for name, value in limits.items() if name != "within")
    np.testing.assert_allclose(found["p_signal"] + found["p_weak"] + found["p_vacuum"], 1, rtol=1e-14, atol=0)


def test_an_optimum_does_not_depend_on_its_neighbours():
    together = pm.optimize(protocol=CHERNOFF, distance_km=np.linspace(0, 450, 19), rounds=1e12)
    alone = pm.optimize(protocol=CHERNOFF, distance_km=400, rounds=1e12)
    assert together.sel(distance_km=400).equals(alone)


CENTRES = np.random.default_rng(1).uniform(0.1, 0.9, (4, 10))


def four_peaks(chosen):
    """The first is the widest, and only the last has key: in about 1e-25 of the box."""
    heights, widths = np.array([0.9, 0.95, 0.98, 1.0]), np.array([0.5, 0.4, 0.35, 0.3])
    squares = jnp.sum((jnp.stack([chosen[name] for name in NAMES]) - CENTRES) ** 2, axis=1)
    return jnp.max(heights * jnp.exp(-squares / widths**2)), 0.9999


def wells(x):
    return jnp.exp(-(((x - 0.3) / 0.2) ** 2)) + 1.3 * jnp.exp(-(((x - 0.85) / 0.04) ** 2))


best_of_ten = made_up(
    {"four": four_peaks, "thousand": lambda chosen: (wells(jnp.stack([chosen[name] for name in NAMES])).sum(), 12.9)},
    [pm.Setting(name, low=0, high=1) for name in NAMES],
)


@pytest.mark.parametrize("form", ["pair", "signed"])
@pytest.mark.slow
def test_of_several_peaks_in_ten_settings_the_one_with_a_speck_of_key_is_found(form):
    found = best_of_ten("four", form)
    assert_found(found, 1e-4)
    np.testing.assert_allclose([found[name] for name in NAMES], CENTRES[-1], rtol=1e-4, atol=0)


@pytest.mark.parametrize("form", ["pair", "signed"])
@pytest.mark.slow
def test_of_a_thousand_peaks_the_highest_is_found(form):
    top = -optimize.minimize_scalar(lambda x: -float(wells(x)), bounds=(0.8, 0.9), options={"xatol": 1e-10}).fun
    assert_found(best_of_ten("thousand", form), 10 * top - 12.9)


@pytest.mark.slow
def test_whole_numbers_and_ranges_without_ends():
    def rate(chosen):
        block = -(jnp.log(chosen.block / 3000) ** 2) - jnp.log(chosen.time * chosen.block / 1e9) ** 2
        code = jnp.array([1.0, 3.0, 1.0, 2.0, 4.0])[chosen.code.astype(int)]
        return code * jnp.exp(block - (chosen.offset + 40) ** 2 / 100), 0.0

    settings = [pm.Setting("block", low=1, high=10**6, whole=True), pm.Setting("code", low=0, high=4, whole=True)]
    found = made_up({"": rate}, [*settings, pm.Setting("time"), pm.Setting("offset", low=-np.inf)])("")
    assert_found(found, 4.0)
    assert (found["block"], found["code"]) == (3000, 4)


SOUND = {
    "NaN past the top": (lambda x, y: jnp.where(x > 0.3, jnp.nan, x * jnp.exp(-x) * y * (1 - y)), 0.075 * np.exp(-0.3)),
    "NaN almost everywhere": (lambda x, y: jnp.sqrt(x - 0.9) * (1 - x) * y, 0.1**1.5 * 2 / 3**1.5),
    "a kink": (lambda x, y: jnp.minimum(x, 0.9 - 2 * x) * y * (1 - y), 0.3 / 4),
    "NaN in a branch not taken": (lambda x, y: jnp.where(x > 0.5, jnp.sqrt(x - 0.5) / 10, x * (2 - 4 * x)) * y, 0.25),
    "a top at 1e-30": (lambda x, y: x * 1e30 / (1 + (x * 1e30) ** 2) * y, 0.5),
    "a NaN derivative": (lambda x, y: (x * (1 - x) + jnp.sqrt(0 * x)) * y, 0.25),
}
DOUBTFUL = {
    "on a slanting wall": (lambda x, y: jnp.where(x + 2 * y > 1, jnp.nan, x * y), 1 / 8),
    "past the smallest setting": (lambda x, y: y * (1 - jnp.log(x) / 1e3), 1.15 * (1 + 1e-9)),
    "in noise": (lambda x, y: x * (1 - x) * y * (1 + 1e-3 * jnp.sin(1e13 * x)), 0.25025),
}
best_of_two = made_up(
    {name: lambda chosen, rate=rate: (rate(chosen.x, chosen.y), 0.0) for name, (rate, _) in (SOUND | DOUBTFUL).items()},
    [pm.Setting(name, low=0, high=1) for name in "xy"],
)


@pytest.mark.parametrize("case", SOUND)
@pytest.mark.slow
def test_nan_excludes_only_its_own_settings_and_a_kink_is_no_obstacle(case):
    assert_found(best_of_two(case), SOUND[case][1])


@pytest.mark.parametrize("case", DOUBTFUL)
@pytest.mark.slow
def test_a_top_that_cannot_be_vouched_for_is_not_called_ok(case):
    with pytest.warns(pm.ModelWarning, match="did not converge"):
        found = best_of_two(case)
    assert found["status"] == "not_converged"
    assert 0.9 * DOUBTFUL[case][1] < found["key_rate"] <= DOUBTFUL[case][1]
