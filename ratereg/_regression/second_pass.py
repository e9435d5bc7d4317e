"""The second pass: every sum over rows that an estimator or a variance needs."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from .._base.linalg import Array, divide, dot, matmul, transpose, weighted_gram
from .._base.merging import merge
from .._base.sorted_rows import SortedRows
from ..solver import Solution
from .residuals import Block, fitted_blocks, per_cell, refit_errors, weight_function, write_per_row
from .satterthwaite import Traces


class VarianceWeights(NamedTuple):
    """The factor of a variance weight k_i that varies within a cell.

    The factor is ``1 / (1 - h_i) ** power``, times ``a_i²`` if ``sandwich``.
    """

    sandwich: bool
    power: int


class Sums(NamedTuple):
    """Sums over the rows of each cell; the leading axes are (strata, arms).

    The additive model computes only ``distance``, ``distance_y``, ``sandwich``, ``powers`` and the
    maxima.

    Attributes
    ----------
    distance, distance_y, distance_e
        ``Σ H``, ``Σ H y`` and ``Σ H e``.
    loo
        ``Σ ẽ``, the sum of the leave-one-out residuals, with ẽ = 0 at leverage one.
    refit, weighted_refit
        ``Σ ẽ`` and ``Σ a ẽ``, with the ẽ of an actual refit at leverage one.
    squares : (..., 3)
        ``Σ e² / (1 - h) ** i`` for i = 0, 1, 2.
    sandwich : (..., 3, 3, A, A)
        ``Σ a a' e ** j / (1 - h) ** i`` at ``[i, j]``, with the a of `weight_function`.
    moment : (..., 1 + p, 1 + p)
        ``Σ ẽ (1, w)(1, w)'``, which is ``n M_t``.
    moment_diagonal
        ``Σ (1 + H)² ẽ²``, the terms with i = j in the squared norm of ``moment``.
    powers, loo_powers : (..., 2)
        The `_powers` of e and of ẽ.
    max_distance, max_leverage
        The largest H and h.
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
    moment_diagonal: Array
    powers: Array
    loo_powers: Array
    max_distance: Array
    max_leverage: Array

    @classmethod
    def empty(cls, solution: Solution) -> "Sums":
        """Sums over no rows."""
        strata, arms, p = solution.w_mean.shape
        if solution.interacted:
            weight_entries = 1
            moment_side = 1 + p
        else:
            weight_entries = 1 + min(arms - 1, p)
            moment_side = 0

        def zeros(*shape: int) -> Array:
            return np.zeros((strata, arms, *shape))

        return cls(
            distance=zeros(),
            distance_y=zeros(),
            distance_e=zeros(),
            loo=zeros(),
            refit=zeros(),
            weighted_refit=zeros(),
            squares=zeros(3),
            sandwich=zeros(3, 3, weight_entries, weight_entries),
            moment=zeros(moment_side, moment_side),
            moment_diagonal=zeros(),
            powers=zeros(2),
            loo_powers=zeros(2),
            max_distance=zeros(),
            max_leverage=zeros(),
        )

    @classmethod
    def without_covariates(cls, solution: Solution) -> "Sums":
        """The sums in closed form for a model with no covariates, where ``a = h = 1 / n_t``."""
        size = solution.size
        # These are 1 / (1 - h) ** i for i = 0, 1 and 2.
        inflations = divide(size, size - 1, size > 1)[..., None] ** np.arange(3)
        sums = cls.empty(solution)
        sums.max_leverage[...] = 1 / size
        sums.squares[...] = inflations * solution.rss[..., None]
        sums.sandwich[..., 0, 0, 0] = inflations / size[..., None]
        sums.sandwich[..., 2, 0, 0] = sums.squares / size[..., None] ** 2
        sums.moment_diagonal[...] = sums.squares[..., 2]
        return sums

    def scaled(self, scale: Array | None) -> "Sums":
        """The sums that variances use, with each arm's residuals multiplied by its ``scale``."""
        if scale is None:
            return self
        scale_powers = scale[:, None] ** np.arange(3)
        return self._replace(
            squares=self.squares * scale[:, None] ** 2,
            sandwich=self.sandwich * scale_powers[:, None, :, None, None],
            moment=self.moment * scale[:, None, None],
            moment_diagonal=self.moment_diagonal * scale**2,
        )

    def split(self, outcomes: int) -> list["Sums"]:
        """The sums of each of several outcomes, whose strata are stacked along the first axis."""
        split_fields = [np.split(field, outcomes) for field in self]
        return [Sums(*fields) for fields in zip(*split_fields, strict=True)]

    def merge(self, other: "Sums") -> "Sums":
        """The sums over both sets of rows."""
        added = Sums(*(a + b for a, b in zip(self, other, strict=True)))
        return added._replace(
            max_distance=np.maximum(self.max_distance, other.max_distance),
            max_leverage=np.maximum(self.max_leverage, other.max_leverage),
        )


def residual_unit(solution: Solution, outcomes: tuple[int, ...] = ()) -> Array:
    """A scale for each outcome's residuals, so that their cubes neither overflow nor underflow.

    ``outcomes`` is the shape of the axis of stacked outcomes, and is empty for a single outcome.
    """
    noise = solution.noise.reshape(*outcomes, -1, 1).max(-2, keepdims=True)
    return np.where(noise > 0, noise, 1.0)


def _add(total: Array, block: Block, values: Array) -> None:
    """Add a value for each of a block's cells to a field of `Sums`."""
    per_cell(total)[block.targets] += values


def _update_maximum(maximum: Array, block: Block, values: Array) -> None:
    """Update a field of `Sums` with the largest of ``values`` in each of a block's cells."""
    running = per_cell(maximum)
    running[block.targets] = np.maximum(running[block.targets], values.max(1))


def _powers(block: Block, solution: Solution, residuals: Array) -> Array:
    """``Σ u²`` and ``Σ u³``, for the residuals u times their relative weights in the cell."""
    inverse_mean_weight = per_cell(solution.size / solution.weight_sum)[block.cells, None]
    # The residuals already have one factor of √weight, and the constant column supplies the other.
    u = residuals * block.z[:, 0]
    u *= inverse_mean_weight / residual_unit(solution, u.shape[:-2])
    square = u * u
    return np.stack([square.sum(-1), dot(square, u)], axis=-1)


def _add_left_out_sums(sums: Sums, block: Block, solution: Solution) -> None:
    """Add a block's sums for cross-fit, LD-HC and dbHC3, which suffice for the default method."""
    _update_maximum(sums.max_leverage, block, block.h)
    if not solution.interacted:
        return
    loo = block.e * block.inflation
    diagonal_terms = (1 + block.distance) * loo
    squares = np.stack([dot(block.e, block.e), dot(block.e, loo), dot(loo, loo)], axis=-1)
    _add(sums.loo, block, loo.sum(-1))
    _add(sums.squares, block, squares)
    _add(sums.moment, block, weighted_gram(block.z, loo))
    _add(sums.moment_diagonal, block, dot(diagonal_terms, diagonal_terms))
    _add(sums.loo_powers, block, _powers(block, solution, loo))


def _times_powers(a: Array, factor: Array) -> Array:
    """``a * factor ** j`` for j = 0, 1 and 2, as (..., m, 3 A, L), for a of shape (A, m, L)."""
    # The long axes come last in memory, where NumPy's loops are fast.
    powers = np.empty((3, len(a), *factor.shape))
    if factor.ndim > 2:
        # The factor has a leading axis for several outcomes, which all have the same a.
        a = a[:, None]
    powers[0] = a
    np.multiply(a, factor, out=powers[1])
    np.multiply(powers[1], factor, out=powers[2])
    return np.moveaxis(powers.reshape(-1, *factor.shape), 0, -2)


def _add_other_sums(sums: Sums, block: Block, solution: Solution, weights: Array) -> None:
    """Add a block's remaining sums; ``weights`` is the a of `weight_function`."""
    a = weights.swapaxes(0, 1)
    products = matmul(_times_powers(a, block.inflation), transpose(_times_powers(a, block.e)))
    sandwich = products.reshape(*products.shape[:-2], 3, len(a), 3, len(a)).swapaxes(-3, -2)
    _add(sums.sandwich, block, sandwich)
    _add(sums.powers, block, _powers(block, solution, block.e))
    _add(sums.distance, block, block.distance.sum(1))
    _add(sums.distance_y, block, dot(block.distance, block.y))
    _update_maximum(sums.max_distance, block, block.distance)
    if solution.interacted:
        refit = refit_errors(block, solution)
        _add(sums.distance_e, block, dot(block.distance, block.e))
        _add(sums.refit, block, refit.sum(-1))
        _add(sums.weighted_refit, block, dot(a[0], refit))


def left_out_sums(rows: SortedRows, solution: Solution) -> Sums:
    """A faster second pass that runs only `_add_left_out_sums`, and leaves the other sums zero."""

    def add_up(part: SortedRows) -> Sums:
        sums = Sums.empty(solution)
        for block in fitted_blocks(part, solution):
            _add_left_out_sums(sums, block, solution)
        return sums

    return reduce(Sums.merge, rows.map_parts(add_up))


def _contrast_weights(block: Block, solution: Solution, a: Array, contrasts: Array) -> Array:
    """Each row's weight in each contrast of the additive model's arm means."""
    stratum, arm = np.divmod(block.cells, solution.size.shape[1])
    strata, index = np.unique(stratum, return_inverse=True)
    shared = matmul((contrasts @ solution.mean_offset[strata])[index], block.basis[:, 1:])
    return contrasts.T[arm, :, None] * a[:, :1] + shared


def _add_traces(traces: Traces, block: Block, weighting: VarianceWeights, a: Array) -> None:
    """Add a block's rows to the traces, with ``Ω_ii = k_i (1 - h_i)`` and ``b_i = √k_i Q_i``."""
    root_k = np.sqrt(block.inflation**weighting.power)[:, None]
    if weighting.sandwich:
        root_k = root_k * a
    k = root_k**2
    h = block.h[:, None]
    # The shape of b is (m, K, 1 + p, L), but the basis column varies slowest in memory.
    b = np.empty((block.basis.shape[1], *root_k.shape)).transpose(1, 2, 0, 3)
    np.multiply(root_k[:, :, None], block.basis[:, None], out=b)
    traces.add(block.cells, omega=k * (1 - h), b=b, b_sq=k * h, leverage=block.h)


def accumulate(
    rows: SortedRows,
    solution: Solution,
    weightings: list[VarianceWeights],
    contrasts: Array,
    per_row: Array | None = None,
) -> tuple[Sums, dict[VarianceWeights, Traces]]:
    """Run the second pass, and return the sums and the Satterthwaite traces.

    Parameters
    ----------
    rows : SortedRows
    solution : Solution
        The least-squares solution for these rows, from the first pass.
    weightings : list of VarianceWeights
        The variances whose traces are needed. Each costs O(n p²), so no others are computed.
    contrasts : ndarray of shape (K, arms)
        The contrasts of arm means for the additive model's traces. The interacted model's traces
        are per arm, and apply to any contrast.
    per_row : ndarray of shape (2, n), optional
        Filled with the residuals and leverages.
    """
    cells = solution.size.size
    variances = 1 if solution.interacted else len(contrasts)
    basis_columns = 1 + solution.w_mean.shape[-1]
    # The traces hold a copy of the block for each variance, and all should fit in the cache.
    block_size = 1 / variances if weightings else 1
    row_weights = weight_function(solution)

    def add_up(part: SortedRows) -> tuple[Sums, dict[VarianceWeights, Traces]]:
        sums = Sums.empty(solution)
        traces = {w: Traces.empty(cells, variances, basis_columns) for w in weightings}
        for block in fitted_blocks(part, solution, block_size):
            a = row_weights(block)
            _add_left_out_sums(sums, block, solution)
            _add_other_sums(sums, block, solution, a)
            if traces and not solution.interacted:
                a = _contrast_weights(block, solution, a, contrasts)
            for weighting, running in traces.items():
                _add_traces(running, block, weighting, a)
            if per_row is not None:
                write_per_row(per_row, part, block)
        return sums, traces

    return reduce(merge, rows.map_parts(add_up))
