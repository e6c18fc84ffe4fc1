"""What a call gives for `protocol`, `bound` and the other choices: one option each, or several."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from pmqkd_jax.inputs.axes import is_labelled
from pmqkd_jax.model.checks import check_choice
from pmqkd_jax.model.grid import Variable
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.model.protocol import Protocol, side_by_side
from pmqkd_jax.model.variants import Variants
from pmqkd_jax.protocols.loading import protocol_from, split_options
from pmqkd_jax.protocols.register import CHOICES, PROTOCOLS


def _checked(name: str, value: Any, check: Callable[[Any], str]) -> Any:
    """One option's name, or an input of the grid that holds several."""
    if is_labelled(value) and value.ndim:
        cells = value.values.astype(str)
        # A result has no winner where it has no key.
        options = {cell: check(cell) for cell in dict.fromkeys(cells.flat) if cell} or {"": check(None)}
        return value.copy(data=np.vectorize(lambda cell: options.get(cell) or next(iter(options.values())))(cells))
    if type(value) is str and len(items := split_options(value)) > 1:
        value = items
    if isinstance(value, str) or not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return check(value)
    names = [check(item) for item in value]
    if not names or len({*names}) < len(names):
        raise InputError(f"{name} must list at least one option, and each once; got {', '.join(names) or 'none'}")
    return Variable((name,), np.array(names))


def _choice_names(named: Mapping[str, Protocol]) -> set[str]:
    """The choices, but for any whose name a user's protocol has for a quantity."""
    return CHOICES.keys() - {name for protocol in named.values() for name in protocol.quantities}


def checked_choices(given: Mapping[str, object]) -> tuple[dict[str, object], dict[str, Protocol]]:
    """`given` with its choices checked, and the protocols that it names."""
    named: dict[str, Protocol] = {}

    def protocol_name(value: object) -> str:
        protocol = protocol_from(value)
        if named.setdefault(protocol.name, protocol) != protocol:
            raise InputError(f"two of the protocols are called {protocol.name}; give each a name of its own")
        return protocol.name

    def checked(name: str, value: object) -> object:
        return _checked(name, value, protocol_name if name == "protocol" else lambda x: check_choice(CHOICES[name], x))

    first = {name: checked(name, given[name]) for name in given.keys() & {"protocol"}}
    named = dict(zip(named, side_by_side(named.values()), strict=True))
    others = _choice_names(named) - {*first}
    return {name: checked(name, x) if name in others else first.get(name, x) for name, x in given.items()}, named


def options_of(value: Any) -> tuple[str, ...]:
    """The options of a checked choice, in order."""
    return (value,) if isinstance(value, str) else tuple(dict.fromkeys(value.values.ravel().tolist()))


def variants_of(given: Mapping[str, object], named: Mapping[str, Protocol], *, has_profile: bool) -> Variants:
    choices = _choice_names(named)
    chosen = {name: x if isinstance(x, str) else options_of(x) for name, x in given.items() if name in choices}
    names = options_of(given.get("protocol", CHOICES["protocol"].default))
    return Variants.of(({**PROTOCOLS, **named}[name] for name in names), chosen, has_profile=has_profile)


def check_has_winners(given: Mapping[str, Any], study: str) -> None:
    """A result of `best` names no option where it has no key. Only `optimize` accepts such gaps."""
    for name, value in given.items():
        if name in CHOICES and is_labelled(value) and (value.values.astype(str) == "").any():
            raise InputError(f"{name} is empty at some points, as where a result has no key; {study} needs one at each")
