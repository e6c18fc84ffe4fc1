"""A link whose loss or noise varies, as a weighted mixture of a few steady ones: its nodes.

The weights add up to 1, and some may be negative: see `studies/passes/windows.py`. A link has its nodes as
`link.nodes`, so no kernel knows how long a profile is.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from pmqkd_jax.model.common import ARM_LOSSES, ARMS
from pmqkd_jax.physics.rate import Fields


class Node(NamedTuple):
    weight: Array
    ratio_a: Array  # the transmittance of Alice's arm, over that of the link as a whole
    ratio_b: Array | None = None  # None where it is Alice's
    ratio_noise: Array | None = None  # the profile's noise, over its mean; None where it has none


# On the host, the parts of the nodes are among a link's arrays under these names, each with a column for a node.
NODE_ARRAYS = {part: f"nodes.{part}" for part in Node._fields}
# The mean of a profile's noise in Hz, which the link's builder adds to the dark count; and its part of that sum.
MEAN_NOISE, NOISE_SHARE = "mean noise", "profile_noise_share"


def at_node(link: Fields, node: Node) -> Fields:
    """The steady link of one node: with its transmittances, and the losses and lengths that go with them."""
    a, b = node.ratio_a, node.ratio_a if node.ratio_b is None else node.ratio_b
    factors = {"eta_a": a, "eta_b": b, "eta": a * b}
    changed = {name: link[name] * factor for name, factor in factors.items() if link.get(name) is not None}
    if node.ratio_noise is not None:
        changed["dark_count"] = link.dark_count * (1 + link[NOISE_SHARE] * (node.ratio_noise - 1))
        if "dark_count_hz" in link:
            changed["dark_count_hz"] = 1e9 * changed["dark_count"] / link.gate_ns
    if "loss_db" in link:
        losses = [link[name] - 10 / math.log(10) * jnp.log(x) for name, x in zip(ARM_LOSSES, (a, b), strict=True)]
        losses.append(losses[0] + losses[1])
        changed |= zip((*ARM_LOSSES, "loss_db"), losses, strict=True)
        if "distance_km" in link:
            changed |= zip((*ARMS, "distance_km"), (x / link.attenuation_db_per_km for x in losses), strict=True)
    return Fields(link, **changed)
