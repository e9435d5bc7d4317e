"""Warnings, and small helpers for the wording of messages."""

import difflib
import enum
import itertools
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Sized
from types import FrameType
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")

_PACKAGE = "ratereg"


class Note(NamedTuple):
    """A message about a result.

    Attributes
    ----------
    kind : str
        A short name by which code can tell messages apart.
    text : str
    warns : bool
        Whether the note is a reason for doubt, and so is issued as a warning. Every note is listed
        in the results and the summary.
    """

    kind: str
    text: str
    warns: bool = True


class RateregWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it.

    The text of every such warning stays in the results' ``notes``.
    """

    _kind = ""

    @classmethod
    def _from_note(cls, note: Note) -> "RateregWarning":
        """The warning that has the note's text and kind."""
        warning = cls(note.text)
        warning._kind = note.kind
        return warning


# Tracebacks and pickles then name the class by its public path.
RateregWarning.__module__ = _PACKAGE


class TooFewUnitsError(ValueError):
    """An arm has no complete rows, or too few units for any estimate."""


class StrayValuesError(ValueError):
    """A column of numbers has values that cannot be used, such as text or infinities."""


def attempt(compute: Callable[..., T], *arguments: Any) -> T | ValueError:
    """Return the result, or the error that says why the input allows none."""
    try:
        return compute(*arguments)
    except ValueError as error:
        # The subclasses that other libraries raise are not about the input.
        if type(error) not in (ValueError, TooFewUnitsError, StrayValuesError):
            raise
        # The traceback is removed because it would keep the subgroup's rows alive.
        return error.with_traceback(None)


class Name(str):
    """A name from the user's data inside a sentence, which a table's ``labels=`` can replace."""


class Topic(enum.Enum):
    """Where a piece of text stands in the notes under a table."""

    ENTRIES = enum.auto()  # A clause on what the entries are.
    DEFINITION = enum.auto()  # A clause that explains a term, and so needs no footnote.
    ESTIMATES = enum.auto()  # A phrase that completes "Estimates are".
    SAMPLE = enum.auto()  # A further clause on the sample or the regression.
    TARGET = enum.auto()  # A phrase that completes "Inference is".
    INFERENCE = enum.auto()  # A phrase that completes "Inference uses".
    TESTS = enum.auto()  # A further clause on the standard errors or the p-values.
    KEY = enum.auto()  # The key to the stars.
    CAUTION = enum.auto()  # A clause that is always a footnote on its cells.


class TableNote(NamedTuple):
    """What an estimand or a design has to say under a table.

    Attributes
    ----------
    pieces : tuple of str
        The text, which starts in lower case and has no full stop. A piece may be a `Name`.
    topic : Topic
    only_names_a_column : bool
        Whether the note says nothing to a paper's reader, unless the user has labelled the column
        or the note tells some fits from the others.
    """

    pieces: tuple[str, ...]
    topic: Topic = Topic.ENTRIES
    only_names_a_column: bool = False


class Caller(NamedTuple):
    """A stack frame, and the ``stacklevel`` at which `warnings.warn` points to that frame."""

    frame: FrameType
    stacklevel: int


def caller() -> Caller:
    """The innermost stack frame outside this package, as seen from the calling function."""
    frame = sys._getframe(1)
    stacklevel = 1
    while frame.f_back and str(frame.f_globals.get("__package__")).split(".")[0] == _PACKAGE:
        frame = frame.f_back
        stacklevel += 1
    return Caller(frame, stacklevel)


def warn(notes: Iterable[Note]) -> None:
    """Issue each note that ``warns`` as a warning that points at the user's line of code."""
    for note in notes:
        if note.warns:
            warnings.warn(RateregWarning._from_note(note), stacklevel=caller().stacklevel)


def python_label(value: Any) -> Any:
    """A label as users write it: no NumPy scalar type, and no ".0" on a whole number."""
    if isinstance(value, tuple):
        return tuple(python_label(part) for part in value)
    # Dates and durations are kept, because item() can turn them into integers.
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return value


def show(value: Any) -> str:
    """Format a label for a message: strings in quotes, and other values without."""
    value = python_label(value)
    if isinstance(value, tuple):
        return f"({', '.join(show(part) for part in value)})"
    if isinstance(value, str):
        return repr(value)
    # A timestamp at midnight is shown as a date.
    return str(value).removesuffix(" 00:00:00")


def listing(values: Iterable[Any], most: int = 5, total: int | None = None) -> str:
    """Format labels as ``'a', 'b' and 'c'``, truncated after ``most`` values.

    ``total`` is the number of labels, for a caller that passes only the first few.
    """
    if total is None:
        if not isinstance(values, Sized):
            values = list(values)
        total = len(values)
    return join([show(value) for value in itertools.islice(values, most)], total)


def join(words: list[str], total: int = 0) -> str:
    """Join words as ``a, b and c``, ending with ``2 more`` if ``total`` is larger by 2."""
    if total > len(words):
        words = [*words, f"{total - len(words):,} more"]
    if not words:
        return ""
    all_but_last = ", ".join(words[:-1])
    return " and ".join(part for part in (all_but_last, words[-1]) if part)


def count(number: int, noun: str, plural: str = "") -> str:
    """Format a count, as in ``1 row`` or ``2 rows``."""
    if number != 1:
        noun = plural or f"{noun}s"
    return f"{number:,} {noun}"


def named(noun: str, values: Any, plural: str = "", total: int | None = None) -> str:
    """Format a noun with its labels, as in ``row 3`` or ``rows 3 and 7``."""
    if (total or len(values)) > 1:
        noun = plural or f"{noun}s"
    return f"{noun} {listing(values, total=total)}"


def normalized(text: Any) -> str:
    """Text in case-folded Unicode NFKC form, without whitespace."""
    return "".join(unicodedata.normalize("NFKC", str(text)).split()).casefold()


def nearest(name: str, names: Iterable[Any]) -> Any:
    """The most similar of the names, ignoring case and spaces, or None if none is close."""
    by_normal_form = {normalized(other): other for other in names}
    matches = difflib.get_close_matches(normalized(name), by_normal_form, n=1, cutoff=0.5)
    return by_normal_form[matches[0]] if matches else None
