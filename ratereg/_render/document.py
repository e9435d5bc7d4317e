"""The format-independent description of a table, and the formatting of numbers."""

import math
import re
import string
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple


class Raw(str):
    """User's text that is passed to LaTeX without escaping."""


class TextWithCounts(str):
    """Text whose counts lose their thousands separators if the table's numbers have none."""


class Number(NamedTuple):
    """A number, with any prefix, suffix and significance stars.

    The digits are ASCII. A negative number begins with a hyphen or with `MINUS`.
    """

    digits: str
    before: str = ""
    after: str = ""
    stars: str = ""
    # Counts are centred in their column; estimates line up on the decimal point.
    aligned: bool = True

    def __str__(self) -> str:
        return f"{self.before}{self.digits}{self.after}{self.stars}"

    def halves(self) -> tuple[str, str]:
        """The text before the decimal point, and the text from the point on, without the stars."""
        left, point, right = self.digits.partition(".")
        return self.before + left, point + right + self.after


class MixedText(NamedTuple):
    """A concatenation of text and numbers, each of which is escaped separately."""

    parts: tuple[Any, ...]

    def __str__(self) -> str:
        return "".join(map(str, self.parts))


class Span(NamedTuple):
    """A heading that spans columns.

    It is repeated in each of its columns, and adjacent equal spans are merged. Different values of
    ``key`` keep spans with the same text apart.
    """

    entry: "Entry"
    key: Hashable = None

    def __str__(self) -> str:
        return str(self.entry)


class Marked(NamedTuple):
    """An entry with the letters of its footnotes.

    The letters are no part of ``str(entry)``, because programs look up cells by that text.
    The letters of a spanning heading go inside the `Span`.
    """

    entry: "Entry"
    letters: tuple[str, ...]

    def __str__(self) -> str:
        return str(self.entry)


class TwoLines(NamedTuple):
    """A column's heading that breaks at a chosen place, in the formats that can break a line."""

    first: "Entry"
    second: "Entry"

    def __str__(self) -> str:
        return f"{self.first} {self.second}"


Entry = str | Number | MixedText | Span | Marked | TwoLines

ALIGN = {"l": "left", "r": "right", "c": "center"}
DASH = "–"
MINUS = "−"
NO_BREAK = "\xa0"
# Not printable, but part of the text: some scripts need the zero-width joiner and non-joiner.
_INVISIBLE = NO_BREAK + "\u200c\u200d"


Letters = tuple[str, ...]
# Converts numbers, each with the letters of its footnotes, so that their decimal points line up.
Pad = Callable[[list[Number], list[Letters]], list[str]]


def footnote_letter(position: int) -> str:
    """The letter of the footnote at this position from 0: a to z, then aa, ab, and so on."""
    cycles, k = divmod(position, len(string.ascii_lowercase))
    prefix = footnote_letter(cycles - 1) if cycles else ""
    return prefix + string.ascii_lowercase[k]


def unmarked(entry: Entry) -> tuple[Entry, Letters]:
    """An entry without the letters that follow it, and those letters."""
    if isinstance(entry, Marked):
        inner, letters = unmarked(entry.entry)
        return inner, (*letters, *entry.letters)
    return entry, ()


def lines_of(entry: Entry) -> list[Entry]:
    """The lines of an entry. Its letters follow the last line."""
    if isinstance(entry, Span):
        return lines_of(entry.entry)
    if isinstance(entry, TwoLines):
        return [*lines_of(entry.first), *lines_of(entry.second)]
    if isinstance(entry, Marked):
        *lines, last = lines_of(entry.entry)
        return [*lines, Marked(last, entry.letters)]
    return [entry]


class Superscript(NamedTuple):
    """The letters of an entry's footnotes, as one of its `leaves`."""

    letters: Letters

    def __str__(self) -> str:
        return ",".join(self.letters)


Leaf = str | Number | Superscript


def leaves(entry: Entry) -> Iterator[Leaf]:
    """The texts, numbers and letters of an entry in the order of reading, on one line."""
    if isinstance(entry, MixedText):
        for part in entry.parts:
            yield from leaves(part)
    elif isinstance(entry, Span):
        yield from leaves(entry.entry)
    elif isinstance(entry, TwoLines):
        yield from leaves(entry.first)
        yield " "
        yield from leaves(entry.second)
    elif isinstance(entry, Marked):
        inner, letters = unmarked(entry)
        yield from leaves(inner)
        if letters:
            yield Superscript(letters)
    elif isinstance(entry, str | Number):
        yield entry
    else:
        yield str(entry)


def map_leaves(change: Callable[[str | Number], str | Number], entry: Entry) -> Entry:
    """The entry with each of its texts and numbers changed."""
    if isinstance(entry, MixedText):
        return MixedText(tuple(map_leaves(change, part) for part in entry.parts))
    if isinstance(entry, Span | Marked):
        return entry._replace(entry=map_leaves(change, entry.entry))
    if isinstance(entry, TwoLines):
        return TwoLines(map_leaves(change, entry.first), map_leaves(change, entry.second))
    return change(entry)


class Row(NamedTuple):
    """A table row. If it has too few entries, the last one spans the remaining columns.

    A row with one entry is a panel heading. ``rule`` draws a line above the row, and ``gap`` leaves
    space above it. ``indent`` puts the row under the heading of an earlier row.
    """

    entries: Sequence[Entry]
    rule: bool = False
    gap: bool = False
    indent: bool = False

    @property
    def is_heading(self) -> bool:
        """Whether the row is the heading of a panel."""
        return len(self.entries) == 1

    @property
    def continues(self) -> bool:
        """Whether the row has no label, and so continues the row above it."""
        return not str(self.entries[0])


class Grid(NamedTuple):
    """Header rows, body rows, and an alignment ("l", "r" or "c") for each column.

    In a "c" column the numbers line up on the decimal point. ``groups`` has a key for each column;
    adjacent columns with equal keys stay together if the grid is split, unless they alone are too
    wide. Without it, the spanning headings give the groups. The ``repeated`` columns, such as N,
    belong to no group, and are shown in every piece that has room for them.
    """

    header: Sequence[Sequence[Entry]]
    rows: Sequence[Row]
    align: str
    groups: Sequence[Hashable] = ()
    repeated: Sequence[int] = ()

    @property
    def is_labelled_text(self) -> bool:
        """Whether each row is a label and a text, which is wrapped if it is long."""
        return self.align == "ll"

    @property
    def is_two_lists(self) -> bool:
        """Whether two lists of labels and values stand side by side, as at the top of a summary."""
        return self.align == "lrlr"

    def is_full(self, row: Row) -> bool:
        """Whether a row has an entry in every column."""
        return len(row.entries) == len(self.align)

    def entries(self) -> Iterator[Entry]:
        """All entries of the header and the body."""
        for entries in self.header:
            yield from entries
        for row in self.rows:
            yield from row.entries

    def full_rows(
        self, render: Callable[[Entry], str], pad: Pad, indent: str
    ) -> Iterator[tuple[str, ...]]:
        """Render the body rows that have an entry in every column.

        ``render`` converts one entry. ``pad`` converts the estimates of a centred column together,
        so that their decimal points line up. ``indent`` is put before an indented row.
        """
        rows = [row for row in self.rows if self.is_full(row)]
        columns = []
        for k, align in enumerate(self.align):
            entries = [row.entries[k] for row in rows]
            padded = _padded_estimates(entries, pad) if align == "c" else {}
            columns.append([padded.get(entry) or render(entry) for entry in entries])
        labels = columns[0]
        for k, row in enumerate(rows):
            if row.indent:
                labels[k] = indent + labels[k]
        return zip(*columns, strict=True)

    def flat_header(self, render: Callable[[Entry], str]) -> list[str]:
        """One heading for each column, for formats that allow only one header row."""
        headings = []
        for entries in zip(*self.header, strict=True):
            texts = [render(entry) for entry in entries]
            headings.append(" ".join(text for text in texts if text))
        return headings


def _padded_estimates(entries: list[Entry], pad: Pad) -> dict[Entry, str]:
    """The padded text of each number in a column that is to line up on the decimal point."""
    estimates = []
    numbers = []
    marks = []
    for entry in entries:
        inner, letters = unmarked(entry)
        if isinstance(inner, Number) and inner.aligned:
            estimates.append(entry)
            numbers.append(inner)
            marks.append(letters)
    if not estimates:
        return {}
    return dict(zip(estimates, pad(numbers, marks), strict=True))


class Footnote(NamedTuple):
    """A note on the entries that are `Marked` with its letter."""

    letter: str
    text: Entry

    def line(self) -> Entry:
        """The letter and the text."""
        return MixedText((Marked("", (self.letter,)), NO_BREAK, self.text))


@dataclass(frozen=True)
class Document:
    """Grids with a title and notes. ``wide`` stretches the grids to the width of the page."""

    grids: Sequence[Grid]
    title: str | None = None
    notes: Sequence[Entry] = ()
    wide: bool = False
    label: str | None = None
    footnotes: Sequence[Footnote] = ()


# The default width of a number. In a narrower column, a number shows fewer digits.
_FULL_WIDTH = 13


def number(
    value: float, decimals: int, scale: float = 0.0, tiny: bool = True, width: int = _FULL_WIDTH
) -> Number | str:
    """Format a number.

    Parameters
    ----------
    value : float
    decimals : int
    scale : float
        A reference magnitude, such as the standard error. A value that is negligible relative to
        the scale is rounding error, and is shown as zero.
    tiny : bool
        Whether a small value gets more decimals, to keep its significant digits.
    width : int
        A large value loses decimals to fit this many characters, then uses scientific notation.
    """
    if not math.isfinite(value):
        return DASH if math.isnan(value) else str(value)
    size = abs(value)
    if size <= 1e-10 * scale or size == 0:
        return Number(f"{0:.{decimals}f}")
    is_narrow = width < _FULL_WIDTH
    figures = max(decimals, 2)
    if is_narrow:
        figures = min(figures, 3)
    rounds_to_zero = round(size, decimals) == 0
    if tiny and (rounds_to_zero or _shows_one_digit(max(size, scale), decimals)):
        return _significant_figures(value, figures)
    length = len(f"{size:.0f}")
    if length >= min(width, 10):
        return Number(f"{value:.{max(figures, 3)}e}")
    # The decimals that a user chose are reduced only if more than 15 digits would be shown.
    max_decimals = width - length - 1 if is_narrow else 15 - length
    # A negative value that rounds to zero is shown without its sign.
    shown = size if rounds_to_zero else value
    return Number(f"{shown:.{min(decimals, max_decimals)}f}")


def _shows_one_digit(size: float, decimals: int) -> bool:
    """Whether three or more decimals show at most one significant digit of a positive number."""
    return decimals >= 3 and size < 10.0 ** (1 - decimals)


def _significant_figures(value: float, figures: int) -> Number:
    """Format a small value to so many significant figures, in scientific notation below 1e-4."""
    scientific = f"{value:.{figures - 1}e}"
    exponent = _exponent(scientific)
    if exponent <= -5:
        return Number(scientific)
    return Number(f"{value:.{figures - 1 - exponent}f}")


def _exponent(scientific: str) -> int:
    """The power of ten in a number such as "1.2e-03". Unlike a logarithm, it reflects rounding."""
    _, _, exponent = scientific.partition("e")
    return int(exponent)


def same_decimals(values: Sequence[float], decimals: int, error: float) -> list[Number | str]:
    """Format an estimate, ``values[0]``, and related values with a common number of decimals.

    Decimals are added to show two significant digits of the standard error ``error`` if it would
    round to zero or, when ``decimals`` is at least 3, if it would show only one digit. If the
    estimate and its standard error are both below 1e-4, each value is formatted separately.
    """
    largest = max((abs(v) for v in (values[0], error) if math.isfinite(v)), default=0)
    size = error if error > 0 else largest
    if 0 < size < math.inf and (_shows_one_digit(size, decimals) or round(size, decimals) == 0):
        if largest < 1e-4:
            return [number(value, max(decimals, 2), error) for value in values]
        exponent = _exponent(f"{size:.1e}")
        decimals = max(decimals, min(1 - exponent, 12))
    return [number(value, decimals, error, tiny=False) for value in values]


def as_change(percent: Number | str) -> Number | str:
    """Write a number of percent as a change, such as +3.3%. One that rounds to zero has no sign."""
    if not isinstance(percent, Number):
        return percent
    sign = "+" if float(percent.digits) > 0 else ""
    return percent._replace(before=percent.before + sign, after="%" + percent.after)


def p_number(p: float, decimals: int = 3) -> Number | str:
    """Format a p-value. One that is too small to show is written as ``<0.001``, not as zero."""
    floor = 10.0**-decimals
    if p < floor:
        return Number(f"{floor:.{decimals}f}", before="<")
    return number(p, decimals, tiny=False)


def _has_comma(entry: Entry) -> bool:
    return any(isinstance(part, Number) and "," in part.digits for part in leaves(entry))


def with_thousands(document: Document) -> Document:
    """Use thousands separators throughout a table if any count in it has one, or else nowhere."""
    commas = any(_has_comma(entry) for grid in document.grids for entry in grid.entries())

    def restyle_part(part: str | Number) -> str | Number:
        if isinstance(part, Number) and commas:
            digits = re.sub(r"^([-−]?)(\d{4,})", lambda m: f"{m[1]}{int(m[2]):,}", part.digits)
            return part._replace(digits=digits)
        if isinstance(part, TextWithCounts) and not commas:
            return re.sub(r"\b(\d),(\d{3})\b(?!,\d)", r"\1\2", part)
        return part

    def restyle(entries: Sequence[Entry]) -> list[Entry]:
        return [map_leaves(restyle_part, entry) for entry in entries]

    grids = []
    for grid in document.grids:
        header = [restyle(entries) for entries in grid.header]
        rows = [row._replace(entries=restyle(row.entries)) for row in grid.rows]
        grids.append(grid._replace(header=header, rows=rows))
    footnotes = [
        Footnote(letter, map_leaves(restyle_part, text)) for letter, text in document.footnotes
    ]
    return replace(document, grids=grids, notes=restyle(document.notes), footnotes=footnotes)


class Heading(NamedTuple):
    """An entry of a header row, with its first column and its number of columns."""

    entry: Entry
    first: int
    width: int


def has_spans(entries: Sequence[Entry]) -> bool:
    """Whether a header row has a `Span`."""
    return any(isinstance(entry, Span) for entry in entries)


def merge_spans(entries: Sequence[Entry]) -> list[Heading]:
    """The headings of a header row, in which adjacent equal spans become one heading."""
    headings: list[Heading] = []
    for k, entry in enumerate(entries):
        if k > 0 and isinstance(entry, Span) and entries[k - 1] == entry:
            previous = headings.pop()
            headings.append(Heading(entry, previous.first, previous.width + 1))
        else:
            headings.append(Heading(entry, k, 1))
    return headings


def integer(value: int) -> Number:
    """Format a count, with thousands separators from 10,000 on."""
    return Number(f"{value:,}" if value >= 10_000 else str(value), aligned=False)


def decorate(entry: Number | str, before: str = "", after: str = "", stars: str = "") -> Entry:
    """Add brackets or stars to a number. Other entries, such as a dash, are left unchanged."""
    if not isinstance(entry, Number):
        return entry
    return Number(entry.digits, before + entry.before, entry.after + after, stars)


def fill_row(texts: list[str], n_columns: int) -> list[str]:
    """Complete a short row with empty texts, for formats in which no entry can span columns."""
    return texts + [""] * (n_columns - len(texts))


def one_line(text: object) -> str:
    """Replace line breaks and control characters with spaces."""
    return "".join(c if c.isprintable() or c in _INVISIBLE else " " for c in str(text))
