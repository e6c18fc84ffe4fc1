"""Labels for the target of a `solve` result. They are inferred from the values, since CSV has no metadata."""

from __future__ import annotations

import numpy as np
import xarray as xr

from pmqkd_jax.model.common import TARGETS
from pmqkd_jax.plots.layout import derived
from pmqkd_jax.plots.text import PLOB_LABELS, value_labels


def target_name(dataset: xr.Dataset) -> str | None:
    """The variable that holds the target as the user gave it."""
    present = dataset.variables.keys() - derived(dataset)
    return next((name for name in reversed(TARGETS) if name in present), None)


def target_label(dataset: xr.Dataset) -> str:
    """The one target, or the range of several; "" for a result that has none."""
    name = target_name(dataset)
    if name is None:
        return ""
    target = dataset[name]
    for bound, label in PLOB_LABELS.items():
        if name == "target" and bound in dataset.data_vars and _equal(target, dataset[bound]):
            return f"target: {label}"
    if name == "target" and name in dataset.data_vars:  # it was met nowhere, or the bounds were left out
        return "target: PLOB"
    values = np.unique(target.values[~np.isnan(target.values)]).tolist()
    labels = value_labels(name, values[:1] + values[1:][-1:], target.attrs)
    return " to ".join([*labels[:1], *(label.removeprefix("target: ") for label in labels[1:])])


def _equal(target: xr.DataArray, bound: xr.DataArray) -> bool:
    first, second = (array.values for array in xr.broadcast(target, bound))
    known = ~np.isnan(first) & ~np.isnan(second)
    return bool(known.any() and np.allclose(first[known], second[known], rtol=1e-12, atol=0))
