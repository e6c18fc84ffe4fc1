"""What must hold of the optimum over the whole valid domain."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pmqkd_jax as pm
from pmqkd_jax.model.common import LINK
from tests.support.draws import CHOICES, FINITE, SETTINGS, lab_links, wild_links
from tests.support.random_search import best_rates

pytestmark = pytest.mark.filterwarnings(
    "ignore:(discreteness|epsilon_achieved) passes",
    "ignore:dark_count = .* is taken as given",
    "ignore:(phase_slices|epsilon) does not apply to (bb84|mdi)",
)

SLACK = 1 + 1e-7  # both sides are optima found to about 1e-10, or less closely at the very edge of the key


@cache
def baseline(model):
    links = wild_links(model, 3000, seed=7)
    return links, pm.optimize(points=links, **CHOICES[model])


def rates(links, model):
    return pm.optimize(points=links, **CHOICES[model])["key_rate"].values


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [pytest.param(x, marks=[pytest.mark.slow] * (x in ("gaussian", "discrete_limit"))) for x in CHOICES]
)
def test_every_point_has_a_rate_and_a_true_status(model):
    _, found = baseline(model)
    assert np.all(found["key_rate"] >= 0) and np.isfinite(found["key_rate"]).all()
    np.testing.assert_array_equal(found["status"], np.where(found["key_rate"] > 0, "ok", "no_key"))
    assert 0.1 < (found["key_rate"] > 0).mean() < 0.9


WORSE = {
    "longer": lambda links: {name: links[name] * 1.02 + 0.5 for name in ("distance_a_km", "distance_b_km")},
    "lossier": lambda links: {"extra_loss_db": links["extra_loss_db"] + 0.3},
    "poorer detectors": lambda links: {"detector_efficiency": links["detector_efficiency"] * 0.95},
    "darker": lambda links: {"dark_count": np.minimum(links["dark_count"] * 1.2 + 1e-12, 0.4999)},
    "more misaligned": lambda links: {"misalignment": np.minimum(links["misalignment"] + 0.002, 0.5)},
    "poorer correction": lambda links: {"ec_efficiency": links["ec_efficiency"] * 1.01},
    "smaller epsilon": lambda links: {"epsilon": np.maximum(links["epsilon"] / 5, 1e-100)},
    "fewer rounds": lambda links: {"rounds": np.maximum(links["rounds"] / 1.3, 1)},
}


@pytest.mark.parametrize("model", ["even", "chernoff", "joint", "bb84", "mdi"])
@pytest.mark.parametrize("change", WORSE)
def test_a_worse_link_never_has_more_key(model, change):
    links, found = baseline(model)
    assert np.all(rates(links.assign(**WORSE[change](links)), model) <= found["key_rate"].values * SLACK)


# `discrete` has a limit of its own, which few slices can lift above the paper's; test_real_sources.py holds it to that.
CONTINUOUS = [bound for bound in FINITE if bound != "discrete"]


@pytest.mark.parametrize("model", CONTINUOUS)
def test_finite_is_at_most_asymptotic(model):
    links, found = baseline(model)
    single_photon, even = (rates(links.assign(rounds=np.inf), name) for name in ("single_photon", "even"))
    assert np.all(found["key_rate"].values <= single_photon * SLACK)
    assert np.all(single_photon <= even * SLACK)


@pytest.mark.parametrize("bound", CONTINUOUS)
def test_finite_rates_tend_to_the_single_photon_rate(bound):
    found = pm.optimize(
        distance_km=[0, 300], rounds=[1e36, 1e200, np.inf], bound=bound, asymptotic_bound="single_photon"
    )
    np.testing.assert_allclose(found["key_rate"] / found["key_rate"].sel(rounds=np.inf), 1, rtol=1e-4, atol=0)


def test_a_point_does_not_depend_on_its_neighbours():
    links, found = baseline("chernoff")
    order = np.random.default_rng(0).permutation(len(links))[:700]
    shuffled = pm.optimize(points=links.iloc[order])
    for name in ("key_rate", "status", *SETTINGS):
        np.testing.assert_array_equal(shuffled[name], found[name].values[order])


def test_equal_arms_given_apart_are_the_same_link_and_swapped_arms_mirror_the_share():
    common = {"rounds": [1e12, np.inf]}
    apart = pm.optimize(distance_a_km=[100, 150], distance_b_km=[100, 150], **common)
    whole = pm.optimize(distance_km=300, **common)
    for name in whole.data_vars:
        np.testing.assert_array_equal(apart[name].sel(distance_a_km=150, distance_b_km=150), whole[name])
    one, other = (apart.sel(distance_a_km=a, distance_b_km=b) for a, b in ((100, 150), (150, 100)))
    np.testing.assert_allclose(one["key_rate"], other["key_rate"], rtol=1e-9, atol=0)
    np.testing.assert_allclose(one["alice_share"], 1 - other["alice_share"], rtol=1e-4, atol=0)


def test_a_share_too_close_to_one_for_float64_is_not_called_ok():
    far_bob = pm.optimize(distance_a_km=0, distance_b_km=900, dark_count=0)
    with pytest.warns(pm.ModelWarning, match="did not converge at 1 point"):
        far_alice = pm.optimize(distance_a_km=900, distance_b_km=0, dark_count=0)
    assert (far_bob["status"], far_alice["status"]) == ("ok", "not_converged")
    assert far_alice["key_rate"] < far_bob["key_rate"]


@pytest.mark.parametrize("model", ["single_photon", "gaussian", "bb84", "mdi"])
def test_the_formulas_without_reference_rows_beat_a_random_search(model):
    links = lab_links(model, 12, seed=4, unequal=0).assign(phase_slices=16)
    links = links.assign(dark_count=links["dark_count"] * 100)
    names = ["mu", "nu", "p_weak", "p_vacuum"] if model == "gaussian" else ["mu"]
    limits = {"mu": (1e-3, 2.0)} if model in ("bb84", "mdi") else {}
    rival = best_rates(links, names, limits, [1, 3, 5], **CHOICES[model])
    found = rates(links, model)
    assert np.all(found >= rival * (1 - 1e-6))
    assert np.median(rival[found > 0] / found[found > 0]) > 1 - 1e-5


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    distance_km=st.floats(0, 1e300),
    attenuation_db_per_km=st.floats(0, 1e300),
    extra_loss_db=st.floats(0, 1e300),
    detector_efficiency=st.floats(0, 1, exclude_min=True),
    dark_count=st.floats(0, 0.5, exclude_max=True),
    misalignment=st.floats(0, 0.5),
    ec_efficiency=st.floats(1, 1e300),
    phase_slices=st.integers(2, 64).map(lambda half: 2 * half),
    rounds=st.floats(min_value=1),
    epsilon=st.floats(1e-100, 0.5),
)
@pytest.mark.filterwarnings("ignore:the search did not converge")
def test_no_valid_float_gives_a_nan_rate_or_loses_the_key(**link):
    # Most such links are absurd and have no key, so each value is also tried alone, on a link that has some.
    ordinary = {name: LINK[name].default for name in link} | {"distance_km": 50.0, "rounds": 1e12}
    rows = pd.DataFrame([link, ordinary, *(ordinary | {name: value} for name, value in link.items())])
    found = pm.optimize(points=rows)
    rates, statuses = found["key_rate"].values, found["status"].values
    assert np.all((rates >= 0) & (rates < 1) & np.where(rates > 0, statuses != "no_key", statuses != "ok"))
    # Wherever one fixed choice of settings earns key, the optimum earns as much.
    modest = pm.evaluate(points=rows, mu=0.05, nu=0.02, p_signal=0.8, p_weak=0.15, groups=1)["key_rate"].values
    assert modest[1] > 0 and np.all(rates >= modest)
