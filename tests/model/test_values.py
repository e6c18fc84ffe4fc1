"""Lists and ranges of values, as users type them."""

import numpy as np
import pytest

from pmqkd_jax.model.common import LINK
from pmqkd_jax.model.values import parse_values


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3%", 0.03),
        ("inf", np.inf),
        ("1e-2, 7%,0.5", [0.01, 0.07, 0.5]),
        ("0:0.4:0.1", [0, 0.1, 0.2, 0.3, 0.4]),
        ("1%:4%:2%", [0.01, 0.03]),
        ("3:1:-1,9", [3, 2, 1, 9]),
        ("1e-30:3e-30:1e-30", [1e-30, 2e-30, 3e-30]),
        ("log:1e-10:1e-6:5", [1e-10, 1e-9, 1e-8, 1e-7, 1e-6]),
    ],
)
def test_values_are_exactly_what_was_typed(text, expected):
    np.testing.assert_array_equal(parse_values(LINK["misalignment"], text).build(), expected, strict=False)
