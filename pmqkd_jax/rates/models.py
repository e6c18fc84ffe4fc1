"""The register of rate formulas. A new protocol is one file beside this one and one entry here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from pmqkd_jax.rates.bb84 import bb84_rate
from pmqkd_jax.rates.decoy import BOUNDS
from pmqkd_jax.rates.link import Arms, Channel, Rate, Settings
from pmqkd_jax.rates.mdi import mdi_rate
from pmqkd_jax.rates.phase_matching import even_rate, finite_rate, single_photon_rate


@dataclass(frozen=True)
class Model:
    """A rate formula and the settings that it reads."""

    rate: Callable[[Channel, Settings, Arms], Rate]
    settings: tuple[str, ...] = ("mu",)
    max_mu: float = 2.0


_PHASE_MATCHING = ("mu", "groups", "alice_share")
_DECOYS = (*_PHASE_MATCHING, "nu", "p_signal", "p_weak", "p_vacuum")

# Phase matching goes by the name of its bound, and every other protocol by its own.
MODELS = {
    "even": Model(even_rate, _PHASE_MATCHING, max_mu=1.0),
    "single_photon": Model(single_photon_rate, _PHASE_MATCHING, max_mu=1.0),
    **{
        bound: Model(partial(finite_rate, bound=bound), _DECOYS + ("tilt",) * (bound == "joint"), max_mu=1.0)
        for bound in BOUNDS
    },
    "bb84": Model(bb84_rate),
    "mdi": Model(mdi_rate),
}
