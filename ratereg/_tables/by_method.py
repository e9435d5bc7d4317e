"""The records of the regression and outcomes layouts: each fit under each requested method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.messages import Note, count, warn
from .._hypotheses.multiplicity import Adjustment
from .._hypotheses.westfall_young import Resampling, randomization_p
from .gather import AnyFit, TableFit, titled_records, with_effect_interval
from .interactions import with_interactions
from .options import INTERACTION_P, TableOptions
from .record import TitledRecords


def by_method(fits: Sequence[AnyFit], options: TableOptions) -> TitledRecords:
    """Each fit under each method that was asked for, with any further p-values that were."""
    methods = _requested_methods(options)
    refits = [fit.using(**method) if method else fit for fit in fits for method in methods]
    if options.randomization:
        refits = [_with_randomization_p(fit, options.randomization) for fit in refits]
    if options.adjustment:
        refits = _with_adjusted_p(refits, len(methods), options.adjustment)
    if options.asks_for(INTERACTION_P) or (options.stats is None and options.style.names_arms):
        refits = with_interactions(refits, len(methods))
    if options.style.joins_error:
        refits = [with_effect_interval(fit, options.formats.alpha) for fit in refits]
    return titled_records(refits)


def _requested_methods(options: TableOptions) -> list[dict[str, str]]:
    """The changes to a fit's own method, for each column. One empty dict means no change."""
    estimators = [{"estimator": name} for name in options.estimators or ()]
    errors = [{"cov_type": name} for name in options.cov_types or ()]
    return [estimator | error for estimator in estimators or [{}] for error in errors or [{}]]


def _with_randomization_p(fit: AnyFit, resampling: Resampling) -> AnyFit:
    if not isinstance(fit, TableFit):
        return fit
    notes = ("randomization p-values test that no unit is affected", resampling.describe())
    p = randomization_p(fit.estimand, resampling)
    return fit._replace(record=replace(fit.record, randomization_p=p, p_value_notes=notes))


def _families(refits: list[AnyFit], n_methods: int) -> list[dict[int, TableFit]]:
    """The families of tests, each with its fits by their position in ``refits``.

    A family has one of the requested methods, and one measure or all that `fit_many` joined to it.
    """
    joined = {name: fit.title.family for fit in refits for name in fit.title.family or ()}
    families: dict[tuple[object, int], dict[int, TableFit]] = {}
    for position, fit in enumerate(refits):
        if isinstance(fit, TableFit):
            measure = joined.get(fit.record.measure.name, fit.record.measure.name)
            families.setdefault((measure, position % n_methods), {})[position] = fit
    measures = {measure for measure, _ in families}
    outcomes = {
        frozenset(fit.record.fit.info.outcome for fit in family.values())
        for family in families.values()
    }
    if len(measures) > 1 and len(outcomes) > 1:
        message = (
            "adjust= treats each kind of estimate, such as ratios or differences, as a separate "
            "family, so these p-values are not adjusted for all of the table's outcomes. For one "
            "family, make every estimate of the same kind, or fit all in one call of fit_many()."
        )
        warn([Note("separate families", message)])
    return list(families.values())


def _describe_families(families: list[dict[int, TableFit]]) -> str:
    """The tests that are adjusted for, in words."""
    sizes = set()
    for family in families:
        sizes.add(sum(np.isfinite(fit.record.p_value).sum() for fit in family.values()))
    tests = count(sizes.pop(), "test") if len(sizes) == 1 else "the tests"
    if len(families) > 1:
        tests += " of each estimand and method"
    return tests


def _with_adjusted_p(refits: list[AnyFit], n_methods: int, adjustment: Adjustment) -> list[AnyFit]:
    families = _families(refits, n_methods)
    several_arms = any(len(fit.record.fit.info.arms) > 2 for fit in refits)
    notes = adjustment.describe(_describe_families(families), several_arms)
    adjusted = list(refits)
    for family in families:
        p_values = adjustment.adjusted_p_values([fit.estimand for fit in family.values()])
        for (position, fit), p in zip(family.items(), p_values, strict=True):
            all_notes = (*fit.record.p_value_notes, *notes)
            record = replace(fit.record, adjusted_p=p, p_value_notes=all_notes)
            adjusted[position] = fit._replace(record=record)
    return adjusted
