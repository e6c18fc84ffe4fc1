"""Unknown columns: notes are carried through as text, and likely mistakes are refused."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

from pmqkd_jax.model.messages import InputError, warn
from pmqkd_jax.tables.cells import is_number
from pmqkd_jax.tables.headers import Vocabulary

_REMARK = re.compile(r"(notes?|remarks?|comments?|description)([\W_\d].*)?", re.IGNORECASE | re.DOTALL)
_USERS = re.compile(r"(alice|bob|node|pair)[\W_\d]*", re.IGNORECASE)
_OTHER = re.compile(r"(ref(erences?)?|doi|source|label|id|run|date|year|operator|site|station)[\W_\d]*", re.IGNORECASE)


def is_remark(name: str) -> bool:
    """Whether the header marks its column as free text, which says nothing of what its row stands for."""
    return bool(_REMARK.fullmatch(name))


def names_users(name: str) -> bool:
    """Whether the header says that its column names the users of a link."""
    return bool(_USERS.fullmatch(name))


def is_note(name: str) -> bool:
    """Whether the header marks its column as a note, which no computation reads."""
    return is_remark(name) or names_users(name) or bool(_OTHER.fullmatch(name))


def check_header(name: str, vocabulary: Vocabulary, place: str) -> None:
    """Refuse an unknown header that is a number, or a likely misspelling of a known one."""
    if not is_note(name) and (vocabulary.resembles(name) or is_number(name)):
        raise InputError(f"{place}: {vocabulary.refusal(name)}")


def check_cells(
    name: str, cells: Iterable[str], vocabulary: Vocabulary, place: str, labels: Collection[str] = ()
) -> None:
    """Refuse an unknown column of numbers, which was probably meant as an input. Warn of an unknown column of text.

    `labels` are the columns that the call uses by name. As in any name, _ may stand for -.
    """
    if is_note(name) or name.replace("-", "_") in labels:
        return
    distinct = {*cells} - {""}
    if distinct and 2 * sum(is_number(cell, any_unit=True) for cell in distinct) >= len(distinct):
        refusal = str(vocabulary.refusal(name))
        end = "" if refusal.endswith("?") else "."
        raise InputError(f"{place}: {refusal}{end} If it is only for the record, head it 'note {name[:60]}'")
    warn(f"{place}: the column {name!r} is not used as an input, and is carried through as text")
