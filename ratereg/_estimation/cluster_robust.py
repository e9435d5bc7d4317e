"""Cluster-robust variances of the OLS arm means.

With ``Q_g = U S V'`` the rows of cluster g in an orthonormal basis of the model, CR2's
``(I - H_gg) ** -½`` acts on the weights as ``(1 - S²) ** -½``. So a cluster of m rows never needs
an m-by-m matrix.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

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
from ..solver import ArmFits
from .residuals import fitted_blocks, loadings
from .satterthwaite import Traces, contrast_batches

CLUSTER_TYPES = ("CR0", "CR1", "CR2")
# Below this leverage a dozen terms of a series give the adjustment, far faster than an SVD does.
_LIGHT = 0.05


class ClusterSums(NamedTuple):
    """Per stratum: ``Σ score score'`` of the arm means, and the two Satterthwaite traces.

    ``clusters`` counts the clusters, and ``exact`` lists those whose variance a leverage of one
    takes out of the standard error. ``scores`` has a row for each cluster.
    """

    meat: Array
    first: Array
    second: Array
    clusters: Array
    exact: Array
    scores: Array


class ClusterTerms(NamedTuple):
    """What each of m clusters adds to `ClusterSums`. The last four are as in `Traces.add`."""

    clusters: Array
    stratum: Array
    scores: Array
    lost: Array
    omega: Array
    b: Array
    length: Array
    leverage: Array


def by_cluster(rows: SortedRows, fits: ArmFits, load: int) -> Iterator[tuple[Array, ...]]:
    """Clusters of equal size: their codes, and their rows' positions, cells and ``[basis, e]``."""
    assert rows.cluster is not None
    values = np.empty((len(rows.y), fits.w_mean.shape[-1] + 2))
    for block in fitted_blocks(rows, fits):
        values[block.positions, :-1], values[block.positions, -1] = transpose(block.basis), block.e
    cell = rows.cell
    if fits.residual_scale is not None:
        values[:, -1] *= fits.residual_scale[cell % len(fits.residual_scale)]
    sizes = np.bincount(rows.cluster)
    order = sort_codes(rows.cluster, len(sizes))
    for clusters, positions in equal_size_groups(sizes, block_rows(load), split=False):
        at = order[positions]
        yield clusters, at, cell.take(at), values.take(at, axis=0)


def _cluster_blocks(rows: SortedRows, fits: ArmFits, own: int, load: int) -> Iterator[Any]:
    """Clusters of equal size: their codes, strata and arms, and their ``[Q_g, e_g]``.

    Each arm has ``own`` columns of the basis to itself. A cluster gets only those of the arms that
    are in it, which is mostly one.
    """
    arms = fits.size.shape[1]
    for clusters, at, cell, data in by_cluster(rows, fits, load):
        arm = cell % arms
        absent = np.ones((len(at), arms), bool)
        absent[np.arange(len(at))[:, None], arm] = False
        present = np.argsort(absent, axis=1, kind="stable")[:, : arms - absent.sum(1).min()]
        if present.shape[1] > 1:
            spread = (arm[..., None] == present[:, None])[..., None] * data[..., None, :own]
            data = np.concatenate([spread.reshape(*at.shape, -1), data[..., own:]], axis=-1)
        yield clusters, cell[:, 0] // arms, present, data


def _by_series(products: Array, loaded: Array, adjust: bool, most: float) -> tuple[Array, ...]:
    """`_adjusted` by the binomial series, from the cross-products of ``[Q_g, e_g]``."""
    gram, vectors = products[:, :-1, :-1], np.hstack([products[:, -1:, :-1], loaded])
    term = vectors
    for k in range(1, int(np.log(EPS) / np.log(max(most, EPS))) + 1 if adjust else 0):
        term = term @ gram * (1 - 0.5 / k)
        vectors = vectors + term
    b = vectors[:, 1:] @ gram
    return vectors[:, 0], dot(b, vectors[:, 1:] - b), b


def loses_variance(weights: Array, singled_out: Array, usual: Array) -> Array:
    """Whether a leverage of one takes each cluster's variance out of the standard error.

    ``weights`` are the contrasts' in its directions, and ``usual`` is the scale of their squares.
    """
    # A dummy for a cluster costs nothing if the effect compares units inside that cluster.
    size, least = (weights**2).sum(1), 1e-12 * usual
    return singled_out[:, 0] & ((dot(size, singled_out) > least) | (size.sum(1) < least))


def _adjusted(data: Array, loaded: Array, adjust: bool) -> tuple[Array, ...]:
    """What each cluster adds, from its ``[Q_g, e_g]`` and the contrasts' weights in the basis.

    Returns
    -------
    pull : (m, r)
        ``Q_g' A_g e_g``.
    omega, b : (m, K), (m, K, r)
        As in `Traces.add`.
    leverage, lost : (m,)
        A bound on its largest leverage, and whether one of one takes its variance away.
    """
    rows, columns = data.shape[1:]
    if rows > columns // 2 or columns < 16:
        products = matmul(transpose(data), data)
        leverage = diagonal(products)[:, :-1].sum(1)
        if leverage.max() < _LIGHT:
            found = _by_series(products, loaded, adjust, leverage.max())
            return *found, leverage, np.zeros(len(data), bool)
    if rows > columns:
        data = r_factor(transpose(data))
    u, s, vt = np.linalg.svd(data[..., :-1], full_matrices=False)
    free, singled_out = np.maximum(1 - s**2, 0), s**2 > LEVERAGE_ONE
    adjustment = divide(1.0, np.sqrt(free), ~singled_out) if adjust else np.ones(s.shape)
    pull = matvec(transpose(vt), s * adjustment * matvec(transpose(u), data[..., -1]))
    weights = loaded @ transpose(vt) * s[:, None]
    lost = loses_variance(weights, singled_out, frobenius(loaded, loaded))
    weights *= adjustment[:, None]
    return pull, matvec(weights**2, free), (weights * s[:, None]) @ vt, s[:, 0] ** 2, lost


def _side_by_side(strata: Array) -> Iterator[tuple[Array, Array]]:
    """Arrange clusters as (strata, clusters of each), so that no stratum repeats."""
    order = np.argsort(strata, kind="stable")
    present, counts = np.unique(strata, return_counts=True)
    for groups, positions in equal_size_groups(counts, len(order)):
        yield present[groups], order[positions]


def cluster_sums(rows: SortedRows, fits: ArmFits, adjust: bool, contrasts: Array) -> ClusterSums:
    """Add up the clusters' scores, with Bell and McCaffrey's (2002) adjustment if ``adjust``."""
    strata, arms, p = fits.w_mean.shape
    # With slopes of their own, the arms that a contrast leaves out have no part in its traces.
    most = np.count_nonzero(contrasts, axis=1).max() if fits.interacted else arms
    width = most * (1 + p) if fits.interacted else arms + p
    turns = contrast_batches(contrasts, strata * width**2)
    terms = partial(_terms, rows, fits, adjust, most, width)
    return add_clusters(rows, terms, turns, np.ones(width))


def add_clusters(
    rows: SortedRows,
    terms: Callable[[Array], Iterator[ClusterTerms]],
    turns: list[Array],
    sign: Array,
) -> ClusterSums:
    """Add up the ``terms`` of each turn's contrasts; ``sign`` is as in `Traces.totals`."""
    parts = [_one_turn(rows, terms(some), len(some), sign) for some in turns]
    first, second = (np.hstack([part[k] for part in parts]) for k in (1, 2))
    exact = np.unique(np.concatenate([part.exact for part in parts]))
    return parts[0]._replace(first=first, second=second, exact=exact)


def _one_turn(
    rows: SortedRows, terms: Iterator[ClusterTerms], contrasts: int, sign: Array
) -> ClusterSums:
    assert rows.cluster is not None
    strata, arms = rows.counts.shape
    meat, count = np.zeros((strata, arms, arms)), np.zeros(strata)
    traces, exact = Traces.empty(strata, contrasts, len(sign)), []
    every = np.zeros((np.max(rows.cluster) + 1, arms))
    for clusters, stratum, scores, lost, omega, b, length, leverage in terms:
        every[clusters] = scores
        exact.append(clusters[lost])
        for some, at in _side_by_side(stratum):
            meat[some] += transpose(scores[at]) @ scores[at]
            count[some] += at.shape[1]
            side = np.moveaxis(b[at], 1, -1)
            traces.add(some, transpose(omega[at]), side, transpose(length[at]), leverage[at])
    return ClusterSums(meat, *traces.totals(sign=sign), count, np.concatenate(exact), every)


def _terms(
    rows: SortedRows, fits: ArmFits, adjust: bool, most: int, width: int, contrasts: Array
) -> Iterator[ClusterTerms]:
    own = 1 + fits.w_mean.shape[-1] if fits.interacted else 1
    private, shared = np.split(loadings(fits), [own], axis=-1)
    of_contrasts = contrasts @ shared
    involved = np.argsort(contrasts == 0, axis=1, kind="stable")[:, :most]
    for clusters, stratum, present, data in _cluster_blocks(
        rows, fits, own, len(contrasts) * width
    ):
        m, k, split = len(clusters), len(contrasts), present.shape[1] * own
        load = private[stratum[:, None], present]
        loaded = transpose(contrasts.T[present])[..., None] * load[:, None]
        loaded = np.concatenate([loaded.reshape(m, k, split), of_contrasts[stratum]], axis=-1)
        pull, omega, b, leverage, lost = _adjusted(data, loaded, adjust)

        scores = matvec(shared[stratum], pull[:, split:])
        scores[np.arange(m)[:, None], present] += dot(load, pull[:, :split].reshape(load.shape))
        moved = (involved[..., None] == present[:, None, None]) @ b[..., :split].reshape(
            m, k, -1, own
        )
        b = np.concatenate([moved.reshape(m, k, -1), b[..., split:]], axis=-1)
        yield ClusterTerms(clusters, stratum, scores, lost, omega, b, (b**2).sum(2), leverage)


def cluster_scale(fits: ArmFits, sums: ClusterSums, cov_type: str) -> Array:
    """Stata's small-sample factor for CR1, and one otherwise, of shape (strata, 1)."""
    if cov_type != "CR1":
        return np.ones(fits.n.shape)
    clusters = sums.clusters[:, None]
    # A small stratum may have nothing to spare; its variance is not used.
    spare = np.maximum(clusters - 1, 1) * np.maximum(fits.n - fits.model_rank, 1)
    return clusters * (fits.n - 1) / spare
