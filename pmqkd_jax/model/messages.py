"""Errors and warnings, and the wording that they share."""

from __future__ import annotations

import difflib
import inspect
import re
import sysconfig
import traceback
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_MOST_LISTED = 12
_MOST_SUGGESTED = 3
_record: ContextVar[tuple[list[str], bool] | None] = ContextVar("record", default=None)


class InputError(ValueError):
    """The user's input is at fault. The command line prints it and exits with status 2."""


class ProcessError(RuntimeError):
    """This process cannot compute, whatever the input. The command line prints it and exits with status 1."""


class ModelWarning(UserWarning):
    """A result rests on an assumption that is strained, or an input was not used."""


def warn(message: str) -> None:
    """Issue a ModelWarning that points at the user's own line, however deep in the package it arises."""
    record, is_silent = _record.get() or ([], False)
    record.append(message)
    if is_silent:
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("pmqkd_jax."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


@contextmanager
def recorded_warnings(*, silent: bool = False) -> Iterator[list[str]]:
    """Collect the text of each warning within the block, regardless of the warning filters. If `silent`, issue none."""
    record: list[str] = []
    token = _record.set((record, silent))
    try:
        yield record
    finally:
        _record.reset(token)


def shown(value: float) -> str:
    """Format a number briefly, or in full if the brief form would not read back as the same float."""
    brief = f"{value:g}"
    return brief if float(brief) == value else repr(float(value))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())


def _suggestions(name: str, labels: Mapping[str, str]) -> list[str]:
    """The names that have all the words of `name`, or else the one that is spelt almost like it."""
    words = _words(name)
    matches = [known for known, label in labels.items() if {*words} <= {*_words(known), *_words(label)}]
    matches = matches or [known for known in labels if known.startswith("_".join(words))]
    if 0 < len(matches) <= _MOST_SUGGESTED and max(map(len, words), default=0) > 2:
        return matches
    spellings = {"_".join(_words(label)): known for known, label in labels.items()} | {known: known for known in labels}
    return [spellings[near] for near in difflib.get_close_matches("_".join(words), spellings, n=1, cutoff=0.75)]


def known_names(known: Iterable[str]) -> str:
    """A sentence that lists a few names, or says where many are listed."""
    known = list(known)
    if len(known) <= _MOST_LISTED:
        return f"Known: {', '.join(known)}"
    return "The command's --help and docs/parameters.md list the names"


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a misspelt name. If `known` maps names to quantities, their labels help to find the one meant."""
    entries = known if isinstance(known, Mapping) else dict.fromkeys(known)
    labels = {key: getattr(entry, "label", key) for key, entry in entries.items()}

    def with_meaning(key: str) -> str:
        description = getattr(entries[key], "description", "")
        return f"{key!r} ({description})" if description else repr(key)

    suggestions = _suggestions(name, labels)
    if suggestions:
        return InputError(f"unknown {kind} {name!r}; did you mean {' or '.join(map(with_meaning, suggestions))}?")
    return InputError(f"unknown {kind} {name!r}. {known_names(labels)}")


def described(error: BaseException) -> str:
    """A one-line description of an exception, with the last line of the user's own code in its traceback."""
    libraries = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), str(Path(__file__).parents[1]), "<frozen")
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(libraries)]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    text = str(error).strip().partition("\n")[0]
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{kind}{text:.300}{place}"
