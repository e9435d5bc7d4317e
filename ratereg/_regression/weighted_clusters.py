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
    # The arms' constants come first. Then each arm has p columns, or all arms share the same p.
    first_slope = arms + arm * p if solution.interacted else np.full((arms, 1), arms)
    return np.hstack([arm, first_slope + np.arange(p)])


def _roots(rows: SortedRows, solution: Solution, columns: Array) -> tuple[Array, Array]:
    """Each stratum's L, and the transpose of its pseudo-inverse."""
    strata, arms, p = solution.w_mean.shape
    width = columns.max() + 1
    by_cell = np.zeros((strata * arms, 1 + p, 1 + p))
    for block in fitted_blocks(rows, solution):
        by_cell[block.cells] += weighted_gram(block.basis, block.z[:, 0] ** 2)
    k = np.zeros((strata, width, width))
    for arm, index in enumerate(columns):
        k[:, index[:, None], index] += by_cell[arm::arms]
    # K is scaled to a unit diagonal, so that an arm of tiny weights is not mistaken for rounding.
    norm = np.sqrt(diagonal(k))[..., None]
    inverse_norm = divide(1.0, norm, norm > 0)
    values, vectors = np.linalg.eigh(k * inverse_norm * transpose(inverse_norm))
    roots = np.sqrt(np.abs(values))[:, None]
    nonzero = (values > 1e-14 * values[:, -1:])[:, None]
    root = vectors * (roots * nonzero)
    inverse = vectors * divide(1.0, roots, nonzero)
    return norm * root, inverse_norm * inverse


def weighted_cluster_sums(
    rows: SortedRows, solution: Solution, adjust: bool, contrasts: Array
) -> ClusterSums:
    """The counterpart of `cluster_sums` for weighted least squares."""
    columns = _columns(solution)
    root, inverse = _roots(rows, solution, columns)
    strata, arms = solution.size.shape
    width = root.shape[1]
    # With these signs on the columns of [P, C], its product with its transpose is PP' - CC'.
    sign = np.repeat([1.0, -1.0], width)
    loading = np.zeros((strata, arms, width))
    loading[:, np.arange(arms)[:, None], columns] = loadings(solution)
    loading = transpose(loading @ root)

    def terms(batch: Array) -> Iterator[ClusterTerms]:
        assert rows.scale is not None
        for clusters, members, cell, values in by_cluster(rows, solution, len(batch) * 2 * width):
            stratum = cell[:, 0] // arms
            # A single stratum's matrices are broadcast, which saves a copy for each cluster.
            index = stratum if strata > 1 else slice(None)

            # These are each cluster's rows of [P, C, e], or their R factor if that has fewer rows.
            scale = rows.scale[members][..., None]
            q = np.zeros((*members.shape, width))
            np.put_along_axis(q, columns[cell % arms], values[..., :-1], axis=-1)
            p = q * scale @ inverse[index]
            data = np.dstack([p, q / scale @ root[index] - p, values[..., -1:] / scale])
            if members.shape[1] > data.shape[-1]:
                data = r_factor(transpose(data))
            pc = data[..., :-1]
            e = data[..., -1]

            # CR2's adjustment is the inverse root of the cluster's block of I - PP' + CC'.
            eigenvalues, vectors = np.linalg.eigh(np.eye(e.shape[1]) - pc * sign @ transpose(pc))
            leverage_one = eigenvalues < 1 - LEVERAGE_ONE
            roots = np.sqrt(np.abs(eigenvalues))
            adjustment = divide(1.0, roots, ~leverage_one) if adjust else np.ones(roots.shape)

            # In the basis of that block's eigenvectors, the adjustment is diagonal.
            pc = transpose(vectors) @ pc
            a = transpose(pc[..., :width] @ loading[index])
            scores = matvec(a, adjustment * matvec(transpose(vectors), e))
            weights = batch @ a
            weight_scale = (batch**2 @ (1 / solution.size.T)).sum(0)[stratum]
            lost = loses_variance(weights, leverage_one, weight_scale)

            weights *= adjustment[:, None]
            b = weights @ pc
            yield ClusterTerms(
                clusters=clusters,
                stratum=stratum,
                scores=scores,
                lost=lost,
                omega=matvec(weights**2, eigenvalues),
                b=b,
                b_sq=b**2 @ sign,
                leverage=1 - eigenvalues[:, 0],
            )

    return add_clusters(rows, terms, contrast_batches(contrasts, 4 * root.size), sign)
