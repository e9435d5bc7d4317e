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
from .._base.sorted_rows import SortedRows, block_rows, equal_size_groups, sort_codes
from ..solver import Solution
from .residuals import fitted_blocks, loadings
from .satterthwaite import Traces, contrast_batches

CLUSTER_TYPES = ("CR0", "CR1", "CR2")
Arrays = tuple[Array, ...]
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


def by_cluster(rows: SortedRows, solution: Solution, width: int) -> Iterator[Arrays]:
    """Yield batches of equal-sized clusters: codes, row positions, cells and ``[basis, e]``.

    ``width`` is the number of values per row that the caller will hold, and sets the batch size.
    """
    assert rows.cluster is not None
    values = np.empty((len(rows.y), solution.w_mean.shape[-1] + 2))
    for block in fitted_blocks(rows, solution):
        values[block.positions, :-1], values[block.positions, -1] = transpose(block.basis), block.e
    cell = rows.cell
    if solution.residual_scale is not None:
        values[:, -1] *= solution.residual_scale[cell % len(solution.residual_scale)]
    sizes = np.bincount(rows.cluster)
    order = sort_codes(rows.cluster, len(sizes))
    for clusters, positions in equal_size_groups(sizes, block_rows(width), split=False):
        members = order[positions]
        yield clusters, members, cell.take(members), values.take(members, axis=0)


def _model_blocks(
    rows: SortedRows, solution: Solution, arm_width: int, width: int
) -> Iterator[Arrays]:
    """Yield batches of equal-sized clusters: codes, strata, arms present and ``[Q_g, e_g]``.

    Each arm has ``arm_width`` columns of the basis to itself. A cluster gets only the columns of
    the arms that occur in it, and that is usually a single arm.
    """
    arms = solution.size.shape[1]
    for clusters, members, cell, data in by_cluster(rows, solution, width):
        arm = cell % arms
        absent = np.ones((len(members), arms), bool)
        absent[np.arange(len(members))[:, None], arm] = False
        present = np.argsort(absent, axis=1, kind="stable")[:, : arms - absent.sum(1).min()]
        if present.shape[1] > 1:
            arm_moments = (arm[..., None] == present[:, None])[..., None] * data[
                ..., None, :arm_width
            ]
            arm_moments = arm_moments.reshape(*members.shape, -1)
            data = np.concatenate([arm_moments, data[..., arm_width:]], axis=-1)
        yield clusters, cell[:, 0] // arms, present, data


def _adjust_by_series(products: Array, loading: Array, adjust: bool, max_h: float) -> Arrays:
    """The first three results of `_adjust_clusters`, by the binomial series.

    ``products`` holds the cross-products of ``[Q_g, e_g]``, and ``max_h`` bounds the leverages.
    """
    gram, vectors = products[:, :-1, :-1], np.hstack([products[:, -1:, :-1], loading])
    term = vectors
    for k in range(1, int(np.log(EPS) / np.log(max(max_h, EPS))) + 1 if adjust else 0):
        term = term @ gram * (1 - 0.5 / k)
        vectors = vectors + term
    b = vectors[:, 1:] @ gram
    return vectors[:, 0], dot(b, vectors[:, 1:] - b), b


def loses_variance(weights: Array, leverage_one: Array, scale: Array) -> Array:
    """Whether the standard error omits each cluster's variance because of a leverage of one.

    ``weights`` holds the contrasts' weights along the cluster's singular directions, and ``scale``
    is the typical size of their squares.
    """
    # A dummy for a cluster is harmless if the effect compares units within that cluster.
    squares, tol = (weights**2).sum(1), 1e-12 * scale
    return leverage_one[:, 0] & ((dot(squares, leverage_one) > tol) | (squares.sum(1) < tol))


def _adjust_clusters(data: Array, loading: Array, adjust: bool) -> Arrays:
    """Each cluster's terms, from its ``[Q_g, e_g]`` and the contrasts' loadings.

    Returns
    -------
    qe : (m, r)
        ``Q_g' A_g e_g``.
    omega, b : (m, K), (m, K, r)
        As in `Traces.add`.
    leverage : (m,)
        An upper bound on the largest eigenvalue of ``H_gg``.
    lost : (m,)
        The result of `loses_variance`.
    """
    rows, columns = data.shape[1:]
    if rows > columns // 2 or columns < 16:
        products = matmul(transpose(data), data)
        leverage = diagonal(products)[:, :-1].sum(1)
        if leverage.max() < _LOW_LEVERAGE:
            terms = _adjust_by_series(products, loading, adjust, leverage.max())
            return *terms, leverage, np.zeros(len(data), bool)
    if rows > columns:
        data = r_factor(transpose(data))
    u, s, vt = np.linalg.svd(data[..., :-1], full_matrices=False)
    one_minus_h, leverage_one = np.maximum(1 - s**2, 0), s**2 > LEVERAGE_ONE
    adjustment = divide(1.0, np.sqrt(one_minus_h), ~leverage_one) if adjust else np.ones(s.shape)
    qe = matvec(transpose(vt), s * adjustment * matvec(transpose(u), data[..., -1]))
    weights = loading @ transpose(vt) * s[:, None]
    lost = loses_variance(weights, leverage_one, frobenius(loading, loading))
    weights *= adjustment[:, None]
    return qe, matvec(weights**2, one_minus_h), (weights * s[:, None]) @ vt, s[:, 0] ** 2, lost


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
    # With separate slopes, an arm that a contrast omits does not enter that contrast's traces.
    max_arms = np.count_nonzero(contrasts, axis=1).max() if solution.interacted else arms
    width = max_arms * (1 + p) if solution.interacted else arms + p
    arm_width = 1 + p if solution.interacted else 1
    per_arm, shared = np.split(loadings(solution), [arm_width], axis=-1)

    def terms(batch: Array) -> Iterator[ClusterTerms]:
        shared_loading = batch @ shared
        involved = np.argsort(batch == 0, axis=1, kind="stable")[:, :max_arms]
        blocks = _model_blocks(rows, solution, arm_width, len(batch) * width)
        for clusters, stratum, present, data in blocks:
            m, k, split = len(clusters), len(batch), present.shape[1] * arm_width
            arm_loading = per_arm[stratum[:, None], present]
            loading = transpose(batch.T[present])[..., None] * arm_loading[:, None]
            loading = np.concatenate([loading.reshape(m, k, split), shared_loading[stratum]], -1)
            qe, omega, b, leverage, lost = _adjust_clusters(data, loading, adjust)

            scores = matvec(shared[stratum], qe[:, split:])
            qe_arms = qe[:, :split].reshape(arm_loading.shape)
            scores[np.arange(m)[:, None], present] += dot(arm_loading, qe_arms)
            same_arm = involved[..., None] == present[:, None, None]
            b_arms = same_arm @ b[..., :split].reshape(m, k, -1, arm_width)
            b = np.concatenate([b_arms.reshape(m, k, -1), b[..., split:]], axis=-1)
            yield ClusterTerms(clusters, stratum, scores, lost, omega, b, (b**2).sum(2), leverage)

    return add_clusters(rows, terms, contrast_batches(contrasts, strata * width**2), np.ones(width))


# Maps a batch of contrasts to the terms of all clusters.
Kernel = Callable[[Array], Iterator[ClusterTerms]]


def add_clusters(rows: SortedRows, terms: Kernel, batches: list[Array], sign: Array) -> ClusterSums:
    """Sum the clusters' ``terms`` for each batch of contrasts; see `Traces.totals` for ``sign``."""
    parts = [_sum_batch(rows, terms, batch, sign) for batch in batches]
    trace, trace_sq = (np.hstack([part[k] for part in parts]) for k in (1, 2))
    exact = np.unique(np.concatenate([part.exact for part in parts]))
    return parts[0]._replace(trace=trace, trace_sq=trace_sq, exact=exact)


def _sum_batch(rows: SortedRows, terms: Kernel, contrasts: Array, sign: Array) -> ClusterSums:
    assert rows.cluster is not None
    strata, arms = rows.counts.shape
    meat, count = np.zeros((strata, arms, arms)), np.zeros(strata)
    traces, exact = Traces.empty(strata, len(contrasts), len(sign)), []
    all_scores = np.zeros((np.max(rows.cluster) + 1, arms))
    all_strata = np.zeros(len(all_scores), int)
    for clusters, stratum, scores, lost, omega, b, b_sq, leverage in terms(contrasts):
        all_scores[clusters], all_strata[clusters] = scores, stratum
        exact.append(clusters[lost])
        for group, members in _group_by_stratum(stratum):
            meat[group] += transpose(scores[members]) @ scores[members]
            count[group] += members.shape[1]
            by_row = (np.moveaxis(values[members], 1, -1) for values in (omega, b, b_sq, leverage))
            traces.add(group, *by_row)
    by_cluster = np.concatenate(exact), all_scores, all_strata
    return ClusterSums(meat, *traces.totals(sign=sign), count, *by_cluster)


def cluster_scale(solution: Solution, sums: ClusterSums, cov_type: str) -> Array:
    """Stata's small-sample factor for CR1, and one otherwise, of shape (strata, 1)."""
    if cov_type != "CR1":
        return np.ones(solution.n.shape)
    clusters = sums.clusters[:, None]
    # A small stratum may have no degrees of freedom; its variance is not used.
    denominator = np.maximum(clusters - 1, 1) * np.maximum(solution.n - solution.model_rank, 1)
    return clusters * (solution.n - 1) / denominator
