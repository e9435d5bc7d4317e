"""The layouts that compare methods: Tables 1 and 2 of Chiang, Matsushita and Otsu."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from .._base.messages import Topic, count
from .._render.document import DASH, Entry, MixedText, TextWithCounts, integer
from .._report.labels import Labeller, effect_headings, joined, names_control
from . import facts
from .comparison import Comparison, ErrorRow
from .notes import Fact
from .options import TableOptions
from .record import Effect, Record
from .sheet import Column, Line, Sheet, column_of, in_panels, statistic_line


def _effects(comparison: Comparison, labeller: Labeller) -> list[tuple[Entry, Effect]]:
    """Each effect of each fit, with its heading."""
    titles = {record: title for title, record in comparison.fits}
    headings = effect_headings(comparison.fits, labeller)
    return [(heading, Effect(titles[record], record, k)) for heading, record, k in headings]


def _refit(
    comparison: Comparison, estimator: str, cov_type: str | None, effect: Effect
) -> Effect | None:
    """The effect under another method; None if that method is not available for its fit."""
    record = comparison.refits.get((effect.record, estimator, cov_type))
    return None if record is None else effect._replace(record=record)


def _unadjusted_error(comparison: Comparison, labeller: Labeller) -> str:
    """The label of the unadjusted estimator's standard error, naming the type unless it is HC2."""
    errors = ", ".join(comparison.unadjusted_cov_types)
    return labeller("No covariates", None if errors == "HC2" else f"No covariates ({errors})")


def _fit_facts(effect: Effect, labeller: Labeller) -> Iterator[Fact]:
    """The estimand, the model and the design, since these layouts have no foot to show them."""
    record = effect.record
    fit = record.fit
    if record.measure.needs_label:
        yield facts.measure_fact(record, labeller)
    if scale := record.measure.scale.error_note:
        yield Fact(Topic.ENTRIES, f"standard errors are {scale}")
    if names_control(record):
        yield Fact(Topic.ENTRIES, MixedText(("effects are relative to ", labeller.arm(record, 0))))
    yield from facts.estimand_facts(effect, labeller)
    model = "no covariates"
    if fit.covariates:
        form = "interacted with the treatment" if fit.info.interacted else "entered additively"
        model = f"{count(len(fit.covariates), 'covariate')}, {form}"
    yield Fact(Topic.SAMPLE, TextWithCounts(f"the model has {model}"))
    yield Fact(Topic.SAMPLE, TextWithCounts(f"the design uses {fit.design.describe()}"))
    if fit.info.weights_name is not None:
        yield Fact(
            Topic.ESTIMATES, MixedText(("weighted by ", labeller.words(fit.info.weights_name)))
        )
    yield from facts.Exclusions([record], labeller).facts(record)


class _Cells(NamedTuple):
    """Gives the entries and the facts of an effect under any method of a comparison."""

    comparison: Comparison
    options: TableOptions

    def entry(self, part: str, estimator: str, cov_type: str | None, effect: Effect) -> Entry:
        """The "value", the "error" or the "statistic" under one method."""
        refit = _refit(self.comparison, estimator, cov_type, effect)
        if refit is None:
            return DASH
        formats = self.options.formats
        _, record, k = refit
        if part == "statistic":
            return formats.starred(formats.rounded(refit).statistic, record, k)
        if part == "value" and record.measure.scale.is_lift:
            return formats.on_reported_scale(record, k, [record.value[k]])[0]
        std_error = record.std_error[k]
        decimals = formats.decimals(record)
        value, error = formats.figures([record.value[k], std_error], decimals, std_error)
        if part == "value":
            return value
        return error if std_error else DASH

    def facts(
        self, estimator: str, cov_type: str | None, effect: Effect, with_tests: bool = False
    ) -> list[Fact] | None:
        """The facts about one method's cell; None if the cell is empty."""
        refit = _refit(self.comparison, estimator, cov_type, effect)
        if refit is None:
            return None
        found = [*_fit_facts(effect, self.options.labeller), *facts.regression_facts(refit.record)]
        if with_tests:
            found += facts.inference_facts(refit.record, self.options.style)
        return found

    def statistic(
        self, label: Entry, part: str, estimator: str, cov_type: str | None
    ) -> Column[Effect]:
        """One method's row of the estimates layout."""
        value = partial(self.entry, part, estimator, cov_type)
        return Column(
            (part, estimator, cov_type),
            label,
            value,
            facts=partial(self.facts, estimator, cov_type),
        )


def _treated_size(effect: Effect) -> Entry:
    return DASH if effect.arm is None else integer(effect.record.arm_sizes[effect.arm])


def _error_label(row: ErrorRow, labeller: Labeller) -> Entry:
    if not row.qualifier:
        return labeller(row.cov_type)
    is_estimator = row.qualifier == row.estimator
    qualifier = labeller.estimator(row.qualifier) if is_estimator else labeller(row.qualifier)
    return joined([labeller(row.cov_type), qualifier])


def estimates(comparison: Comparison, options: TableOptions) -> Sheet[Column[Effect]]:
    """Lay out a row for each estimator's estimate, and then for each standard error."""
    labeller = options.labeller
    cells = _Cells(comparison, options)
    sizes: list[Column[Effect]] = [
        Column("N", labeller("N"), lambda effect: effect.record.fit.info.nobs, integer),
        Column("N, treated", labeller("N, treated"), _treated_size),
    ]
    values = [
        cells.statistic(labeller.estimator(name), "value", name, None)
        for name in comparison.estimators
    ]
    errors = []
    if "unadjusted" in comparison.estimators:
        errors.append(
            cells.statistic(_unadjusted_error(comparison, labeller), "error", "unadjusted", None)
        )
    for row in comparison.error_rows:
        errors.append(
            cells.statistic(_error_label(row, labeller), "error", row.estimator, row.cov_type)
        )
    panels = {"Sample size": sizes, "Estimate": values, "Standard error": errors}
    lines = in_panels(
        [(labeller(name), list(map(statistic_line, rows))) for name, rows in panels.items()]
    )

    general = []
    names_estimand = any(record.measure.needs_label for _, record in comparison.fits)
    if names_estimand and any(not row.qualifier for row in comparison.error_rows):
        general.append("standard errors that name no estimator refer to the OLS estimate")
    if any(row.estimator == "cma" and not row.qualifier for row in comparison.error_rows):
        general.append("the bias-corrected (BC) standard errors refer to the CMA estimator")
    effects = _effects(comparison, labeller)
    columns = [column_of(effect, k, [heading]) for k, (heading, effect) in enumerate(effects)]
    return Sheet(columns, lines, [Fact(Topic.TESTS, text) for text in general])


class _EstimatorOfEffect(NamedTuple):
    """The source of a line of t-statistics."""

    estimator: str
    effect: Effect


def tstats(comparison: Comparison, options: TableOptions) -> Sheet[_EstimatorOfEffect]:
    """Lay out t-statistics, with a row for each estimator and a column for each standard error."""
    labeller = options.labeller
    cells = _Cells(comparison, options)
    has_tests = bool(options.formats.stars)

    def column(cov_type: str | None, heading: Entry) -> Column[_EstimatorOfEffect]:
        return Column(
            cov_type,
            heading,
            value=lambda line: cells.entry("statistic", line.estimator, cov_type, line.effect),
            facts=lambda line: cells.facts(line.estimator, cov_type, line.effect, has_tests),
            group=cov_type,
        )

    columns = [column(cov_type, labeller(cov_type)) for cov_type in comparison.cov_types]
    if "unadjusted" in comparison.estimators:
        columns.insert(0, column(None, _unadjusted_error(comparison, labeller)))
    panels = []
    for heading, effect in _effects(comparison, labeller):
        names = comparison.estimators
        panels.append(
            (heading, [Line(labeller.estimator(n), _EstimatorOfEffect(n, effect)) for n in names])
        )
    records: list[Record] = [record for _, record in comparison.fits]
    key = "entries are t-statistics, with estimators in rows and standard errors in columns"
    general = [Fact(Topic.ENTRIES, key), *facts.star_key(options, records)]
    return Sheet(columns, in_panels(panels), general)
