"""Reading a file's bytes within a size limit, and detecting their text encoding."""

from __future__ import annotations

import codecs
import io
import os
import re
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import BinaryIO

from pmqkd_jax.atomic import PathLike, as_path, is_standard_stream
from pmqkd_jax.model.messages import InputError, warn

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_PIECE = 1 << 20
# Western text has no long runs of accented letters, and no pairs that spell one in UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]")


def size_text(size: float) -> str:
    """A number of bytes, as messages print it."""
    unit, scale = ("GB", 1e9) if size >= 1e9 else ("MB", 1e6)
    return f"{size / scale:,.6g} {unit}"


def source_name(path: PathLike) -> str:
    """The name of `path` in messages."""
    return "standard input" if is_standard_stream(path) else str(path)


def _standard_input() -> AbstractContextManager[BinaryIO]:
    if sys.stdin is None:
        raise InputError("cannot read standard input: it is closed")
    # A notebook or a test may have replaced it with a text stream that has no buffer.
    return nullcontext(sys.stdin.buffer if hasattr(sys.stdin, "buffer") else io.BytesIO(sys.stdin.read().encode()))


def check_not_latex(path: PathLike) -> None:
    if as_path(path).suffix.lower() == ".tex":
        raise InputError(
            f"cannot read {path}: a LaTeX table is rounded for print, and is only ever written. "
            "Save the result as .nc or .csv too, and read that"
        )


def read_bytes(path: PathLike, most_bytes: int) -> bytes:
    """The content of a file, a pipe, or standard input for "-". A file above the limit is refused unread."""
    check_not_latex(path)
    piped = is_standard_stream(path)
    try:
        with _standard_input() if piped else as_path(path).open("rb") as file:
            size = 0 if piped else os.fstat(file.fileno()).st_size
            if size > most_bytes:
                raise InputError(f"{path} is too large: {size_text(size)}, and the limit is {size_text(most_bytes)}")
            pieces = [file.read(size)] if size else []
            while piece := file.read(_PIECE):  # a pipe does not tell its size
                pieces.append(piece)
                size += len(piece)
                if size > most_bytes:
                    raise InputError(f"{path} is too large: the limit is {size_text(most_bytes)}")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return b"".join(pieces)


def encoding_of(data: bytes, source: str) -> str:
    """Detect the encoding: by a byte-order mark; else UTF-16 if there are zero bytes, UTF-8 or Windows-1252."""
    start = data[:4096]
    candidates = [encoding for mark, encoding in _MARKS if start.startswith(mark)][:1]
    if not candidates and 0 in start:
        zeros = {"utf-16-be": start[0::2].count(0), "utf-16-le": start[1::2].count(0)}
        candidates = [encoding for encoding, count in zeros.items() if count > len(start) / 4]
    elif not candidates:
        candidates = ["utf-8", "cp1252"]
    for encoding in candidates:
        if _is_text(data, encoding):
            if encoding == "cp1252" and (odd := _NOT_WESTERN.search(data)):
                warn(
                    f"{source} is not UTF-8 and was read as Windows-1252, but {odd[0].decode(encoding)!r} "
                    "looks like another encoding. Names may be garbled; save it as UTF-8"
                )
            return encoding
    raise InputError(f"{source} is not text in UTF-8, UTF-16 or Windows-1252, or it is damaged; save it as UTF-8")


def _is_text(data: bytes, encoding: str) -> bool:
    if encoding == "utf-8" and data.isascii():
        return 0 not in data
    # In pieces, so that a large file is never held twice.
    pieces = (data[start : start + _PIECE] for start in range(0, len(data), _PIECE))
    try:
        return not any("\0" in text for text in codecs.iterdecode(pieces, encoding))
    except UnicodeError:
        return False
