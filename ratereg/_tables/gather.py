"""What tables and plots need of a result, and the flattening of lists and dicts of results."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.grouping import merge_overlapping
from .._base.linalg import Array
from .._estimands.base import Estimand
from .._report.labels import Title
from .record import Record, TitledRecords


class TableFit(NamedTuple):
    """A fit in a table or plot. Its estimand can refit under the methods that are to be shown.

    ``origin`` is the same for the subgroups of one outcome in one result, and differs otherwise.
    """

    title: Title
    record: Record
    estimand: Estimand
    origin: Hashable = None

    @classmethod
    def of(cls, title: Title, estimand: Estimand) -> "TableFit":
        """The fit under the estimand's own method."""
        return cls(title, Record.of(estimand.estimates), estimand)

    def _refitted(self, estimand: Estimand) -> "TableFit":
        return self._replace(record=Record.of(estimand.estimates), estimand=estimand)

    def using(self, **changes: str) -> "TableFit":
        """The fit with its estimator or standard error changed."""
        return self._refitted(self.estimand.using(**changes))

    def with_estimator(self, estimator: str) -> "TableFit":
        """The fit under another estimator, with the user's standard error if that is valid."""
        return self._refitted(self.estimand.with_estimator(estimator))


class FailedFit(NamedTuple):
    """An outcome or subgroup that could not be fitted, which a table or plot leaves blank."""

    title: Title
    record: Record
    origin: Hashable = None

    def using(self, **changes: Any) -> "FailedFit":
        """The same blank, under the heading of another method."""
        description = replace(self.record.fit, method=self.record.fit.method._replace(**changes))
        return self._replace(record=replace(self.record, fit=description))

    def with_estimator(self, estimator: str) -> "FailedFit":
        """The same blank, under the heading of another estimator."""
        return self.using(estimator=estimator)


AnyFit = TableFit | FailedFit


class Tabulable:
    """The base class of every result that `ratereg.table` and `ratereg.plot_estimates` accept.

    The methods are private only because the subclasses are public.
    """

    __slots__ = ()

    def _table_fits(self) -> list[AnyFit]:
        """The result's fits, in order."""
        raise NotImplementedError

    def _subgroup_codes(self) -> Array | None:
        """Each row's subgroup, if the subgroups' name does not identify them; see `Subgroups`."""
        return None

    def _issue_deferred_warnings(self) -> None:
        """Issue the warnings about intervals that were held back in case of a balance table."""


class _Found(NamedTuple):
    """A result within the user's argument, and the keys of the dicts that hold it."""

    result: Tabulable
    keys: tuple[Any, ...]
    in_list: bool


def _not_results(got: str) -> ValueError:
    return ValueError(
        f"Give the results of ratereg.fit, or a list or dict of such results; got {got}. To show "
        "ratereg's results beside other models, use statsmodels' summary_col or maketables."
    )


def _find(given: Any, keys: tuple[Any, ...] = (), in_list: bool = False) -> Iterator[_Found]:
    """Yield each result in nested lists and dicts."""
    if isinstance(given, Tabulable):
        yield _Found(given, keys, in_list)
    elif isinstance(given, Mapping):
        for key, value in given.items():
            parts = key if isinstance(key, tuple) else (key,)
            yield from _find(value, (*keys, *parts))
    elif isinstance(given, Sequence) and not isinstance(given, str):
        for item in given:
            yield from _find(item, keys, in_list=True)
    else:
        raise _not_results(type(given).__name__)


def _with_headings(title: Title, found: _Found) -> Title:
    """Add the user's keys to a title. The key of a single fit names it, and others span fits."""
    keys = [str(key) for key in found.keys]
    if keys and not found.in_list and not title.from_fit_many:
        title = title._replace(name=keys.pop())
    return title._replace(span=": ".join(keys) or None)


def _subgroup_numbers(fits: list[AnyFit], codes: list[Array | None]) -> list[int | None]:
    """For each fit, a number that tells apart different subgroups of the same name, if any."""
    distinct: dict[tuple[Any, ...], list[Any]] = {}
    positions = []
    for fit, own in zip(fits, codes, strict=True):
        known = distinct.setdefault(fit.title.group_names, [])
        is_same = [own is other or np.array_equal(other, own) for other in known]  # type: ignore[arg-type]
        if not any(is_same):
            known.append(own)
            is_same.append(True)
        positions.append(is_same.index(True))
    return [
        position + 1 if len(distinct[fit.title.group_names]) > 1 else None
        for fit, position in zip(fits, positions, strict=True)
    ]


def gather(results: Any, for_balance: bool = False) -> list[AnyFit]:
    """Flatten one result, or nested lists and dicts of results, and give each fit a title."""
    fits = []
    codes = []
    for position, found in enumerate(_find(results)):
        if not for_balance:
            found.result._issue_deferred_warnings()
        for fit in found.result._table_fits():
            origin = position, fit.title.name or fit.record.fit.info.outcome, fit.title.level
            fits.append(fit._replace(title=_with_headings(fit.title, found), origin=origin))
            codes.append(found.result._subgroup_codes())
    if not fits:
        raise _not_results("none")
    # Different subgroups of the same name are numbered, so that no table or plot merges them.
    for k, number in enumerate(_subgroup_numbers(fits, codes)):
        if number is not None:
            title = fits[k].title
            group = tuple((f"{name} ({number})", label) for name, label in title.group)
            fits[k] = fits[k]._replace(title=title._replace(group=group))
    return _merge_families(fits)


def _merge_families(fits: list[AnyFit]) -> list[AnyFit]:
    """Give one family to the calls of `ratereg.fit_many` that have a measure in common."""
    families = merge_overlapping({fit.title.family for fit in fits if fit.title.family})
    merged = []
    for fit in fits:
        family = families[fit.record.measure.name] if fit.title.family else None
        merged.append(fit._replace(title=fit.title._replace(family=family)))
    return merged


def successful(fits: Sequence[AnyFit]) -> list[TableFit]:
    """The fits that did not fail."""
    return [fit for fit in fits if isinstance(fit, TableFit)]


def with_effect_interval(fit: AnyFit, alpha: float) -> AnyFit:
    """Prepare a range to be shown as one estimate, with the interval of the effect within it."""
    if not fit.record.measure.is_range:
        return fit
    limits = fit.estimand.effect_interval(alpha) if isinstance(fit, TableFit) else (np.nan, np.nan)
    return fit._replace(record=replace(fit.record, effect_interval=limits))


def titled_records(fits: Sequence[AnyFit]) -> TitledRecords:
    """Each fit's title and record."""
    return [(fit.title, fit.record) for fit in fits]
