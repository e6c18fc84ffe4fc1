"""What a result holds: its variables and their labels, and the warnings that it calls for."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Mapping

import numpy as np

from pmqkd_jax.inputs.request import Request
from pmqkd_jax.model.common import (
    CROSSINGS,
    INVALID,
    LENGTHS,
    LOSSES,
    NOT_CONVERGED,
    STATUSES,
    WEIGHT,
    note_attrs,
)
from pmqkd_jax.model.grid import Grid, Points, Variable
from pmqkd_jax.model.messages import InputError, counted, warn
from pmqkd_jax.model.protocol import Concern
from pmqkd_jax.model.result import Result
from pmqkd_jax.protocols.register import attrs_of
from pmqkd_jax.version import __version__


def winner_names(request: Request) -> list[str]:
    """The labels and inputs that `best` turns into results. A setting is one anyway."""
    return [name for name in request.argmax.reported if name not in request.variants.settings]


def attrs_in(request: Request, name: str) -> dict[str, str]:
    """The attributes of a variable of the request's result."""
    if name in request.notes:
        return note_attrs(name) | (WEIGHT.attrs if name == WEIGHT.name else {})
    if name in request.argmax.candidates.labels and name != "name":
        return {"long_name": name, "units": "", "description": "the label of the candidate that best chose"}
    return attrs_of(name, request.variants)


def texts_of(request: Request) -> dict[str, tuple[str, ...]]:
    """The results that are text. While they are computed, each is an index into its options, or NaN for none."""
    return {"status": STATUSES, **request.argmax.texts}


def as_text(codes: np.ndarray, options: tuple[str, ...], dtype: type = str) -> np.ndarray:
    return np.array([*options, ""], dtype)[np.nan_to_num(codes, nan=-1).astype(np.intp)]


def concerns_of(request: Request) -> list[Concern]:
    return [concern for protocol in request.variants.protocols for concern in protocol.concerns]


def count_concerns(request: Request, points: Points, results: Points) -> Counter[str]:
    """How many of the points deserve each warning."""
    has_key, known = results.get("key_rate", np.nan) > 0, points | results
    strained = {STATUSES[code]: results["status"] == code for code in (NOT_CONVERGED, INVALID)}
    for name, result, limit, _ in concerns_of(request):
        strained[name] = has_key & (
            known.get(result, np.nan) > (known.get(limit, np.nan) if isinstance(limit, str) else limit)
        )
    strained |= {name: results[name] for name in CROSSINGS if name in results}
    return Counter({name: int(np.count_nonzero(where)) for name, where in strained.items()})


def nowhere_defined(request: Request) -> InputError:
    defaults = {"rounds": " Unless it is given, rounds is inf.", "clock_hz": " Unless it is given, clock_hz is NaN."}
    hint = "".join(text for name, text in defaults.items() if name not in request.stated)
    return InputError(
        f"the rate of {request.variants.name} is NaN or infinite at every setting tried, on every link."
        f"{hint} Look for a logarithm or a root of a negative number, 0/0, or inf - inf"
    )


def crossing_of(request: Request, counts: Mapping[str, int]) -> str:
    """Which of a rate's two crossings of a linear bound `solve` has found, if any. Warns unless that is plain."""
    lower, upper = (counts.get(name, 0) for name in CROSSINGS)
    unknown, bound = request.unknown, request.against
    texts = []
    if lower:
        texts.append(f"the lower crossing at {counted(lower, 'point')}, where more loss takes the rate above {bound}")
    if upper:
        texts.append(
            f"the upper crossing at {counted(upper, 'point')}, where the rate is above {bound} from 0 up to it"
        )
    if upper or (lower and unknown not in (*LENGTHS, *LOSSES)):
        warn(f"{unknown} is {', and '.join(texts)}")
    return "lower and upper" if lower and upper else "lower" if lower else "upper" if upper else ""


def warn_of(request: Request, counts: Mapping[str, int]) -> None:
    messages = {concern.name: concern.message for concern in concerns_of(request)}
    messages["not_converged"] = "the search did not converge at {}: the rates there are valid, but may not be the best"
    reason = request.fault or "the rate is NaN there"
    messages["invalid"] = "the status is invalid at {}: " + reason.replace("{", "{{").replace("}", "}}")
    if request.fault and request.argmax.candidates.inputs and not counts.get("invalid"):
        warn(f"best passes over the candidates that are invalid: {request.fault}")
    for name, message in messages.items():
        if counts.get(name):
            warn(message.format(counted(counts[name], "point")))


def _emptied(variable: Variable, protocol: Variable, lacking: list[str], sizes: dict[str, int]) -> Variable:
    """An input without a value for the protocols `lacking` it."""
    both = Grid(sizes, {"input": variable, "protocol": protocol}).only(["input", "protocol"])
    values = both.aligned(["input", "protocol"])
    empty = "" if variable.values.dtype.kind == "U" else np.nan
    return Variable(tuple(both.sizes), np.where(np.isin(values["protocol"], lacking), empty, values["input"]))


def result_of(request: Request, results: Points) -> Result:
    """Flat `results` on the request's grid, labelled with its inputs."""
    grid, variants = request.grid, request.variants
    whole = [name for name, parameter in variants.parameters.items() if parameter.whole and parameter.high < 2**53]
    coords = {
        name: Variable(dims, values.astype(np.int64) if name in whole and not np.isnan(values).any() else values)
        for name, (dims, values) in (grid.labels | grid.inputs).items()
        # A setting is a coordinate only if it spans a dimension; otherwise the results hold it.
        if name not in variants.settings or name in grid.sizes or name not in results
    }
    coords |= {name: Variable((), np.array(value)) for name, value in variants.fixed.items()}
    for name, protocols in request.unmodelled.items():
        if {name, "protocol"} <= coords.keys() and name not in grid.sizes:  # an axis keeps its labels
            coords[name] = _emptied(coords[name], coords["protocol"], protocols, grid.sizes)
    results = results | {
        name: as_text(results[name], texts) for name, texts in texts_of(request).items() if name in results
    }
    data_vars = {
        name: Variable(tuple(grid.sizes), values.reshape(grid.shape))
        for name, values in results.items()
        if name not in coords
    }
    attrs = {"study": request.study.name, "pmqkd_jax_version": __version__}
    if request.argmax.names:
        attrs["best"] = ",".join(request.argmax.names)
    if request.sharing.dims:
        attrs |= {request.sharing.kind: ",".join(request.sharing.dims), "objective": request.sharing.objective}
    if request.profile:
        attrs["profile"] = request.profile.sketch()
    if request.within:
        attrs["within"] = json.dumps({name: f"{low!r}:{high!r}" for name, (low, high) in request.within.items()})
    described = {name: attrs_in(request, name) for name in coords | data_vars}
    return Result(grid.sizes, coords, data_vars, attrs | request.wording.attrs, described)
