import jax
import numpy as np

from pmqkd_jax.physics.entropy import binary_entropy, key_per_click
from pmqkd_jax.physics.numerics import log, log1p
from tests.support.mp_model import h, mp


def test_logarithms_are_good_to_a_few_ulp():
    random = np.random.default_rng(0)
    x = np.concatenate([np.exp(random.uniform(-700, 700, 500)), random.uniform(0.5, 2, 500)])
    np.testing.assert_allclose(log(x), [float(mp.log(value)) for value in x], rtol=1e-15, atol=0)
    x = np.concatenate([random.uniform(-1, 1, 1000), np.geomspace(1e-280, 1, 100), -np.geomspace(1e-280, 0.9, 100)])
    np.testing.assert_allclose(log1p(x), [float(mp.log1p(value)) for value in x], rtol=1e-15, atol=0)


def test_a_logarithm_outside_its_domain_is_nan_and_not_a_number_that_looks_right():
    assert np.isnan(log(np.array([0.0, -1.0, np.nan, np.inf]))).all()


def test_entropy_is_clamped_outside_zero_to_a_half():
    np.testing.assert_array_equal(binary_entropy(np.array([-0.1, 0.0, 0.5, 0.9, 2.0])), [0, 0, 1, 1, 1])
    p = np.geomspace(1e-40, 0.49, 50)
    np.testing.assert_allclose(binary_entropy(p), [float(h(mp.mpf(value))) for value in p], rtol=1e-14, atol=0)
    assert np.isfinite(jax.vmap(jax.grad(binary_entropy))(np.array([0.0, 0.5, 1.0]))).all()


def test_the_margin_falls_steadily_through_a_phase_error_of_a_half():
    errors = np.concatenate([np.linspace(0.01, 0.99, 981), np.geomspace(1, 1e30, 50)])
    for leak in (0.0, 0.3):
        margin, slope = jax.vmap(jax.value_and_grad(lambda error, leak=leak: key_per_click(error, leak)[0]))(errors)
        assert np.all(np.diff(margin) < 0)
        assert np.all(slope < 0)
        assert np.all(margin[errors > 0.5] < 0)


def test_the_two_factors_multiply_to_the_key_per_click_up_to_a_half():
    errors = 0.5 - np.geomspace(1e-8, 0.49, 200)
    margin, cofactor = key_per_click(errors, np.zeros(200))
    np.testing.assert_allclose(margin * cofactor, [float(1 - h(mp.mpf(e))) for e in errors], rtol=1e-10, atol=0)
