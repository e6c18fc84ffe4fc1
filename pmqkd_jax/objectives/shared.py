"""The objectives of one design for several links: their least key, and the weighted sum of their keys.

Each turns the links' `Keys` into those whose least is to be maximised. A link's factor is what one bit a round of it is
worth, and a link whose factor is 0 does not count. Arrays are NumPy's, indexed by design, link and coordinate.
"""

from __future__ import annotations

import numpy as np

from pmqkd_jax.model.grid import Floats
from pmqkd_jax.search.minimax import Keys

_NEVER_THE_LEAST = 1e200


def least(keys: Keys, factors: Floats) -> Keys:
    counts = factors > 0
    if counts.all():
        return keys._replace(scale=keys.scale * factors)
    margin, scale = np.where(counts, keys.margin, 1.0), np.where(counts, keys.scale * factors, _NEVER_THE_LEAST)
    return Keys(margin, scale, np.where(counts[:, :, None], keys.gradient, 0.0))


def total(keys: Keys, factors: Floats, owed: Floats | None = None) -> Keys:
    """The sum, in which a link without key counts as 0. If none has key, the one that comes closest stands for all.

    A link with a positive `owed` counts even without key, as its margin times that scale. That draws a search to where
    it has key, across the flat region where it has none.
    """
    margins = np.where((factors > 0) & ~np.isnan(keys.margin), keys.margin, -np.inf)
    scales = factors * np.where(margins > 0, keys.scale, 0.0 if owed is None else np.where(margins > -np.inf, owed, 0))
    is_keyless = np.flatnonzero(~(scales > 0).any(axis=1))
    scales[is_keyless, margins[is_keyless].argmax(axis=1)] = 1.0
    scale, counts = scales.sum(axis=1, keepdims=True), scales > 0
    shares = scales / scale
    gradient = np.einsum("dl,dlc->dc", shares, np.where(counts[:, :, None], keys.gradient, 0.0))
    return Keys((shares * np.where(counts, margins, 0.0)).sum(axis=1, keepdims=True), scale, gradient[:, None])
