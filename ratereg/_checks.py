"""Whether the arms, strata and clusters can carry the model; if not, a call that works."""

from typing import Any

import numpy as np

from ._design import Design, Layout
from ._formula import quote, write
from ._limits import MAX_LEVELS, MAX_VALUES
from ._linalg import Array
from ._reading import Request
from ._words import count, listing, named, plain, show

# Up to this many values, it is cheap to find out which covariates are redundant before refusing.
_SMALL = 2_000_000


def _call(request: Request, data: str = "data", form: str = "same", strata: bool = True) -> str:
    """The user's call again, with other data, another form of the formula, or no strata."""
    spec, groups = request.spec, request.strata
    assert groups
    if spec.written is None:
        return ""
    if groups.values is not None:
        return " (pass strata= as a column's name to be shown the call)"
    outcome, treatment, covariates = spec.written
    interacted = spec.interacted and form == "same"
    if form == "bare":
        covariates = ""
    if form == "dummies":
        dummies = ":".join(f"C({quote(name)})" for name in groups.names)
        covariates = " + ".join(filter(None, [covariates, dummies]))
    options = {
        "treatment": spec.treatment.name if spec.named else None,
        "control": request.control,
        "strata": _names(groups.names) if strata else None,
        "cluster": request.cluster.names[0] if request.cluster else None,
        "missing": None if request.missing == "drop" else request.missing,
        "trim": request.trim,
    }
    rest = "".join(f", {name}={value!r}" for name, value in options.items() if value is not None)
    formula = write((outcome, treatment, covariates), interacted)
    return f":\n    fit({formula!r}, {data}{rest})  # and any estimator= of yours"


def _names(names: tuple[Any, ...]) -> Any:
    return names[0] if len(names) == 1 else list(names)


def _only(request: Request, layout: Layout, usable: Array, rule: str) -> str:
    """An expression for the data of the usable strata, whose arms' sizes all satisfy ``rule``."""
    assert request.strata and layout.strata is not None
    names = request.strata.names
    source, labels = request.source, [plain(label) for label in layout.strata[~usable][:11]]
    if len(names) == 1 and len(labels) <= 10 and all(type(v) in (str, int, bool) for v in labels):
        return f"{source}[~{source}[{names[0]!r}].isin({labels!r})]"
    arm = _names(tuple(request.spec.treatment.columns))
    units = f"g.drop_duplicates({request.cluster.names[0]!r})" if request.cluster else "g"
    needed = request.columns
    if request.missing == "indicator":
        needed = request.spec.outcome.columns + request.spec.treatment.columns
    complete = f".dropna(subset={needed!r})" if layout.n_dropped else ""
    return (
        f"{source}{complete}.groupby({_names(names)!r}, observed=True).filter(lambda g: "
        f"{units}[{arm!r}].value_counts().{rule}.sum() == {len(layout.arms)})"
    )


def check_cells(request: Request, layout: Layout, units: Array) -> bool:
    """Refuse strata that no variance formula fits, and say whether they are matched pairs.

    ``units`` counts what was randomized, rows or clusters, in each stratum and arm.
    """
    unit = "cluster" if request.cluster else "unit"
    blocks, pairs = units.min(1) >= 2, (units.min(1) == 1) & (units.max(1) == 1)
    if blocks.all():
        return False
    if layout.strata is None or len(layout.strata) == 1:
        raise ValueError(
            f"Only one cluster of {layout.cluster_name!r} is in "
            f"{named('arm', layout.arms[units[0] < 2])}, so its variance cannot be estimated. "
            "Every arm needs two clusters or more; check that cluster= names what was randomized."
        )
    few = len(units) <= MAX_LEVELS and 2 * len(units) <= layout.nobs
    dummies = (
        ("adjust for the strata with dummies instead" if few else "ignore the strata")
        + ", which is valid if every stratum has the same share in each arm"
        + _call(request, form="dummies" if few else "same", strata=False)
    )
    if pairs.all():
        if not layout.covariates:
            return True
        raise ValueError(
            f"The strata are matched pairs, one {unit} in each arm, and no slopes can be fitted "
            f"inside a pair. Leave out the covariates{_call(request, form='bare')}\nor {dummies}"
        )

    labels = layout.strata

    def strata(mask: Array) -> str:
        return named("stratum", labels[mask], "strata")

    lacking = units.min(1) == 0
    if lacking.any():
        arms = layout.arms[(units == 0).any(0)]
        problem = f"There is no complete row of {named('arm', arms)} in {strata(lacking)}."
    elif pairs.any():
        problem = (
            f"Matched pairs ({strata(pairs)}) are mixed with larger blocks ({strata(~pairs)}), "
            "and each kind needs a variance formula of its own."
        )
    else:
        problem = f"An arm has only one {unit} in {strata(~blocks)}, too few for a variance."
    sizes = layout.counts.sum(1)
    if pairs.sum() > 1 and sizes[pairs].sum() > sizes[blocks].sum():
        call = _call(request, _only(request, layout, pairs, "eq(1)"), "bare")
        mend = f"estimate the effect in the {count(pairs.sum(), 'complete pair')} alone{call}"
    elif blocks.any():
        fits = _carries(layout, np.full(len(units), len(layout.covariates)))[blocks].all()
        call = _call(request, _only(request, layout, blocks, "ge(2)"), "same" if fits else "bare")
        mend = f"estimate the effect in the other {count(blocks.sum(), 'stratum', 'strata')}{call}"
    else:
        mend = dummies
    raise ValueError(f"{problem} Merge such strata with similar ones, or {mend}")


def _carries(layout: Layout, columns: Array, interacted: bool | None = None) -> Array:
    """Which strata have the units for this many covariates."""
    if layout.interacted if interacted is None else interacted:
        return (layout.counts.min(1) >= columns + 2) | (columns == 0)
    return layout.counts.sum(1) > columns + len(layout.arms)


def check_capacity(request: Request, layout: Layout, columns: Array) -> None:
    """Refuse more covariates than the units can carry; ``columns`` counts them per stratum."""
    short = ~_carries(layout, columns)
    if not short.any():
        return
    first = int(short.argmax())
    p, sizes = int(columns[first]), layout.counts[first]
    if layout.strata is None and p == layout.nobs - 1:
        # The rank was cut short by the rows, not by redundant columns.
        p = len(layout.covariates)
    if layout.interacted:
        arm = int(sizes.argmin())
        problem = (
            f"an interacted fit with {count(p, 'covariate column')} needs {p + 2:,} units or more "
            f"in every arm, but arm {show(layout.arms[arm])} has {sizes[arm]:,}"
        )
        most = sizes[arm] - 2
    else:
        most = sizes.sum() - len(sizes) - 1
        problem = (
            f"an additive fit with {count(p, 'covariate column')} needs {p + len(sizes) + 1:,} "
            f"units or more, but there are {sizes.sum():,}"
        )
    additive = layout.interacted and _carries(layout, columns, interacted=False).all()
    if layout.strata is None:
        other = f", or fit the additive model with {layout.form(False)}" if additive else ""
        raise ValueError(
            f"Too many covariates: {problem}. Use at most {count(most, 'column')} (a categorical "
            f"takes one for each level after the first){other}."
        )
    mend = "share the slopes between the arms" if additive else "leave out the covariates"
    raise ValueError(
        f"Each stratum is fitted on its own, and there are too few units for the covariates in "
        f"{named('stratum', layout.strata[short], 'strata')}. In stratum "
        f"{show(layout.strata[first])}, {problem}. Use fewer covariates, merge strata, or {mend}"
        f"{_call(request, form='additive' if additive else 'bare')}"
    )


def check_size(request: Request, layout: Layout, in_memory: bool) -> None:
    """Refuse what is too large or cannot be carried, before the memory is spent."""
    p = len(layout.covariates)
    # A stratum may well carry more columns than units, as some are constant in it.
    hopeless = layout.counts.sum(0).min() < p + 2 and max(layout.nobs, 50 * p) * p > _SMALL
    if hopeless or layout.counts.size * p * p > 10 * _SMALL:
        check_capacity(request, layout, np.full(len(layout.counts), p))
    if in_memory and layout.nobs * p > MAX_VALUES:
        raise ValueError(
            f"{layout.nobs:,} rows by {p:,} covariate columns would take "
            f"{layout.nobs * p * 8 / 1e9:,.0f} GB; the limit in memory is "
            f"{MAX_VALUES * 8 / 1e9:.0f} GB. Use fewer covariates or levels, or a Dask data frame."
        )


def count_clusters(design: Design) -> Array:
    """The clusters in each stratum and arm, once it is known that they nest in the strata."""
    assert design.cluster is not None
    layout = design.layout
    strata, arms = layout.counts.shape
    stratum = design.stratum_codes
    straddling = design.mixed_clusters(stratum)
    if len(straddling):
        names = [*(layout.strata_name or "").split(", "), layout.cluster_name]
        raise ValueError(
            f"Clusters must nest in strata, but {listing(straddling)} of {layout.cluster_name!r} "
            "are in more than one. If the labels start again in each stratum, pass "
            f"cluster=data.groupby({names!r}).ngroup(); otherwise leave out strata=."
        )
    first = np.unique(design.cluster * arms + design.arm, return_index=True)[1]
    cells = stratum[first] * arms + design.arm[first]
    return np.bincount(cells, minlength=strata * arms).reshape(strata, arms)
