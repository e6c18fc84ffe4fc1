"""Stops one command from overwriting another's result when they share a configuration file that sets `output`."""

from __future__ import annotations

from collections.abc import Collection

from pmqkd_jax.atomic import as_path, is_standard_stream
from pmqkd_jax.model.common import BEST_KEY, TARGETS
from pmqkd_jax.model.messages import InputError
from pmqkd_jax.protocols.register import SETTINGS

# A CSV file has no metadata, so its command is inferred from the columns. The first match counts.
_COLUMNS = {
    "simulate": {"setting", "basis", "count"},
    "fit": {BEST_KEY},
    "analyze": {"certified"},
    "limits": {"reach_km"},
    "solve": {*TARGETS},
    "optimize": {"key_rate"},
}
_LONGEST_HEADER = 100_000


def _writer_of(path: str) -> tuple[str | None, bool]:
    """The command that wrote the file, or None; and whether that comes from its metadata rather than its columns."""
    if as_path(path).suffix.lower() == ".csv":
        with as_path(path).open(encoding="utf-8-sig", errors="replace") as file:
            header = {*file.readline(_LONGEST_HEADER).strip().split(",")}
        return next((command for command, columns in _COLUMNS.items() if columns & header), None), False
    if as_path(path).suffix.lower() == ".tex":
        from pmqkd_jax.formats.tex_file import study_in

        return study_in(as_path(path)), True

    from pmqkd_jax.formats.results import open_result

    try:
        with open_result(path) as stored:
            return stored.attrs.get("study"), True
    except InputError:
        return None, False


def check_configured_output(path: str, command: str, configured: Collection[str]) -> None:
    """Refuse to replace another command's result, if `output` is among the `configured` arguments."""
    if "output" not in configured or is_standard_stream(path) or not as_path(path).exists():
        return
    writer, is_certain = _writer_of(path)
    # `evaluate` writes the columns of `optimize`. A configuration with settings is taken to be meant for it.
    if (writer, command) == ("optimize", "evaluate") and not is_certain and {*configured} & {*SETTINGS, "points"}:
        return
    if writer not in (None, command):
        raise InputError(
            f"the configuration's output {path} {'holds' if is_certain else 'looks like'} a result of {writer}, "
            f"which {command} would replace. Give -o with another name, or with this one to replace it"
        )
