"""The search from fixed starts: with pins and intervals, and from the starts that a user declares."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import pmqkd_jax as pm
from experiments import fresh_pins
from experiments.benchmark.own_starts import STARTS, with_starts
from pmqkd_jax.engine.batches import Engine
from tests.support.own_protocols import SINGLE_PHOTON


@pytest.fixture
def searched(monkeypatch):
    """The number of links that each kind of solver is given."""
    counts, run = {}, Engine.run

    def counting(engine, kernel, count, *inputs, **options):
        if kernel.operation == "search":
            counts[type(kernel.solver).__name__] = counts.get(type(kernel.solver).__name__, 0) + count
        return run(engine, kernel, count, *inputs, **options)

    monkeypatch.setattr(Engine, "run", counting)
    return counts


def test_a_pinned_and_confined_curve_needs_no_general_search_and_meets_nelder_mead(searched):
    link = {"protocol": "sns", "rounds": 1e12, "mu": 0.3}
    found = pm.optimize(**link, distance_km=[200, 700], within={"p_signal": (0.05, 0.15)})
    assert found["status"].values.tolist() == ["ok", "no_key"] and list(searched) == ["GuidedSolver"]
    assert found["p_signal"][0].item() == pytest.approx(0.15, rel=1e-10, abs=0)

    def cost(logs):
        settings = dict(zip(("nu", "p_weak", "window_rad"), np.exp(logs), strict=True))
        return -np.log(pm.evaluate(**link, distance_km=200, p_signal=0.15, **settings)["key_rate"].item())

    best = minimize(cost, np.log([0.02, 0.05, 0.1]), method="Nelder-Mead", options={"xatol": 1e-3, "fatol": 1e-8})
    assert found["key_rate"][0].item() == pytest.approx(np.exp(-best.fun), rel=1e-6, abs=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pmqkd_jax.ModelWarning")
def test_an_interval_that_leaves_every_start_with_nothing_private_still_finds_the_key():
    links = pd.DataFrame({"distance_km": np.linspace(40, 200, 33), "rounds": 1e9, "misalignment": 0.01})
    table = fresh_pins.compare("efficient_bb84", {"points": links, "within": {"nu": (0.0065, 0.032)}})
    assert 0 < (table["general"] > 0).sum() < len(table) and not table["missed"].any()


@pytest.mark.parametrize(("starts", "left_over"), [(STARTS, 2), (STARTS[:1], 5)])
def test_declared_starts_give_the_global_optima_and_leave_only_links_without_key(searched, starts, left_over):
    call = {"distance_km": range(0, 201, 25), "rounds": 1e12}
    found = pm.optimize(protocol=with_starts(SINGLE_PHOTON, *starts), **call)
    assert searched == {"GuidedSolver": 9, "GeneralSolver": left_over}
    expected = pm.optimize(protocol=SINGLE_PHOTON, **call)
    np.testing.assert_array_equal(found["status"], expected["status"])
    np.testing.assert_allclose(found["key_rate"], expected["key_rate"], rtol=1e-8, atol=0)


def two_peaks(link, settings):
    return link.eta * sum(height / (1 + 400 * (settings.x - place) ** 2) for height, place in ((1, 0.2), (2, 30)))


@pytest.mark.parametrize(("start", "peak"), [(0.21, 0.2), (29.99, 30)])
def test_a_start_is_a_value_of_its_setting(start, peak):
    protocol = pm.Protocol("peaks", two_peaks, settings=[pm.Setting("x")], starts=[{"x": start}])
    assert pm.optimize(protocol=protocol, distance_km=10)["x"].item() == pytest.approx(peak, rel=1e-4, abs=0)


GOOD = {"mu": 0.5, "nu": 0.1, "p": 0.7, "q": 0.3}


@pytest.mark.parametrize(
    ("starts", "cause"),
    [
        ([(0.5, 0.1)], "dicts of settings"),
        ([{"mu": 0.5}], "a value for mu, nu, p, q, but one has mu"),
        ([GOOD | {"x": 1}], "but one has mu, nu, p, q, x"),
        ([GOOD | {"mu": 1}], "strictly between 0 and 1"),
        ([GOOD | {"mu": "0.5"}], "must be a number"),
        ([GOOD, GOOD | {"nu": np.nan}], "nu must be a number"),
        ([GOOD | {"nu": 0.6}], "mu > nu"),
        ([GOOD | {"q": 0.2}], "= 1, got 0.9"),
    ],
)
def test_a_bad_start_is_refused(starts, cause):
    with pytest.raises(ValueError, match=cause):
        pm.Protocol("mine", two_peaks, settings=[pm.Ordered("mu", "nu"), pm.Probabilities("p", "q")], starts=starts)


def test_starts_are_refused_beside_a_whole_number():
    with pytest.raises(ValueError, match="x is a whole number"):
        pm.Protocol("mine", two_peaks, settings=[pm.Setting("x", high=9, whole=True)], starts=[{"x": 3}])


def test_a_sweep_does_not_resume_with_other_starts(tmp_path):
    def sweep(start):
        protocol = pm.Protocol("peaks", two_peaks, settings=[pm.Setting("x")], starts=[{"x": start}])
        return pm.sweep(tmp_path / "grid.zarr", protocol=protocol, distance_km=[10, 20])

    sweep(0.21)
    sweep(0.21)
    with pytest.raises(ValueError, match=r"formula|protocol"):
        sweep(0.22)
