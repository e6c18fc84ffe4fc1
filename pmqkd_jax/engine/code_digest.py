"""A digest of the code that kernels are traced from, as it is in memory now.

Files cannot tell: a notebook may have replaced a function, and a file may have changed since it was imported.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import importlib
import operator
import pkgutil
import sys
import types
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from pmqkd_jax.model.protocol import Protocol
from pmqkd_jax.model.quantities import Quantity

_PACKAGE = "pmqkd_jax"
_FOLDERS = ("physics", "objectives", "search", "protocols")
_MODULES = ("engine.kernels", "model.arms", "model.relations", "model.formula", "model.protocol", "model.quantities")
# Their versions are part of a trace's name, or play no part in it.
_LIBRARIES = {"jax", "jaxlib", "numpy", "optax", *sys.stdlib_module_names} - {"unittest"}
_KNOWN = {_PACKAGE, *_LIBRARIES}
_PLAIN = (str, bytes, int, float, complex, type(None), type(...), slice, np.generic)


class Code(NamedTuple):
    digest: str
    is_ours: bool  # nothing of a user's has been put into it, whose surroundings the digest could not see


@functools.cache
def _modules() -> list[types.ModuleType]:
    names = [f"{_PACKAGE}.{name}" for name in (*_FOLDERS, *_MODULES)]
    for folder in names[: len(_FOLDERS)]:
        names += [found.name for found in pkgutil.walk_packages(importlib.import_module(folder).__path__, f"{folder}.")]
    return [importlib.import_module(name) for name in sorted(names)]


def _root(module: Any) -> str:
    return str(module).partition(".")[0]


def _function_parts(function: Any) -> list[Any]:
    cells = (cell.cell_contents for cell in function.__closure__ or ())
    return [function.__code__, function.__defaults__, function.__kwdefaults__, *cells]


def _held(wrapper: Any) -> list[Any]:
    """What partial, property, classmethod, jit and custom_jvp hold."""
    names = ("__wrapped__", "__func__", "func", "args", "keywords", "fget", "fun", "jvp")
    return [getattr(wrapper, name, None) for name in names]


class _Walk:
    """Through all that the modules hold. It can later tell, far faster, whether any of that has been replaced."""

    def __init__(self) -> None:
        self._words: list[str] = []
        self._seen: dict[int, tuple[int, Any]] = {}  # it holds each object, so that its id stays its own
        self._watched: list[tuple[Callable[[], Iterable[Any]], list[Any]]] = []
        self._arrays: list[tuple[Any, bytes]] = []
        self._is_ours = True
        for module in _modules():
            self._add(self._members(module))
        digest = hashlib.sha256("\0".join(self._words).encode()).hexdigest()
        self.code = Code(digest, self._is_ours)

    def still_holds(self) -> bool:
        for look, before in self._watched:
            now = list(look())
            if len(now) != len(before) or not all(map(operator.is_, now, before)):
                return False
        return all(array.tobytes() == before for array, before in self._arrays)

    def _watch(self, look: Callable[[], Iterable[Any]]) -> list[Any]:
        self._watched.append((look, now := list(look())))
        return now

    def _members(self, namespace: Any) -> list[tuple[str, Any]]:
        self._watch(vars(namespace).values)
        kept = ("__call__", "__init__", "__post_init__", "__getattr__", "__getitem__")
        return sorted((k, v) for k, v in vars(namespace).items() if k in kept or not k.startswith(("__", "_abc")))

    def _add(self, value: Any) -> None:
        if isinstance(value, _PLAIN):
            self._words.append(repr(value))
        elif isinstance(value, tuple | list):
            self._words.append(f"[{len(value)}")
            for item in value:
                self._add(item)
        elif isinstance(value, types.CodeType):
            self._add((value.co_code, repr(value.co_names), value.co_consts))
        elif isinstance(value, set | frozenset):
            self._add(sorted(map(repr, value)))
        elif isinstance(value, Protocol | Quantity):  # what a kernel takes from a declaration is part of its name
            self._words.append(value.name)
        elif id(value) in self._seen:
            self._words.append(f"#{self._seen[id(value)][0]}")
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add([type(value).__name__, *self._parts(value)])

    def _parts(self, value: Any) -> Iterable[Any]:
        if isinstance(value, types.ModuleType):
            self._is_ours &= _root(value.__name__) in _KNOWN
            return [value.__name__]
        if isinstance(value, types.FunctionType) and _root(value.__globals__.get("__name__")) not in _LIBRARIES:
            self._is_ours &= _root(value.__globals__.get("__name__")) == _PACKAGE
            return self._watch(functools.partial(_function_parts, value))
        if isinstance(value, type):
            self._is_ours &= _root(value.__module__) in _KNOWN
            return value.__qualname__, self._members(value) if _root(value.__module__) == _PACKAGE else None
        if isinstance(value, dict):
            return list(value), self._watch(value.values)
        if isinstance(value, np.ndarray | jax.Array):
            self._arrays.append((array := np.asarray(value), data := array.tobytes()))
            return array.shape, data
        if dataclasses.is_dataclass(value):
            return [getattr(value, field.name) for field in dataclasses.fields(value)]
        self._is_ours &= _root(type(value).__module__) in _KNOWN
        is_custom = isinstance(value, jax.custom_jvp)  # whose rule can be set anew
        return getattr(value, "__name__", None), self._watch(lambda: _held(value)) if is_custom else _held(value)


_last_walk: _Walk | None = None


def current_code() -> Code:
    global _last_walk
    if _last_walk is None or not (_last_walk.code.is_ours and _last_walk.still_holds()):
        _last_walk = _Walk()
    return _last_walk.code
