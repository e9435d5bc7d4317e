"""Which slopes and methods the units can carry; for those that they cannot, what to do."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base.linalg import Array
from .._base.messages import count, named, show
from .._estimation.designs import Clusters, Design
from .._estimation.least_squares import LeastSquares
from .._estimation.menu import Menu
from .._estimation.pooled import Pooled, PooledRidge
from .._estimation.ridge import Ridge
from .._inputs.model_data import Outline
from .._inputs.request import Request
from .calls import call


def design_of(outline: Outline, units: Array, pooled: bool = False) -> Design:
    """The design that has these units in its cells."""
    kind = Design if outline.cluster_name is None else Clusters
    names = outline.strata_name, outline.cluster_name, outline.weights_name
    return kind(outline.counts, units, outline.counts.sum(1), *names, pooled=pooled)


def as_written(outline: Outline) -> Array:
    """Each stratum's covariate columns, if none is redundant."""
    return np.full(len(outline.counts), len(outline.covariates))


def _carries(regression: Any, outline: Outline, columns: Any, interacted: bool) -> Array:
    """Which strata have the units for this many covariates."""
    counts = outline.counts
    if issubclass(regression, Pooled):
        slopes = Pooled.slopes_fitted(counts, np.max(columns), interacted)
        return np.array([regression is PooledRidge or slopes < Pooled.spare(counts)])
    units = counts.min(1) if interacted else counts.sum(1)
    return units >= regression.units_needed(columns, len(outline.arms), interacted)


def pools(request: Request, outline: Outline, units: Array, columns: Any) -> bool:
    """Whether the strata share their slopes, if each has so many ``columns`` of its own."""
    if request.slopes == "pooled" or units.min() < 2:
        return len(units) > 1
    if request.slopes or len(units) == 1 or not outline.covariates:
        return False
    return not _carries(LeastSquares, outline, columns, outline.interacted).all()


def menu_of(request: Request, outline: Outline, design: Design, columns: Array) -> Menu:
    """The methods that apply, with so many ``columns`` in each stratum or, if pooled, in all."""
    menu = Menu(
        design,
        outline.interacted,
        bool(outline.covariates),
        outline.form(True),
        {},
        linear=request.spec.takeup is not None,
    )
    kinds = [kind for kind in dict.fromkeys(map(menu.regression, menu.defined)) if kind.adjusts]
    if outline.cluster_name is not None and outline.weights_name is None:
        menu = replace(menu, totals=_menu_of_totals(request, outline, design, columns))
    too_few: dict[type, str] = {
        kind: _shortfall(request, outline, menu, kind, columns)
        for kind in kinds
        if not _carries(kind, outline, columns, outline.interacted).all()
    }
    return replace(menu, too_few=too_few)


def _menu_of_totals(request: Request, outline: Outline, design: Design, columns: Array) -> Menu:
    totals, columns = outline.of_totals(design.units), columns + (np.array(design.variation) > 0)
    pooled = design.pooled or pools(request, totals, design.units, columns)
    menu = menu_of(request, totals, design_of(totals, design.units, pooled), columns)
    if 0 < design.clusters < design.units.sum():
        why = (
            "This estimator works on the clusters' totals, but the treatment varies inside "
            f"clusters of {outline.cluster_name!r}. Use estimator='ols' if a part of the treatment "
            "was assigned to them as wholes, or strata= if all of it was randomized within them."
        )
        return replace(menu, too_few=dict.fromkeys(map(menu.regression, menu.defined), why))
    return menu


def offer(request: Request, outline: Outline, design: Design, columns: Array) -> Menu:
    """`menu_of`, or an error if it lacks the method asked for, or any that adjusts."""
    menu = menu_of(request, outline, design, columns)
    if request.method:
        menu.resolve(**request.method)
    if menu.covariates and menu.too_few and menu.estimators == ["unadjusted"]:
        raise ValueError(next(iter(menu.too_few.values())))
    return menu


def pooled_call(request: Request, outline: Outline, menu: Menu) -> str:
    """The call with pooled slopes, and with ridge if even those may be too many."""
    menu = replace(menu, design=replace(menu.design, pooled=True), too_few={})
    if (
        not menu.linear
        and not _carries(Pooled, outline, len(outline.covariates), outline.interacted).all()
    ):
        request = replace(request, method=request.method | {"estimator": "ridge"})
    return call(request, menu, slopes="pooled")


def _shortfall(request: Request, outline: Outline, menu: Menu, kind: Any, columns: Array) -> str:
    """Why the units cannot carry a regression, and the ways out."""
    unit, size = ("cluster", ", the size included,") if outline.totals else ("unit", "")
    ridge = menu.ridge_advice()
    use = f"Use {ridge}, which takes any number of covariates. Or use" if ridge else "Use"
    additive = (
        outline.interacted and not outline.totals and _carries(kind, outline, columns, False).all()
    )
    other = f", or fit the additive model with {outline.form(False)}" if additive else ""
    if kind is Pooled:
        slopes = Pooled.slopes_fitted(outline.counts, np.max(columns), outline.interacted)
        return (
            "Too many covariates: even pooled over the strata the model has "
            f"{count(slopes, 'slope')}{size} to fit, and the {outline.nobs:,} {unit}s in "
            f"{len(outline.counts):,} strata allow {max(Pooled.spare(outline.counts) - 1, 0):,}. "
            f"{use} fewer covariates{other}."
        )
    short = ~_carries(kind, outline, columns, outline.interacted)
    first = int(short.argmax())
    p, sizes = int(columns[first]), outline.counts[first]
    if outline.strata is None and p >= outline.nobs - 1:
        # The rank was cut short by the rows, not by redundant columns.
        p = len(outline.covariates)
    needed = int(kind.units_needed(np.array(p), len(sizes), outline.interacted))
    arm = int(sizes.argmin())
    has = f" in every arm, but arm {show(outline.arms[arm])} has {sizes[arm]:,}"
    model, most = "an interacted", p + sizes[arm] - needed
    if not outline.interacted:
        has = f", but there are {sizes.sum():,}"
        model, most = "an additive", p + sizes.sum() - needed
    what = f"{model} fit with {count(p, 'covariate column')}{size}"
    what = "estimator='ridge'" if kind is Ridge else what
    problem = f"{what} needs {needed:,} {unit}s or more{has}"
    if len(outline.counts) == 1:
        if kind is Ridge:
            return f"{problem}. Use estimator='unadjusted', and no covariates."
        return (
            f"Too many covariates: {problem}. {use} at most {count(most, 'column')} (a categorical "
            f"takes one for each level after the first){other}."
        )
    assert outline.strata is not None
    share = "Share" if kind is Ridge else f"{use} fewer covariates, or share"
    return (
        f"Each stratum is fitted on its own, and there are too few {unit}s for the covariates in "
        f"{named('stratum', outline.strata[short], 'strata')}. In stratum "
        f"{show(outline.strata[first])}, {problem}. {share} the slopes between the strata with "
        f"slopes='pooled'{pooled_call(request, outline, menu)}"
    )
