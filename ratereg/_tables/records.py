"""Collect the results that a table or plot must show, and refit them to get its records."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.messages import Note, count, warn
from .._base.options import Choices
from .._estimands.base import Estimand
from .._fitting.estimates import Estimates
from .._hypotheses.multiplicity import Adjustment
from .._hypotheses.westfall_young import Resampling, randomization_p
from .._methods.estimators import ESTIMATORS
from .._report.labels import Fits, Title
from .column_layouts import Comparison, ErrorRow

Entries = list[tuple[Title, Estimand]]


class Selection(NamedTuple):
    """The methods that the user asked a table to show, and the further tests."""

    estimators: list[str] | None
    cov_types: list[str] | None
    adjustment: Adjustment | None
    randomization: Resampling | None
    joint_test: bool


def _is_result(results: Any) -> bool:
    return isinstance(getattr(results, "_estimand", None), Estimand)


def _walk(results: Any, keys: tuple[Any, ...]) -> Iterator[tuple[Title, Estimand]]:
    span = ": ".join(map(str, keys)) or None
    if _is_result(results):
        name = str(keys[-1]) if keys else None
        yield Title(name, (), ": ".join(map(str, keys[:-1])) or None), results._estimand
    elif isinstance(results, Mapping) and hasattr(results, "_titled"):
        yield from ((title._replace(span=span), estimand) for title, estimand in results._titled)
    elif isinstance(results, Mapping):
        for key, value in results.items():
            yield from _walk(value, (*keys, *(key if isinstance(key, tuple) else [key])))
    elif isinstance(results, Sequence) and not isinstance(results, str):
        for item in results:
            # A list's heading spans its items, and does not name each of them.
            if _is_result(item):
                yield Title(span=span), item._estimand
            else:
                yield from _walk(item, keys)
    else:
        raise _not_results(type(results).__name__)


def _not_results(got: str) -> ValueError:
    return ValueError(
        f"Give the results of ratereg.fit, or a list or dict of such results; got {got}. To show "
        "ratereg's results beside other models, use statsmodels' summary_col or maketables."
    )


def gather(results: Any) -> Entries:
    """Flatten one result, or nested lists and dicts of results, and give each a title."""
    if not (entries := list(_walk(results, ()))):
        raise _not_results("none")
    # Different subgroups of the same name are numbered, so that no table or plot merges them.
    partitions: dict[Any, dict[int | None, None]] = {}
    for title, _ in entries:
        partitions.setdefault(tuple(dict(title.group)), {})[title.partition] = None
    for k, (title, estimand) in enumerate(entries):
        if len(same_name := list(partitions[tuple(dict(title.group))])) > 1:
            number = same_name.index(title.partition) + 1
            group = tuple((f"{name} ({number})", label) for name, label in title.group)
            entries[k] = title._replace(group=group), estimand
    return entries


def fitted_only(entries: Entries) -> Entries:
    """The entries without the blanks of fits that failed."""
    return [(title, estimand) for title, estimand in entries if not estimand.estimates.omitted]


def records(entries: Entries) -> Fits:
    """Each fit's record under its own method."""
    return [(title, estimand.estimates) for title, estimand in entries]


def comparable_estimators(entries: Entries) -> list[str]:
    """The estimators that are available for at least one of the fits."""
    names = {name for _, estimand in entries for name in estimand.fitted.comparable_estimators()}
    return [name for name in ESTIMATORS if name in names]


def by_method(entries: Entries, selection: Selection) -> Fits:
    """Each fit under each method that was asked for, with any further p-values that were."""
    estimators = [{"estimator": name} for name in selection.estimators or ()] or [{}]
    errors = [{"cov_type": name} for name in selection.cov_types or ()] or [{}]
    methods = [estimator | error for estimator in estimators for error in errors]
    refits = [(title, e.using(**m) if m else e) for title, e in entries for m in methods]
    fits = records(refits)
    if tests := selection.randomization:
        notes = ["Randomization p-values test that no unit is affected.", tests.describe()]
        for k in (k for k, (_, result) in enumerate(fits) if not result.omitted):
            _add_p_values(fits, k, notes, randomization_p=randomization_p(refits[k][1], tests))
    if selection.adjustment is None:
        return fits
    # A family of tests has one of the requested methods, and one measure or one call of fit_many.
    families: dict[tuple[str, int], list[int]] = {}
    for k, (title, result) in enumerate(fits):
        if not result.omitted:
            key = title.family or result.measure.name, k % len(methods)
            families.setdefault(key, []).append(k)
    outcomes = {frozenset(fits[k][1].info.outcome for k in family) for family in families.values()}
    if len(outcomes) > 1 and len({measure for measure, _ in families}) > 1:
        message = (
            "adjust= treats each kind of estimate, such as ratios or differences, as a separate "
            "family, so these p-values are not adjusted for all of the table's outcomes. For one "
            "family, make every estimate of the same kind, or fit all in one call of fit_many()."
        )
        warn([Note("separate families", message)])
    sizes = {
        sum(np.isfinite(fits[k][1].p_value).sum() for k in family) for family in families.values()
    }
    scope = count(min(sizes), "test") if len(sizes) == 1 else "the tests"
    scope += " of each estimand and method" * (len(families) > 1)
    notes = selection.adjustment.describe(scope, any(len(r.info.arms) > 2 for _, r in fits))
    for family in families.values():
        for k, p in zip(family, selection.adjustment([refits[k][1] for k in family]), strict=True):
            _add_p_values(fits, k, notes, adjusted_p=p)
    return fits


def _add_p_values(fits: Fits, k: int, notes: list[str], **p_values: Any) -> None:
    title, result = fits[k]
    fits[k] = title, replace(result, p_value_notes=(*result.p_value_notes, *notes), **p_values)


def _methods_to_compare(entries: Entries, selection: Selection) -> tuple[list[str], list[str]]:
    """By default all estimators, and the standard errors that are their defaults."""
    available = [estimand.fitted.available for _, estimand in entries]

    def valid(name: str) -> set[str]:
        return {cov_type for methods in available for cov_type in methods.cov_types(name)}

    estimators, cov_types = selection.estimators, selection.cov_types
    estimators = estimators or [
        name
        for name in comparable_estimators(entries)
        if name == "unadjusted" or not cov_types or valid(name).intersection(cov_types)
    ]
    defaults = (
        methods.resolve(Choices(name, estimand.fitted.chosen_cov_type(name))).cov_type
        for name in estimators
        for (_, estimand), methods in zip(entries, available, strict=True)
        if name in methods.estimators and methods.regression(name).adjusts
    )
    cov_types = cov_types or list(dict.fromkeys(defaults))
    # A method that no fit has would be a row of dashes. Asking the first fit raises the reason.
    for name in estimators:
        if not valid(name):
            available[0].resolve(Choices(name))
    for cov_type in cov_types:
        if not any(cov_type in valid(name) for name in estimators):
            available[0].resolve(Choices(estimators[0], cov_type))
    return estimators, cov_types


def _refit_pairs(
    entries: Entries, pairs: list[tuple[str, str | None]], **changes: str
) -> dict[tuple[Estimates, str, str | None], Estimates]:
    """Each fit under each valid pair of an estimator and a standard error (None: the default)."""
    return {
        (e.estimates, name, error): replace(
            e.using(estimator=name, cov_type=error, **changes).estimates,
            # Each refit would otherwise repeat the caution, with its own figures.
            caution=e.estimates.caution,
        )
        for _, e in entries
        for name, error in pairs
        if (valid := e.fitted.available.cov_types(name)) and error in (None, *valid)
    }


def _error_rows(
    entries: Entries, estimators: list[str], cov_types: list[str], asked: bool
) -> Iterator[ErrorRow]:
    """One row for each standard error and regression: estimators of one regression share rows."""
    available = [estimand.fitted.available for _, estimand in entries]

    def source(name: str) -> tuple[Any, ...]:
        return ESTIMATORS[name].regression, *(methods.uses_totals(name) for methods in available)

    adjusting = [name for name in estimators if ESTIMATORS[name].regression.adjusts] or ["ols"]
    for key, last in {source(name): name for name in adjusting}.items():
        owner, default = "ols" if key == source("ols") else last, ESTIMATORS[last].cov_type
        for error in (c for c in cov_types if any(c in a.cov_types(owner) for a in available)):
            if owner == "ols":
                yield ErrorRow("cma" if error.startswith("BC") else owner, error, "")
            elif key[0] == source("ols")[0]:
                yield ErrorRow(owner, error, "totals")
            elif asked or error == default or default not in cov_types:
                yield ErrorRow(owner, error, owner)


def estimates_and_errors(entries: Entries, selection: Selection) -> Comparison:
    """Each estimator's estimate, and each standard error."""
    entries = fitted_only(entries)
    estimators, cov_types = _methods_to_compare(entries, selection)
    rows = list(_error_rows(entries, estimators, cov_types, bool(selection.cov_types)))
    pairs = [*((name, None) for name in estimators), *(row[:2] for row in rows)]
    # No df are shown, and those of the t distribution need no further pass over the rows.
    refits = _refit_pairs(entries, pairs, dist="t")
    return Comparison(records(entries), estimators, cov_types, refits, rows)


def all_pairings(entries: Entries, selection: Selection) -> Comparison:
    """Each estimator with each standard error, and the difference in means with its own."""
    entries = fitted_only(entries)
    estimators, cov_types = _methods_to_compare(entries, selection)
    pairs = [(e, c) for e in estimators for c in ([None] if e == "unadjusted" else cov_types)]
    return Comparison(records(entries), estimators, cov_types, _refit_pairs(entries, pairs))
