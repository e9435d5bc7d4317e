"""The second pass: every sum over rows that an estimator or a variance needs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from ._linalg import Array, dot, flip, gram, product, total
from ._rows import Rows, per_cell, refit_errors, row_blocks
from ._sample import Sample, stride
from ._satterthwaite import Traces
from .solver import Fit


class Weighting(NamedTuple):
    """The part of a variance weight k_i that differs between the rows of a cell.

    It is ``1 / (1 - h_i) ** power``, times ``a_i²`` if ``sandwich``.
    """

    sandwich: bool
    power: int


@dataclass(frozen=True)
class Sums:
    """Sums over the rows of each cell; the leading axes are (populations, arms).

    Attributes
    ----------
    distance, distance_y, distance_e
        ``Σ H``, ``Σ H y`` and ``Σ H e``.
    loo
        ``Σ ẽ``.
    refit, weighted_refit
        ``Σ ẽ`` and ``Σ a ẽ``, with the true refit at leverage one.
    squares : (..., 3)
        ``Σ e² / (1 - h) ** i`` for i = 0, 1, 2.
    sandwich : (..., 3, 3, A, A)
        ``Σ a a' e ** j / (1 - h) ** i`` at ``[i, j]``.
    moment : (..., 1 + p, 1 + p)
        ``Σ ẽ (1, w)(1, w)'``, which is ``n M_t``.
    moment_own
        ``Σ (1 + H)² ẽ²``, each row's product with itself in the squared norm of ``moment``.
    """

    distance: Array
    distance_y: Array
    distance_e: Array
    loo: Array
    refit: Array
    weighted_refit: Array
    squares: Array
    sandwich: Array
    moment: Array
    moment_own: Array

    @classmethod
    def empty(cls, fit: Fit) -> "Sums":
        """Sums over no rows."""
        width = 1 if fit.interacted else fit.size.shape[1]
        side = fit.w_mean.shape[-1] + 1 if fit.interacted else 0
        tails = {"squares": (3,), "sandwich": (3, 3, width, width), "moment": (side, side)}
        return cls(*(np.zeros(fit.size.shape + tails.get(f.name, ())) for f in fields(cls)))

    def merge(self, other: "Sums") -> "Sums":
        """The sums over both sets of rows."""
        return Sums(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))


def _block_sums(rows: Rows, fit: Fit) -> dict[str, Array]:
    m, width, length = rows.a.shape
    a = rows.a.swapaxes(0, 1)
    # a / (1 - h) ** i and a e ** j, with the long axes last, where NumPy's loops are fast.
    powers = np.empty((2, 3, width, m, length))
    for power, step in zip(powers, (rows.inflate, rows.e), strict=True):
        power[0] = a
        np.multiply(a, step, out=power[1])
        np.multiply(power[1], step, out=power[2])
    left, right = powers.reshape(2, 3 * width, m, length).swapaxes(1, 2)
    sums = {
        "distance": total(rows.distance),
        "distance_y": dot(rows.distance, rows.y),
        "sandwich": product(left, flip(right)).reshape(m, 3, width, 3, width).swapaxes(2, 3),
    }
    if fit.interacted:
        loo, refit = rows.e * rows.inflate, refit_errors(rows, fit)
        own = (1 + rows.distance) * loo
        sums |= {
            "distance_e": dot(rows.distance, rows.e),
            "loo": total(loo),
            "refit": total(refit),
            "weighted_refit": dot(a[0], refit),
            "squares": np.stack([dot(rows.e, rows.e), dot(rows.e, loo), dot(loo, loo)], axis=-1),
            "moment": gram(rows.z, loo),
            "moment_own": dot(own, own),
        }
    return sums


def _add_traces(traces: Traces, rows: Rows, weighting: Weighting, contrasts: Array | None) -> None:
    root_k = np.sqrt(rows.inflate**weighting.power)[:, None]
    if weighting.sandwich:
        root_k = root_k * (rows.a if contrasts is None else contrasts @ rows.a)
    k, h = root_k**2, rows.h[:, None]
    b = np.empty((rows.basis.shape[1], *root_k.shape)).transpose(1, 2, 0, 3)
    np.multiply(root_k[:, :, None], rows.basis[:, None], out=b)
    traces.add(rows.cells, k * (1 - h), b, k * h, rows.h)


def accumulate(
    sample: Sample,
    fit: Fit,
    weightings: Iterable[Weighting],
    contrasts: Array,
    watch: Callable[[Rows], None] | None = None,
) -> tuple[Sums, dict[Weighting, Traces]]:
    """The second pass.

    Parameters
    ----------
    sample, fit
    weightings : iterable of Weighting
        Those whose Satterthwaite traces are wanted. Each costs O(n p²), so none is taken unasked.
    contrasts : ndarray of shape (K, arms)
        The contrasts of arm means that the additive model's traces are for. The interacted
        model's traces are per arm, and serve any contrast.
    watch : callable, optional
        Shown each block, for a caller that wants per-row values.
    """
    sums = Sums.empty(fit)
    p, arms = fit.w_mean.shape[-1], fit.size.shape[1]
    shape = (1, 1 + p) if fit.interacted else (len(contrasts), arms + p)
    traces = {weighting: Traces.empty(fit.size.size, *shape) for weighting in weightings}
    for rows in row_blocks(sample, fit):
        cells = stride(rows.cells)
        for name, part in _block_sums(rows, fit).items():
            per_cell(getattr(sums, name))[cells] += part
        for weighting, running in traces.items():
            _add_traces(running, rows, weighting, None if fit.interacted else contrasts)
        if watch:
            watch(rows)
    return sums, traces


def sums_without_covariates(fit: Fit) -> Sums:
    """What `accumulate` would find for a fit with no covariates, where ``a = h = 1 / n_t``."""
    sums = Sums.empty(fit)
    inflations = np.stack([(fit.size / (fit.size - 1)) ** i for i in range(3)], axis=-1)
    sums.squares[...] = inflations * fit.rss[..., None]
    sums.sandwich[..., 0, 0, 0] = inflations / fit.size[..., None]
    sums.sandwich[..., 2, 0, 0] = sums.squares / fit.size[..., None] ** 2
    sums.moment_own[...] = sums.squares[..., 2]
    return sums


def traces_without_covariates(fit: Fit, weighting: Weighting) -> tuple[Array, Array]:
    """``tr(KR)`` and ``tr((KR)²)`` of each arm, where k is constant and R has rank ``n_t - 1``."""
    k = (fit.size / (fit.size - 1)) ** weighting.power / (fit.size**2 if weighting.sandwich else 1)
    return k * (fit.size - 1), k**2 * (fit.size - 1)
