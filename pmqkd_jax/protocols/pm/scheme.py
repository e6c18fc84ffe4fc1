"""What sets phase matching's protocols apart: the decoy that each sends, and the bounds that go with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from jax import Array

from pmqkd_jax.physics.rate import Fields
from pmqkd_jax.protocols.pm import decoy
from pmqkd_jax.protocols.pm.decoy import DecoyData
from pmqkd_jax.protocols.pm.pulses import Coefficients, PerSetting, Pulses, coefficients

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Scheme:
    """A decoy scheme. Its functions take the arguments of those in `decoy.py` and `pulses.py`."""

    decoy: str  # the name of the decoy's count. Its probability is that with p_ in front
    is_bright: bool  # whether the decoy is brighter than the signal
    bounds: Mapping[str, Callable[[DecoyData], Array]]
    coefficients: Callable[[Pulses, Array | None], Coefficients]
    weights: Callable[..., PerSetting]
    largest_tilt: Callable[..., Array]

    def brighter_first(self, of_signal: _Value, of_decoy: _Value) -> tuple[_Value, _Value]:
        return (of_decoy, of_signal) if self.is_bright else (of_signal, of_decoy)

    def brighter(self, settings: Fields) -> Array:
        """The greater of the two intensities, from which the extinction counts."""
        return self.brighter_first(settings.mu, settings.nu)[0]

    def probabilities(self, settings: Fields) -> PerSetting:
        return PerSetting(settings.p_signal, settings[f"p_{self.decoy}"], settings.p_vacuum)


WEAK = Scheme(
    decoy="weak",
    is_bright=False,
    bounds={"chernoff": decoy.chernoff, "joint": decoy.joint, "gaussian": decoy.gaussian, "discrete": decoy.joint},
    coefficients=coefficients,
    weights=decoy.joint_weights,
    largest_tilt=decoy.largest_tilt,
)
