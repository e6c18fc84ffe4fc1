"""One configuration for every command and function: each takes its own keys, and ignores those of the others."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from pmqkd_jax.atomic import as_path
from pmqkd_jax.inputs.choices import checked_choices
from pmqkd_jax.inputs.overriding import ListText, for_study, overridden
from pmqkd_jax.model.common import ARMS, LENGTHS, LOSSES
from pmqkd_jax.model.messages import InputError, unknown_name, warn
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.variants import merged
from pmqkd_jax.protocols.loading import built_in
from pmqkd_jax.protocols.register import CHOICES, PARAMETERS, SETTINGS

_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")
# From a configuration's entries and a call's arguments, to the entries as one command reads them.
Adapt = Callable[[dict[str, object], Mapping[str, object]], dict[str, object]]

# The flags of any command that no protocol declares. A test holds this to the commands.
OTHER_KEYS = frozenset({
    "points", "profile", "bridge_gaps", "within", "best", "sensitivity", "in_db", "target", "device", "output", "plot",
    "shared", "objective", "variables", "scheduler", "workers", "chunk_points",
    "per_sender", "kept_groups", "slack", "leaked_bits", "drift_deg", "post_compensate", "seed", "runs", "pool", "free",
    "select", "labels", "x", "y", "kind", "xlim", "ylim", "clim", "size", "title", "xlabel", "ylabel", "math",
    "plob", "measured", "ratio_to",
})  # fmt: skip
_SWITCHES = {"sensitivity", "in_db", "post_compensate", "math", "bridge_gaps", "per_sender", "pool"}
INPUT_FILES = ("points", "profile", "measured")


class FromConfig(frozenset[str]):
    """The names of the arguments that a configuration gave. It replaces `config` after the merge."""


def as_typed(name: str, value: object) -> str:
    """A number or a list of a file as a flag's text, so that both are read alike."""
    items = value if isinstance(value, list) else [value]
    if not items or any(isinstance(item, bool) or not isinstance(item, str | int | float) for item in items):
        raise InputError(f"{name} must be a number, text or a list of them, got {value!r}")
    text = ",".join(map(str, items))
    return ListText(text) if isinstance(value, list) else text


def name_value_pairs(flag: str, items: Iterable[str], example: str) -> dict[str, str]:
    """The repeated NAME=VALUE arguments of `flag`."""
    pairs: dict[str, str] = {}
    for item in items:
        name, equals, value = item.partition("=")
        name = name.strip().replace("-", "_")
        if not (name and equals):
            raise InputError(f"{flag} {item}: write NAME=VALUE, such as {example}")
        if name in pairs:
            raise InputError(f"{flag} names {name} twice")
        pairs[name] = value
    return pairs


def _checked(entries: Mapping[str, Any], declared: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """`folder` is that of the file, if the entries come from one."""
    spellings = {name.lower(): name for name in declared}  # a user's names may have capitals
    keys = {key: key if key in declared else str(key).lower().replace("-", "_") for key in entries}
    stored = {name if name in declared else spellings.get(name, name): entries[key] for key, name in keys.items()}
    unknown = [key for key in stored if key not in (*declared, *OTHER_KEYS)]
    if unknown:
        raise unknown_name("key", str(unknown[0]), dict(declared) | dict.fromkeys(sorted(OTHER_KEYS)))
    for key in (stored.keys() & _SWITCHES) - declared.keys():
        if not isinstance(stored[key], bool):
            raise InputError(f"{key} must be true or false, got {stored[key]!r}")
    if folder is None:
        return {key: value for key, value in stored.items() if value is not None}
    for key, value in stored.items():
        if key in (*declared, "target", "best", "shared"):
            stored[key] = as_typed(key, value)
        elif key in INPUT_FILES and value != "-":  # an input lies beside the file that names it
            stored[key] = str(folder / as_path(as_typed(key, value)))
        elif key in ("within", "select") and not isinstance(value, dict):
            items = map(str, value if isinstance(value, list) else [value])
            stored[key] = name_value_pairs(key, items, "NAME=0.01:0.1")
    if "within" in stored:
        stored["within"] = {spellings.get(name, name): ends for name, ends in stored["within"].items()}
    return stored


def _read(config: Any, takes: Collection[str], arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of one path or mapping that a command `takes`. `arguments` may name users' protocols."""
    users: Iterable[Protocol] = checked_choices({"protocol": arguments.get("protocol")})[1].values()
    own = merged(users, "parameters") | merged(users, "settings")
    declared = PARAMETERS | SETTINGS | CHOICES | own
    if isinstance(config, Mapping):
        source, entries = "config", config
    else:
        from pmqkd_jax.tables.config import read_config

        source, entries = str(config), read_config(config)
    try:
        stored = _checked(entries, declared, None if entries is config else Path(config).parent)
        named = stored.get("protocol") if arguments.get("protocol") is None else None
        listed = named.split(",") if isinstance(named, str) else named if isinstance(named, list | tuple) else ()
        for name in (name for name in listed if isinstance(name, str)):
            built_in(name.strip())  # a configuration that names code must not load it
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if ARMS[0] in takes and not arguments.keys() & {*LENGTHS, *LOSSES}:  # the command needs a link, and has no other
        for key in sorted(stored.keys() & {"points", "profile"} - {*takes}):
            warn(f"{source}: this command takes no {key}, so that key is not used")
    own_names = own.keys() - PARAMETERS.keys() - SETTINGS.keys() if "protocol" in takes else ()
    return {key: value for key, value in stored.items() if key in takes or key in own_names}


def stored_arguments(
    config: object, takes: Collection[str], arguments: Mapping[str, object], adapt: Adapt | None = None
) -> dict[str, object]:
    """The entries that a command `takes`, from a path, a mapping, or a list of them of which the later ones win."""
    stored: dict[str, object] = {}
    for one in config if isinstance(config, list | tuple) else [config]:
        stored = overridden(stored, _read(one, takes, arguments))
    return adapt(stored, arguments) if adapt else stored


def with_stored(
    stored: dict[str, Any], arguments: dict[str, Any], study: str, parameter: str | None = None
) -> dict[str, Any]:
    """Merge a call's `arguments` over the `stored` ones. `config` then holds the names that came from `stored`."""
    combined = overridden(for_study(stored, arguments, study, parameter), arguments)
    names = {*combined} - {*arguments}
    within = combined.get("within")
    if isinstance(within, Mapping):
        names |= {f"within {name}" for name in within if name not in arguments.get("within", ())}
    return combined | {"config": FromConfig(names)}


def configurable(
    more: Collection[str] = (*PARAMETERS, *SETTINGS, *CHOICES), adapt: Adapt | None = None
) -> Callable[[Callable[_Arguments, _Value]], Callable[_Arguments, _Value]]:
    """A decorator that applies the argument `config`. It accepts the function's own keywords and those in `more`."""

    def decorate(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
        own = list(inspect.signature(function).parameters)
        takes = {*own, *more}

        @functools.wraps(function)
        def configured(*args: Any, **kwargs: Any) -> _Value:
            config = kwargs.get("config")
            if isinstance(config, FromConfig | None):
                return function(*args, **kwargs)
            given = {name: value for name, value in kwargs.items() if value is not None and name != "config"}
            named = dict(zip(own, args, strict=False)) | given
            parameter = named.get("parameter") if function.__name__ == "solve" else None
            stored = stored_arguments(config, takes, named, adapt)
            return function(*args, **with_stored(stored, given, function.__name__, parameter))

        return configured

    return decorate
