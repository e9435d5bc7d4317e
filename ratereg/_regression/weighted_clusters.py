"""Cluster-robust variances of weighted least squares, with the identity as the working model.

Let w be the weights, Q an orthonormal basis of the design matrix with its rows multiplied by √w,
``U = Q / √w``, ``V = Q √w`` and ``K = V'V``. The residuals' covariance ``(I - H)(I - H)'`` is then
``I - PP' + CC'``, where ``P = V L' ** -1`` and ``C = U L - P`` for any L with ``LL' = K``. With
equal weights C is zero, which is the case that `cluster_robust` handles.
"""

from collections.abc import Iterator

import numpy as np

from .._base.limits import LEVERAGE_ONE
from .._base.linalg import Array, diagonal, divide, matvec, r_factor, transpose, weighted_gram
from .._base.sorted_rows import SortedRows
from ..solver import Solution
from .cluster_robust import ClusterSums, ClusterTerms, add_clusters, by_cluster, loses_variance
from .residuals import fitted_blocks, loadings
from .satterthwaite import contrast_batches


def _columns(solution: Solution) -> Array:
    """The indices of each arm's 1 + p basis columns among the columns of the whole model."""
    arms, p = solution.w_mean.shape[1:]
    arm = np.arange(arms)[:, None]
    return np.hstack([arm, arms + np.arange(p) + arm * p * solution.interacted])


def _roots(rows: SortedRows, solution: Solution, columns: Array) -> tuple[Array, Array]:
    """Each stratum's L, and the transpose of its pseudo-inverse."""
    (strata, arms), width = solution.size.shape, columns.max() + 1
    cells, k = np.zeros((strata * arms, *[columns.shape[1]] * 2)), np.zeros((strata, width, width))
    for block in fitted_blocks(rows, solution):
        cells[block.cells] += weighted_gram(block.basis, block.z[:, 0] ** 2)
    for arm, index in enumerate(columns):
        k[:, index[:, None], index] += cells[arm::arms]
    # K is scaled to a unit diagonal, so that an arm of tiny weights is not mistaken for rounding.
    norm = np.sqrt(diagonal(k))[..., None]
    per_norm = divide(1.0, norm, norm > 0)
    values, vectors = np.linalg.eigh(k * per_norm * transpose(per_norm))
    roots, nonzero = np.sqrt(np.abs(values))[:, None], (values > 1e-14 * values[:, -1:])[:, None]
    root, inverse = vectors * (roots * nonzero), vectors * divide(1.0, roots, nonzero)
    return norm * root, per_norm * inverse


def weighted_cluster_sums(
    rows: SortedRows, solution: Solution, adjust: bool, contrasts: Array
) -> ClusterSums:
    """The counterpart of `cluster_sums` for weighted least squares."""
    columns = _columns(solution)
    root, inverse = _roots(rows, solution, columns)
    sign = np.repeat([1.0, -1.0], root.shape[1])
    (strata, arms), width = solution.size.shape, root.shape[1]
    loading = np.zeros((strata, arms, width))
    loading[:, np.arange(arms)[:, None], columns] = loadings(solution)
    loading = transpose(loading @ root)

    def terms(batch: Array) -> Iterator[ClusterTerms]:
        assert rows.scale is not None
        for clusters, members, cell, values in by_cluster(rows, solution, len(batch) * 2 * width):
            stratum, scale = cell[:, 0] // arms, rows.scale[members][..., None]
            index = stratum if strata > 1 else slice(None)
            q = np.zeros((*members.shape, width))
            np.put_along_axis(q, columns[cell % arms], values[..., :-1], axis=-1)
            p = q * scale @ inverse[index]
            data = np.dstack([p, q / scale @ root[index] - p, values[..., -1:] / scale])
            if members.shape[1] > data.shape[-1]:
                data = r_factor(transpose(data))
            pc, e = data[..., :-1], data[..., -1]
            eigenvalues, vectors = np.linalg.eigh(np.eye(e.shape[1]) - pc * sign @ transpose(pc))
            leverage_one = eigenvalues < 1 - LEVERAGE_ONE
            roots = np.sqrt(np.abs(eigenvalues))
            adjustment = divide(1.0, roots, ~leverage_one) if adjust else np.ones(roots.shape)

            pc = transpose(vectors) @ pc
            a = transpose(pc[..., :width] @ loading[index])
            scores, weights = matvec(a, adjustment * matvec(transpose(vectors), e)), batch @ a
            weight_scale = (batch**2 @ (1 / solution.size.T)).sum(0)[stratum]
            lost = loses_variance(weights, leverage_one, weight_scale)

            weights *= adjustment[:, None]
            omega, b = matvec(weights**2, eigenvalues), weights @ pc
            leverage = 1 - eigenvalues[:, 0]
            yield ClusterTerms(clusters, stratum, scores, lost, omega, b, b**2 @ sign, leverage)

    return add_clusters(rows, terms, contrast_batches(contrasts, 4 * root.size), sign)
