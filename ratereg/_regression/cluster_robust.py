"""Cluster-robust variances of the OLS arm means.

Let ``Q_g = U S V'`` be the rows of cluster g in an orthonormal basis of the model. CR2's adjustment
``A_g = (I - H_gg) ** -½`` then acts on the weights as ``(1 - S²) ** -½``, so a cluster of m rows
never needs an m-by-m matrix. A contrast's *loading* is its vector of row weights, in that basis.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import (
    EPS,
    Array,
    diagonal,
    divide,
    dot,
    frobenius,
    matmul,
    matvec,
    r_factor,
    transpose,
)
from .._base.sorted_rows import SortedRows, block_rows, equal_size_groups
from .._base.sorting import sort_codes
from ..solver import Solution
from .residuals import fitted_blocks, loadings
from .satterthwaite import Traces, contrast_batches

CLUSTER_TYPES = ("CR0", "CR1", "CR2")
# Below this leverage, a dozen terms of a series give the adjustment far faster than an SVD does.
_LOW_LEVERAGE = 0.05


class ClusterSums(NamedTuple):
    """The sums over clusters that the variance and its degrees of freedom need.

    Attributes
    ----------
    meat : ndarray of shape (strata, arms, arms)
        ``Σ score score'``, the covariance of the arm means before any small-sample factor.
    trace, trace_sq : ndarray of shape (strata, contrasts)
        ``tr(Ω)`` and ``tr(Ω²)``, for Satterthwaite's df.
    clusters : ndarray of shape (strata,)
        The number of clusters.
    exact : ndarray
        The codes of the clusters whose variance the standard error omits, owing to leverage one.
    scores, strata : ndarray of shape (clusters, arms) and (clusters,)
        Each cluster's contribution to the error of the arm means, and its stratum.
    """

    meat: Array
    trace: Array
    trace_sq: Array
    clusters: Array
    exact: Array
    scores: Array
    strata: Array


class ClusterTerms(NamedTuple):
    """The contributions of m clusters to `ClusterSums`.

    ``lost`` is the result of `loses_variance`. The last four fields are described in `Traces.add`.
    """

    clusters: Array
    stratum: Array
    scores: Array
    lost: Array
    omega: Array
    b: Array
    b_sq: Array
    leverage: Array


class _AdjustedClusters(NamedTuple):
    """The terms of m clusters for K contrasts, in the r columns of the clusters' own ``Q_g``.

    Attributes
    ----------
    qe : (m, r)
        ``Q_g' A_g e_g``.
    omega, b : (m, K), (m, K, r)
        As in `Traces.add`.
    leverage : (m,)
        An upper bound on the largest eigenvalue of ``H_gg``.
    lost : (m,)
        The result of `loses_variance`.
    """

    qe: Array
    omega: Array
    b: Array
    leverage: Array
    lost: Array


def by_cluster(
    rows: SortedRows, solution: Solution, width: int
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield batches of equal-sized clusters: codes, row positions, cells and ``[basis, e]``.

    ``width`` is the number of values per row that the caller will hold, and sets the batch size.
    """
    assert rows.cluster is not None
    values = np.empty((len(rows.y), solution.w_mean.shape[-1] + 2))
    for block in fitted_blocks(rows, solution):
        values[block.positions, :-1] = transpose(block.basis)
        values[block.positions, -1] = block.e
    cell = rows.cell
    if solution.residual_scale is not None:
        arms = solution.size.shape[1]
        values[:, -1] *= solution.residual_scale[cell % arms]
    sizes = np.bincount(rows.cluster)
    order = sort_codes(rows.cluster, len(sizes))
    for clusters, positions in equal_size_groups(sizes, block_rows(width), split=False):
        members = order[positions]
        yield clusters, members, cell.take(members), values.take(members, axis=0)


def _model_blocks(
    rows: SortedRows, solution: Solution, arm_width: int, width: int
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield batches of equal-sized clusters: codes, strata, arms present and ``[Q_g, e_g]``.

    Each arm has ``arm_width`` columns of the basis to itself. A cluster gets only the columns of
    the arms that occur in it, and that is usually a single arm.
    """
    arms = solution.size.shape[1]
    for clusters, members, cell, data in by_cluster(rows, solution, width):
        arm = cell % arms
        absent = np.ones((len(members), arms), bool)
        absent[np.arange(len(members))[:, None], arm] = False
        # A cluster that has fewer arms than another is padded with arms that it does not have.
        most_arms = arms - absent.sum(1).min()
        present = np.argsort(absent, axis=1, kind="stable")[:, :most_arms]
        if most_arms > 1:
            in_arm = arm[..., None] == present[:, None]
            arm_columns = in_arm[..., None] * data[..., None, :arm_width]
            arm_columns = arm_columns.reshape(*members.shape, -1)
            data = np.concatenate([arm_columns, data[..., arm_width:]], axis=-1)
        yield clusters, cell[:, 0] // arms, present, data


def loses_variance(weights: Array, leverage_one: Array, scale: Array) -> Array:
    """Whether the standard error omits each cluster's variance because of a leverage of one.

    ``weights`` holds the contrasts' weights along the cluster's singular directions, and ``scale``
    is the typical size of their squares.
    """
    # A dummy for a cluster is harmless if the effect compares units within that cluster.
    squares = (weights**2).sum(1)
    tol = 1e-12 * scale
    weight_at_leverage_one = dot(squares, leverage_one) > tol
    has_no_weight = squares.sum(1) < tol
    return leverage_one[:, 0] & (weight_at_leverage_one | has_no_weight)


def _adjust_clusters(data: Array, loading: Array, adjust: bool) -> _AdjustedClusters:
    """Each cluster's terms, from its ``[Q_g, e_g]`` and the contrasts' loadings."""
    rows, columns = data.shape[1:]
    # For a few rows of many columns, the cross-products would cost more than the SVD.
    if rows > columns // 2 or columns < 16:
        products = matmul(transpose(data), data)
        leverage = diagonal(products)[:, :-1].sum(1)
        if leverage.max() < _LOW_LEVERAGE:
            return _adjust_by_series(products, loading, adjust, leverage)
    if rows > columns:
        data = r_factor(transpose(data))
    return _adjust_by_svd(data, loading, adjust)


def _adjust_by_series(
    products: Array, loading: Array, adjust: bool, leverage: Array
) -> _AdjustedClusters:
    """Apply ``(I - Q_g'Q_g) ** -½`` by its binomial series, which suits low leverages.

    ``products`` holds the cross-products of ``[Q_g, e_g]``.
    """
    gram = products[:, :-1, :-1]
    # The first vector is Q_g'e_g, and the others are the loadings.
    vectors = np.hstack([products[:, -1:, :-1], loading])
    if adjust:
        # The terms shrink like the powers of the leverage, until they are below rounding error.
        n_terms = int(np.log(EPS) / np.log(max(leverage.max(), EPS)))
        term = vectors
        for k in range(1, n_terms + 1):
            term = term @ gram * (1 - 0.5 / k)
            vectors = vectors + term
    adjusted_loading = vectors[:, 1:]
    b = adjusted_loading @ gram
    return _AdjustedClusters(
        qe=vectors[:, 0],
        omega=dot(b, adjusted_loading - b),
        b=b,
        leverage=leverage,
        lost=np.zeros(len(products), bool),
    )


def _adjust_by_svd(data: Array, loading: Array, adjust: bool) -> _AdjustedClusters:
    """Apply the adjustment along each singular direction of ``Q_g``, at any leverage."""
    u, s, vt = np.linalg.svd(data[..., :-1], full_matrices=False)
    one_minus_h = np.maximum(1 - s**2, 0)
    leverage_one = s**2 > LEVERAGE_ONE
    adjustment = divide(1.0, np.sqrt(one_minus_h), ~leverage_one) if adjust else np.ones(s.shape)
    qe = matvec(transpose(vt), s * adjustment * matvec(transpose(u), data[..., -1]))
    weights = loading @ transpose(vt) * s[:, None]
    lost = loses_variance(weights, leverage_one, frobenius(loading, loading))
    weights *= adjustment[:, None]
    return _AdjustedClusters(
        qe=qe,
        omega=matvec(weights**2, one_minus_h),
        b=(weights * s[:, None]) @ vt,
        leverage=s[:, 0] ** 2,
        lost=lost,
    )


def _group_by_stratum(strata: Array) -> Iterator[tuple[Array, Array]]:
    """Yield distinct strata, and the indices of their clusters in the shape (strata, clusters)."""
    order = np.argsort(strata, kind="stable")
    present, counts = np.unique(strata, return_counts=True)
    for groups, positions in equal_size_groups(counts, len(order)):
        yield present[groups], order[positions]


def cluster_sums(
    rows: SortedRows, solution: Solution, adjust: bool, contrasts: Array
) -> ClusterSums:
    """Add up the clusters' scores, with Bell and McCaffrey's (2002) adjustment if ``adjust``."""
    strata, arms, p = solution.w_mean.shape
    # Each arm has `arm_width` columns of the basis to itself, and all arms share the others. The
    # vectors b have `width` coordinates: those of up to `max_arms` arms, then the shared ones.
    if solution.interacted:
        # With separate slopes, an arm that a contrast omits does not enter that contrast's traces.
        max_arms = np.count_nonzero(contrasts, axis=1).max()
        arm_width = 1 + p
        width = max_arms * arm_width
    else:
        max_arms = arms
        arm_width = 1
        width = arms + p
    per_arm, shared = np.split(loadings(solution), [arm_width], axis=-1)

    def terms(batch: Array) -> Iterator[ClusterTerms]:
        k = len(batch)
        shared_loading = batch @ shared
        contrast_arms = np.argsort(batch == 0, axis=1, kind="stable")[:, :max_arms]
        for clusters, stratum, present, data in _model_blocks(rows, solution, arm_width, k * width):
            m = len(clusters)
            # A cluster's columns are those of the arms that are present, then the shared ones.
            split = present.shape[1] * arm_width
            arm_loading = per_arm[stratum[:, None], present]
            loading = transpose(batch.T[present])[..., None] * arm_loading[:, None]
            loading = np.concatenate([loading.reshape(m, k, split), shared_loading[stratum]], -1)
            qe, omega, b, leverage, lost = _adjust_clusters(data, loading, adjust)

            scores = matvec(shared[stratum], qe[:, split:])
            qe_arms = qe[:, :split].reshape(arm_loading.shape)
            scores[np.arange(m)[:, None], present] += dot(arm_loading, qe_arms)

            # Move b from the columns of the cluster's arms to those of the contrast's arms.
            same_arm = contrast_arms[..., None] == present[:, None, None]
            b_arms = same_arm @ b[..., :split].reshape(m, k, -1, arm_width)
            b = np.concatenate([b_arms.reshape(m, k, -1), b[..., split:]], axis=-1)
            yield ClusterTerms(
                clusters=clusters,
                stratum=stratum,
                scores=scores,
                lost=lost,
                omega=omega,
                b=b,
                b_sq=(b**2).sum(2),
                leverage=leverage,
            )

    batches = contrast_batches(contrasts, strata * width**2)
    return add_clusters(rows, terms, batches, sign=np.ones(width))


# Maps a batch of contrasts to the terms of all clusters.
Kernel = Callable[[Array], Iterator[ClusterTerms]]


def add_clusters(rows: SortedRows, terms: Kernel, batches: list[Array], sign: Array) -> ClusterSums:
    """Sum the clusters' ``terms`` for each batch of contrasts; see `Traces.totals` for ``sign``."""
    by_batch = [_sum_batch(rows, terms, batch, sign) for batch in batches]
    # The other fields do not depend on the contrasts.
    return by_batch[0]._replace(
        trace=np.hstack([sums.trace for sums in by_batch]),
        trace_sq=np.hstack([sums.trace_sq for sums in by_batch]),
        exact=np.unique(np.concatenate([sums.exact for sums in by_batch])),
    )


def _sum_batch(rows: SortedRows, terms: Kernel, contrasts: Array, sign: Array) -> ClusterSums:
    """Sum the clusters' ``terms`` within each stratum, for one batch of contrasts."""
    assert rows.cluster is not None
    strata, arms = rows.counts.shape
    meat = np.zeros((strata, arms, arms))
    cluster_counts = np.zeros(strata)
    traces = Traces.empty(strata, len(contrasts), len(sign))
    exact = []
    scores = np.zeros((np.max(rows.cluster) + 1, arms))
    cluster_strata = np.zeros(len(scores), int)
    for block in terms(contrasts):
        scores[block.clusters] = block.scores
        cluster_strata[block.clusters] = block.stratum
        exact.append(block.clusters[block.lost])
        for stratum, members in _group_by_stratum(block.stratum):
            meat[stratum] += transpose(block.scores[members]) @ block.scores[members]
            cluster_counts[stratum] += members.shape[1]
            # The clusters of a stratum take the place of rows, which are the last axis.
            traces.add(
                stratum,
                omega=np.moveaxis(block.omega[members], 1, -1),
                b=np.moveaxis(block.b[members], 1, -1),
                b_sq=np.moveaxis(block.b_sq[members], 1, -1),
                leverage=block.leverage[members],
            )
    trace, trace_sq = traces.totals(sign=sign)
    return ClusterSums(
        meat=meat,
        trace=trace,
        trace_sq=trace_sq,
        clusters=cluster_counts,
        exact=np.concatenate(exact),
        scores=scores,
        strata=cluster_strata,
    )


def cluster_scale(solution: Solution, sums: ClusterSums, cov_type: str) -> Array:
    """Stata's small-sample factor for CR1, and one otherwise, of shape (strata, 1)."""
    if cov_type != "CR1":
        return np.ones(solution.n.shape)
    clusters = sums.clusters[:, None]
    # A small stratum may have no degrees of freedom; its variance is not used.
    denominator = np.maximum(clusters - 1, 1) * np.maximum(solution.n - solution.model_rank, 1)
    return clusters * (solution.n - 1) / denominator
