"""Reading TOML configuration files, in any common encoding and with any line endings."""

from __future__ import annotations

import re
import tomllib
from typing import Any

from pmqkd_jax.atomic import PathLike
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.tables.decoding import encoding_of, read_bytes

MOST_BYTES = 10_000_000


def read_config(path: PathLike) -> dict[str, object]:
    """The file's keys, in lower case and with underscores, and their values. The caller checks both."""
    data = read_bytes(path, MOST_BYTES)
    text = data.decode(encoding_of(data, str(path))).lstrip("\ufeff").rstrip("\x1a")
    text = re.sub(r"\r+\n?" if "\n" in text else r"\r", "\n", text)
    # Text pasted from a web page has no-break spaces around its keys.
    text = re.sub(r"(?m)^[\w \t\xa0-]*=[ \t\xa0]*", lambda key: key[0].replace("\xa0", " "), text)
    try:
        return _normalised(tomllib.loads(text), str(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_hint(text, error)}") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{path} is not valid TOML: a value is nested too deeply or has too many digits") from None


def _normalised(table: dict[str, Any], source: str) -> dict[str, object]:
    spellings: dict[str, str] = {}
    for key in table:
        name = re.sub(r"[-\s]+", "_", key.strip().lower())
        if name in spellings:
            raise InputError(f"{source}: {spellings[name]!r} and {key!r} are the same key; keep one")
        spellings[name] = key
    return {
        name: _normalised(table[key], source) if isinstance(table[key], dict) else table[key]
        for name, key in spellings.items()
    }


def _hint(text: str, error: Exception) -> str:
    """The end of an error message: the line at fault, and the likely mistake in it."""
    place = re.search(r"at line (\d+)", str(error))
    line = (text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]).strip()
    value = line.partition("=")[2].partition("#")[0].strip()
    if re.search("[“”‘’„]", value):
        hint = ' Use straight quotes, ".'
    elif value.startswith('"') and "\\" in value:
        hint = " Put a path with backslashes in single quotes."
    elif re.fullmatch(r"[-+0-9.eE ]+(,[-+0-9.eE ]+)+", value):
        hint = " Write decimals with a point, and a list in brackets: [1e12, 1e13]."
    elif value and value[0] not in "\"'{" and "overwrite" not in str(error):
        hint = ' Words, percentages and ranges need quotes: "joint", "3%", "0:500:1".'
    else:
        hint = ""
    return f". The line is {line[:100]!r}.{hint}"
