"""Make the records of a balance table: its panels, their variables and their joint tests."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._base.grouping import compatible_groups
from ..._base.linalg import Array
from ..._base.messages import Note, listing, warn
from ..._base.options import Choices
from ..._fitting.description import FitDescription
from ..._fitting.fitted import FittedExperiment
from ..._hypotheses.common_rows import union_of_rows
from ..._hypotheses.joint_balance import joint_balance_p
from ..._inputs.model_data import ExperimentInfo, ModelData
from ..._report.labels import Title
from ..gather import AnyFit, successful
from ..options import P_VALUE, TableOptions
from ..record import Record
from . import baseline
from .lines import JOINT_TEST
from .medians import check_median, names_of, quartiles_by_arm
from .variables import Level, Panel, Variable

# A categorical with more levels takes a single line.
MAX_LEVELS = 12


class _Source(NamedTuple):
    """A fit, and its baseline variables: its covariates or else its outcome."""

    title: Title
    fitted: FittedExperiment
    variables: list[Variable]


def _level(label: str | None, fitted: FittedExperiment) -> Level:
    """One line of the table. The count of a binary variable ignores any weights."""
    result = fitted.estimates
    data = fitted.original.data
    events = result.observed.events
    if data and result.fit.info.outcome_range.binary:
        events = np.bincount(data.arm, data.y).astype(int)
    return Level(label, Record.of(result), events)


def _variable(
    name: str,
    given_name: str | None,
    fits: dict[str | None, FittedExperiment],
    options: TableOptions,
) -> Variable:
    """A variable, from the fit of each of its levels."""
    variable = Variable(name, given_name, [_level(label, fitted) for label, fitted in fits.items()])
    if not variable.is_continuous or set(options.median).isdisjoint(
        names_of(variable, options.labeller)
    ):
        return variable
    (fitted,) = fits.values()
    quartiles = quartiles_by_arm(fitted.original.require_data("median="))
    return variable._replace(levels=[variable.levels[0]._replace(quartiles=quartiles)])


def _is_winsorized(variable: Variable, info: ExperimentInfo) -> bool:
    """Whether ``trim=`` can have changed a covariate. It changes a dummy only to a constant."""
    is_indicator = variable.name in info.covariates[len(info.covariates) - info.indicators :]
    is_constant = not variable.levels[0].record.observed.sd.any()
    return not is_indicator and (variable.is_continuous or is_constant)


def _variables(title: Title, fitted: FittedExperiment, options: TableOptions) -> Iterator[Variable]:
    sample = fitted.original
    cov_type = options.cov_types[0] if options.cov_types else None
    if not sample.info.covariates:
        # The sample of fit_glm allows only g-computation, which is then the unadjusted estimator.
        estimator = "unadjusted" if sample.available.can_fit("unadjusted") else None
        fitted = fitted.using(estimator=estimator, cov_type=cov_type or fitted.choices.cov_type)
        name = sample.info.outcome if title.level is None else str(title.name)
        yield _variable(name, title.name, {title.level: fitted}, options)
        return
    choices = Choices(cov_type=cov_type or fitted.chosen_cov_type("unadjusted"))
    for term in baseline.variables(sample):
        if len(term.levels) > MAX_LEVELS:
            yield Variable(term.name, None, [], len(term.levels))
            continue
        columns = baseline.as_outcomes(sample, term)
        fits = {label: FittedExperiment(column, choices) for label, column in columns}
        if not fits:
            continue
        variable = _variable(term.name, None, fits, options)
        if _is_winsorized(variable, sample.info):
            variable = variable._replace(trim=sample.info.trim)
        yield variable


def _same_numbers(a: Record, b: Record) -> bool:
    """Whether two records show one variable in one sample and design."""

    def numbers(record: Record) -> Array:
        sizes = record.fit.info.counts.sum(0)
        return np.hstack([record.observed.mean, record.observed.sd, record.std_error, sizes])

    return np.allclose(numbers(a), numbers(b), rtol=1e-9, atol=1e-9 * a.observed.sd.max())


def _records(sources: list[_Source]) -> dict[str, Record]:
    """The record of each line of these fits, by the name of its column."""
    levels = (level for s in sources for variable in s.variables for level in variable.levels)
    return {level.record.fit.info.outcome: level.record for level in levels}


def _same_design(a: FitDescription, b: FitDescription) -> bool:
    return (
        np.array_equal(a.design.units, b.design.units)
        and a.design.describe() == b.design.describe()
        and a.info.weights_name == b.info.weights_name
    )


def _same_outcome(a: FitDescription, b: FitDescription) -> bool:
    """Whether the outcomes have the same mean and standard deviation in every arm."""
    first = a.observed.mean, a.observed.sd
    second = b.observed.mean, b.observed.sd
    return np.allclose(first, second, rtol=1e-12, atol=0)


def _belongs(source: _Source, panel: list[_Source]) -> bool:
    """Whether a fit can share a panel with others, without hiding a row or mixing samples."""
    if source.title.place != panel[0].title.place:
        return False
    shown = _records(panel)
    own = _records([source])
    shared = own.keys() & shown.keys()
    if not all(_same_numbers(own[name], shown[name]) for name in shared):
        return False
    fit = source.fitted.estimates.fit
    if not fit.info.covariates:
        # Each line is then a fit of its own, and may have its own rows.
        return True
    # Covariates must be known to share their rows: an equal covariate or outcome shows that.
    first = panel[0].fitted.estimates.fit
    return (bool(shared) or _same_outcome(fit, first)) and _same_design(fit, first)


def _columns(sources: list[_Source], name: str | None = None) -> list[tuple[ModelData, Array]]:
    """The values of all of a panel's variables or levels, or only of the variable that is named."""
    columns: dict[str, tuple[ModelData, Array]] = {}
    for _, fitted, variables in sources:
        data = fitted.original.require_data("A test of balance")
        if not data.info.covariates and name in (None, variables[0].name):
            columns[data.info.outcome] = data, data.y
        for term in baseline.variables(fitted.original):
            if name in (None, term.name):
                values = baseline.observed_values(data, term)
                columns |= {key: (data, v) for key, v in zip(term.columns, values, strict=True)}
    return list(columns.values())


def _p_value(sources: list[_Source], variable: Variable) -> float:
    """The test that one variable does not differ between any arms; on ranks, if it has a median."""
    columns = _columns(sources, variable.name)
    if variable.has_median:
        columns = [(data, pd.Series(values).rank().to_numpy()) for data, values in columns]
    return joint_balance_p(columns)


def _arm_sizes(sources: list[_Source]) -> Array | None:
    """The rows in each arm, including those that lack a variable; None if the fits disagree."""
    infos = [source.fitted.info for source in sources]
    complete = np.array([info.counts.sum(0) for info in infos])
    if not np.ptp(complete, axis=0).any():
        return np.asarray(complete[0])
    randomized = complete + [info.dropped for info in infos]
    if np.ptp(randomized, axis=0).any():
        return None
    if not any(info.exclusions for info in infos):
        return np.asarray(randomized[0])
    # The rows that were excluded on purpose are no part of the sample, so they must not count.
    datasets = [data for source in sources if (data := source.fitted.original.data)]
    if len(datasets) < len(sources):
        return None
    union, _ = union_of_rows(datasets, "A balance table")
    return np.bincount(union.arm)


def _panel(sources: list[_Source], options: TableOptions) -> Panel:
    """Merge the variables of a panel's fits, showing each variable once."""
    merged: dict[str, Variable] = {}
    for source in sources:
        for new in source.variables:
            old = merged.setdefault(new.name, new)
            by_label = {level.label: level for level in [*old.levels, *new.levels]}
            merged[new.name] = old._replace(levels=list(by_label.values()))
    in_memory = all(source.fitted.original.data for source in sources)
    variables = []
    for variable in merged.values():
        if len(variable.levels) > MAX_LEVELS:
            variable = variable._replace(levels=[], hidden_levels=len(variable.levels))
        if options.asks_for(P_VALUE) or (variable.hidden_levels and in_memory):
            variable = variable._replace(p_value=_p_value(sources, variable))
        variables.append(variable)
    fits = [(source.title, Record.of(source.fitted.estimates)) for source in sources]
    joint_p = joint_balance_p(_columns(sources)) if options.asks_for(JOINT_TEST) else np.nan
    return Panel(fits, variables, _arm_sizes(sources), joint_p)


def _omissions(infos: list[ExperimentInfo]) -> Iterator[str]:
    """Say so if the table shows covariates where the user may expect outcomes."""
    adjusted = [info for info in infos if info.covariates]
    plain = dict.fromkeys(info.outcome for info in infos if not info.covariates)
    if adjusted and plain:
        yield (
            f"The balance table omits the fit of {listing(plain)} without covariates: the table "
            "shows covariates, and shows outcomes only if no fit has any covariates."
        )
    outcomes = dict.fromkeys(info.outcome for info in adjusted)
    covariates = dict.fromkeys(term.name for info in adjusted for term in info.terms)
    if len(outcomes) > max(len(covariates), 2):
        yield (
            f"The balance table shows the covariates ({listing(covariates)}), and not the outcomes "
            f"({listing(outcomes)}). To show those variables, leave the covariates out of the "
            "formula; pass any strata as strata=."
        )


def panels(given: Sequence[AnyFit], options: TableOptions) -> list[Panel]:
    """The arms' differences in each fit's covariates or, if no fit has any, in its outcome."""
    fits = successful(given)
    for fit in fits:
        if fit.estimand.measure.needs_label or fit.record.has_contrasts:
            fit.estimand.refuse("layout='balance'")
    infos = [fit.record.fit.info for fit in fits]
    if not all(info.arms.equals(infos[0].arms) for info in infos):
        raise ValueError("layout='balance' takes fits of one experiment, with the same arms.")
    if len(options.cov_types or ()) > 1:
        raise ValueError("layout='balance' shows one standard error. Give one in cov_types=.")
    warn(Note("omitted fits", text) for text in _omissions(infos))
    with_covariates = [fit for fit in fits if fit.record.fit.info.covariates]
    sources = []
    for fit in with_covariates or fits:
        fitted = fit.estimand.fitted
        sources.append(_Source(fit.title, fitted, list(_variables(fit.title, fitted, options))))
    variables = [variable for source in sources for variable in source.variables]
    check_median(options.median, variables, options.labeller)
    return [_panel(group, options) for group in compatible_groups(sources, _belongs)]
