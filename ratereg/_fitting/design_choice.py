"""Choose the design: count the randomization units, and decide whether slopes are pooled."""

from dataclasses import replace

import numpy as np

from .._base.cell_order import Covariates, order_by_cell
from .._base.linalg import Array
from .._base.messages import listing
from .._base.sorted_rows import sort_rows
from .._inputs.advice.remedies import column_fix
from .._inputs.model_data import ExperimentInfo, ModelData
from .._inputs.request import Request
from .._methods.designs import Design
from ..solver import decompose, whiten
from .arm_counts import check_arm_counts
from .method_choice import build_design, nominal_columns, pools_slopes, skips_rank_check


def choose_design(request: Request, info: ExperimentInfo, data: ModelData | None) -> Design:
    """Return the design. With clusters, first check their nesting and their number per arm.

    On Dask, ``data`` is None.
    """
    if data is None or data.cluster is None:
        design = design_with_slopes(request, info, info.counts, data)
        if data is not None and design.has_totals:
            return replace(design, size_cv=_size_cv(data))
        return design
    _check_nesting(request, info, data)
    stratum = data.per_cluster(data.stratum_codes)
    # A cluster whose rows are in several arms counts once in each of those arms.
    has_arm = np.zeros((len(info.arms), len(stratum)), bool)
    has_arm[data.arm, data.cluster] = True
    units = np.column_stack(
        [np.bincount(stratum[in_arm], minlength=len(info.counts)) for in_arm in has_arm]
    )
    check_arm_counts(request, info, units)
    design = design_with_slopes(request, info, units, data)
    return replace(design, clusters=len(stratum), size_cv=_size_cv(data))


def design_with_slopes(
    request: Request, info: ExperimentInfo, units: Array, data: ModelData | None = None
) -> Design:
    """The design, with pooled slopes if that can be decided without whitening every stratum.

    If the slopes are left separate here, they may still be pooled after the first pass, which finds
    the rank of the covariates in each stratum.
    """
    if info.strata is None:
        return build_design(info, units)
    columns = nominal_columns(info)
    if not skips_rank_check(info) and pools_slopes(request, info, units, columns):
        # Some columns may be redundant in a stratum, so only a lower bound on the ranks can justify
        # pooling. That bound is zero, except in the smallest stratum, whose rank usually decides.
        columns[:] = 0
        if data is not None and not pools_slopes(request, info, units, columns):
            smallest = int(info.counts.sum(1).argmin())
            columns[smallest] = _rank_in_stratum(data, smallest)
    return build_design(info, units, pooled=pools_slopes(request, info, units, columns))


def _rank_in_stratum(data: ModelData, stratum: int) -> int:
    """The number of covariate columns that are not redundant in one stratum."""
    keep = data.stratum == stratum
    x = Covariates(data.x.stored[:, data.x.stored_at(np.flatnonzero(keep))])
    order = order_by_cell(data.arm[None, keep], None, (1, len(data.info.arms)), len(x))
    rows = sort_rows(order, x, data.y[None, keep])
    return int(whiten(decompose(rows)).kept.sum())


def _check_nesting(request: Request, info: ExperimentInfo, data: ModelData) -> None:
    """Raise an error if a cluster has rows in more than one stratum."""
    straddling = data.mixed_clusters(data.stratum_codes)
    if len(straddling) == 0:
        return
    assert request.strata and request.cluster
    name = request.cluster.names[0]
    code = f"data.groupby({[*request.strata.names, name]!r}, observed=True).ngroup()"
    if info.n_dropped:
        code += ".where(COLUMN.astype(str).str.strip() != '')"
    raise ValueError(
        f"Clusters must nest in strata, but {listing(straddling)} of {name!r} are in more than "
        "one. If they are the same clusters, leave out strata=. If the same labels are reused "
        f"in each stratum, renumber the clusters{column_fix(name, code)}"
    )


def _size_cv(data: ModelData) -> Array:
    """Each stratum's coefficient of variation of its clusters' sizes, or of its rows' weights."""
    # Kish's design effect is one plus the squared coefficient of variation.
    if data.stratum is None and data.cluster is None:
        design_effect = np.array([data.info.weight_effect])
    else:
        stratum = data.per_cluster(data.stratum_codes)
        sizes = data.cluster_totals(np.ones(len(data.y)))
        total = np.bincount(stratum, sizes)
        sum_of_squares = np.bincount(stratum, sizes**2)
        design_effect = sum_of_squares * np.bincount(stratum) / total**2
    # Equal sizes must give exactly zero, whatever the rounding error.
    sizes_vary = design_effect > 1 + 1e-9
    return np.sqrt((design_effect - 1) * sizes_vary)
