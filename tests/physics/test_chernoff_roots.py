"""The inverse Chernoff bounds, from no counts to 1e18."""

import jax
import numpy as np
import pytest

from pmqkd_jax import pure
from tests.support.mp_model import chernoff_root, mp

COUNTS = np.concatenate([[0.0, 1e-12], np.geomspace(1e-6, 1e18, 241)])
CONFIDENCES = (np.log(2), np.log(4 / 1.7e-10), np.log(4e100))
SIDES = pytest.mark.parametrize(("root", "upper"), [(pure.expected_upper, True), (pure.expected_lower, False)])


@SIDES
@pytest.mark.parametrize("b", CONFIDENCES)
def test_roots_match_lambert_w(root, upper, b):
    expected = np.array([float(chernoff_root(x, b, upper)) for x in COUNTS])
    representable = (expected > 1e-300) | (expected == 0)
    np.testing.assert_allclose(np.asarray(root(COUNTS, b))[representable], expected[representable], rtol=1e-12, atol=0)


@pytest.mark.parametrize("b", CONFIDENCES)
def test_the_roots_lie_on_either_side_of_the_count(b):
    assert np.all(pure.expected_lower(COUNTS[1:], b) < COUNTS[1:])
    assert np.all(pure.expected_upper(COUNTS, b) > COUNTS)


@SIDES
def test_derivatives_match_mpmath(root, upper):
    b, counts = CONFIDENCES[1], np.geomspace(0.1, 1e18, 40)
    by_count, by_confidence = jax.vmap(jax.grad(root, (0, 1)), (0, None))(counts, b)
    for x, slopes in zip(counts, zip(by_count, by_confidence, strict=True), strict=True):
        expected = (
            mp.diff(lambda z: chernoff_root(z, b, upper), x, h=x * 1e-12),
            mp.diff(lambda z, x=x: chernoff_root(x, z, upper), b, h=1e-12),
        )
        np.testing.assert_allclose(slopes, [float(value) for value in expected], rtol=1e-10, atol=0)


@SIDES
def test_derivatives_are_finite_at_zero_counts(root, upper):
    slopes = np.array(jax.vmap(jax.grad(root, (0, 1)), (0, None))(np.array([0.0, 1e-300, 1e-40]), 24.0))
    assert np.isfinite(slopes).all()
    np.testing.assert_allclose(slopes[1], float(upper), rtol=1e-12, atol=0)  # E^U(0) = b and E^L(0) = 0
