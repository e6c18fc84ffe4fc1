"""A small network for each finite-size bound, which corrects the scaling laws of `start.py` and halves the steps.

It gives the number of groups, the start, its drift with the groups, and the whole inverse Hessian. All are bounded, and
only say where a climb begins. `python -m experiments.fit_starts` fits the weights to the optima of random links; run it
after changing the laws, the coordinates or a rate.
"""

from __future__ import annotations

from importlib import resources
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from pmqkd_jax.physics.numerics import computed_once
from pmqkd_jax.search.quasi_newton import dot


class Traits(NamedTuple):
    """Positive numbers that describe a link, at the settings of the scaling laws."""

    spare: Any  # bits that error correction leaves, without dark counts
    noisy_spare: Any  # and with them
    error: Any  # 0.02 more than the misalignment
    noise: Any  # the part of the clicks that are dark
    p_weak: Any
    p_vacuum: Any
    mu: Any
    nu: Any
    eta: Any
    confidence: Any
    slices: Any
    vacuum_ratio: Any
    intensity_error: Any
    imbalance: Any  # 3 + (η_a − η_b)/(η_a + η_b)


class Network(NamedTuple):
    """Each layer's matrix has a row for each input, and a last one for the biases."""

    first: Any
    groups: Any  # from the first layer
    second: Any  # from the first layer and the groups
    last: Any


class Correction(NamedTuple):
    shift: Array  # of each coordinate
    drift: Array  # of the optimum, with two more groups
    inverse_hessian: Array


# Past these a trait makes no more difference, or no link with key has it.
LEAST = Traits(1e-2, 1e-2, 0.02, 1e-6, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10, 0.7, 4.0, 1e-5, 1e-4, 2.0)
MOST = Traits(1.0, 1.0, 0.52, 1.0, 0.7, 0.7, 0.2, 0.1, 1.0, 230.0, 128.0, 0.7, 0.5, 4.0)
_LARGEST_CHANGE = 3.0  # of a coordinate, and of the logarithms of the groups and of a curvature
_GRAIN = 2.0**-12

WEIGHTS_FILE = resources.files(__package__) / "fitted.npz"


def _stored() -> dict[str, Network]:
    with WEIGHTS_FILE.open("rb") as file, np.load(file) as arrays:
        bounds = sorted({name.partition(".")[0] for name in arrays})
        return {one: Network(*(arrays[f"{one}.{layer}"].astype(float) for layer in Network._fields)) for one in bounds}


NETWORKS = _stored()


def _per_row(values: Any, like: Array) -> Any:
    """Shaped to multiply rows that are `like` this one."""
    return values.reshape(*values.shape, *(1,) * like.ndim)


def _layer(matrix: Any, inputs: Array) -> Array:
    return jnp.tensordot(matrix[:-1], inputs, (0, 0)) + _per_row(matrix[-1], inputs[0])


def _hidden(matrix: Any, inputs: Array) -> Array:
    x = _layer(matrix, inputs)
    return x * jnp.clip(x + 0.5, 0, 1)


def _outputs(matrix: Any, inputs: Array) -> Array:
    """Rounded: a matrix product's last bits may depend on a link's place in the batch, and its optimum must not."""
    x = jnp.clip(_layer(matrix, inputs), -_LARGEST_CHANGE, _LARGEST_CHANGE)
    zero = x - lax.stop_gradient(x)  # with the gradient that fitting needs
    return computed_once(jnp.floor(x / _GRAIN) * _GRAIN + zero)


def is_familiar(traits: Traits, *, has_tilt: bool) -> Array:
    """Whether the network is to be trusted. Elsewhere its start can lie where the decoys bound nothing.

    Without dark counts a tilt's optimum is on the edge of its box, and has no curvature to learn.
    """
    within = (traits.spare > LEAST.spare) & (traits.p_weak > LEAST.p_weak) & (traits.eta > LEAST.eta)
    within &= (traits.vacuum_ratio < 0.03) & (traits.intensity_error < 0.06)
    return within & (traits.noise > 1e-12) if has_tilt else within


def _rough_log2(x: Array) -> Array:
    """To 0.01, from the float's bits: its exponent, and a parabola in the rest."""
    straight = lax.bitcast_convert_type(x, jnp.int64) * 2.0**-52 - 1023
    rest = straight - jnp.floor(straight)
    return straight + 0.3466 * rest * (1 - rest)


def first_layer(network: Network, traits: Array) -> Array:
    """Of the stacked `traits`, whose logarithms it takes as numbers from −1 to 1."""
    least, most = (_per_row(np.array(side), traits[0]) for side in (LEAST, MOST))
    logarithms = _rough_log2(jnp.where(traits > least, jnp.where(traits < most, traits, most), least))
    return _hidden(network.first, (2 * logarithms - np.log2(least * most)) * (1 / np.log2(most / least)))


def groups_change(network: Network, first: Array) -> Array:
    """The logarithm of the best number of groups over the law's."""
    return _outputs(network.groups, first)[0]


def correction(network: Network, first: Array, groups: Array, slices: Array, law: Array) -> Correction:
    """At this number of `groups`. The `law` is the diagonal of the inverse Hessian.

    The last coordinate is Alice's share. Equal arms lack it, and do not couple it to the others.
    """
    second = _hidden(network.second, jnp.concatenate([first, jnp.stack([2 / groups - 1, 8 * groups / slices - 1])]))
    size = len(law)
    outputs = _outputs(network.last[:, : size + 3, :size], second)
    # The matrix is UᵀU for a triangular U, and so positive definite whatever the outputs are.
    above, diagonal = (_per_row(mask, groups) for mask in (np.tri(size, k=-1, dtype=bool).T, np.eye(size)))
    upper = computed_once(jnp.sqrt(law) * jnp.exp(outputs[2] / 2)) * jnp.where(above, outputs[3:], diagonal)
    return Correction(outputs[0], outputs[1], dot(upper[:, :, None], upper[:, None]))
