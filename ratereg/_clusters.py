"""Cluster-robust variances of the OLS arm means.

With ``Q_g = U S V'`` the rows of cluster g in an orthonormal basis of the model, CR2's
``(I - H_gg) ** -½`` acts on the weights as ``(1 - S²) ** -½``. So a cluster of m rows never needs
an m-by-m matrix.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ._linalg import Array, apply, divide, flip, triangle
from ._rows import LEVERAGE_ONE, loadings, row_blocks
from ._sample import Sample, block_rows, runs, sort_codes
from ._satterthwaite import Traces
from .solver import Fit

CLUSTER_TYPES = ("CR0", "CR1", "CR2")


class ClusterSums(NamedTuple):
    """Per population: ``Σ score score'`` of the arm means, and the Satterthwaite traces.

    ``clusters`` counts the clusters, and ``exact`` lists those that have leverage one.
    """

    meat: Array
    traces: Traces
    clusters: Array
    exact: Array


def _cluster_blocks(sample: Sample, fit: Fit) -> Iterator[tuple[Array, Array, Array]]:
    """Clusters of equal size: their codes, their populations, and their ``[Q_g, e_g]``."""
    assert sample.cluster is not None
    arms, p = fit.w_mean.shape[1:]
    width = 1 + p if fit.interacted else arms + p
    values = np.empty((len(sample.y), width + 1))
    for rows in row_blocks(sample, fit):
        values[rows.positions, :-1], values[rows.positions, -1] = flip(rows.basis), rows.e
    cell = np.repeat(np.arange(fit.size.size), sample.counts.ravel())
    sizes = np.bincount(sample.cluster)
    order = sort_codes(sample.cluster, len(sizes))
    columns = arms * width if fit.interacted else width
    for clusters, positions in runs(sizes, block_rows(columns + 1), split=False):
        at = order[positions]
        data = values[at]
        if fit.interacted:
            # Each arm has basis columns of its own.
            spread = data[..., None, :-1] * np.eye(arms)[cell[at] % arms][..., None]
            data = np.concatenate([spread.reshape(*at.shape, columns), data[..., -1:]], axis=-1)
        if at.shape[1] > columns + 1:
            data = triangle(flip(data))
        yield clusters, cell[at[:, 0]] // arms, data


def _side_by_side(populations: Array) -> Iterator[tuple[Array, Array]]:
    """Arrange clusters as (populations, clusters of each), so that no population repeats."""
    order = np.argsort(populations, kind="stable")
    present, counts = np.unique(populations, return_counts=True)
    for groups, positions in runs(counts, len(order)):
        yield present[groups], order[positions]


def cluster_sums(sample: Sample, fit: Fit, adjust: bool, contrasts: Array) -> ClusterSums:
    """Add up the clusters' scores, with Bell and McCaffrey's (2002) adjustment if ``adjust``."""
    groups, arms = fit.size.shape
    load = loadings(fit)
    if fit.interacted:
        load = (load[:, :, None] * np.eye(arms)[..., None]).reshape(groups, arms, -1)
    meat, count = np.zeros((groups, arms, arms)), np.zeros(groups)
    traces = Traces.empty(groups, len(contrasts), load.shape[-1])
    exact = []
    for clusters, populations, data in _cluster_blocks(sample, fit):
        u, s, vt = np.linalg.svd(data[..., :-1], full_matrices=False)
        free = np.maximum(1 - s**2, 0)
        factor = divide(1.0, np.sqrt(free), s**2 <= LEVERAGE_ONE) if adjust else 1.0
        weights = load[populations] @ flip(vt) * (s * factor)[:, None]
        scores = apply(weights, apply(flip(u), data[..., -1]))
        contrasted = contrasts @ weights
        omega, b = apply(contrasted**2, free), (contrasted * s[:, None]) @ vt
        leverage = s[:, 0] ** 2
        exact.append(clusters[leverage > LEVERAGE_ONE])
        for present, at in _side_by_side(populations):
            meat[present] += flip(scores[at]) @ scores[at]
            count[present] += at.shape[1]
            own = np.moveaxis(b[at], 1, -1)
            traces.add(present, flip(omega[at]), own, (own**2).sum(2), leverage[at])
    return ClusterSums(meat, traces, count, np.concatenate(exact))


def cluster_scale(fit: Fit, sums: ClusterSums, cov_type: str) -> Array:
    """Stata's small-sample factor for CR1, and one otherwise, of shape (populations, 1)."""
    if cov_type != "CR1":
        return np.ones(fit.n.shape)
    clusters = sums.clusters[:, None]
    return clusters / (clusters - 1) * (fit.n - 1) / (fit.n - fit.model_rank)
