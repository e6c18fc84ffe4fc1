"""A small neural network for each finite-size bound, which corrects the laws of `start.py` and halves the steps.

It predicts the number of groups, the starting point, how that moves with the number of groups, and the full inverse
Hessian. All outputs are bounded, and only set where the optimiser starts. `python -m experiments.fit_starts` fits the
weights to the optima of random links; run it after changing the laws, the coordinates or a rate.
"""

from __future__ import annotations

from importlib import resources
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmqkd_jax.model.grid import Floats
from pmqkd_jax.physics.numerics import computed_once
from pmqkd_jax.search.quasi_newton import dot

Weights = Floats | Array  # NumPy's when loaded, and JAX's during fitting


class Features(NamedTuple):
    """The network's input: positive numbers that describe a link, at the settings given by the scaling laws."""

    spare: Array | float  # bits that error correction leaves, without dark counts
    noisy_spare: Array | float  # and with them
    error: Array | float  # 0.02 more than the misalignment
    noise: Array | float  # the fraction of clicks that are dark counts
    p_decoy: Array | float
    p_vacuum: Array | float
    mu: Array | float
    nu: Array | float  # of a bright decoy, μ²/ν
    eta: Array | float
    confidence: Array | float
    signal_slices: Array | float
    vacuum_ratio: Array | float
    intensity_error: Array | float
    imbalance: Array | float  # 3 + (η_a − η_b)/(η_a + η_b)
    decoy_slices: Array | float  # a network of `pm`, in which the two numbers of slices are one, has no row for it


class Network(NamedTuple):
    """Each layer's matrix has a row for each input, and a last one for the biases."""

    first: Weights
    groups: Weights  # from the first layer
    second: Weights  # from the first layer and the groups
    last: Weights


class Correction(NamedTuple):
    shift: Array  # of each coordinate
    drift: Array  # how the optimum moves with two more groups
    inverse_hessian: Array


# Clipping bounds for the input features. Beyond them a feature has no more effect, or the link has no key.
LEAST_FEATURES = Features(1e-2, 1e-2, 0.02, 1e-6, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 0.7, 4.0, 1e-5, 1e-4, 2.0, 4.0)
MOST_FEATURES = Features(1.0, 1.0, 0.52, 1.0, 0.7, 0.7, 0.2, 0.1, 1.0, 230.0, 128.0, 0.7, 0.5, 4.0, 32.0)
_LARGEST_CHANGE = 3.0  # of a coordinate, and of the logarithms of the groups and of a curvature
_OUTPUT_STEP = 2.0**-12  # outputs are rounded down to multiples of this

WEIGHTS_FILE = resources.files(__package__) / "fitted.npz"


def _load_networks() -> dict[str, Network]:
    with WEIGHTS_FILE.open("rb") as file, np.load(file) as arrays:
        bounds = sorted({name.partition(".")[0] for name in arrays})
        return {one: Network(*(arrays[f"{one}.{layer}"].astype(float) for layer in Network._fields)) for one in bounds}


NETWORKS = _load_networks()


def _per_row(values: np.ndarray | Array, like: Array) -> np.ndarray | Array:
    """Append axes of length 1 to `values`, so that it broadcasts against a stack of arrays shaped `like` this one."""
    return values.reshape(*values.shape, *(1,) * like.ndim)


def _layer(matrix: Weights, inputs: Array) -> Array:
    return jnp.tensordot(matrix[:-1], inputs, (0, 0)) + _per_row(matrix[-1], inputs[0])


def _hidden(matrix: Weights, inputs: Array) -> Array:
    x = _layer(matrix, inputs)
    return x * jnp.clip(x + 0.5, 0, 1)


def _outputs(matrix: Weights, inputs: Array) -> Array:
    """An output layer, clipped and rounded.

    The last bits of a matrix product may depend on a link's position in the batch, and its optimum must not.
    """
    x = jnp.clip(_layer(matrix, inputs), -_LARGEST_CHANGE, _LARGEST_CHANGE)
    zero = x - lax.stop_gradient(x)  # a straight-through gradient, for fitting
    return computed_once(jnp.floor(x / _OUTPUT_STEP) * _OUTPUT_STEP + zero)


def is_reliable(features: Features, *, has_tilt: bool) -> Array | bool:
    """Whether the network can be trusted. Elsewhere it may start where the decoy bound is zero.

    Without dark counts the optimal tilt lies on a bound of its box, so there is no curvature to fit.
    """
    least = LEAST_FEATURES
    within = (features.spare > least.spare) & (features.p_decoy > least.p_decoy) & (features.eta > least.eta)
    within &= (features.vacuum_ratio < 0.03) & (features.intensity_error < 0.06)
    return within & (features.noise > 1e-12) if has_tilt else within


def _rough_log2(x: Array) -> Array:
    """log₂ x to within 0.01, from the float's bits: its exponent, plus a parabola in its mantissa."""
    linear = lax.bitcast_convert_type(x, jnp.int64) * 2.0**-52 - 1023
    rest = linear - jnp.floor(linear)
    return linear + 0.3466 * rest * (1 - rest)


def first_layer(network: Network, features: Array) -> Array:
    """The first hidden layer. The logarithms of the stacked `features` are first scaled to [−1, 1]."""
    features = features[: len(network.first) - 1]
    least, most = (_per_row(np.array(side[: len(features)]), features[0]) for side in (LEAST_FEATURES, MOST_FEATURES))
    logarithms = _rough_log2(jnp.where(features > least, jnp.where(features < most, features, most), least))
    return _hidden(network.first, (2 * logarithms - np.log2(least * most)) * (1 / np.log2(most / least)))


def groups_change(network: Network, hidden: Array) -> Array:
    """The logarithm of the ratio of the best number of groups to that of the scaling laws."""
    return _outputs(network.groups, hidden)[0]


def correction(network: Network, hidden: Array, groups: Array, slices: Array, law_diagonal: Array) -> Correction:
    """The corrections at this number of `groups`. `law_diagonal` is the scaling laws' diagonal inverse Hessian.

    The last coordinate is Alice's share. Equal arms lack it, and do not couple it to the others.
    """
    second = _hidden(network.second, jnp.concatenate([hidden, jnp.stack([2 / groups - 1, 8 * groups / slices - 1])]))
    size = len(law_diagonal)
    outputs = _outputs(network.last[:, : size + 3, :size], second)
    # The matrix is UᵀU for a triangular U, and so positive definite whatever the outputs are.
    above, diagonal = (_per_row(mask, groups) for mask in (np.tri(size, k=-1, dtype=bool).T, np.eye(size)))
    upper = computed_once(jnp.sqrt(law_diagonal) * jnp.exp(outputs[2] / 2)) * jnp.where(above, outputs[3:], diagonal)
    return Correction(outputs[0], outputs[1], dot(upper[:, :, None], upper[:, None]))
