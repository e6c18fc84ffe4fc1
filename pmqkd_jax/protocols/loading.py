"""From what was given as `protocol` to a declaration. This is the one place where a user's file is run."""

from __future__ import annotations

import re
import sys
import types
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pmqkd_jax.atomic import as_path
from pmqkd_jax.model.checks import check_choice
from pmqkd_jax.model.messages import InputError, described
from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.protocols.register import CHOICES, NEWER_CHOICES, PROTOCOLS

_FILE_AND_NAME = re.compile(r"(.+\.py)(?::(.*))?", re.DOTALL)
_OWN_ADVICE = "A protocol of your own is loaded only by --protocol FILE.py:NAME, or by the argument protocol"


def names_a_file(value: object) -> bool:
    # Plain text only: a stored result's coordinate, passed on, is NumPy's.
    return type(value) is str and bool(_FILE_AND_NAME.fullmatch(value))


def split_options(text: str) -> list[str]:
    """The items of a comma list. A comma may also be part of a protocol's path."""
    stem, _, name = text.rpartition(".py")
    is_path = names_a_file(text) and "," not in name and as_path(f"{stem}.py").is_file()
    return [text] if is_path or "," not in text else [item.strip() for item in text.split(",")]


def built_in(name: object) -> Protocol:
    """The protocol that a name stands for, also in a data or configuration file. No code is loaded."""
    try:
        return PROTOCOLS[check_choice(CHOICES["protocol"], name)]
    except InputError as error:
        raise InputError(f"{error}{'' if str(error).endswith('?') else '.'} {_OWN_ADVICE}") from None


def protocol_from(value: Any) -> Protocol:
    """The protocol of a call: a declaration, a built-in one's name, FILE.py:NAME, or None for the default."""
    protocol = _from_file(value) if names_a_file(value) else value if isinstance(value, Protocol) else built_in(value)
    if PROTOCOLS.get(protocol.name, protocol) != protocol:
        raise InputError(f"a built-in protocol is called {protocol.name}; give yours another name")
    taken = sorted(({*CHOICES} - {*NEWER_CHOICES}) & {quantity.name for quantity in protocol.own})
    if taken:
        raise InputError(f"the protocol {protocol.name}: the name {taken[0]} is taken by the package; choose another")
    return protocol


@contextmanager
def _neighbours_importable(folder: Path) -> Iterator[None]:
    """As for a script. They are forgotten afterwards, so that the next run sees an edit, or another folder's."""
    before = set(sys.modules)
    sys.path.insert(0, str(folder))
    try:
        yield
    finally:
        sys.path.remove(str(folder))
        for name in sys.modules.keys() - before:
            top, file = name.partition(".")[0], Path(getattr(sys.modules[name], "__file__", None) or "")
            if top not in before and (file == folder / f"{top}.py" or file.is_relative_to(folder / top)):
                del sys.modules[name]


def _run_file(file: str) -> dict[str, object]:
    path = as_path(file).absolute()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the protocol's file {file}: {error.strerror}") from None
    # Run from its text, so that an edit is never hidden by Python's own caches. As the module cannot be imported,
    # a Dask worker is sent the code itself.
    module = sys.modules["pmqkd_protocol_file"] = types.ModuleType("pmqkd_protocol_file")
    module.__file__ = str(path)
    try:
        with _neighbours_importable(path.parent):
            exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    except Exception as error:
        raise InputError(f"{file} cannot be run: {described(error)}") from error
    finally:
        del sys.modules[module.__name__]
    return vars(module)


def _from_file(text: str) -> Protocol:
    file, name = _FILE_AND_NAME.fullmatch(text).groups()  # type: ignore[union-attr]
    found = {key: value for key, value in _run_file(file).items() if isinstance(value, Protocol)}
    if name not in found:
        fault = f"{file} has no Protocol called {name}" if name else f"say which protocol of {file} is meant"
        raise InputError(f"{fault}; write {' or '.join(f'{file}:{key}' for key in found)}" if found else fault)
    return found[name]
