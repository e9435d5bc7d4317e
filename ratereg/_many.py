"""`fit_many`: fit each outcome in each subgroup, and gather the warnings."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ._base.messages import Note, TooFewUnitsError, count, warn
from ._fitting.arguments import parse_call, split_keywords
from ._fitting.fitted import FittedExperiment
from ._fitting.reading import read_sample
from ._inputs.formula import each_outcome
from ._inputs.frames import is_dask
from ._inputs.request import Request
from ._inputs.subgroups import Subgroups, read_subgroups, recomputed_outcome
from ._report.captions import Title
from ._results.base import Results
from ._results.many import Cell, ManyFits, different_controls
from .model import RegressionAdjustment

# Errors about the input. The subclasses that other libraries raise are passed on as they are.
_INPUT_ERRORS = ValueError, TooFewUnitsError
_SHOWN_REASONS = 3


def _named_formulas(formulas: Any) -> list[tuple[Any, Any]]:
    """One formula for each outcome, each with the user's name for it or None."""
    if isinstance(formulas, Mapping):
        pairs = list(formulas.items())
        for name in (name for name, formula in pairs if len(each_outcome(formula)) > 1):
            raise ValueError(f"The formula named {name!r} has several outcomes. Name each of them.")
    else:
        is_list = isinstance(formulas, Sequence) and not isinstance(formulas, str)
        listed = formulas if is_list else [formulas]
        pairs = [(None, single) for formula in listed for single in each_outcome(formula)]
    if not pairs:
        raise ValueError("There are no formulas. Give one, such as 'y1 + y2 ~ treat', or several.")
    return pairs


def _fit_subgroups(
    name: Any, title: Title, formula: str, frame: Any, request: Request, subgroups: Subgroups
) -> Iterator[Cell]:
    """Fit one formula in each subgroup, or in the whole sample. A failure is a cell too."""
    assert request.choices
    for group, rows in subgroups.rows.items():
        subset = (frame, request)
        if rows is not None:
            subset = frame[request.columns].iloc[rows], request.subset(rows)
        results: Results | ValueError
        try:
            fitted = FittedExperiment(read_sample(*subset), request.choices)
            results = RegressionAdjustment._results(formula, fitted)
        except ValueError as error:
            if type(error) not in _INPUT_ERRORS:
                raise
            # Without its traceback, which would keep the subgroup's rows alive.
            results = error.with_traceback(None)
        yield Cell(name, title._replace(group=group, partition=subgroups.partition), results)


def _refuse_if_all_failed(cells: list[Cell], unless_too_few: bool) -> None:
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


def _warnings(cells: list[Cell]) -> Iterator[Note]:
    """One warning that lists the cells that failed, and then each warning about a fit, once."""
    reasons: dict[str, list[str]] = {}
    fits: dict[Note, list[str]] = {}
    for cell in cells:
        if isinstance(cell.results, ValueError):
            reasons.setdefault(str(cell.results), []).append(cell.describe())
        else:
            for note in cell.results._estimand.warnings:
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


def fit_many(
    formulas: str | Sequence[str] | Mapping[Any, str], data: Any, *, by: Any = None, **options: Any
) -> ManyFits:
    """Estimate the effects on several outcomes, or in several subgroups.

    Each entry equals the result of `ratereg.fit` for one outcome in one subgroup, on the rows that
    are complete for that outcome. A fit that is impossible, as in a subgroup with a single arm, is
    left out with a warning, unless no fit is possible.

    Parameters
    ----------
    formulas : str, or a list or dict of str
        Such as ``"y1 + y2 ~ treat + x"``. The keys of a dict name the fits; otherwise each fit is
        named after its outcome.
    data : DataFrame
        As in `ratereg.fit`.
    by : str, list of str or array_like, optional
        The subgroups, which must be defined before randomization. Not available on Dask.
    **options
        The options of `ratereg.fit`, which apply to every fit.

    Returns
    -------
    ManyFits

    Warns
    -----
    RateregWarning
        As `ratereg.fit` does. A warning names its outcomes and subgroups, unless it is about all.

    Examples
    --------
    >>> import ratereg
    >>> from causaldata import nsw_mixtape
    >>> men = nsw_mixtape.load_pandas().data
    >>> fits = ratereg.fit_many("re78 + I(re78 > 0) ~ treat + age", men)
    >>> fits.to_frame(adjust="holm")[["outcome", "estimate", "p_value", "p_adjusted"]].round(3)
           outcome  estimate  p_value  p_adjusted
    0         re78  1758.574    0.009       0.017
    1  I(re78 > 0)     0.111    0.011       0.017
    """
    if by is not None and is_dask(data):
        raise ValueError(
            "by= is not available on a Dask frame. Fit each subgroup, as in data[data['g'] == 1], "
            "or pass data.compute()."
        )
    (described, choices), calls = split_keywords(options), {}
    for given, formula in _named_formulas(formulas):
        try:
            frame, request = parse_call(formula, data, described, choices, by=by)
        except ValueError as error:
            raise ValueError(f"For {formula!r}: {error}") from None
        if (name := request.spec.outcome.name if given is None else given) in calls:
            raise ValueError(f"Several formulas have the outcome {name!r}. Name them, in a dict.")
        calls[name] = Title(None if given is None else str(given)), formula, frame, request
    subgroups, cells = read_subgroups(frame, request), []
    notes = list(subgroups.notes)
    for name, (title, formula, frame, request) in calls.items():
        row = list(_fit_subgroups(name, title, formula, frame, request, subgroups))
        # An error in every subgroup, other than a lack of rows, is a mistake in the call.
        _refuse_if_all_failed(row, unless_too_few=True)
        fitted = {
            c.title.group: c.results._estimand.fitted.original.data
            for c in row
            if isinstance(c.results, Results)
        }
        notes += recomputed_outcome(frame, request, subgroups, fitted)
        cells += row
    _refuse_if_all_failed(cells, unless_too_few=False)
    warn([*notes, *_warnings(cells), *different_controls(cells)])
    return ManyFits(cells)
