"""Gradients of the pure-JAX rates, against differences of the mpmath version."""

from functools import cache, partial

import jax
import numpy as np
import pytest

from pmqkd_jax.pure import Link, Settings, key_rate
from tests.support import mp_model
from tests.support.draws import CHOICES, FINITE

LINK = Link(40.0, 55.0, 0.2, 1.5, 0.3, 2e-8, 0.02, 1.1, 8.0, 1e12, 1e-10)
SETTINGS = Settings(0.09, 0.02, 0.8, 0.15, 0.05, 2.0, 0.35, 3e-5)


@cache
def gradient_of(model):
    return jax.jit(jax.grad(partial(key_rate, **CHOICES[model]), (0, 1)))


def link_for(model):
    link = LINK._replace(phase_slices=16.0) if model in FINITE else LINK._replace(rounds=np.inf)
    return link._replace(distance_b_km=link.distance_a_km) if model == "mdi" else link


@pytest.mark.parametrize("model", CHOICES)
def test_gradients_agree_with_finite_differences(model):
    link = link_for(model)
    by_link, by_settings = gradient_of(model)(link, SETTINGS)
    row, slopes = link._asdict() | SETTINGS._asdict(), by_link._asdict() | by_settings._asdict()
    assert mp_model.rate(row, model)["key_rate"] > 0
    for name in row.keys() - {"phase_slices", "groups"} - ({"rounds"} if model not in FINITE else set()):
        low, high = row[name] * (1 - 1e-6), row[name] * (1 + 1e-6)
        below, above = (mp_model.rate(row | {name: value}, model)["key_rate"] for value in (low, high))
        np.testing.assert_allclose(slopes[name], float((above - below) / (high - low)), rtol=1e-7, atol=0, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("model", CHOICES)
@pytest.mark.parametrize(
    "edge",
    [
        {"dark_count": 0.0},
        {"misalignment": 0.0},
        {
            "dark_count": 0.0,
            "misalignment": 0.0,
            "distance_a_km": 0.0,
            "distance_b_km": 0.0,
            "detector_efficiency": 1.0,
            "extra_loss_db": 0.0,
        },
        {"misalignment": 0.5},
        {"dark_count": 0.0, "distance_a_km": 1e5, "distance_b_km": 1e5},  # no counts at all
        {"distance_a_km": 400.0, "distance_b_km": 400.0},
    ],
    ids=str,
)
def test_gradients_are_finite_at_the_edges(model, edge):
    for settings in (SETTINGS, SETTINGS._replace(groups=1.0, alice_share=0.5)):
        assert np.isfinite(jax.tree.leaves(gradient_of(model)(link_for(model)._replace(**edge), settings))).all()


def test_settings_that_do_not_apply_may_be_missing_and_impossible_ones_earn_no_number():
    rate = jax.jit(key_rate)
    asymptotic = jax.grad(rate)(link_for("even"), Settings(mu=0.1, alice_share=0.35))
    assert np.isfinite(jax.tree.leaves(asymptotic)).all() and asymptotic.misalignment < 0
    for change in ({"nu": 0.2}, {"groups": 9.0}, {"mu": 1.5}, {"p_weak": -0.15}, {"groups": 1.5}, {"p_signal": 0.9}):
        assert np.isnan(rate(link_for("chernoff"), SETTINGS._replace(**change)))
    assert np.isnan(rate(link_for("chernoff")._replace(phase_slices=256.0), SETTINGS._replace(groups=65.0)))
