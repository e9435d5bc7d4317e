"""The attempts to fit each outcome in each subgroup, and the checks of all of them together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._base.messages import Note, StrayValuesError, TooFewUnitsError, listing, show
from .._estimands.base import Estimand
from .._report.labels import Title
from .base import Results, estimand_of

_MAX_NAMED_FITS = 5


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

    def describe_group(self) -> str:
        """The subgroup in a message, such as ``site = 'a'``; empty for all rows."""
        return ", ".join(f"{column} = {show(label)}" for column, label in self.title.group)

    def describe(self) -> str:
        """The outcome and subgroup in a message, such as ``'y', site = 'a'``."""
        if not self.title.group:
            return show(self.name)
        return f"{show(self.name)}, {self.describe_group()}"


def describe_fits(attempts: Sequence[FitAttempt]) -> str:
    """Name a few fits in full, or else count them and name their first outcomes and subgroups."""
    if len(attempts) <= _MAX_NAMED_FITS:
        return "; ".join(attempt.describe() for attempt in attempts)
    outcomes = dict.fromkeys(attempt.name for attempt in attempts)
    names = listing(outcomes)
    if columns := attempts[0].title.group_names:
        groups = dict.fromkeys(attempt.group for attempt in attempts)
        names += f"; {', '.join(map(str, columns))} = {listing(groups)}"
    return f"{len(attempts):,} fits ({names})"


def refuse_mistaken_call(attempts: list[FitAttempt]) -> None:
    """Raise an error if an outcome fails in every subgroup, and its rows are not the reason."""
    if any(attempt.succeeded for attempt in attempts):
        return
    for attempt in attempts:
        if not isinstance(attempt.results, TooFewUnitsError | StrayValuesError):
            raise ValueError(f"For {attempt.describe()}: {attempt.results}")


def refuse_if_all_failed(attempts: list[FitAttempt]) -> None:
    """Raise an error if no attempt succeeded, preferring one that is not about too few units."""
    if any(attempt.succeeded for attempt in attempts):
        return
    for attempt in attempts:
        if not isinstance(attempt.results, TooFewUnitsError):
            raise ValueError(f"For {attempt.describe()}: {attempt.results}")
    message = f"For {attempts[0].describe()}: {attempts[0].results}"
    if attempts[0].title.group:
        message += (
            " If the subgroups are too small, or by= depends on the treatment, choose others."
        )
    raise ValueError(message)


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
