"""`ratio_to`: each curve or map, divided by the chosen one that agrees with it in everything else."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pmqkd_jax.model.grid import Floats
from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.plots.layout import FEW
from pmqkd_jax.plots.plob import in_unit_of
from pmqkd_jax.plots.references import pairs_with_reference
from pmqkd_jax.plots.scales import quantity_in
from pmqkd_jax.plots.slices import Slice
from pmqkd_jax.plots.text import PLOB_LABELS, RELATIVE_TO, Markup

BEYOND = "key where the reference has none"
_WIDEST_LINEAR = 10.0  # ratios that span a larger factor get a logarithmic scale


def _rounded(values: np.ndarray) -> list[object]:
    """Coordinates that compare equal if they differ only by rounding, as those of two files may."""
    return [float(f"{value:.12g}") if isinstance(value, float) else value for value in values.ravel().tolist()]


def _aligned(reference: Slice, piece: Slice, y: str, axes: Sequence[str]) -> tuple[Floats, np.ndarray]:
    """The reference's values and statuses at the points of `piece`; NaN and "" where it has no such point."""
    places = []
    for axis in axes:
        theirs, ours = (_rounded(one.data[axis].values) for one in (reference, piece))
        index = {value: place for place, value in enumerate(theirs)}
        if theirs != ours and len(index) < len(theirs):
            raise InputError(f"ratio_to: the reference has several points at one {axis}; choose another x")
        places.append(np.arange(len(ours)) if theirs == ours else np.array([index.get(value, -1) for value in ours]))
        if (places[-1] < 0).all():
            raise InputError(
                f"ratio_to: {piece.source.name} and {reference.source.name} share no value of {axis}. "
                "Nothing is interpolated, so compute both at the same values"
            )

    def taken(name: str, absent: float | str) -> np.ndarray:
        values = np.atleast_1d(reference.data[name].values)
        values = np.pad(values.astype(float) if name == y else values, (0, 1), constant_values=absent)
        return values[np.ix_(*places)].reshape(piece.data[y].shape)

    return taken(y, np.nan), taken("status", "")


def _divided(piece: Slice, y: str, values: Floats, statuses: np.ndarray) -> tuple[Slice, int]:
    """The ratio, which is infinite where only the reference lacks key; and how many points have no reference."""
    own, status = piece.data[y].values.astype(float), piece.data["status"].values
    own = np.where((status == "no_key") & (own == 0), np.nan, own)
    is_defined = np.isfinite(values) & (values != 0)
    ratio = np.where(statuses == "no_key", np.inf, np.nan)
    ratio = np.where(np.isfinite(own), np.divide(own, values, out=ratio, where=is_defined), np.nan)
    # An optimum that was not reached makes the ratio to it too high.
    status = np.where((statuses == "not_converged") & (status == "ok"), statuses, status)
    data = piece.data.assign({y: (piece.data[y].dims, ratio), "status": (piece.data[y].dims, status)})
    return replace(piece, data=data), int((~np.isnan(own) & np.isnan(ratio)).sum())


def _bound(piece: Slice, y: str, name: str) -> tuple[Floats, np.ndarray]:
    bound = in_unit_of(piece.data, y, name)
    if bound is None:
        raise InputError(f"ratio_to = {name} is not valid: {piece.source.name} does not hold it in the unit of {y}")
    return bound.transpose(*piece.data[y].dims).values, np.full(piece.data[y].shape, "ok")


def ratios(slices: Sequence[Slice], y: str, axes: Sequence[str], wanted: str) -> tuple[list[Slice], list[Slice]]:
    """All slices with ratios in place of `y`, and those that are no reference. `axes` are in the data's order."""
    if wanted in PLOB_LABELS:
        label, is_reference = PLOB_LABELS[wanted], [False] * len(slices)
        divided = [_divided(piece, y, *_bound(piece, y, wanted)) for piece in slices]
    else:
        label, pairs = pairs_with_reference(slices, wanted, axes)
        is_reference = [piece.data is reference.data for piece, reference in pairs]
        divided = [_divided(piece, y, *_aligned(reference, piece, y, axes)) for piece, reference in pairs]
    found = [replace(piece, is_reference=flag) for (piece, _), flag in zip(divided, is_reference, strict=True)]
    lacking = sum(count for _, count in divided)
    if lacking:
        warn(f"ratio_to = {wanted}: the reference has no value to divide by at {lacking:,} of the points")
    others = [piece for piece in found if not piece.is_reference]
    low, high = usual_span([piece.data[y].values for piece in others])
    attrs: dict[str, object] = {"role": "result", "style": "log" if low > 0 and high > _WIDEST_LINEAR * low else ""}
    attrs |= {"long_name": quantity_in(slices[0].data[y]).label, RELATIVE_TO: Markup(label)}
    for piece in found:
        piece.data[y].attrs = attrs
    return found, others


def usual_span(curves: Sequence[Floats]) -> tuple[float, float]:
    """The range of 1 and of most ratios. Those next to the end of either curve's key are far from all others."""
    ends = [1.0]
    for values in (values[np.isfinite(values)] for values in curves):
        if len(values):
            ends += np.quantile(values, [0.1, 0.9] if len(values) > FEW else [0, 1]).tolist()
    return min(ends), max(ends)
