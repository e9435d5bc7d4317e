"""The width of text in print, and its breaking into lines.

Widths are in em. They are those of Computer Modern, LaTeX's default font, which is a little wider
than Times.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from functools import lru_cache

from .document import (
    MINUS,
    NO_BREAK,
    Entry,
    Leaf,
    Number,
    Raw,
    Superscript,
    leaves,
    lines_of,
    one_line,
)

# A word, or a line of words and spaces.
Run = tuple[Leaf, ...]

_CHARACTERS_BY_WIDTH = {
    0.278: "il.,:;![]|‘’",
    0.306: "fj",
    0.333: "- " + NO_BREAK,
    0.361: "I",
    0.389: "t()",
    0.394: "rs",
    0.444: "cez",
    0.5: "0123456789ago$*/?{}\\`'–“”",
    0.528: 'kqvxyJ"',
    0.556: "bdhnpuS",
    0.625: "LZ^~",
    0.681: "EFP",
    0.722: "wBCT",
    0.75: "AHNRUVXY",
    0.778: "DGKOQ&+<=>@_±×≤≥" + MINUS,
    0.833: "m#%",
    0.917: "M",
}
_WIDTHS = {c: width for width, characters in _CHARACTERS_BY_WIDTH.items() for c in characters}
_WIDEST = 1.03
# Superscripts are set in a smaller font, whose letters are relatively wide.
_SUPERSCRIPT_SCALE = 0.95
SPACE = _WIDTHS[" "]
# A phrase in brackets, such as "(N = 307)", stays on one line if it is no wider than this.
_SHORT_PHRASE = 5.5


@lru_cache(maxsize=4096)
def text_width(text: str) -> float:
    """The width of plain text. An accent adds nothing to its letter."""
    letters = (c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    return sum(_WIDTHS.get(c, _WIDEST) for c in letters)


def _leaf_width(leaf: Leaf) -> float:
    if isinstance(leaf, Superscript):
        return _SUPERSCRIPT_SCALE * text_width(str(leaf)) + 0.06
    if isinstance(leaf, Number):
        # In print, an exponent is a power of ten.
        figure = "".join(leaf.halves()).replace("e", "×10").replace("-", MINUS)
        return text_width(figure) + _SUPERSCRIPT_SCALE * text_width(leaf.stars)
    if isinstance(leaf, Raw):
        # A command is taken to print about one character.
        return text_width(re.sub(r"[${}^_]", "", re.sub(r"\\([A-Za-z]+|.)", "N", leaf)))
    return text_width(leaf)


def width(run: Iterable[Leaf]) -> float:
    """The width of a word or a line."""
    return sum(map(_leaf_width, run))


def _raw_words(source: Raw) -> list[str]:
    """Split LaTeX at the spaces that are outside braces and mathematics."""
    # Environments, line breaks and declarations such as \bfseries reach beyond their word.
    if re.search(
        r"\\(begin|verb|[(\\]|(bf|it|sc|sl|tt|sf|rm|em|color|small|footnotesize))", source
    ):
        return [source]
    found = [""]
    depth = 0
    in_math = False
    for token in re.findall(r"(?s)\\[A-Za-z]+ *|\\.|.", source):
        if token == " " and depth == 0 and not in_math:
            found.append("")
            continue
        found[-1] += token
        if token == "$":
            in_math = not in_math
        elif token == "{":
            depth += 1
        elif token == "}":
            depth -= 1
    return [Raw(word) for word in found]


def words(entry: Entry) -> list[Run]:
    """The words of an entry. The letters of footnotes stay with the word before them."""
    found: list[list[Leaf]] = [[]]
    for leaf in leaves(entry):
        if not isinstance(leaf, str):
            found[-1].append(leaf)
            continue
        pieces = _raw_words(leaf) if isinstance(leaf, Raw) else one_line(leaf).split(" ")
        for k, piece in enumerate(pieces):
            if k > 0:
                found.append([])
            if piece:
                found[-1].append(piece)
    return [tuple(word) for word in found if word]


def joined(runs: Iterable[Run]) -> Run:
    """Words on one line, with spaces between them."""
    line: list[Leaf] = []
    for run in runs:
        if line:
            line.append(" ")
        line += run
    return tuple(line)


def opens_bracket(word: Run) -> bool:
    """Whether a word begins with a parenthesis or a square bracket."""
    return str(word[0]).startswith(("(", "["))


def _phrases(entry: Entry) -> list[Run]:
    """The words of an entry, with those joined that read badly on separate lines."""
    phrases: list[Run] = []
    for word in words(entry):
        if phrases and _belongs_with(phrases[-1], word):
            phrases[-1] = joined([phrases[-1], word])
        else:
            phrases.append(word)
    return phrases


def _belongs_with(phrase: Run, word: Run) -> bool:
    if width(phrase) + SPACE + width(word) > _SHORT_PHRASE:
        return False
    is_open = opens_bracket(phrase) and not re.search(r"[)\]]", "".join(map(str, phrase)))
    return is_open or word in [("=",), ("(%)",)] or phrase[-1] == "="


def cut_word(word: Run, longest: float) -> Iterator[Run]:
    """Cut a word that is wider than ``longest``, after punctuation where possible."""
    piece: list[Leaf] = []
    for part in _parts(word, longest):
        if piece and not isinstance(part, Superscript) and width([*piece, part]) > longest:
            yield tuple(piece)
            piece = []
        piece.append(part)
    yield tuple(piece)


def _parts(word: Run, longest: float) -> Iterator[Leaf]:
    """The parts of a word between which it may be cut. Numbers and LaTeX are never cut."""
    for leaf in word:
        if isinstance(leaf, Raw) or not isinstance(leaf, str):
            yield leaf
            continue
        for part in re.split(r"(?<=[-_/:(.,])(?=\D)", unicodedata.normalize("NFC", leaf)):
            if text_width(part) > longest:
                yield from part
            else:
                yield part


def wrap(entry: Entry, limit: float, longest_word: float | None = None) -> list[Run]:
    """Break an entry into lines no wider than ``limit``. There is always at least one line.

    A wider word gets a line of its own, and is cut only if it is also wider than ``longest_word``.
    """
    longest = limit if longest_word is None else max(limit, longest_word)
    # A line that was measured to fit exactly must not be broken by rounding error.
    limit += 1e-6
    longest += 1e-6
    lines: list[Run] = []
    for part in lines_of(entry):
        line: Run = ()
        for phrase in _phrases(part):
            extended = joined([line, phrase])
            if width(extended) <= limit:
                line = extended
                continue
            if line:
                lines.append(line)
            *full_lines, line = cut_word(phrase, longest)
            lines += full_lines
        lines.append(line)
    return lines


def natural_width(entry: Entry) -> float:
    """The width of an entry if no line of it is wrapped."""
    return max(width(joined(words(line))) for line in lines_of(entry))
