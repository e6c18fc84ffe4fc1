"""A link whose loss varies, as a weighted mixture of a few steady ones: its nodes.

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


# On the host, the parts of the nodes are among a link's arrays under these names, each with a column for a node.
NODE_ARRAYS = tuple(f"nodes.{part}" for part in Node._fields)


def at_node(link: Fields, node: Node) -> Fields:
    """The steady link of one node: with its transmittances, and the losses and lengths that go with them."""
    a, b = node.ratio_a, node.ratio_a if node.ratio_b is None else node.ratio_b
    factors = {"eta_a": a, "eta_b": b, "eta": a * b}
    changed = {name: link[name] * factor for name, factor in factors.items() if link.get(name) is not None}
    if "loss_db" in link:
        losses = [link[name] - 10 / math.log(10) * jnp.log(x) for name, x in zip(ARM_LOSSES, (a, b), strict=True)]
        losses.append(losses[0] + losses[1])
        changed |= zip((*ARM_LOSSES, "loss_db"), losses, strict=True)
        if "distance_km" in link:
            changed |= zip((*ARMS, "distance_km"), (x / link.attenuation_db_per_km for x in losses), strict=True)
    return Fields(link, **changed)
