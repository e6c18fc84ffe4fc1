"""A link whose loss, and perhaps noise, varies in time, as rows that each last a while."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmqkd_jax.model.common import BACKGROUND, DARK_COUNTS, LENGTHS, LOSSES
from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.relations import first_known

SET_BY_PROFILE = (*LENGTHS, *LOSSES, "rounds", "duration_s")
_MOST_DRAWN = 1500
DARKEST_DB = 1000.0  # a row without light still counts its dark clicks


def steady_noise_hz(link: Mapping[str, Any]) -> Floats:
    """The dark and stray clicks a second that a link's own parameters add to every row."""
    gate_ns = first_known(link.get("gate_ns"), 1e9 / link["clock_hz"])
    dark = first_known(link.get("dark_count_hz"), 1e9 * link.get("dark_count", 0.0) / gate_ns)
    return dark + first_known(link.get(BACKGROUND.name), 0.0)


@dataclass(frozen=True, eq=False)
class Profile:
    """Rows in the order of their times."""

    time_s: Floats
    loss_a_db: Floats
    loss_b_db: Floats
    elevation_deg: Floats | None
    lit_s: Floats | None = None  # each row's duration, if the table has gaps without light
    dark_count_hz: Floats | None = None
    background_hz: Floats | None = None

    @property
    def noise_hz(self) -> Floats | None:
        """The sum of its columns of dark counts and of background, if it has either."""
        columns = [column for column in (self.dark_count_hz, self.background_hz) if column is not None]
        return np.sum(columns, axis=0) if columns else None

    @property
    def noise_names(self) -> tuple[str, ...]:
        """The link parameters that its columns of noise take the place of."""
        dark = () if self.dark_count_hz is None else DARK_COUNTS
        return dark if self.background_hz is None else (*dark, BACKGROUND.name)

    def noise_over_light(self, steady_hz: float, exponent: float) -> Floats:
        """Each row's noise, with `steady_hz` more, over its transmittance to the power `exponent`.

        A row adds key in proportion to its light and costs key in proportion to its noise. So the best rows to keep are
        those for which this is least.
        """
        assert self.noise_hz is not None
        return (self.noise_hz + steady_hz) * 10 ** (exponent * np.minimum(self.loss_db, DARKEST_DB) / 10)

    @property
    def loss_db(self) -> Floats:
        return self.loss_a_db + self.loss_b_db

    @property
    def has_equal_arms(self) -> bool:
        return np.array_equal(self.loss_a_db, self.loss_b_db)

    @property
    def durations_s(self) -> Floats:
        """Each row lasts until halfway to each neighbour. The first and the last are symmetric about their times."""
        return np.gradient(self.time_s) if self.lit_s is None else self.lit_s

    def check_has_window(self, name: str, low: float, high: float) -> None:
        """Refuse an interval of `kept_s` or `loss_limit_db` that no number of rows can meet."""
        rows = self.ranked(np.nan)
        values = np.cumsum(self.durations_s[rows]) if name == "kept_s" else self.loss_db[rows]
        if low < high and not ((values >= low * (1 - 1e-12)) & (values <= high * (1 + 1e-12))).any():
            span = f"{name} runs from {values[0]:.5g} to {values[-1]:.5g}, a row at a time"
            raise InputError(f"within {name} = {low:g}:{high:g} fits no number of the profile's rows: {span}")

    def ranked(self, min_elevation_deg: float) -> NDArray[np.intp]:
        """The rows that may be kept, from the least loss on."""
        rows = np.argsort(self.loss_db, kind="stable")
        # An elevation that was given in radians has been rounded in converting.
        return rows if self.elevation_deg is None else rows[~(self.elevation_deg[rows] < min_elevation_deg - 1e-9)]

    @property
    def summary(self) -> str:
        """A text that differs between any two profiles that give different results."""
        columns = np.stack([column for column in vars(self).values() if column is not None])
        digest = hashlib.sha256(columns.tobytes() + " ".join(self.noise_names).encode()).hexdigest()
        return f"{len(self.time_s):,} rows with the digest {digest[:16]}"

    def sketch(self) -> str:
        """What a result keeps to draw, as JSON: the columns of each stretch's best and worst row."""
        loss, last = self.loss_db, len(self.time_s) - 1
        stretches = np.array_split(np.arange(last + 1), min(last + 1, _MOST_DRAWN // 2 - 1))
        rows = np.unique([0, last, *(own[pick(loss[own])] for own in stretches for pick in (np.argmin, np.argmax))])
        columns = {"time_s": self.time_s, "loss_db": self.loss_db, "elevation_deg": self.elevation_deg}
        columns["noise_hz"] = self.noise_hz
        return json.dumps({name: column[rows].tolist() for name, column in columns.items() if column is not None})

    @classmethod
    def from_sketch(cls, text: str) -> Profile:
        columns: dict[str, Any] = {name: np.array(values, float) for name, values in json.loads(text).items()}
        arm = columns["loss_db"] / 2
        return cls(columns["time_s"], arm, arm, columns.get("elevation_deg"), background_hz=columns.get("noise_hz"))
