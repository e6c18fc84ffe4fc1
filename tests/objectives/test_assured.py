"""The key at a given assurance, against simulated runs."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pmqkd_jax as pm
from experiments import assurance

LINK = {"distance_km": 380, "rounds": 1e12}
SETTINGS = ("mu", "nu", "p_signal", "p_weak", "p_vacuum", "groups")


@pytest.mark.parametrize("index", [0, 1, *(pytest.param(x, marks=pytest.mark.slow) for x in (3, 9, 19))])
def test_simulated_runs_reach_the_key_as_often_as_promised(index):
    found = assurance.outcome_of(assurance.LINKS[index], runs=2000, seed=index)
    assert 0.93 <= found.reached <= 0.975
    assert found.spread_ratio == pytest.approx(1, rel=0.12, abs=0)


def test_the_spread_of_a_linear_key_is_that_of_multinomial_counts():
    """Of N rounds, 30% are clicks with a sixth of them wrong, and 20% are tests."""

    def key(n, settings, run):
        return 3 * n.clicks + settings.x * jnp.sqrt(n.never), 5 * n.errors + 2 * n.tests

    chances = {"clicks": 0.3, "errors": 0.05, "tests": 0.2, "never": 0.0}
    linear = pm.Protocol(
        "linear",
        counts=lambda link, settings: chances,
        key=key,
        parts={"errors": "clicks"},
        settings=[pm.Setting("x", high=1)],
    )
    with pytest.warns(pm.ModelWarning, match="does not depend on it: distance_km"):
        found = pm.evaluate(protocol=linear, distance_km=0, rounds=1e6, x=0.5, assurance=[0.5, 0.9, 0.9999])
    one_round = stats.rv_discrete(values=([3, -2, 0], [0.25, 0.25, 0.5]))
    np.testing.assert_allclose(found.key_spread, 1e3 * one_round.std(), rtol=1e-12, atol=0)
    expected = stats.norm(1e6 * one_round.mean(), 1e3 * one_round.std()).isf(found.assurance) - 1
    np.testing.assert_allclose(found.key_bits, expected, rtol=1e-12, atol=0)


def test_the_settings_are_the_best_for_that_assurance_and_evaluate_agrees():
    best = pm.optimize(**LINK, assurance=[0.5, 0.99])
    crossed = pm.evaluate(
        **LINK, assurance=[0.5, 0.99], **{name: best[name].rename(assurance="of").drop_vars("of") for name in SETTINGS}
    )
    bits = crossed.key_bits.transpose("assurance", "of").values
    np.testing.assert_allclose(bits.diagonal(), best.key_bits, rtol=1e-9, atol=0)
    assert (bits.diagonal() > 1.001 * bits[:, ::-1].diagonal()).all()


@pytest.mark.slow
def test_solve_gives_the_length_of_a_run_and_the_chance_of_its_key():
    link = {"distance_km": 380, "clock_hz": 1e9, "target": "1kbit"}
    duration = pm.solve("duration_s", **link, assurance="95%").duration_s.item()
    assert duration > 1.1 * pm.solve("duration_s", **link).duration_s.item()
    assert pm.solve("assurance", **link, duration_s=duration).assurance.item() == pytest.approx(0.95, rel=1e-6, abs=0)


def test_the_reach_is_where_the_assured_key_ends():
    reach = pm.limits(rounds=1e12, assurance=0.95).reach_km.item()
    near = pm.optimize(distance_km=[reach - 0.01, reach + 0.01], rounds=1e12, assurance=0.95)
    assert near.status.values.tolist() == ["ok", "no_key"]


@pytest.mark.slow
def test_a_shared_design_keeps_the_promise_on_each_link():
    found = pm.optimize(distance_km=[300, 380], rounds=1e12, assurance=0.9, shared="distance_km", objective="relative")
    ratios = (found.key_rate / found.own_key_rate).values
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-6, abs=0)
    counts = pm.simulate(**LINK, **{name: found[name].values[0] for name in SETTINGS}, runs=2000, seed=0)
    assert 0.88 < (pm.analyze(counts, **counts.attrs["analyze"]).key_bits >= found.key_bits.values[1]).mean() < 0.93


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"assurance": 95}, "Did you mean 95%"),
        ({"assurance": 0.4}, r"\[0.5, 0.9999\]"),
        ({"rounds": None}, "needs finite rounds"),
        ({"bound": "gaussian"}, "analyze does not take bound gaussian"),
    ],
)
def test_an_assurance_without_a_run_to_predict_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        pm.optimize(**LINK | {"assurance": 0.95} | arguments)


def test_a_protocol_without_counts_says_that_it_promises_nothing():
    with pytest.warns(pm.ModelWarning, match="assurance does not apply to bb84"):
        assert "assurance" not in pm.optimize(protocol="bb84", distance_km=10, assurance=0.95).coords
