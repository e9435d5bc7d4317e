"""Make the records of a balance table: its panels, their variables and their joint tests."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.grouping import compatible_groups
from ..._base.linalg import Array
from ..._base.messages import Note, listing, warn
from ..._base.options import Choices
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
    result, data = fitted.estimates, fitted.original.data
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
        yield from [Variable(term.name, None, levels)] * bool(levels)


def _same_numbers(a: Record, b: Record) -> bool:
    """Whether two records show one variable in one sample and design."""
    first, second = (
        np.hstack([*r.observed[:2], r.std_error, r.fit.info.counts.sum(0)]) for r in (a, b)
    )
    return np.allclose(first, second, rtol=1e-9, atol=1e-9 * a.observed.sd.max())


def _records(sources: list[_Source]) -> dict[str, Record]:
    levels = (level for s in sources for variable in s.variables for level in variable.levels)
    return {level.estimates.fit.info.outcome: level.estimates for level in levels}


def _belongs(source: _Source, panel: list[_Source]) -> bool:
    """Whether a fit can share a panel with others, without hiding a row or mixing samples."""
    shown = _records(panel)
    shared = [(new, shown[name]) for name, new in _records([source]).items() if name in shown]
    if source.title.place != panel[0].title.place or not all(_same_numbers(*p) for p in shared):
        return False
    # Without covariates each row is a fit of its own. Covariates must be known to share their rows.
    fit, first = source.fitted.estimates, panel[0].fitted.estimates
    return not fit.fit.info.covariates or (
        (bool(shared) or np.allclose(fit.observed[:2], first.observed[:2], 1e-12, 0))
        and np.array_equal(fit.fit.design.units, first.fit.design.units)
        and (fit.fit.design.describe(), fit.fit.info.weights_name)
        == (first.fit.design.describe(), first.fit.info.weights_name)
    )


def _joint_p(sources: list[_Source], name: str | None = None) -> float:
    """The joint test of all of a panel's variables, or of the levels of the one named."""
    columns: dict[str, tuple[ModelData, Array]] = {}
    for _, fitted, variables in sources:
        data = fitted.original.require_data("The joint test")
        if not data.info.covariates and name in (None, variables[0].name):
            columns[data.info.outcome] = data, data.y
        for term in (t for t in baseline.variables(fitted.original) if name in (None, t.name)):
            values = baseline.observed_values(data, term)
            columns |= {key: (data, v) for key, v in zip(term.columns, values, strict=True)}
    return joint_balance_p(list(columns.values()))


def _panel(sources: list[_Source], joint_test: bool) -> Panel:
    """Merge the variables of a panel's fits, showing each variable once."""
    variables: dict[str, Variable] = {}
    for new in (variable for source in sources for variable in source.variables):
        old = variables.setdefault(new.name, new)
        levels = list({level.label: level for level in [*old.levels, *new.levels]}.values())
        variables[new.name] = old._replace(levels=levels)
    in_memory = all(source.fitted.original.data for source in sources)
    for name, variable in variables.items():
        if (size := variable.hidden_levels or len(variable.levels)) > MAX_LEVELS:
            p = _joint_p(sources, name) if in_memory else np.nan
            variables[name] = variable._replace(levels=[], hidden_levels=size, p_value=p)
    fits = [(source.title, Record.of(source.fitted.estimates)) for source in sources]
    return Panel(fits, list(variables.values()), _joint_p(sources) if joint_test else np.nan)


def _omissions(infos: list[ExperimentInfo]) -> Iterator[str]:
    """Say so if the table shows covariates where the user may expect outcomes."""
    adjusted = [info for info in infos if info.covariates]
    if adjusted and (plain := dict.fromkeys(info.outcome for info in infos if not info.covariates)):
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
    fits = []
    for title, _, estimand in successful(given):
        if estimand.measure is not MEAN_DIFFERENCE:
            estimand.refuse("layout='balance'")
        fits.append((title, estimand.fitted))
    if not all(fitted.info.arms.equals(fits[0][1].info.arms) for _, fitted in fits):
        raise ValueError("layout='balance' takes fits of one experiment, with the same arms.")
    if len(options.cov_types or ()) > 1:
        raise ValueError("layout='balance' shows one standard error. Give one in cov_types=.")
    adjusted = [fit for fit in fits if fit[1].info.covariates]
    warn(Note("omitted fits", text) for text in _omissions([fitted.info for _, fitted in fits]))
    cov_type = options.cov_types[0] if options.cov_types else None
    sources = (_Source(*fit, list(_variables(*fit, cov_type))) for fit in adjusted or fits)
    return [
        _panel(group, options.asks_for("Joint test"))
        for group in compatible_groups(sources, _belongs)
    ]
