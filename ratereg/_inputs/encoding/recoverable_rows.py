"""Count the dropped rows that another call would keep.

These are the rows with a blank that may stand for zero, as in an event indicator, and the rows that
lack only covariates.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..._base.linalg import Array
from ..formula.factors import Factor
from ..request import OUTCOME, Request


@dataclass(frozen=True)
class RecoverableRows:
    """The dropped rows by cause, each counted under the first that applies. Partitions add up.

    Attributes
    ----------
    unusable : int
        The rows that no remedy would keep, such as those without an arm or with a weight of zero.
    without_design : int
        Of the ``unusable`` rows, those that are so only for lack of a stratum, cluster or weight.
    blank : int
        The rows with a blank that may stand for zero.
    without_covariates : int
        The rows that lack only covariates.
    blank_by_column : Counter
        Of the ``blank`` rows, the number in which each column is blank.
    """

    unusable: int = 0
    without_design: int = 0
    blank: int = 0
    without_covariates: int = 0
    blank_by_column: Counter[Hashable] = field(default_factory=Counter)


def fillable_factors(request: Request) -> dict[str, Factor]:
    """The factors in which a blank may stand for zero, by option name or under `OUTCOME`."""
    factors = {OUTCOME: request.spec.outcome, **request.spec.extra}
    return {key: factors[key] for key in request.requirements.zero_if_blank if key in factors}


def imputable_inputs(request: Request) -> set[Hashable]:
    """The columns and terms that only covariates use, which ``missing="indicator"`` fills in."""
    spec = request.spec
    names = {name for factor in spec.covariate_factors for name in (factor.name, *factor.required)}
    return names - _required_columns(spec.essential) - design_columns(request)


def fillable_columns(request: Request) -> set[Hashable]:
    """The columns whose blanks cost no row once the `fillable_factors` have been filled in."""
    fillable = fillable_factors(request).values()
    others = [factor for factor in request.spec.essential if factor not in fillable]
    return _required_columns(fillable) - _required_columns(others) - design_columns(request)


def _required_columns(factors: Iterable[Factor]) -> set[Hashable]:
    return {column for factor in factors for column in factor.required}


def design_columns(request: Request) -> set[Hashable]:
    """The names of the strata, the clusters and the weights."""
    options = (request.strata, request.cluster, request.weights)
    return {name for option in options if option for name in option.names}


def count_recoverable(
    missing_by_cause: Mapping[Hashable, Array | None], weightless: Array | None, request: Request
) -> RecoverableRows:
    """Count the rows, given the mask of each column's missing rows and that of the zero weights."""
    masks = {cause: mask for cause, mask in missing_by_cause.items() if mask is not None}
    if not masks:
        unusable = 0 if weightless is None else np.count_nonzero(weightless)
        return RecoverableRows(unusable=int(unusable))
    fillable = masks.keys() & fillable_columns(request)
    imputable = masks.keys() & imputable_inputs(request)
    n_rows = len(next(iter(masks.values())))

    def missing_any(causes: Iterable[Hashable]) -> Array:
        rows = np.zeros(n_rows, bool)
        for cause in causes:
            rows |= masks[cause]
        return rows

    design = masks.keys() & (design_columns(request) - _required_columns(request.spec.essential))
    usable = ~missing_any(masks.keys() - fillable - imputable - design)
    if weightless is not None:
        usable &= ~weightless
    without_design = usable & missing_any(design)
    usable &= ~without_design
    blank = usable & missing_any(fillable)
    without_covariates = usable & ~blank & missing_any(imputable)
    return RecoverableRows(
        unusable=n_rows - int(usable.sum()),
        without_design=int(without_design.sum()),
        blank=int(blank.sum()),
        without_covariates=int(without_covariates.sum()),
        blank_by_column=Counter({name: int((masks[name] & blank).sum()) for name in fillable}),
    )
