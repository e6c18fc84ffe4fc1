"""A sweep's whole configuration as plain JSON values, and the differences between two of them."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pmqkd_jax.formats.contents import plain_values
from pmqkd_jax.inputs.request import Request
from pmqkd_jax.model.grid import Variable
from pmqkd_jax.model.messages import shown

Configuration = dict[str, Any]  # JSON, with the sections that `configuration_of` writes
Scalar = str | float
Entry = Scalar | dict[str, Any]  # one value, or a description of an array

# Longer inputs are in the store as coordinates anyway, and would slow down every reader of its attributes.
_MOST_LISTED = 10_000


def _listed(values: np.ndarray) -> list[Scalar]:
    """Strict JSON has no inf and no NaN, so they become text."""
    return [str(x) if isinstance(x, float) and not math.isfinite(x) else x for x in values.tolist()]


def _described(variable: Variable) -> Entry:
    dims = sorted(variable.dims)
    values = plain_values(variable.values).transpose([variable.dims.index(dim) for dim in dims]).ravel()
    values = values if values.dtype.kind in "fiubU" else values.astype(str)
    if not dims:
        return _listed(values)[0]
    if values.size <= _MOST_LISTED:
        return {"dims": dims, "values": _listed(values)}
    digest = hashlib.sha256(values.view(np.uint8).data).hexdigest()
    return {"dims": dims, "count": values.size, "ends": _listed(values[[0, -1]]), "sha256": digest}


def configuration_of(request: Request, variables: Sequence[str]) -> Configuration:
    """Everything that determines the values in a store. Two that compare equal are the same study."""
    grid, candidates, sharing = request.grid, request.argmax.candidates, request.sharing
    choices = dict(request.variants.fixed)
    if candidates.sizes:
        choices["best"] = ",".join(sorted(candidates.sizes))
    if sharing.dims:
        choices |= {sharing.kind: ",".join(sorted(sharing.dims)), "objective": sharing.objective}
    if request.profile:
        choices["profile"] = request.profile.summary
    return {
        "dimensions": dict(grid.sizes),
        "parameters": {name: _described(one) for name, one in (grid.inputs | candidates.inputs).items()} | choices,
        "labels": {name: _described(variable) for name, variable in (grid.labels | candidates.labels).items()},
        "within": {name: "{!r}:{!r}".format(*ends) for name, ends in request.within.items()},
        "variables": list(variables),
    }


def _text(entry: Entry | None) -> str:
    if entry is None:
        return "not given"
    if not isinstance(entry, dict):
        return shown(entry) if isinstance(entry, float) else str(entry)
    values = entry.get("values") or entry["ends"]
    count = entry.get("count", len(values))
    if count <= 4:
        return f"[{', '.join(map(_text, values))}]"
    return f"{count:,} values from {_text(values[0])} to {_text(values[-1])}"


def _difference(name: str, stored: Entry | None, asked: Entry | None) -> str:
    there, here = _text(stored), _text(asked)
    if there != here or not (isinstance(stored, dict) and isinstance(asked, dict)):
        return f"{name} is {there} in the store and {here} here"
    if stored["dims"] != asked["dims"]:
        there, here = (" and ".join(entry["dims"]) for entry in (stored, asked))
        return f"{name} lies along {there} in the store and along {here} here"
    pairs = zip(stored.get("values", ()), asked.get("values", ()), strict=True)
    for place, (old, new) in enumerate(pairs, start=1):
        if old != new:
            return f"value {place:,} of {name} is {_text(old)} in the store and {_text(new)} here"
    return f"{name} has other values in the store than here"


def differences(stored: Configuration, asked: Configuration) -> Iterator[str]:
    """Describe each difference between two studies. The order of the dimensions is ignored."""
    found = False
    for section, label in (("parameters", "{}"), ("labels", "the coordinate {}"), ("within", "within {}")):
        for name in stored[section] | asked[section]:
            there, here = stored[section].get(name), asked[section].get(name)
            if there != here:
                found = True
                yield _difference(label.format(name), there, here)
    if found:  # any differences in the dimensions and variables are then only consequences
        return
    if stored["dimensions"] != asked["dimensions"]:
        yield f"the dimensions are {stored['dimensions']} in the store and {asked['dimensions']} here"
    for one, other, where in ((stored, asked, "in the store"), (asked, stored, "here")):
        extra = [name for name in one["variables"] if name not in other["variables"]]
        if extra:
            yield f"the variables include {', '.join(extra)} only {where}"
