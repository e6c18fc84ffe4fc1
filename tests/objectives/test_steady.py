"""A finite-size rate is the key of its expected counts, and that key knows nothing else of the link."""

import jax
import numpy as np
import pytest

import pmqkd_jax as pm
from pmqkd_jax import pure
from tests.support import mp_model, mp_protocols
from tests.support.own_protocols import WITH_COUNTS

LINK, ROUNDS = pure.Link.symmetric(100.0, rounds=1e13), 1e13
DECOYS = dict(mu=0.4, nu=0.04, p_signal=0.3, p_weak=0.2, p_vacuum=0.5)
PM = dict(mu=0.06, nu=0.02, p_signal=0.8, p_weak=0.15, p_vacuum=0.05, groups=3)
SETTINGS = {
    "pm": PM,
    "sns": DECOYS | {"window_rad": 0.2},
    "mode_pairing": DECOYS,
    "efficient_bb84": DECOYS | {"p_basis": 0.8},
}


def run_of(protocol, settings):
    return {name: ROUNDS * x for name, x in pure.expected_counts(LINK, settings, protocol=protocol).items()}


@pytest.mark.parametrize("protocol", SETTINGS)
def test_the_key_of_the_expected_counts_is_that_of_the_formulas(protocol):
    settings = SETTINGS[protocol]
    bits = pure.key_from_counts(run_of(protocol, settings), settings, rounds=ROUNDS, protocol=protocol)
    result = pm.evaluate(protocol=protocol, distance_km=100, rounds=ROUNDS, **settings)
    row = {name: result[name].item() for name in result.variables} | {"distance_a_km": 50, "distance_b_km": 50}
    expected = mp_model.rate(row, "chernoff") if protocol == "pm" else mp_protocols.rate(row, protocol)
    assert bits > 0
    np.testing.assert_allclose([bits / ROUNDS, result["key_rate"]], float(expected["key_rate"]), rtol=1e-9, atol=0)


def test_the_bound_discrete_takes_the_slack_that_was_planned():
    best = pm.optimize(distance_km=100, rounds=ROUNDS, bound="discrete")
    settings = {name: best[name].item() for name in pure.Settings._fields}
    given = dict(counts=run_of("pm", settings), settings=settings, rounds=ROUNDS, bound="discrete")
    bits = pure.key_from_counts(**given, slack=best["slack"].item())
    assert bits == pytest.approx(ROUNDS * best["key_rate"].item(), rel=1e-9, abs=0)
    with pytest.raises(ValueError, match="slack must be given"):
        pure.key_from_counts(**given)


@pytest.mark.parametrize("protocol", ["sns", "mode_pairing"])
def test_each_senders_counts_enter_the_key_on_their_own(protocol):
    """Two counts that differ only in who sent what have the same slope, unless the protocol favours one sender."""
    settings, counts = SETTINGS[protocol], run_of(protocol, SETTINGS[protocol])

    def key(counts):
        return pure.key_from_counts(counts, settings, rounds=ROUNDS, protocol=protocol)

    slopes = jax.tree.map(float, jax.grad(key)(counts))
    assert slopes["vw"] == pytest.approx(slopes["wv"], rel=1e-9, abs=0) and slopes["vw"] != 0
    assert slopes["vs"] != slopes["sv"] != 0
    if protocol == "sns":  # the sender with fewer single photons limits the pairs
        assert key(counts | {"vw": 0.9 * counts["vw"], "wv": 1.1 * counts["wv"]}) < 0.99 * key(counts)


def test_impossible_counts_give_nan_and_a_missing_one_is_named():
    settings, options = SETTINGS["efficient_bb84"], dict(rounds=ROUNDS, protocol="efficient_bb84")
    counts = run_of("efficient_bb84", settings)
    for wrong in ({"key_weak": -1.0}, {"test_weak_errors": 2 * counts["test_weak"]}):
        assert np.isnan(pure.key_from_counts(counts | wrong, settings, **options))
    with pytest.raises(ValueError, match="needs the count key_signal"):
        pure.key_from_counts({}, settings, **options)
    with pytest.raises(ValueError, match="unknown parameter of efficient_bb84 'dark_count'"):
        pure.key_from_counts(counts, settings, parameters={"dark_count": 0.0}, **options)
    with pytest.raises(ValueError, match="bb84 has only a rate"):
        pure.expected_counts(LINK, {"mu": 0.5}, protocol="bb84")


def test_a_users_counts_and_key_give_the_optimum_of_a_scan():
    mp, p_key = mp_model.mp, np.linspace(0.9, 0.999, 400)
    best = pm.optimize(protocol=WITH_COUNTS, distance_km=100, rounds=1e10)
    scan = pm.evaluate(protocol=WITH_COUNTS, distance_km=100, rounds=1e10, p_key=p_key)["key_rate"]
    assert best["status"] == "ok" and scan.max() <= best["key_rate"] < scan.max() * (1 + 1e-5)
    click, error = 2e-8 + (1 - 2e-8) * 0.002, 1e-8 + 0.03 * 0.002
    tested, seen, b = 1e8 * click, 1e8 * error, -mp.log(1.7e-10)
    most = mp.findroot(lambda mean: mean - seen + seen * mp.log(seen / mean) - b, 1.1 * seen)
    bits = 0.81e10 * click * (1 - mp_model.h(most / tested) - 1.1 * mp_model.h(mp.mpf(error / click))) - 2 * b / mp.log(
        2
    )
    assert scan[0].item() == pytest.approx(float(bits) / 1e10, rel=1e-9, abs=0)


def counts(link, settings):
    return {"clicks": link.eta * settings.x}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(key=lambda n, settings, run: run.eta), "there is no 'eta' here, only rounds, epsilon"),
        (dict(key=lambda n, settings, run: run.dark_count), "there is no 'dark_count' here"),
        (dict(counts=lambda link, settings: link.eta), "must return a dict"),
        (dict(parts={"errors": "clicks"}), "parts names errors, but counts returns only clicks"),
        (dict(parts={"a": "b", "b": "a"}), "a part of itself"),
        (dict(key=None), "needs both counts"),
        (dict(rate=counts), "and no rate"),
    ],
)
def test_counts_and_a_key_that_cannot_be_used_are_told_why(arguments, message):
    arguments = dict(counts=counts, key=lambda n, settings, run: n.clicks) | arguments
    with pytest.raises(ValueError, match=message):
        mine = pm.Protocol("mine", settings=[pm.Setting("x", high=1)], **arguments)
        pm.evaluate(protocol=mine, distance_km=1, rounds=1e9, x=0.5)


def test_a_protocol_with_counts_needs_finite_rounds():
    with pytest.raises(ValueError, match="ideal_bb84 needs finite rounds"):
        pm.optimize(protocol=WITH_COUNTS, distance_km=1)
