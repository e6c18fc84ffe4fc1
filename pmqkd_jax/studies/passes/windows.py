"""Every choice of a profile's kept rows as one link: a mixture of a few nodes, however many rows there are.

Expected counts are smooth in the transmittance and the noise, so those of any row are a linear combination of those of
a few chosen rows, whatever the settings: an interpolative decomposition. Running sums of its coefficients are then the
nodes' weights for each number of rows. They are checked against the plain sums, at other settings than were fitted.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pmqkd_jax.model.common import ARM_LOSSES
from pmqkd_jax.model.grid import Floats, Indices, Points
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.profile import DARKEST_DB, Profile
from pmqkd_jax.physics.mixture import NODE_ARRAYS
from pmqkd_jax.studies.passes.families import Family, noise_inputs

# Ten nodes serve any one loss without dead time. Each size is a kernel of its own.
_SIZES = (10, 32, 128)
_ACCURACY = 1e-10  # of a summed count
_RANK_CUTOFF = 3e-15
_SAMPLES_FOR_A_NODE = 3
_BINS = 500
_BLOCK = 4096
_LEAST_NOISE_HZ = 1e-100  # so that noise has a logarithm, and a ratio to its mean
_ZERO = 1e-13  # of a count's greatest value. The dark clicks of rows without noise are summed to this, and not to 0


def _blocks(arms: Floats) -> Iterator[Floats]:
    return (arms[:, start : start + _BLOCK] for start in range(0, arms.shape[1], _BLOCK))


def _candidates(arms: Floats) -> Floats:
    """The rows among which the nodes are chosen: spread evenly in several measures, so that rare ones are there."""
    distinct = np.unique(arms, axis=1)
    if distinct.shape[1] <= 6 * _BINS:
        return distinct
    measures = (*distinct, *np.log(distinct), np.log(distinct[0] / distinct[1]), np.arange(distinct.shape[1]))
    bins = (np.interp(measure, [measure.min(), measure.max()], [0, _BINS]).astype(int) for measure in measures)
    return distinct[:, np.unique(np.concatenate([np.unique(each, return_index=True)[1] for each in bins]))]


def _decomposed(arms: Floats, seconds: Floats, family: Family, size: int) -> tuple[Floats, Floats] | None:
    """The nodes, and their seconds for each number of rows; None if `size` nodes are too few.

    `arms` has the two transmittances of each row, and then any noise.
    """
    from scipy import linalg  # which would add to the start of every other run

    sample = family(_SAMPLES_FOR_A_NODE * size, arms, 0)
    candidates = _candidates(arms)
    values = sample(candidates)
    norms = np.maximum(np.abs(values).max(axis=1, keepdims=True), 1e-300)
    basis, triangle, order = linalg.qr(values / norms, mode="economic", pivoting=True)
    rank = min(size, int(np.sum(np.abs(triangle.diagonal()) > _RANK_CUTOFF * abs(triangle[0, 0]))))
    nodes, projected = candidates[:, order[:rank]], (basis[:, :rank].T @ (sample(x) / norms) for x in _blocks(arms))
    shares = np.concatenate([linalg.solve_triangular(triangle[:rank, :rank], part) for part in projected], axis=1)
    weights = np.cumsum(shares * seconds, axis=1)

    check = family(16, arms, 1)
    summed, at_nodes, kept_s = np.zeros((1, 1)), check(nodes), np.cumsum(seconds)
    zero = _ZERO * np.abs(at_nodes).max(axis=1, keepdims=True) if len(arms) > 2 else 0.0
    for start, block in zip(range(0, len(seconds), _BLOCK), _blocks(arms), strict=True):
        summed = summed[:, -1:] + np.cumsum(check(block) * seconds[start : start + _BLOCK], axis=1)
        allowed = _ACCURACY * np.abs(summed) + zero * kept_s[start : start + _BLOCK]
        if not (np.abs(at_nodes @ weights[:, start : start + _BLOCK] - summed) <= allowed).all():
            return None
    return np.pad(nodes, ((0, 0), (0, size - rank)), mode="edge"), np.pad(weights, ((0, size - rank), (0, 0)))


class Windows:
    """A profile's `rows`, in the order in which they are kept. A window is the index of the last one that is kept.

    The nodes are fitted to the `family`. With `is_whole` its functions take the whole transmittance for each arm's.
    `is_simple` says that they are exponentials alone, for which the fewest nodes may do.
    """

    def __init__(self, profile: Profile, rows: Indices, family: Family, *, is_whole: bool, is_simple: bool) -> None:
        seconds, self.loss_db = profile.durations_s[rows], np.maximum.accumulate(profile.loss_db[rows])
        self.kept_s, self._is_whole = np.cumsum(seconds), is_whole
        self._has_dark_counts = profile.dark_count_hz is not None
        losses = [profile.loss_db[rows]] * 2 if is_whole else [profile.loss_a_db[rows], profile.loss_b_db[rows]]
        arms = 10 ** (-np.minimum(losses, DARKEST_DB) / 10)
        self._in_step = np.array_equal(*arms)
        if profile.noise_hz is not None:
            arms = np.vstack([arms, profile.noise_hz[rows] + _LEAST_NOISE_HZ])
        self._means = np.cumsum(arms * seconds, axis=1) / self.kept_s
        self.light = np.cumsum(np.sqrt(arms[0] * arms[1]) * seconds)  # about what the key is proportional to
        for size in _SIZES if is_simple and self._in_step else _SIZES[1:]:
            found = _decomposed(arms, seconds, family, size)
            if found:
                self._nodes, self._weights = found
                return
        raise InputError(
            "the profile's counts cannot be summed exactly: its losses scatter too widely for "
            + ("two arms that vary apart" if not self._in_step else "one mixture")
            + ". Leave out the rows of most loss, or split the profile"
        )

    def links(self, windows: Indices) -> Points:
        """The windows as link inputs: their means, duration and nodes, in place of a distance and rounds."""
        means, weights = self._means[:, windows], self._weights[:, windows] / self.kept_s[windows]
        # The whole transmittance is the product of two equal arms'.
        power = 0.5 if self._is_whole else 1.0
        ratios = (self._nodes[:, :, None] / means[:, None]) ** power
        link = dict(zip(ARM_LOSSES, -10 * power * np.log10(means[:2]), strict=True))
        parts = {"weight": weights, "ratio_a": ratios[0]} | ({} if self._in_step else {"ratio_b": ratios[1]})
        if len(means) > 2:
            link, parts = link | noise_inputs(means[2], self._has_dark_counts), parts | {"ratio_noise": ratios[2]}
        return link | {"duration_s": self.kept_s[windows]} | {NODE_ARRAYS[part]: x.T for part, x in parts.items()}
