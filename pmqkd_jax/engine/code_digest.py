"""Identifies the code that kernels are traced from, so that a stale trace or executable is never used.

The digest is a hash of the source files, and of what the names in those modules are bound to: constants by value, and
functions by where they are defined. If the files do not describe the running code, because a user has replaced a
function or a file has changed since the package was imported, the digest is random and stored traces are bypassed.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import importlib
import numbers
import operator
import pkgutil
import sys
import uuid
from collections.abc import Callable, Collection
from types import CellType, CodeType, FunctionType, ModuleType
from typing import NamedTuple

import jax
import numpy as np

from pmqkd_jax.sources import PACKAGE_FOLDER, SOURCES_AT_IMPORT, TRACED_FOLDERS, traced_sources

_PACKAGE, _FOLDER = "pmqkd_jax", str(PACKAGE_FOLDER)
# A trace's name includes the versions of these libraries. An object from unittest is a user's mock.
_LIBRARIES = {"jax", "jaxlib", "numpy", "optax", *sys.stdlib_module_names} - {"unittest"}
_CONSTANTS = (str, bytes, numbers.Number, np.generic, type(None), slice, range)
_MUTABLE = (ModuleType, type, FunctionType, dict, list, set, jax.custom_jvp)
_EMPTY_CELL = CellType()
_SPECIAL_METHODS = ("__call__", "__init__", "__post_init__", "__getattr__", "__getitem__")
# Where partial, property, classmethod, jit and custom_jvp keep what they wrap.
_WRAPPED = ("__wrapped__", "__func__", "func", "args", "keywords", "fget", "fun", "jvp")


class Code(NamedTuple):
    digest: str
    is_ours: bool  # whether the package's source files describe it, so that its traces may be stored and loaded


@functools.cache
def _modules() -> list[ModuleType]:
    """Import every traced module now, so that none is read from disk after the files have been hashed."""
    names = [f"{_PACKAGE}.engine.kernels"]
    for folder in TRACED_FOLDERS:
        package = importlib.import_module(f"{_PACKAGE}.{folder}")
        names += [found.name for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")]
    return [importlib.import_module(name) for name in sorted(names)]


def _source_hash() -> str | None:
    """A hash of the source files, or None if they are unreadable or have changed since the package was imported."""
    try:
        hashes = [hashlib.sha256(path.read_bytes()).hexdigest() for path in SOURCES_AT_IMPORT]
    except OSError:
        return None
    return " ".join(hashes) if hashes and traced_sources() == SOURCES_AT_IMPORT else None


def _origin(value: object) -> str:
    """The top-level package that defines a module, a function, a class, or the class of any other object."""
    if isinstance(value, ModuleType):
        module = value.__name__
    elif isinstance(value, FunctionType):
        module = value.__globals__.get("__name__", "")  # functools.wraps overwrites __module__
    else:
        module = (value if isinstance(value, type) else type(value)).__module__
    return module.partition(".")[0]


def _is_users(value: object) -> bool:
    origin = _origin(value)
    if origin == _PACKAGE and isinstance(value, FunctionType):
        # A dataclass's __init__ is generated, and so has no file.
        return value.__name__ != "__init__" and not value.__code__.co_filename.startswith(_FOLDER)
    return origin != _PACKAGE and origin not in _LIBRARIES


def _label(value: object) -> str:
    """Text for an object without its parts, which is the same in every process."""
    if isinstance(value, np.ndarray | jax.Array):
        return f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, CodeType):
        return f"{value.co_filename.removeprefix(_FOLDER)}:{value.co_firstlineno} {value.co_qualname}"
    return f"{_origin(value)} {type(value).__name__} {getattr(value, '__name__', '')}"


def _members(namespace: ModuleType | type) -> list[object]:
    """The names in a module or class and their values, without Python's own bookkeeping."""
    members = vars(namespace)
    names = sorted(name for name in members if name in _SPECIAL_METHODS or not name.startswith(("__", "_abc")))
    return [*names, *(members[name] for name in names)]


def _function_parts(function: FunctionType) -> list[object]:
    closure = [cell.cell_contents for cell in function.__closure__ or () if cell != _EMPTY_CELL]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *closure]


def _watcher(value: object) -> Callable[[], Collection[object]]:
    """A function that lists what a mutable `value` holds at present. It is called for every study, so it is quick."""
    if isinstance(value, ModuleType | type):
        return vars(value).values
    if isinstance(value, FunctionType):
        return functools.partial(_function_parts, value)
    return functools.partial(_parts, value)


def _parts(value: object) -> list[object]:
    """The objects that `value` holds, any of which a user could replace."""
    if isinstance(value, FunctionType) and _origin(value) not in _LIBRARIES:
        return _function_parts(value)
    if isinstance(value, ModuleType | type):
        return _members(value) if _origin(value) == _PACKAGE else []
    if isinstance(value, dict):
        return [*value, *value.values()]
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return [] if _is_users(value) else [getattr(value, name) for name in _WRAPPED if hasattr(value, name)]


class _Snapshot:
    """What the traced modules hold at one moment, and the `Code` that identifies it."""

    def __init__(self) -> None:
        self._labels: list[str] = []
        self._seen: dict[int, tuple[int, object]] = {}  # by id: a number, and the object, so that the id stays its own
        self._watched: list[tuple[Callable[[], Collection[object]], list[object]]] = []
        self._arrays: list[tuple[np.ndarray, bytes]] = []
        self._has_users_code = False
        for module in _modules():
            self._add(module)
        sources = _source_hash()
        if sources is None or self._has_users_code:
            self.code = Code(uuid.uuid4().hex, is_ours=False)
        else:
            self.code = Code(hashlib.sha256("\n".join([sources, *self._labels]).encode()).hexdigest(), is_ours=True)

    def _add(self, value: object) -> None:
        if isinstance(value, _CONSTANTS):
            self._labels.append(repr(value))
            return
        if id(value) in self._seen:
            self._labels.append(f"object {self._seen[id(value)][0]}")
            return
        parts = _parts(value)
        self._labels.append(f"{_label(value)} with {len(parts)} parts")
        self._has_users_code |= _is_users(value)
        if not isinstance(value, tuple | frozenset):  # whether two equal ones are one object can vary
            self._seen[id(value)] = len(self._seen), value
        is_library = isinstance(value, ModuleType | type | FunctionType) and _origin(value) in _LIBRARIES
        if isinstance(value, _MUTABLE) and not is_library:
            watcher = _watcher(value)
            self._watched.append((watcher, list(watcher())))
        elif isinstance(value, np.ndarray):
            self._arrays.append((value, value.tobytes()))
        for part in parts:
            self._add(part)

    def is_current(self) -> bool:
        """Whether nothing has been replaced since. This is far quicker than taking another snapshot."""
        for watcher, before in self._watched:
            now = watcher()
            if len(now) != len(before) or not all(map(operator.is_, now, before)):
                return False
        return all(array.tobytes() == before for array, before in self._arrays)


_snapshot: _Snapshot | None = None


def current_code() -> Code:
    """The identity of the code that a kernel would be traced from now."""
    global _snapshot
    if _snapshot is None or not _snapshot.is_current():
        _snapshot = _Snapshot()
    return _snapshot.code
