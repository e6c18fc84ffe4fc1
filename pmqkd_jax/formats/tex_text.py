"""Text and symbols as LaTeX that pdflatex compiles without any package."""

from __future__ import annotations

import re
import unicodedata

_GREEK = {
    letter: "\\" + unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA").lower()
    for letter in "αβγδζηθικλμνξπρστυχψω"
}
_GREEK |= {letter.upper(): "\\" + _GREEK[letter][1:].title() for letter in "γδθλξπσυψω"}
_GREEK |= {"ε": r"\varepsilon", "ϵ": r"\epsilon", "φ": r"\varphi", "ϕ": r"\phi", "Φ": r"\Phi", "ς": r"\varsigma"}
_GREEK |= {"ϑ": r"\vartheta", "ϱ": r"\varrho", "µ": _GREEK["μ"]}
# fmt: off
_MATH = _GREEK | {
    "<": "<", ">": ">", "|": "|", "±": r"\pm", "×": r"\times", "÷": r"\div", "·": r"\cdot", "−": "-", "≤": r"\le",
    "≥": r"\ge", "≈": r"\approx", "≠": r"\ne", "∞": r"\infty", "→": r"\rightarrow", "←": r"\leftarrow",
    "↔": r"\leftrightarrow", "°": r"^\circ", "′": "'", "•": r"\bullet", "√": r"\surd", "ℓ": r"\ell", "ħ": r"\hbar",
    "⁄": "/", "~": r"\sim",
    **{raised: f"^{{{plain}}}" for raised, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)},
    **{lowered: f"_{{{plain}}}" for lowered, plain in zip("₀₁₂₃₄₅₆₇₈₉", "0123456789", strict=True)},
}
_CHARACTERS = {
    **{character: f"${math}$" for character, math in _MATH.items()},
    **{character: "\\" + character for character in "{}$&#_%"},
    # After the end of a row, LaTeX would take a bare [ or * for an argument.
    "[": "{[}", "]": "{]}", "*": "{*}",
    "\\": r"\textbackslash{}", "^": r"\textasciicircum{}", '"': r"\texttt{\char34}", "`": r"\`{}",
    "‘": "`", "’": "'", "“": "{``}", "”": "{''}", "–": "{--}", "—": "{---}", "‐": "-", "‑": "-", "\u00a0": "~",
    "¡": "{!`}", "¿": "{?`}",
    **{character: f"\\{name}{{}}" for character, name in {
        "ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "ı": "i",
        "§": "S", "£": "pounds", "€": "texteuro", "©": "copyright", "†": "dag", "‰": "textperthousand",
    }.items()},
    # The default font lacks these.
    **{character: f"\\UseTextSymbol{{T1}}{{\\{name}}}" for character, name in {
        "ð": "dh", "Ð": "DH", "þ": "th", "Þ": "TH", "đ": "dj", "Đ": "DJ", "„": "quotedblbase", "«": "guillemotleft",
        "»": "guillemotright",
    }.items()},
    # Greek letters that look Latin have no commands.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
}
_ABOVE = {
    "\u0300": r"\`", "\u0301": r"\'", "\u0302": r"\^", "\u0303": r"\~", "\u0304": r"\=", "\u0306": r"\u",
    "\u0307": r"\.", "\u0308": r"\"", "\u030a": r"\r", "\u030b": r"\H", "\u030c": r"\v",
}
_BELOW = {"\u0323": r"\d", "\u0326": r"\textcommabelow", "\u0327": r"\c", "\u0328": r"\UseTextAccent{T1}{\k}"}
# fmt: on
_LIGATURE = re.compile(r"(?<=-)(?=-)|(?<=,)(?=,)|(?<=['’])(?=['’])|(?<=[!?‘])(?=‘)")
_LETTER = re.compile(r".[\u0300-\u036f]*")  # with its accents
MISSING_CHARACTER = re.compile(r"\{\[\}U\+([0-9A-F]{4,6})\{\]\}")

_ATOM = "|".join([r"[A-Za-z0-9]", *(re.escape(name) + "(?![A-Za-z])" for name in _GREEK.values())])
_ATOM = rf"(?:{_ATOM}|\\math(?:rm|it|bf)\{{[A-Za-z0-9,]+\}})"
_INDEX = rf"(?:{_ATOM}|\{{(?:{_ATOM}|[-+,*])+\}})"
_SYMBOL = re.compile(rf"(?:{_ATOM}(?:_{_INDEX}(?:\^{_INDEX})?|\^{_INDEX}(?:_{_INDEX})?)? ?)+")


def escaped(text: str) -> str:
    """LaTeX that prints `text`, in ASCII on one line. A character that it cannot print becomes its code: [U+6771]."""
    visible = "".join(one for one in unicodedata.normalize("NFC", text) if unicodedata.category(one) != "Cf")
    pieces = _LIGATURE.split(re.sub(r"[^\S\u00a0]+", " ", visible).strip())
    return "{}".join("".join(map(_letter, _LETTER.findall(piece))) for piece in pieces)


def in_ascii(text: str) -> str:
    """`text` on one line, for a comment. Only what is not printable ASCII becomes LaTeX."""
    line = " ".join(unicodedata.normalize("NFC", text).split())
    return re.sub(r"[^ -~]+", lambda found: escaped(found[0]), line)


def _letter(letter: str) -> str:
    if letter in _CHARACTERS:
        return _CHARACTERS[letter]
    if letter.isascii() and letter.isprintable():
        return letter
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if accents and base.isalpha() and (base.isascii() or base in _CHARACTERS) and {*accents} <= {*_ABOVE, *_BELOW}:
        if base in _GREEK:
            return rf"\ensuremath{{\acute{_GREEK[base]}}}" if accents == ["\u0301"] else _codes(letter)
        text = r"\i" if base == "i" and _ABOVE.keys() & accents else _letter(base)
        for accent in sorted(accents, key=lambda accent: accent in _BELOW):
            text = f"{(_ABOVE | _BELOW)[accent]}{{{text}}}"
        return text
    plain = unicodedata.normalize("NFKC", letter)  # such as … and ﬁ
    return _codes(letter) if plain == letter else "".join(map(_letter, _LETTER.findall(plain)))


def _codes(characters: str) -> str:
    return "".join(f"{{[}}U+{ord(character):04X}{{]}}" for character in characters)


def is_plain_symbol(symbol: str) -> bool:
    """Whether Matplotlib's mathtext `symbol` is only letters with indices, and so is certain to be valid LaTeX."""
    return bool(_SYMBOL.fullmatch(symbol))
