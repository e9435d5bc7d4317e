"""`fit_many`: fit each outcome in each subgroup, and gather the warnings."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from .._base.linalg import Array
from .._base.messages import attempt, listing, warn
from .._fitting.arguments import parse_call, split_keywords
from .._fitting.fitted import FittedExperiment
from .._fitting.reading import Encoded, read_rows
from .._fitting.shared_passes import fit_together
from .._inputs.data.frames import is_dask
from .._inputs.encoding.memo import Memo
from .._inputs.formula.parsing import each_outcome
from .._inputs.outcome_levels import each_level
from .._inputs.request import Request
from .._inputs.subgroups import Group, Subgroups, read_subgroups, recomputed_outcome
from .._report.labels import Title
from .._results.base import Results
from .._results.cells import Cell, cell_warnings, different_controls, refuse_if_all_failed
from .._results.many import ManyFits
from .analysis import MEAN_DIFFERENCES, Analysis
from .fit_iv import complier_analysis
from .fit_ratio import ratio_analysis
from .fit_survival import survival_analysis

# The option that chooses each estimand, and the function that takes that option and its own others.
_ANALYSES: dict[str, Callable[..., Analysis]] = {
    "takeup": complier_analysis,
    "denominator": ratio_analysis,
    "event": survival_analysis,
}


class _Outcome(NamedTuple):
    """The validated call for one outcome."""

    name: Any
    title: Title
    analysis: Analysis
    formula: str
    frame: Any
    request: Request

    def read(self, rows: Array | None, memo: Memo) -> Encoded:
        """Encode the rows of one subgroup, or all rows."""
        frame, request = self.frame, self.request
        if rows is not None:
            frame, request = frame[request.columns].iloc[rows], request.subset(len(frame), rows)
        return read_rows(frame, request, memo)


def _cells(outcomes: list[_Outcome], subgroups: Subgroups) -> Iterator[tuple[_Outcome, list[Cell]]]:
    """Yield each outcome with its cell in each subgroup, or in the whole sample."""
    memo: dict[Group, Memo] = {group: {} for group in subgroups.rows}
    read = {
        (outcome.name, group): attempt(outcome.read, rows, memo[group])
        for outcome in outcomes
        for group, rows in subgroups.rows.items()
    }
    fits = read | fit_together({key: e for key, e in read.items() if isinstance(e, Encoded)})
    for outcome in outcomes:
        row = []
        for group in subgroups.rows:
            results: Any = fits[outcome.name, group]
            if isinstance(results, FittedExperiment):
                results = attempt(outcome.analysis.results_of, outcome.formula, results)
            title = outcome.title._replace(group=group, partition=subgroups.partition)
            row.append(Cell(outcome.name, title, results))
        yield outcome, row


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


def _analysis(arguments: Mapping[str, Any], name: Any) -> Analysis:
    """The analysis of one outcome. An argument that is a dict has values by outcome."""
    given = {o: v.get(name) if isinstance(v, Mapping) else v for o, v in arguments.items()}
    given = {option: value for option, value in given.items() if value is not None}
    if len(chosen := [option for option in _ANALYSES if option in given]) > 1:
        raise ValueError(f"{chosen[0]}= and {chosen[1]}= ask for different estimands. Give one.")
    if chosen != ["event"] and (unused := sorted(given.keys() - chosen)):
        raise ValueError(f"{unused[0]}= needs event=, the indicator of the event. Give both.")
    return _ANALYSES[chosen[0]](**given) if chosen else MEAN_DIFFERENCES


def _outcomes(
    formulas: Any, data: Any, by: Any, arguments: Any, options: Any
) -> Iterator[_Outcome]:
    """Validate the call for each outcome. A categorical outcome gives one for each level."""
    described, choices = split_keywords(options)
    named = _named_formulas(formulas)
    keys = [str(formula).partition("~")[0].strip() if k is None else k for k, formula in named]
    for option, value in arguments.items():
        if isinstance(value, Mapping) and (unknown := [key for key in value if key not in keys]):
            raise ValueError(
                f"{option}= has the key {unknown[0]!r}, which names no fit. Use {listing(keys)}."
            )
    for key, (given, formula) in zip(keys, named, strict=True):
        analysis = _analysis(arguments, key)
        try:
            frame, request = parse_call(
                formula, data, described, choices, analysis.requirements, by
            )
        except ValueError as error:
            raise ValueError(f"For {formula!r}: {error}") from None
        outcome = request.spec.outcome
        name = outcome.title if given is None else given
        if outcome.is_wrapped:
            for level, *call in each_level(frame, request):
                title = Title(str(name), level=level)
                yield _Outcome(f"{name}[{level}]", title, analysis, formula, *call)
        else:
            title = Title(None if given is None else str(given))
            yield _Outcome(name, title, analysis, formula, frame, request)


def fit_many(
    formulas: str | Sequence[str] | Mapping[Any, str],
    data: Any,
    *,
    by: Any = None,
    takeup: Any = None,
    denominator: Any = None,
    event: Any = None,
    horizon: Any = None,
    measure: Any = None,
    **options: Any,
) -> ManyFits:
    """Estimate the effects on several outcomes, or in several subgroups.

    Each entry equals the result of `ratereg.fit` for one outcome in one subgroup, on the rows that
    are complete for that outcome. A fit that is impossible, as in a subgroup with a single arm, is
    left out with a warning, unless no fit is possible.

    Parameters
    ----------
    formulas : str, or a list or dict of str
        Such as ``"y1 + y2 ~ treat + x"``. The keys of a dict name the fits; otherwise each fit is
        named after its outcome. A categorical outcome, written ``C(race)``, gives a fit of each
        level's share, named like ``race[Asian]``.
    data : DataFrame
        As in `ratereg.fit`.
    by : str, list of str or array_like, optional
        The subgroups, which must be defined before randomization. Not available on Dask.
    takeup, denominator, event, horizon, measure : optional
        Estimate complier effects, ratio metrics or effects on a time to event, as `ratereg.fit_iv`,
        `ratereg.fit_ratio` and `ratereg.fit_survival` do. Each may be a dict from the names of
        some fits to their values; the argument then does not apply to the other fits.
    **options
        The options of `ratereg.fit`, which apply to every fit.

    Returns
    -------
    ManyFits

    Warns
    -----
    RateregWarning
        As `ratereg.fit` does. A warning names its outcomes and subgroups, unless it is about all.

    See Also
    --------
    fit, table, plot_estimates, ratereg.typing.ManyFits

    References
    ----------
    Westfall and Young (1993), *Resampling-Based Multiple Testing*. See :doc:`/references` for the
    other adjustments.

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
    outcomes: dict[Any, _Outcome] = {}
    arguments = {"takeup": takeup, "denominator": denominator, "event": event}
    arguments |= {"horizon": horizon, "measure": measure}
    for outcome in _outcomes(formulas, data, by, arguments, options):
        if outcomes.setdefault(outcome.name, outcome) is not outcome:
            raise ValueError(
                f"Several formulas have the outcome {outcome.name!r}. Name them, in a dict."
            )
    subgroups, cells = read_subgroups(outcome.frame, outcome.request), []
    notes = list(subgroups.notes)
    for outcome, row in _cells(list(outcomes.values()), subgroups):
        # An error in every subgroup, other than a lack of rows, is a mistake in the call.
        refuse_if_all_failed(row, unless_too_few=True)
        fits = [c.results._estimand.fitted for c in row if isinstance(c.results, Results)]
        notes += recomputed_outcome(outcome.frame, outcome.request, [f.original.data for f in fits])
        cells += row
    refuse_if_all_failed(cells)
    warn([*notes, *cell_warnings(cells), *different_controls(cells)])
    return ManyFits(cells)
