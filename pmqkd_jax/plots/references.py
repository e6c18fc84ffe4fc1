"""Finding the curves that `ratio_to` names, and the one among them that each curve is divided by."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from pmqkd_jax.formats.selection import RELATIVE_TOLERANCE
from pmqkd_jax.model.messages import InputError, shown
from pmqkd_jax.model.values import parse_number, quantity_meant
from pmqkd_jax.plots.scales import quantity_in
from pmqkd_jax.plots.slices import RESULT, Slice, fixed_inputs
from pmqkd_jax.plots.text import PLOB_LABELS, joined, user_text, value_labels

_MOST_LISTED = 20

_Match = tuple[str, frozenset[int]]  # a label for the axis, and the indices of the slices


def _constants(piece: Slice) -> dict[str, object]:
    """The coordinates that have one value along the slice."""
    arrays = ((str(name), coordinate.values) for name, coordinate in piece.data.coords.items())
    return {name: values.flat[0].item() for name, values in arrays if np.all(values == values.flat[0])}


def _result_names(piece: Slice) -> list[str]:
    """What the result of a slice may be called, the most telling first."""
    source = piece.source
    return [name for name in (source.suffix, source.label, source.name, PurePath(source.name).name) if name]


def _with_value(slices: Sequence[Slice], name: str, text: str) -> _Match:
    label, found = "", set()
    for index, piece in enumerate(slices):
        constants, own = _constants(piece), name
        if name in constants and not isinstance(constants[name], str):
            own = quantity_meant(quantity_in(piece.data[name]), text).name
        if own not in constants:
            continue
        value = constants[own]
        shows = value_labels(own, [value], piece.data[own].attrs)[0]
        if isinstance(value, int | float) and not isinstance(value, bool):
            is_same = math.isclose(value, parse_number(quantity_in(piece.data[own]), text), rel_tol=RELATIVE_TOLERANCE)
        else:
            is_same = text == str(value) or user_text(text) == shows
        if is_same:
            label = shows
            found.add(index)
    return label, frozenset(found)


def _called(slices: Sequence[Slice], text: str) -> list[_Match]:
    """Each meaning of a bare name: a result, or a value of a coordinate of text."""
    files = frozenset(index for index, piece in enumerate(slices) if text in _result_names(piece))
    labels = {slices[index].parts[RESULT] for index in files}
    meanings = [(labels.pop() if len(labels) == 1 and all(labels) else user_text(text), files)]
    texts = dict.fromkeys(name for piece in slices for name, x in _constants(piece).items() if isinstance(x, str))
    meanings += [_with_value(slices, name, text) for name in texts]
    parts = frozenset(index for index, piece in enumerate(slices) if user_text(text) in piece.parts.values())
    distinct = {indices: label for label, indices in reversed(meanings) if indices} or {parts: user_text(text)}
    return [(label, indices) for indices, label in distinct.items() if indices]


def _choices(slices: Sequence[Slice]) -> str:
    """What could be typed, for a message."""
    names = [_result_names(piece)[0] for piece in slices]
    choices = list(dict.fromkeys(names)) if len({*names}) > 1 else []
    for key in dict.fromkeys(key for piece in slices for key in piece.parts if key != RESULT):
        for piece in slices:
            value = _constants(piece).get(key)
            choices.append(piece.parts.get(key, "") if value is None else f"{key}={_typed(value)}")
    choices = [choice for choice in dict.fromkeys(choices) if choice]
    choices = [*choices[:_MOST_LISTED], "..."] if len(choices) > _MOST_LISTED else choices
    return f"Choose from: {'; '.join([*choices, *PLOB_LABELS])}"


def _typed(value: object) -> str:
    return shown(value) if isinstance(value, float) else str(value)


def _matching(slices: Sequence[Slice], term: str, axes: Sequence[str]) -> _Match:
    name, equals, text = (part.strip() for part in term.partition("="))
    name, meanings = name.replace("-", "_"), _called(slices, term)
    if equals and not meanings:
        meanings = [match for match in [_with_value(slices, name, text)] if match[1]]
    if len(meanings) == 1:
        return meanings[0]
    if meanings:
        raise InputError(f"ratio_to = {term} is ambiguous: it has {len(meanings)} meanings here. {_choices(slices)}")
    for axis in axes:
        if (equals and name == axis) or term in slices[0].data[axis].values.astype(str):
            raise InputError(f"ratio_to = {term} names no curve: {axis} is an axis of the figure; choose another x")
    raise InputError(f"ratio_to = {term} names no curve of this figure. {_choices(slices)}")


def _trait(piece: Slice, key: str, constants: dict[str, object]) -> object:
    """A slice's value along a dimension, or its label there; None if it does not depend on that dimension."""
    value = constants.get(key, piece.parts.get(key) or None)
    return float(f"{value:.12g}") if isinstance(value, float) else value


def _of_one_result(piece: Slice, references: list[Slice]) -> list[Slice]:
    """Of references in several results, those of the slice's own; or else those with the slice's fixed inputs."""
    if len({one.parts[RESULT] for one in references}) < 2:
        return references
    own = [one for one in references if one.parts[RESULT] == piece.parts[RESULT]]
    fixed, ours = [fixed_inputs(one.data) for one in references], fixed_inputs(piece.data)
    differing = [name for name in ours if len({inputs.get(name) for inputs in fixed}) > 1]
    return own or [
        one
        for one, inputs in zip(references, fixed, strict=True)
        if one.source.suffix == piece.source.suffix and all(inputs.get(name) == ours[name] for name in differing)
    ]


def pairs_with_reference(
    slices: Sequence[Slice], wanted: str, axes: Sequence[str]
) -> tuple[str, list[tuple[Slice, Slice]]]:
    """The label of what is `wanted`, and each slice with its reference.

    A slice that stands for several, as a protocol that ignores `bound` does, is paired with the reference of each.
    """
    terms = [wanted] if _called(slices, wanted) else [term.strip() for term in wanted.split(",")]
    labels, matches = zip(*(_matching(slices, term, axes) for term in terms), strict=True)
    references = [slices[index] for index in sorted(frozenset.intersection(*matches))]
    if not 0 < len(references) < len(slices):
        fault = "names every curve, which leaves none to compare" if references else "names no curve of this figure"
        raise InputError(f"ratio_to = {wanted} {fault}. {_choices(slices)}")
    keys = [key for key in dict.fromkeys(key for one in references for key in one.parts) if key != RESULT]
    traits = [[_trait(one, key, _constants(one)) for key in keys] for one in references]
    differing = [place for place in range(len(keys)) if len({own[place] for own in traits}) > 1]
    pairs = []
    for piece in slices:
        ours = [_trait(piece, key, _constants(piece)) for key in keys]
        agreeing = [
            one
            for one, theirs in zip(references, traits, strict=True)
            if all(None in (ours[place], theirs[place]) or ours[place] == theirs[place] for place in differing)
        ]
        own = [one for one in references if one is piece] or _of_one_result(piece, agreeing)
        if len({one.parts[RESULT] for one in own}) != 1:
            raise InputError(
                f"ratio_to = {wanted} is ambiguous: it names {len(references)} curves, and no single one goes with a "
                f"curve of {piece.source.name}. Join several names with commas. {_choices(slices)}"
            )
        for one in own:
            parts = {keys[place]: one.parts.get(keys[place], "") for place in differing if ours[place] is None}
            pairs.append((replace(piece, parts=piece.parts | parts) if len(own) > 1 else piece, one))
    return joined(labels), pairs
