"""The senders' true states, summed slice by slice in a truncated Fock space.

Truncating is a projection, which keeps any operator inequality.
"""

import itertools

import numpy as np
from scipy import special

ROUNDING = 1e-9  # of an operator scaled to the size of its own terms


class Space:
    """Up to `most` photons from each sender, whose pulses take one of `slices` phases."""

    def __init__(self, slices, most):
        self.slices = slices
        self.alice, self.bob = (grid.ravel() for grid in np.indices((most + 1,) * 2))
        self.total = self.alice + self.bob

    def pulse(self, intensities, slice_a=0, slice_b=0):
        sizes = [
            np.exp(-x / 2) * x ** (k / 2) / np.sqrt(special.factorial(k))
            for x, k in zip(intensities, (self.alice, self.bob), strict=True)
        ]
        return sizes[0] * sizes[1] * np.exp(2j * np.pi * (slice_a * self.alice + slice_b * self.bob) / self.slices)

    def differences(self, groups):
        return [difference for group in groups for difference in (group, group + self.slices // 2)]

    def state(self, intensities, differences, mask=1.0):
        """The senders' light where Bob's slice is one of `differences` ahead, weighted by its probability."""
        pairs = itertools.product(range(self.slices), differences)
        vectors = np.array([mask * self.pulse(intensities, a, a + difference) for a, difference in pairs])
        return vectors.T @ vectors.conj() / self.slices**2


def least_eigenvalue(case, space, difference):
    """After scaling each basis state by the size of its terms, which keeps every sign and lets the tails count."""
    sizes = sum(
        abs(x) * p * np.abs(space.pulse(light)) ** 2
        for x, p, light in zip(case.weights, case.squares, case.actual, strict=True)
    )
    scales = 1 / np.sqrt(np.maximum(sizes, np.abs(np.diag(difference))))
    return np.linalg.eigvalsh(scales[:, None] * difference * scales)[0]
