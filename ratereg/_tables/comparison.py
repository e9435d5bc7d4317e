"""The records of the estimates and tstats layouts, which compare methods."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from .._base.options import Choices
from .._methods.available_methods import AvailableMethods
from .._methods.estimators import ESTIMATORS
from .._regression.base import Regression
from .gather import AnyFit, TableFit, successful, titled_records
from .options import TableOptions
from .record import Record, TitledRecords

# An estimator and a standard error, where None stands for the estimator's default.
_Pairing = tuple[str, str | None]


class ErrorRow(NamedTuple):
    """A row of standard errors. ``qualifier`` distinguishes rows with the same ``cov_type``."""

    estimator: str
    cov_type: str
    qualifier: str


class Comparison(NamedTuple):
    """Fits under several methods.

    Attributes
    ----------
    fits : list
        Each fit under its own method.
    refits : mapping
        By a record of ``fits``, an estimator and a standard error, where None stands for the
        estimator's default standard error. A method that is not available for a fit has no key.
    unadjusted_cov_types : list of str
        The fits' default standard errors for the unadjusted estimator.
    """

    fits: TitledRecords
    estimators: list[str]
    cov_types: list[str]
    refits: Mapping[tuple[Record, str, str | None], Record]
    unadjusted_cov_types: list[str]
    error_rows: Sequence[ErrorRow] = ()


def comparable_estimators(fits: Sequence[TableFit]) -> list[str]:
    """The estimators that are available for at least one of the fits."""
    names = {name for fit in fits for name in fit.estimand.fitted.comparable_estimators()}
    return [name for name in ESTIMATORS if name in names]


def _available(fit: TableFit) -> AvailableMethods:
    return fit.estimand.fitted.available


def _valid_cov_types(fits: list[TableFit], estimator: str) -> set[str]:
    """The standard errors that the estimator has in at least one of the fits."""
    return {cov_type for fit in fits for cov_type in _available(fit).cov_types(estimator)}


def _default_estimators(fits: list[TableFit], cov_types: Sequence[str] | None) -> list[str]:
    """All estimators, but for those that have none of the standard errors that were asked for."""
    names = comparable_estimators(fits)
    if not cov_types:
        return names
    return [
        name
        for name in names
        if name == "unadjusted" or _valid_cov_types(fits, name).intersection(cov_types)
    ]


def _default_cov_types(fits: list[TableFit], estimators: list[str]) -> list[str]:
    """The standard errors that the adjusting estimators would get from ``using()``."""
    cov_types = []
    for name in estimators:
        for fit in fits:
            available = _available(fit)
            if name in available.estimators and (
                available.regression(name).adjusts or name == available.only_estimator
            ):
                choices = Choices(name, fit.estimand.fitted.chosen_cov_type(name))
                cov_types.append(available.resolve(choices).cov_type)
    return list(dict.fromkeys(cov_types))


def _methods_to_compare(fits: list[TableFit], options: TableOptions) -> tuple[list[str], list[str]]:
    """The estimators and the standard errors to show."""
    estimators = list(options.estimators or _default_estimators(fits, options.cov_types))
    cov_types = list(options.cov_types or _default_cov_types(fits, estimators))
    # A method that no fit has would be a row of dashes. Asking the first fit raises the reason.
    valid: set[str] = set()
    for name in estimators:
        if not _valid_cov_types(fits, name):
            _available(fits[0]).resolve(Choices(name))
        valid |= _valid_cov_types(fits, name)
    for cov_type in cov_types:
        if cov_type not in valid:
            _available(fits[0]).resolve(Choices(estimators[0], cov_type))
    return estimators, cov_types


def _refit(
    fits: list[TableFit], pairings: list[_Pairing], **changes: str
) -> dict[tuple[Record, str, str | None], Record]:
    """Each fit under each of the pairings that is valid for it."""
    refits = {}
    for fit in fits:
        # Each refit would otherwise repeat this warning in the notes, with its own figures.
        warning = fit.record.annotations.interval_warning
        for estimator, cov_type in pairings:
            valid = _available(fit).cov_types(estimator)
            if valid and cov_type in (None, *valid):
                refit = fit.estimand.using(estimator=estimator, cov_type=cov_type, **changes)
                estimates = refit.estimates.annotated(interval_warning=warning)
                refits[fit.record, estimator, cov_type] = Record.of(estimates)
    return refits


def _unadjusted_cov_types(fits: list[TableFit]) -> list[str]:
    with_unadjusted = [fit for fit in fits if _available(fit).can_fit("unadjusted")]
    methods = [_available(fit).resolve(Choices("unadjusted")) for fit in with_unadjusted]
    return list(dict.fromkeys(method.cov_type for method in methods))


class _ErrorSource(NamedTuple):
    """What an estimator's standard errors are computed from: a regression, and each fit's rows."""

    regression: type[Regression]
    uses_totals: tuple[bool, ...]


def _error_rows(
    fits: list[TableFit], estimators: list[str], cov_types: list[str], asked: bool
) -> Iterator[ErrorRow]:
    """One row for each standard error and `_ErrorSource`, which several estimators may share.

    ``asked`` says whether the user chose the standard errors.
    """

    def source(name: str) -> _ErrorSource:
        uses_totals = tuple(_available(fit).uses_totals(name) for fit in fits)
        return _ErrorSource(ESTIMATORS[name].regression, uses_totals)

    adjusting = [name for name in estimators if ESTIMATORS[name].adjusts] or ["ols"]
    of_ols = source("ols")
    last_by_source = {source(name): name for name in adjusting}
    for own, last in last_by_source.items():
        estimator = "ols" if own == of_ols else last
        default = ESTIMATORS[last].cov_type
        valid = _valid_cov_types(fits, estimator)
        for cov_type in cov_types:
            if cov_type not in valid:
                continue
            if own == of_ols:
                yield ErrorRow("cma" if cov_type.startswith("BC") else "ols", cov_type, "")
            elif own.regression == of_ols.regression:
                yield ErrorRow(estimator, cov_type, "totals")
            elif asked or cov_type == default or default not in cov_types:
                yield ErrorRow(estimator, cov_type, estimator)


def estimates_and_errors(given: Sequence[AnyFit], options: TableOptions) -> Comparison:
    """Each estimator's estimate, and each standard error."""
    fits = successful(given)
    estimators, cov_types = _methods_to_compare(fits, options)
    rows = list(_error_rows(fits, estimators, cov_types, asked=bool(options.cov_types)))
    pairings: list[_Pairing] = [(name, None) for name in estimators]
    pairings += [(row.estimator, row.cov_type) for row in rows]
    # No df are shown, and those of the t distribution need no further pass over the rows.
    refits = _refit(fits, pairings, dist="t")
    unadjusted = _unadjusted_cov_types(fits)
    return Comparison(titled_records(fits), estimators, cov_types, refits, unadjusted, rows)


def all_pairings(given: Sequence[AnyFit], options: TableOptions) -> Comparison:
    """Each estimator with each standard error, and the difference in means with its own."""
    fits = successful(given)
    estimators, cov_types = _methods_to_compare(fits, options)
    pairings: list[_Pairing] = []
    for name in estimators:
        if name == "unadjusted":
            pairings.append((name, None))
        else:
            pairings += [(name, cov_type) for cov_type in cov_types]
    refits = _refit(fits, pairings)
    unadjusted = _unadjusted_cov_types(fits)
    return Comparison(titled_records(fits), estimators, cov_types, refits, unadjusted)
