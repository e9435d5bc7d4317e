"""The attempts to fit each outcome in each subgroup, and the errors and warnings about them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from .._base.messages import Note, TooFewUnitsError, count, show
from .._estimands.base import Estimand
from .._report.labels import Title
from .base import Results, estimand_of

_SHOWN_REASONS = 3


class FitAttempt(NamedTuple):
    """One outcome in one subgroup, with its results or else the error that prevented the fit.

    ``name`` is the outcome, or the user's name for the formula.
    """

    name: Any
    title: Title
    results: Results | ValueError

    @property
    def succeeded(self) -> bool:
        """Whether there are results."""
        return isinstance(self.results, Results)

    @property
    def estimand(self) -> Estimand:
        """The estimand of an attempt that succeeded."""
        assert isinstance(self.results, Results)
        return estimand_of(self.results)

    @property
    def group(self) -> Any:
        """The subgroup's label, a tuple of labels if it has several, or None for all rows."""
        labels = tuple(label for _, label in self.title.group)
        if len(labels) == 1:
            return labels[0]
        return labels or None

    @property
    def key(self) -> Any:
        """The key of the results in the mapping that `ratereg.fit_many` returns."""
        return (self.name, self.group) if self.title.group else self.name

    def describe(self) -> str:
        """The outcome and subgroup in a message, such as ``'y', site = 'a'``."""
        labels = (f"{column} = {show(label)}" for column, label in self.title.group)
        return ", ".join([show(self.name), *labels])


def refuse_if_all_failed(attempts: list[FitAttempt], unless_too_few: bool = False) -> None:
    """Raise an error if no attempt succeeded, preferring one that is not about too few units."""
    if any(attempt.succeeded for attempt in attempts):
        return
    mistakes = [a for a in attempts if not isinstance(a.results, TooFewUnitsError)]
    if mistakes:
        raise ValueError(f"For {mistakes[0].describe()}: {mistakes[0].results}")
    if unless_too_few:
        return
    message = f"For {attempts[0].describe()}: {attempts[0].results}"
    if attempts[0].title.group:
        message += (
            " If the subgroups are too small, or by= depends on the treatment, choose others."
        )
    raise ValueError(message)


def _failure_warning(attempts: list[FitAttempt]) -> Iterator[Note]:
    """One warning that lists the attempts that failed, with the first few reasons."""
    failures = [attempt for attempt in attempts if not attempt.succeeded]
    if not failures:
        return
    by_reason: dict[str, list[str]] = {}
    for failure in failures:
        by_reason.setdefault(str(failure.results), []).append(failure.describe())
    lines = [
        f"{len(failures):,} of {count(len(attempts), 'fit')} could not be estimated. Such fits are "
        "blank in tables and plots, and are left out of to_frame() and of all tests."
    ]
    unexplained = []
    for k, (reason, places) in enumerate(by_reason.items()):
        if k < _SHOWN_REASONS:
            lines.append(f"For {'; '.join(places)}: {reason}")
        else:
            unexplained += places
    if unexplained:
        lines.append(f"Also left out: {'; '.join(unexplained)}.")
    yield Note("omitted fits", "\n".join(lines))


def gathered_warnings(
    attempts: list[FitAttempt], earlier: Sequence[FitAttempt] = ()
) -> Iterator[Note]:
    """The warning about the attempts that failed, and then each warning about a fit, once.

    ``earlier`` holds the fits that these were derived from, whose warnings are not repeated.
    """
    yield from _failure_warning(attempts)
    by_note: dict[Note, list[str]] = {}
    for k, attempt in enumerate(attempts):
        if not attempt.succeeded:
            continue
        known = earlier[k].estimand.warnings if earlier else ()
        for note in attempt.estimand.warnings:
            if note not in known:
                by_note.setdefault(note, []).append(attempt.describe())
    n_fits = sum(attempt.succeeded for attempt in attempts)
    for note, places in by_note.items():
        if len(places) == n_fits and n_fits > 1:
            yield note
        else:
            yield note._replace(text=f"For {'; '.join(places)}: {note.text}")


def different_controls(attempts: list[FitAttempt]) -> list[Note]:
    """Warn if the subgroups of one outcome have different control arms."""
    first_by_name: dict[Any, FitAttempt] = {}
    for attempt in attempts:
        if not attempt.succeeded:
            continue
        first = first_by_name.setdefault(attempt.name, attempt)
        first_control = first.estimand.fitted.info.arms[0]
        control = attempt.estimand.fitted.info.arms[0]
        if control != first_control:
            message = (
                f"The control is {show(first_control)} for {first.describe()}, but {show(control)} "
                f"for {attempt.describe()}, so their effects cannot be compared. Name the control "
                "with control=, which leaves out the subgroups that lack it."
            )
            return [Note("different controls", message)]
    return []
