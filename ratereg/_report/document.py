"""The description of a table that every format is rendered from, and its numbers."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


class Raw(str):
    """Text that the user asked to have passed to LaTeX as it is."""


class TextWithCounts(str):
    """Text whose counts follow the table's style of thousands."""


class Number(NamedTuple):
    """A number in ASCII digits, with what stands around it."""

    digits: str
    before: str = ""
    after: str = ""
    stars: str = ""
    # Counts are centred in their column; estimates line up on the decimal point.
    aligned: bool = True

    def __str__(self) -> str:
        return f"{self.before}{self.digits}{self.after}{self.stars}"


class Phrase(NamedTuple):
    """Text and numbers run together, each escaped in its own way."""

    parts: tuple[Any, ...]

    def __str__(self) -> str:
        return "".join(map(str, self.parts))


class Span(NamedTuple):
    """A heading over several columns. It stands in each, and equal neighbours are shown as one."""

    entry: Any
    key: Any = None

    def __str__(self) -> str:
        return str(self.entry)


Entry = str | Number | Phrase | Span

ALIGN = {"l": "left", "r": "right", "c": "center"}
DASH = "–"
NO_BREAK = "\xa0"


class Row(NamedTuple):
    """A row. If it is short of entries, its last entry runs across the remaining columns.

    A row of one entry heads a panel. ``rule`` draws a line above the row, and ``gap`` leaves space.
    """

    entries: Sequence[Entry]
    rule: bool = False
    gap: bool = False


class Grid(NamedTuple):
    """Header rows, body rows, and "l", "r" or "c" for each column.

    In a "c" column the numbers line up on the decimal point. ``narrow`` headings may be broken at
    every word.
    """

    header: Sequence[Sequence[Entry]]
    rows: Sequence[Row]
    align: str
    narrow: bool = False


@dataclass(frozen=True)
class Document:
    """Grids under one title, with notes. ``wide`` stretches them to the width of the page."""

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
        The size of what the value is read against, such as its standard error.
    tiny : bool
        Whether a small value gets more decimals, to keep its significant digits.
    width : int
        A large value gives up decimals to fit this many characters, then takes an exponent.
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
    # A user's own choice of decimals is cut only where it would show more than 15 digits.
    max_decimals = width - length - 1 if width < 13 else 15 - length
    return Number(f"{size if rounds_to_zero else value:.{min(decimals, max_decimals)}f}")


def same_decimals(values: Sequence[float], decimals: int, error: float) -> list[Number | str]:
    """An estimate and further numbers, all with the decimals that it and its error call for.

    These are enough for two of the error's digits if it would vanish or, from three decimals on, if
    it would have only one.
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
    """A p-value, which is never shown as zero."""
    smallest = 10.0**-decimals
    return (
        Number(f"{smallest:.{decimals}f}", "<") if p < smallest else number(p, decimals, tiny=False)
    )


def _map_parts(entry: Any, function: Callable[[Any], Any]) -> Any:
    if isinstance(entry, Phrase):
        return Phrase(tuple(_map_parts(part, function) for part in entry.parts))
    return function(entry)


def with_thousands(grid: Grid, notes: Sequence[Entry]) -> tuple[Grid, list[Entry]]:
    """One style for a whole table: commas in every number, if a count is large enough for them."""
    commas: list[bool] = []
    entries = Phrase(tuple(entry for row in grid.rows for entry in row.entries))
    _map_parts(
        entries, lambda entry: commas.append(isinstance(entry, Number) and "," in entry.digits)
    )

    def restyle(entry: Any) -> Any:
        if isinstance(entry, Number) and any(commas):
            return entry._replace(
                digits=re.sub(r"^(-?)(\d{4,})", lambda m: f"{m[1]}{int(m[2]):,}", entry.digits)
            )
        return (
            TextWithCounts(re.sub(r"\b(\d),(\d{3} )", r"\1\2", entry))
            if type(entry) is TextWithCounts and not any(commas)
            else entry
        )

    rows = [
        row._replace(entries=[_map_parts(e, restyle) for e in row.entries]) for row in grid.rows
    ]
    return grid._replace(rows=rows), [_map_parts(note, restyle) for note in notes]


def spans(entries: Sequence[Entry]) -> list[tuple[Entry, int, int]]:
    """A header row's entries, each with its first column and its number of columns."""
    merged: list[tuple[Entry, int, int]] = []
    for k, entry in enumerate(entries):
        if isinstance(entry, Span) and k and entries[k - 1] == entry:
            merged[-1] = entry, merged[-1][1], merged[-1][2] + 1
        else:
            merged.append((entry, k, 1))
    return merged


def has_spans(entries: Sequence[Entry]) -> bool:
    """Whether a header row has a heading that may run over several columns."""
    return any(isinstance(entry, Span) for entry in entries)


def integer(value: int) -> Number:
    """A count."""
    return Number(f"{value:,}" if value >= 10_000 else str(value), aligned=False)


def decorate(entry: Number | str, before: str = "", after: str = "", stars: str = "") -> Entry:
    """A number in brackets or with stars; a dash stays bare."""
    return Number(entry.digits, before, after, stars) if isinstance(entry, Number) else entry


def aligned_numbers(entries: Sequence[Entry], align: str) -> dict[int, Number]:
    """The numbers of a column that line up on the decimal point, by their place in it."""
    numbers = {k: entry for k, entry in enumerate(entries) if isinstance(entry, Number)}
    return {k: entry for k, entry in numbers.items() if align == "c" and entry.aligned}


def by_column(grid: Grid, render: Callable[[Any, str], list[str]]) -> Iterator[tuple[str, ...]]:
    """The body's rows that have every entry, rendered a column at a time."""
    full = [row.entries for row in grid.rows if len(row.entries) == len(grid.align)]
    return zip(*map(render, zip(*full, strict=True), grid.align), strict=True)


def split_at_point(entry: Number) -> tuple[str, str]:
    """What stands left of the decimal point, and the rest without the stars."""
    left, point, right = entry.digits.partition(".")
    return entry.before + left, point + right + entry.after


def one_line(text: object) -> str:
    """Text with line breaks and control characters turned to spaces."""
    return "".join(
        c if c.isprintable() or c in NO_BREAK + "\u200c\u200d" else " " for c in str(text)
    )
