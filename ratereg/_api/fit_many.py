"""`fit_many`: fit each outcome in each subgroup, and gather the warnings."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from .._base.linalg import Array
from .._base.messages import Name, Note, attempt, listing, warn
from .._fitting.arguments import parse_call, split_keywords
from .._fitting.fitted import FittedExperiment
from .._fitting.reading import Encoded, read_rows, read_sample_ratio
from .._fitting.shared_passes import fit_together
from .._inputs.data.frames import is_dask
from .._inputs.encoding.memo import Memo
from .._inputs.formula.parsing import each_outcome
from .._inputs.outcome_levels import each_level
from .._inputs.request import Request
from .._inputs.subgroups import Group, Subgroups, read_subgroups, recomputed_outcome
from .._report.labels import Title
from .._results.attempts import (
    FitAttempt,
    different_controls,
    refuse_if_all_failed,
    refuse_mistaken_call,
)
from .._results.gathered_warnings import gathered_warnings
from .._results.many import ManyFits
from .analysis import MEAN_DIFFERENCES, Analysis
from .fit_glm import glm_analysis
from .fit_iv import complier_analysis
from .fit_quantile import quantile_analysis
from .fit_ratio import ratio_analysis
from .fit_survival import survival_analysis
from .options import FitOptions, lists_fit_options

if TYPE_CHECKING:
    from typing_extensions import Unpack

# The option that chooses each estimand, and the function that takes that option and its own others.
_ANALYSES: dict[str, Callable[..., Analysis]] = {
    "takeup": complier_analysis,
    "denominator": ratio_analysis,
    "event": survival_analysis,
    "family": glm_analysis,
    "q": quantile_analysis,
}
# The kinds of warning that concern only intervals and p-values, and so not a baseline table.
_ABOUT_INTERVALS = ("few events", "skewness")


class _Outcome(NamedTuple):
    """The validated call for one outcome."""

    name: Any
    title: Title
    analysis: Analysis
    formula: str
    frame: Any
    request: Request

    def in_subgroup(self, rows: Array | None) -> tuple[Any, Request]:
        """The frame and the request for the rows of one subgroup, or for all rows."""
        if rows is None:
            return self.frame, self.request
        frame = self.frame[self.request.columns].iloc[rows]
        return frame, self.request.subset(len(self.frame), rows)

    def read(self, rows: Array | None, memo: Memo) -> Encoded:
        """Encode the rows of one subgroup, or all rows."""
        return read_rows(*self.in_subgroup(rows), memo)


def _named_formulas(formulas: Any) -> list[tuple[Any, Any]]:
    """One formula for each outcome, each with the user's name for it or None."""
    if isinstance(formulas, Mapping):
        if several := [name for name, given in formulas.items() if len(each_outcome(given)) > 1]:
            raise ValueError(
                f"The formula named {several[0]!r} has several outcomes. Name each of them."
            )
        return list(formulas.items())
    if isinstance(formulas, str) or not isinstance(formulas, Sequence):
        formulas = [formulas]
    return [(None, single) for formula in formulas for single in each_outcome(formula)]


def _analysis(arguments: Mapping[str, Any], key: Any) -> Analysis:
    """The analysis of one outcome. An argument that is a dict has its value under ``key``."""
    given = {}
    for option, argument in arguments.items():
        value = argument.get(key) if isinstance(argument, Mapping) else argument
        if value is not None:
            given[option] = value
    chosen = [option for option in _ANALYSES if option in given]
    if len(chosen) > 1:
        raise ValueError(f"{chosen[0]}= and {chosen[1]}= ask for different estimands. Give one.")
    others = sorted(given.keys() - chosen)
    if others and "event" not in given:
        raise ValueError(f"{others[0]}= needs event=, the indicator of the event. Give both.")
    if not chosen:
        return MEAN_DIFFERENCES
    return _ANALYSES[chosen[0]](**given)


def _argument_keys(named: list[tuple[Any, Any]], arguments: Mapping[str, Any]) -> list[Any]:
    """Each formula's key in the arguments that are dicts: its name, or else its left side."""
    keys = [
        str(formula).partition("~")[0].strip() if name is None else name for name, formula in named
    ]
    for option, argument in arguments.items():
        if not isinstance(argument, Mapping):
            continue
        if unknown := [key for key in argument if key not in keys]:
            raise ValueError(
                f"{option}= has the key {unknown[0]!r}, which names no fit. Use {listing(keys)}."
            )
    return keys


def _read_outcomes(
    formulas: Any, data: Any, by: Any, arguments: Mapping[str, Any], keywords: Mapping[str, Any]
) -> Iterator[_Outcome]:
    """Validate the call for each outcome. A categorical outcome gives one for each level."""
    options, choices = split_keywords(keywords)
    named = _named_formulas(formulas)
    if not named:
        raise ValueError("There are no formulas. Give one, such as 'y1 + y2 ~ treat', or several.")
    for key, (given_name, formula) in zip(_argument_keys(named, arguments), named, strict=True):
        analysis = _analysis(arguments, key)
        try:
            frame, request = parse_call(formula, data, options, choices, analysis.requirements, by)
        except ValueError as error:
            raise ValueError(f"For {formula!r}: {error}") from None
        categorical = request.spec.outcome.inside_c
        name = (categorical or request.spec.outcome.name) if given_name is None else given_name
        if categorical:
            for level, level_frame, level_request in each_level(frame, request):
                title = Title(Name(name) if given_name is None else str(name), level=level)
                level_name = f"{name}[{level}]"
                yield _Outcome(level_name, title, analysis, formula, level_frame, level_request)
        else:
            title = Title() if given_name is None else Title(str(given_name))
            yield _Outcome(name, title, analysis, formula, frame, request)


def _refuse_repeated_names(outcomes: list[_Outcome]) -> None:
    counts = Counter(outcome.name for outcome in outcomes)
    if repeated := [name for name, times in counts.items() if times > 1]:
        raise ValueError(
            f"Several formulas have the outcome {repeated[0]!r}. Name them, in a dict."
        )


def _fit_all(
    outcomes: list[_Outcome], subgroups: Subgroups
) -> dict[tuple[Any, Group], FittedExperiment | ValueError]:
    """The fit of each outcome in each subgroup, or the error that prevents that fit."""
    memos: dict[Group, Memo] = {group: {} for group in subgroups.rows}
    encoded = {}
    errors = {}
    for outcome in outcomes:
        for group, rows in subgroups.rows.items():
            found = attempt(outcome.read, rows, memos[group])
            if isinstance(found, ValueError):
                errors[outcome.name, group] = found
            else:
                encoded[outcome.name, group] = found
    return {**errors, **fit_together(encoded)}


def _attempt_estimand(
    outcome: _Outcome, group: Group, fitted: FittedExperiment | ValueError
) -> FitAttempt:
    """Apply the outcome's estimand to its fit in one subgroup."""
    title = outcome.title._replace(group=group)
    if isinstance(fitted, ValueError):
        return FitAttempt(outcome.name, title, fitted)
    results = attempt(outcome.analysis.results_of, outcome.formula, fitted)
    return FitAttempt(outcome.name, title, results)


def _recomputed_outcome(outcome: _Outcome, attempts: list[FitAttempt]) -> list[Note]:
    """Warn if the outcome has another definition in each subgroup."""
    if outcome.request.by is None:
        return []
    samples = [fit.estimand.fitted.original for fit in attempts if fit.succeeded]
    rows = [sample.require_data("by=") for sample in samples]
    return recomputed_outcome(outcome.frame, outcome.request, rows)


def _check_sample_ratio(outcomes: list[_Outcome]) -> tuple[list[_Outcome], list[Note]]:
    """Test the sample ratio of all subgroups together, where a mismatch can show that is in none.

    The outcomes that are returned name every arm in their plan, as a subgroup may lack an arm.
    """
    if outcomes[0].request.by is None or outcomes[0].request.allocation is None:
        return outcomes, []
    by_treatment = {outcome.request.spec.treatment: outcome for outcome in outcomes}
    plans = {}
    notes = []
    for treatment, outcome in by_treatment.items():
        if counted := read_sample_ratio(outcome.frame, outcome.request):
            plans[treatment] = dict(zip(counted.arms, counted.planned_shares.tolist(), strict=True))
            notes += counted.warnings(subject="all subgroups together")
    planned = []
    for outcome in outcomes:
        plan = plans.get(outcome.request.spec.treatment)
        planned.append(outcome._replace(request=replace(outcome.request, allocation=plan)))
    return planned, notes


def _mismatches_of_failures(
    outcome: _Outcome, attempts: list[FitAttempt], subgroups: Subgroups
) -> Iterator[Note]:
    """Test the sample ratio of the subgroups that have no fit, as a lost arm may be the cause."""
    if outcome.request.by is None or outcome.request.allocation is None:
        return
    for fit, rows in zip(attempts, subgroups.rows.values(), strict=True):
        if not fit.succeeded and (counted := read_sample_ratio(*outcome.in_subgroup(rows))):
            yield from counted.warnings(subject=fit.describe_group())


def _may_be_baseline_table(outcomes: list[_Outcome], attempts: list[FitAttempt]) -> bool:
    """Whether the balance layout would show the outcomes themselves, as baseline variables."""
    if any(outcome.analysis is not MEAN_DIFFERENCES for outcome in outcomes):
        return False
    return not any(fit.estimand.fitted.info.covariates for fit in attempts if fit.succeeded)


@lists_fit_options
def fit_many(
    formulas: str | Sequence[str] | Mapping[Any, str],
    data: Any,
    *,
    by: Any = None,
    takeup: Any = None,
    denominator: Any = None,
    event: Any = None,
    competing: Any = None,
    horizon: Any = None,
    measure: Any = None,
    family: Any = None,
    q: Any = None,
    **options: "Unpack[FitOptions]",
) -> ManyFits:
    """Estimate the effects on several outcomes, or in several subgroups.

    Each entry equals the result of `ratereg.fit` for one outcome in one subgroup, on the rows that
    are complete for that outcome. A fit that is impossible, as in a subgroup with a single arm or
    for an outcome with stray text, is left out with a warning, unless no fit is possible.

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
    takeup, denominator, event, competing, horizon, measure : optional
        Estimate complier effects, ratio metrics or effects on a time to event, as `ratereg.fit_iv`,
        `ratereg.fit_ratio` and `ratereg.fit_survival` do. Each may be a dict from the names of
        some fits to their values; the argument then does not apply to the other fits.
    family : str or dict, optional
        Adjust by a generalized linear model, as `ratereg.fit_glm` does. A dict is read as above.
    q : float or dict, optional
        Compare quantiles, as `ratereg.fit_quantile` does. A dict is read as above.
    **options
        The options of `ratereg.fit`, which apply to every fit.

    Returns
    -------
    ManyFits

    Warns
    -----
    RateregWarning
        As `ratereg.fit` does. A warning names its outcomes and subgroups, unless it is about all,
        and one example stands for many warnings of the same kind. If no formula has covariates, the
        warnings of few events and of skewness come when the results are first used for anything but
        a balance table.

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
    arguments = {
        "takeup": takeup,
        "denominator": denominator,
        "event": event,
        "competing": competing,
        "horizon": horizon,
        "measure": measure,
        "family": family,
        "q": q,
    }
    outcomes = list(_read_outcomes(formulas, data, by, arguments, options))
    _refuse_repeated_names(outcomes)
    # Every outcome's frame has the columns of by=.
    subgroups = read_subgroups(outcomes[-1].frame, outcomes[-1].request)
    outcomes, mismatches = _check_sample_ratio(outcomes)
    fits = _fit_all(outcomes, subgroups)
    attempts = []
    notes = list(subgroups.notes)
    for outcome in outcomes:
        own = [_attempt_estimand(outcome, g, fits[outcome.name, g]) for g in subgroups.rows]
        refuse_mistaken_call(own)
        notes += _recomputed_outcome(outcome, own)
        mismatches += _mismatches_of_failures(outcome, own, subgroups)
        attempts += own
    refuse_if_all_failed(attempts)
    notes += dict.fromkeys(mismatches)
    notes += [*gathered_warnings(attempts), *different_controls(attempts)]
    deferred = []
    if _may_be_baseline_table(outcomes, attempts):
        deferred = [note for note in notes if note.kind in _ABOUT_INTERVALS]
    warn(note for note in notes if note not in deferred)
    return ManyFits(attempts, subgroups.codes, deferred)
