"""Whether the vacuum clicks as often as its declared light must make it.

The bound puts part of the vacuum's clicks down to that light, and so counts fewer dark clicks. If the vacuum is darker
than declared, the key is overstated.
"""

from __future__ import annotations

import numpy as np

from pmqkd_jax.lab.chance import too_few
from pmqkd_jax.lab.pm.counts import Counts
from pmqkd_jax.lab.pm.design import Design


def check_vacuum_light(counts: Counts, design: Design) -> None:
    """There is no key if the counts contradict `extinction_db`.

    The gain of a lossy channel grows less than in proportion to the intensity, so Q(ω) ≥ (ω/x)·Q(x) for the brighter
    pulse x.
    """
    brighter = 1 if design.is_bright else 0
    lit_sent, lit_clicks, vacuum_sent, vacuum_clicks = (
        totals[:, index] for index in (brighter, 2) for totals in (counts.sent, counts.clicks)
    )
    error = design.intensity_error or 0.0
    odds = design.vacuum_ratios[0] * (1 - error) / (1 + error) * vacuum_sent / np.maximum(lit_sent, 1)
    counts.blocks.contradict(
        too_few(vacuum_clicks, lit_clicks + vacuum_clicks, odds / (1 + odds)),
        lambda block: (
            f"the counts contradict extinction_db = {design.extinction_db:g}: that much light would give the vacuum "
            f"about {odds[block] * lit_clicks[block]:,.0f} clicks, and it has {vacuum_clicks[block]:,}. If the "
            "extinction is only known to be at least this, as a data sheet states it, give min_extinction_db in its "
            "place"
        ),
    )
