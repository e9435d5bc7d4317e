"""Make the records of a balance table: its panels, their variables and their joint tests."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.grouping import compatible_groups
from ..._base.linalg import Array
from ..._base.messages import Note, listing, warn
from ..._base.options import Choices
from ..._fitting.description import FitDescription
from ..._fitting.fitted import FittedExperiment
from ..._fitting.measure import MEAN_DIFFERENCE
from ..._hypotheses.joint_balance import joint_balance_p
from ..._inputs.model_data import ExperimentInfo, ModelData
from ..._report.labels import Title
from ..gather import AnyFit, successful
from ..options import TableOptions
from ..record import Record
from . import baseline
from .layout import Level, Panel, Variable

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


def _variables(title: Title, fitted: FittedExperiment, cov_type: str | None) -> Iterator[Variable]:
    sample = fitted.original
    if not sample.info.covariates:
        fitted = fitted.using(estimator="unadjusted", cov_type=cov_type or fitted.choices.cov_type)
        name = sample.info.outcome if title.level is None else str(title.name)
        yield Variable(name, title.name, [_level(title.level, fitted)])
        return
    choices = Choices(cov_type=cov_type or fitted.chosen_cov_type("unadjusted"))
    for term in baseline.variables(sample):
        if len(term.levels) > MAX_LEVELS:
            yield Variable(term.name, None, [], len(term.levels))
            continue
        levels = [
            _level(label, FittedExperiment(column, choices))
            for label, column in baseline.as_outcomes(sample, term)
        ]
        if levels:
            yield Variable(term.name, None, levels)


def _same_numbers(a: Record, b: Record) -> bool:
    """Whether two records show one variable in one sample and design."""

    def numbers(record: Record) -> Array:
        sizes = record.fit.info.counts.sum(0)
        return np.hstack([record.observed.mean, record.observed.sd, record.std_error, sizes])

    return np.allclose(numbers(a), numbers(b), rtol=1e-9, atol=1e-9 * a.observed.sd.max())


def _records(sources: list[_Source]) -> dict[str, Record]:
    """The record of each line of these fits, by the name of its column."""
    levels = (level for s in sources for variable in s.variables for level in variable.levels)
    return {level.estimates.fit.info.outcome: level.estimates for level in levels}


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


def _joint_p(sources: list[_Source], name: str | None = None) -> float:
    """The joint test of all of a panel's variables, or of the levels of the one named."""
    columns: dict[str, tuple[ModelData, Array]] = {}
    for _, fitted, variables in sources:
        data = fitted.original.require_data("The joint test")
        if not data.info.covariates and name in (None, variables[0].name):
            columns[data.info.outcome] = data, data.y
        for term in baseline.variables(fitted.original):
            if name in (None, term.name):
                values = baseline.observed_values(data, term)
                columns |= {key: (data, v) for key, v in zip(term.columns, values, strict=True)}
    return joint_balance_p(list(columns.values()))


def _panel(sources: list[_Source], joint_test: bool) -> Panel:
    """Merge the variables of a panel's fits, showing each variable once."""
    variables: dict[str, Variable] = {}
    for source in sources:
        for new in source.variables:
            old = variables.setdefault(new.name, new)
            by_label = {level.label: level for level in [*old.levels, *new.levels]}
            variables[new.name] = old._replace(levels=list(by_label.values()))
    in_memory = all(source.fitted.original.data for source in sources)
    for name, variable in variables.items():
        size = variable.hidden_levels or len(variable.levels)
        if size > MAX_LEVELS:
            p = _joint_p(sources, name) if in_memory else np.nan
            variables[name] = variable._replace(levels=[], hidden_levels=size, p_value=p)
    fits = [(source.title, Record.of(source.fitted.estimates)) for source in sources]
    return Panel(fits, list(variables.values()), _joint_p(sources) if joint_test else np.nan)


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
        if fit.estimand.measure is not MEAN_DIFFERENCE:
            fit.estimand.refuse("layout='balance'")
    infos = [fit.record.fit.info for fit in fits]
    if not all(info.arms.equals(infos[0].arms) for info in infos):
        raise ValueError("layout='balance' takes fits of one experiment, with the same arms.")
    if len(options.cov_types or ()) > 1:
        raise ValueError("layout='balance' shows one standard error. Give one in cov_types=.")
    warn(Note("omitted fits", text) for text in _omissions(infos))
    cov_type = options.cov_types[0] if options.cov_types else None
    with_covariates = [fit for fit in fits if fit.record.fit.info.covariates]
    sources = []
    for title, _, estimand in with_covariates or fits:
        variables = list(_variables(title, estimand.fitted, cov_type))
        sources.append(_Source(title, estimand.fitted, variables))
    joint_test = options.asks_for("Joint test")
    return [_panel(group, joint_test) for group in compatible_groups(sources, _belongs)]
