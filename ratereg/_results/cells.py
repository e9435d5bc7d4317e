"""One outcome in one subgroup, and the errors and warnings about a list of such cells."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .._base.messages import Note, TooFewUnitsError, count, show
from .._report.labels import Title
from .base import Results

_SHOWN_REASONS = 3


class Cell(NamedTuple):
    """One outcome in one subgroup, with its results or else the error that prevented the fit.

    ``name`` is the outcome, or the user's name for the formula.
    """

    name: Any
    title: Title
    results: Results | ValueError

    @property
    def group(self) -> Any:
        """The subgroup's label, a tuple of labels if it has several, or None for all rows."""
        labels = tuple(label for _, label in self.title.group)
        return labels[0] if len(labels) == 1 else labels or None

    @property
    def key(self) -> Any:
        """The cell's key in the mapping."""
        return (self.name, self.group) if self.title.group else self.name

    @property
    def warnings(self) -> tuple[Note, ...]:
        """The warnings about the results; none if the fit failed."""
        return self.results._estimand.warnings if isinstance(self.results, Results) else ()

    def describe(self) -> str:
        """The cell in a message, such as ``'y', site = 'a'``."""
        labels = (f"{column} = {show(label)}" for column, label in self.title.group)
        return ", ".join([show(self.name), *labels])


def refuse_if_all_failed(cells: list[Cell], unless_too_few: bool = False) -> None:
    """Raise an error if no cell was fitted, preferring one that is not about too few units."""
    failures = [(cell, cell.results) for cell in cells if isinstance(cell.results, ValueError)]
    if len(failures) < len(cells):
        return
    cell, error = min(failures, key=lambda failure: isinstance(failure[1], TooFewUnitsError))
    if not ((too_few := isinstance(error, TooFewUnitsError)) and unless_too_few):
        advice = " If the subgroups are too small, or by= depends on the treatment, choose others."
        raise ValueError(
            f"For {cell.describe()}: {error}{advice * (too_few and bool(cell.title.group))}"
        )


def cell_warnings(cells: list[Cell], earlier: Sequence[Cell] = ()) -> Iterator[Note]:
    """One warning that lists the cells that failed, and then each warning about a fit, once.

    ``earlier`` holds the cells that these were derived from, whose warnings are not repeated.
    """
    reasons: dict[str, list[str]] = {}
    fits: dict[Note, list[str]] = {}
    for k, cell in enumerate(cells):
        if isinstance(cell.results, ValueError):
            reasons.setdefault(str(cell.results), []).append(cell.describe())
        for note in (n for n in cell.warnings if not (earlier and n in earlier[k].warnings)):
            fits.setdefault(note, []).append(cell.describe())
    if failed := [place for places in reasons.values() for place in places]:
        lines = [f"For {'; '.join(places)}: {reason}" for reason, places in reasons.items()]
        others = [place for places in list(reasons.values())[_SHOWN_REASONS:] for place in places]
        lines[_SHOWN_REASONS:] = [f"Also left out: {'; '.join(others)}."] * bool(others)
        text = (
            f"{len(failed):,} of {count(len(cells), 'fit')} could not be estimated. Such fits are "
            "blank in tables and plots, and are left out of to_frame() and of all tests."
        )
        yield Note("omitted fits", "\n".join([text, *lines]))
    for note, places in fits.items():
        everywhere = len(places) == len(cells) - len(failed) > 1
        yield note if everywhere else note._replace(text=f"For {'; '.join(places)}: {note.text}")


def different_controls(cells: list[Cell]) -> list[Note]:
    """Warn if the subgroups of one outcome have different control arms."""
    first: dict[Any, Any] = {}
    for cell in cells:
        if isinstance(cell.results, ValueError):
            continue
        name, here = cell.name, (cell.describe(), cell.results._estimates.info.arms[0])
        if first.setdefault(name, here)[1] != here[1]:
            message = (
                f"The control is {show(first[name][1])} for {first[name][0]}, but {show(here[1])} "
                f"for {here[0]}, so their effects cannot be compared. Name the control with "
                "control=, which leaves out the subgroups that lack it."
            )
            return [Note("different controls", message)]
    return []
