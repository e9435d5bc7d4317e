"""Text and numbers as LaTeX source."""

import itertools
import re
import unicodedata
from collections.abc import Iterable

from .document import MINUS, NO_BREAK, Entry, Leaf, Number, Raw, Superscript, one_line
from .line_breaking import cut_word, words

# In a paragraph, a line may break inside a word that is wider than this many em.
_LONG_WORD = 12.0

_SYMBOLS = {
    "−": "-", "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "∞": r"\infty",
    "′": "'", "√": r"\surd", "∆": r"\Delta", "ο": "o", "ς": r"\varsigma", "λ": r"\lambda",
    "Λ": r"\Lambda",
}  # fmt: skip
for _letter in "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΥΦΨΩ":
    _name = unicodedata.name(_letter).split()[-1].lower()
    _SYMBOLS[_letter] = "\\" + (_name.capitalize() if _letter.isupper() else _name)

_ESCAPES = {
    **{c: "\\" + c for c in "&%$#_{}"},
    # After \\ or a rule, a bare [ or * would be read as an argument.
    **{c: "{" + c + "}" for c in "[]*"},
    **{c: rf"\ensuremath{{{symbol}}}" for c, symbol in _SYMBOLS.items()},
    **{c: rf"\textsubscript{{{k}}}" for k, c in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "–": "--",
    # Punctuation that pdflatex lacks is replaced by the closest character that it has.
    **{"‗": r"\_", "‛": "`", "‟": "``", "‣": "•", "․": ".", "‥": "..", "‧": "·"},
    NO_BREAK: "~",
}
# Beyond Latin letters and common punctuation, pdflatex has no glyphs without further packages.
UNSUPPORTED = re.compile(r"[^\x00-\u017f\u0218-\u021b\u2010-\u2030€™←→↑↓]|[ĦħĸĿŀŉŦŧſ]")
# LaTeX's default font encoding lacks the ogonek, the letters eth, thorn and eng, and some quotes.
NEEDS_T1 = re.compile("[ĄąĘęĮįŲųÐðĐđÞþŊŋ«»‚„˛]")


def escape(text: str) -> str:
    """Escape text so that LaTeX prints it literally. `Raw` text is not escaped."""
    if isinstance(text, Raw):
        return "{" + text + "}" if text.lstrip().startswith(("[", "*")) else str(text)
    text = unicodedata.normalize("NFC", one_line(text))
    # Two hyphens or commas would form a ligature.
    pieces = re.split(r"(?<=-)(?=[-–])|(?<=,)(?=,)", text)
    escaped = "{}".join("".join(_ESCAPES.get(c, c) for c in piece) for piece in pieces)
    # A single quote inside a word is an apostrophe, and should be typeset as one.
    return re.sub(r"(?<=\w)\\textquotesingle\{\}(?=\w)", "'", escaped)


def _number(number: Number) -> str:
    """A number, with its digits in text mode: in math mode, Spanish babel changes the point."""
    digits, _, exponent = number.digits.partition("e")
    source = escape(number.before).replace(r"\textless{}", "$<$")
    source += digits.replace("-", MINUS).replace(MINUS, "$-$")
    if exponent:
        source += rf"$\times$10$^{{{int(exponent.replace(MINUS, '-'))}}}$"
    source += escape(number.after)
    if number.stars:
        source += f"$^{{{number.stars}}}$"
    # Two dollar signs in a row would begin a displayed formula.
    return source.replace("$$", "${}$")


def _leaf(leaf: Leaf) -> str:
    if isinstance(leaf, Superscript):
        return rf"\textsuperscript{{{leaf}}}"
    if isinstance(leaf, Number):
        return _number(leaf)
    return escape(leaf)


def _is_plain(leaf: Leaf) -> bool:
    return isinstance(leaf, str) and not isinstance(leaf, Raw)


def inline(leaves: Iterable[Leaf]) -> str:
    """The source of one line of texts, numbers and superscripts."""
    source = ""
    for is_plain, run in itertools.groupby(leaves, _is_plain):
        # Plain texts are escaped together, because a ligature could form between two of them.
        if is_plain:
            source += escape("".join(map(str, run)))
        else:
            source += "".join(map(_leaf, run))
    return source


def prose(entry: Entry) -> str:
    """The source of a paragraph, whose lines LaTeX breaks."""
    if isinstance(entry, Raw):
        return escape(entry)
    pieces = (map(inline, cut_word(word, _LONG_WORD)) for word in words(entry))
    return " ".join(map(r"\allowbreak{}".join, pieces))
