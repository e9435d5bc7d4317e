"""The format-independent description of a table, and the formatting of numbers."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


class Raw(str):
    """User's text that is passed to LaTeX without escaping."""


class TextWithCounts(str):
    """Text whose counts lose their thousands separators if the table's numbers have none."""


class Number(NamedTuple):
    """A number in ASCII digits, with any prefix, suffix and significance stars."""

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

    entry: Any
    key: Any = None

    def __str__(self) -> str:
        return str(self.entry)


Entry = str | Number | MixedText | Span

ALIGN = {"l": "left", "r": "right", "c": "center"}
DASH = "–"
NO_BREAK = "\xa0"
# Not printable, but part of the text: some scripts need the zero-width joiner and non-joiner.
_INVISIBLE = NO_BREAK + "\u200c\u200d"


class Row(NamedTuple):
    """A table row. If it has too few entries, the last one spans the remaining columns.

    A row with one entry is a panel heading. ``rule`` draws a line above the row, and ``gap`` leaves
    space above it. ``indent`` puts the row under the heading of an earlier row.
    """

    entries: Sequence[Entry]
    rule: bool = False
    gap: bool = False
    indent: bool = False


class Grid(NamedTuple):
    """Header rows, body rows, and an alignment ("l", "r" or "c") for each column.

    In a "c" column the numbers line up on the decimal point. With ``narrow``, the columns under a
    spanning heading must stay together, and LaTeX wraps their headings more tightly.
    """

    header: Sequence[Sequence[Entry]]
    rows: Sequence[Row]
    align: str
    narrow: bool = False

    def full_rows(
        self, render: Callable[[Entry], str], pad: Callable[[list[Number]], list[str]], indent: str
    ) -> Iterator[tuple[str, ...]]:
        """Render the body rows that have an entry in every column.

        ``render`` converts one entry. ``pad`` converts the estimates of a centred column together,
        so that their decimal points line up. ``indent`` is put before an indented row.
        """
        rows = [row for row in self.rows if len(row.entries) == len(self.align)]
        columns = []
        for k, align in enumerate(self.align):
            entries = [row.entries[k] for row in rows]
            numbers = [e for e in entries if align == "c" and isinstance(e, Number) and e.aligned]
            padded = dict[Entry, str](zip(numbers, pad(numbers), strict=True)) if numbers else {}
            columns.append([padded.get(entry) or render(entry) for entry in entries])
        columns[0] = [
            indent * row.indent + text for row, text in zip(rows, columns[0], strict=True)
        ]
        return zip(*columns, strict=True)

    def flat_header(self, render: Callable[[Entry], str]) -> list[str]:
        """One heading for each column, for formats that allow only one header row."""
        columns = zip(*self.header, strict=True)
        return [" ".join(filter(None, map(render, entries))) for entries in columns]


@dataclass(frozen=True)
class Document:
    """Grids with a title and notes. ``wide`` stretches the grids to the width of the page."""

    grids: Sequence[Grid]
    title: str | None = None
    notes: Sequence[Entry] = ()
    wide: bool = False
    label: str | None = None


def number(
    value: float, decimals: int, scale: float = 0.0, tiny: bool = True, width: int = 13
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
    rounds_to_zero = round(size, decimals) == 0
    figures = min(max(decimals, 2), 3) if width < 13 else max(decimals, 2)
    if tiny and (rounds_to_zero or (decimals >= 3 and max(size, scale) < 10.0 ** (1 - decimals))):
        scientific = f"{value:.{figures - 1}e}"
        exponent = int(scientific.partition("e")[2])
        return Number(f"{value:.{figures - 1 - exponent}f}" if exponent > -5 else scientific)
    length = len(f"{size:.0f}")
    if length >= min(width, 10):
        return Number(f"{value:.{max(figures, 3)}e}")
    # The decimals that a user chose are reduced only if more than 15 digits would be shown.
    max_decimals = width - length - 1 if width < 13 else 15 - length
    return Number(f"{size if rounds_to_zero else value:.{min(decimals, max_decimals)}f}")


def same_decimals(values: Sequence[float], decimals: int, error: float) -> list[Number | str]:
    """Format an estimate, ``values[0]``, and related values with a common number of decimals.

    Decimals are added to show two significant digits of the standard error ``error`` if it would
    round to zero or, when ``decimals`` is at least 3, if it would show only one digit. If the
    estimate and its standard error are both below 1e-4, each value is formatted separately.
    """
    largest = max((abs(v) for v in (values[0], error) if math.isfinite(v)), default=0)
    size = error if error > 0 else largest
    one_digit_only = decimals >= 3 and size < 10.0 ** (1 - decimals)
    if 0 < size < math.inf and (one_digit_only or not round(size, decimals)):
        if largest < 1e-4:
            return [number(value, max(decimals, 2), error) for value in values]
        exponent = int(f"{size:.1e}".partition("e")[2])
        decimals = max(decimals, min(1 - exponent, 12))
    return [number(value, decimals, error, tiny=False) for value in values]


def p_number(p: float, decimals: int = 3) -> Number | str:
    """Format a p-value. One that is too small to show is written as ``<0.001``, not as zero."""
    floor = 10.0**-decimals
    return Number(f"{floor:.{decimals}f}", "<") if p < floor else number(p, decimals, tiny=False)


def _has_comma(entry: Entry) -> bool:
    if isinstance(entry, MixedText):
        return any(map(_has_comma, entry.parts))
    return isinstance(entry, Number) and "," in entry.digits


def with_thousands(grid: Grid, notes: Sequence[Entry]) -> tuple[Grid, list[Entry]]:
    """Use thousands separators throughout a table if any count in it has one, or else nowhere."""
    commas = any(_has_comma(entry) for row in grid.rows for entry in row.entries)

    def restyle(entry: Entry) -> Entry:
        if isinstance(entry, MixedText):
            return MixedText(tuple(map(restyle, entry.parts)))
        if isinstance(entry, Number) and commas:
            digits = re.sub(r"^(-?)(\d{4,})", lambda m: f"{m[1]}{int(m[2]):,}", entry.digits)
            return entry._replace(digits=digits)
        if isinstance(entry, TextWithCounts) and not commas:
            return re.sub(r"\b(\d),(\d{3} )", r"\1\2", entry)
        return entry

    rows = [row._replace(entries=list(map(restyle, row.entries))) for row in grid.rows]
    return grid._replace(rows=rows), list(map(restyle, notes))


def spans(entries: Sequence[Entry]) -> list[tuple[Entry, int, int]]:
    """Each heading of a header row, with its first column and its number of columns.

    The list is empty if the row has no `Span`.
    """
    merged: list[tuple[Entry, int, int]] = []
    for k, entry in enumerate(entries):
        if isinstance(entry, Span) and k and entries[k - 1] == entry:
            merged[-1] = entry, merged[-1][1], merged[-1][2] + 1
        else:
            merged.append((entry, k, 1))
    return merged if any(isinstance(entry, Span) for entry in entries) else []


def integer(value: int) -> Number:
    """Format a count, with thousands separators from 10,000 on."""
    return Number(f"{value:,}" if value >= 10_000 else str(value), aligned=False)


def decorate(entry: Number | str, before: str = "", after: str = "", stars: str = "") -> Entry:
    """Add brackets or stars to a number. Other entries, such as a dash, are left unchanged."""
    return Number(entry.digits, before, after, stars) if isinstance(entry, Number) else entry


def bracketed(low: Entry, high: Entry) -> MixedText:
    """Format an interval."""
    return MixedText(("[", low, ", ", high, "]"))


def one_line(text: object) -> str:
    """Replace line breaks and control characters with spaces."""
    return "".join(c if c.isprintable() or c in _INVISIBLE else " " for c in str(text))
