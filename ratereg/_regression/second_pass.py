"""The second pass: every sum over rows that an estimator or a variance needs."""

from dataclasses import dataclass, fields, replace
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


@dataclass(frozen=True)
class Sums:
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
        width = (
            1
            if solution.interacted
            else 1 + min(solution.size.shape[1] - 1, solution.w_mean.shape[-1])
        )
        side = solution.w_mean.shape[-1] + 1 if solution.interacted else 0
        tails = {"squares": (3,), "sandwich": (3, 3, width, width), "moment": (side, side)}
        tails |= {"powers": (2,), "loo_powers": (2,)}
        return cls(*(np.zeros(solution.size.shape + tails.get(f.name, ())) for f in fields(cls)))

    @classmethod
    def without_covariates(cls, solution: Solution) -> "Sums":
        """The sums in closed form for a fit with no covariates, where ``a = h = 1 / n_t``."""
        sums = cls.empty(solution)
        inflations = divide(solution.size, solution.size - 1, solution.size > 1)[
            ..., None
        ] ** np.arange(3)
        sums.max_leverage[...] = 1 / solution.size
        sums.squares[...] = inflations * solution.rss[..., None]
        sums.sandwich[..., 0, 0, 0] = inflations / solution.size[..., None]
        sums.sandwich[..., 2, 0, 0] = sums.squares / solution.size[..., None] ** 2
        sums.moment_diagonal[...] = sums.squares[..., 2]
        return sums

    def scaled(self, scale: Array | None) -> "Sums":
        """The sums that variances use, with each arm's residuals multiplied by its ``scale``."""
        if scale is None:
            return self
        return replace(
            self,
            squares=self.squares * scale[:, None] ** 2,
            sandwich=self.sandwich * (scale[:, None] ** np.arange(3))[:, None, :, None, None],
            moment=self.moment * scale[:, None, None],
            moment_diagonal=self.moment_diagonal * scale**2,
        )

    def split(self, outcomes: int) -> list["Sums"]:
        """The sums of each of several stacked outcomes."""
        parts = (np.split(values, outcomes) for values in vars(self).values())
        return [Sums(*values) for values in zip(*parts, strict=True)]

    def merge(self, other: "Sums") -> "Sums":
        """The sums over both sets of rows."""
        return Sums(*(_combine(name, a, getattr(other, name)) for name, a in vars(self).items()))


def residual_unit(solution: Solution, outcomes: tuple[int, ...] = ()) -> Array:
    """A scale for each outcome's residuals, so that their cubes neither overflow nor underflow."""
    noise = solution.noise.reshape(*outcomes, -1, 1).max(-2, keepdims=True)
    return np.where(noise > 0, noise, 1.0)


def _combine(name: str, a: Array, b: Array) -> Array:
    """Combine two partial values of the field of `Sums` that has this name."""
    return np.maximum(a, b) if name.startswith("max_") else a + b


def _powers(block: Block, solution: Solution, residuals: Array) -> Array:
    """``Σ u²`` and ``Σ u³``, for the residuals u times their relative weights in the cell."""
    u = residuals * (
        block.z[:, 0] * per_cell(solution.size / solution.weight_sum)[block.cells, None]
    )
    u *= 1 / residual_unit(solution, u.shape[:-2])
    square = u * u
    return np.stack([square.sum(-1), dot(square, u)], axis=-1)


def _block_loo_sums(block: Block, solution: Solution) -> dict[str, Array]:
    """A block's sums for cross-fit, LD-HC and dbHC3, which suffice for the default method."""
    sums = {"max_leverage": block.h.max(1)}
    if not solution.interacted:
        return sums
    loo = block.e * block.inflation
    diag = (1 + block.distance) * loo
    return sums | {
        "loo": loo.sum(-1),
        "squares": np.stack([dot(block.e, block.e), dot(block.e, loo), dot(loo, loo)], axis=-1),
        "moment": weighted_gram(block.z, loo),
        "moment_diagonal": dot(diag, diag),
        "loo_powers": _powers(block, solution, loo),
    }


def _times_powers(a: Array, factor: Array) -> Array:
    """``a * factor ** j`` for j = 0, 1 and 2, as (..., m, 3 A, L), for a of shape (A, m, L)."""
    # The long axes come last in memory, where NumPy's loops are fast.
    powers = np.empty((3, len(a), *factor.shape))
    powers[0] = a = a if factor.ndim == 2 else a[:, None]
    np.multiply(a, factor, out=powers[1])
    np.multiply(powers[1], factor, out=powers[2])
    return np.moveaxis(powers.reshape(-1, *factor.shape), 0, -2)


def _other_sums(block: Block, solution: Solution, weights: Array) -> dict[str, Array]:
    """A block's remaining sums; ``weights`` is the a of `weight_function`."""
    a, width = weights.swapaxes(0, 1), weights.shape[1]
    products = matmul(_times_powers(a, block.inflation), transpose(_times_powers(a, block.e)))
    sums = {
        "distance": block.distance.sum(1),
        "powers": _powers(block, solution, block.e),
        "max_distance": block.distance.max(1),
        "distance_y": dot(block.distance, block.y),
        "sandwich": products.reshape(*products.shape[:-2], 3, width, 3, width).swapaxes(-3, -2),
    }
    if not solution.interacted:
        return sums
    refit = refit_errors(block, solution)
    return sums | {
        "distance_e": dot(block.distance, block.e),
        "refit": refit.sum(-1),
        "weighted_refit": dot(a[0], refit),
    }


def _add(sums: Sums, cells: Array, parts: dict[str, Array]) -> None:
    for name, part in parts.items():
        running = per_cell(getattr(sums, name))
        running[cells] = _combine(name, running[cells], part)


def left_out_sums(rows: SortedRows, solution: Solution) -> Sums:
    """A faster second pass that computes only `_block_loo_sums`, and leaves the other sums zero."""

    def add_up(part: SortedRows) -> Sums:
        sums = Sums.empty(solution)
        for block in fitted_blocks(part, solution):
            _add(sums, block.targets, _block_loo_sums(block, solution))
        return sums

    return reduce(merge, rows.map_parts(add_up))


def _contrast_weights(block: Block, solution: Solution, a: Array, contrasts: Array) -> Array:
    """Each row's weight in each contrast of the additive model's arm means."""
    stratum, arm = np.divmod(block.cells, solution.size.shape[1])
    strata, index = np.unique(stratum, return_inverse=True)
    shared = matmul((contrasts @ solution.mean_offset[strata])[index], block.basis[:, 1:])
    return contrasts.T[arm, :, None] * a[:, :1] + shared


def _add_traces(traces: Traces, block: Block, weighting: VarianceWeights, a: Array) -> None:
    root_k = np.sqrt(block.inflation**weighting.power)[:, None]
    if weighting.sandwich:
        root_k = root_k * a
    k, h = root_k**2, block.h[:, None]
    b = np.empty((block.basis.shape[1], *root_k.shape)).transpose(1, 2, 0, 3)
    np.multiply(root_k[:, :, None], block.basis[:, None], out=b)
    traces.add(block.cells, k * (1 - h), b, k * h, block.h)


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
    rows, fits
    weightings : list of VarianceWeights
        The variances whose traces are needed. Each costs O(n p²), so no others are computed.
    contrasts : ndarray of shape (K, arms)
        The contrasts of arm means for the additive model's traces. The interacted model's traces
        are per arm, and apply to any contrast.
    per_row : ndarray of shape (2, n), optional
        Filled with the residuals and leverages.
    """
    shape = 1 if solution.interacted else len(contrasts), 1 + solution.w_mean.shape[-1]
    weigh = weight_function(solution)

    def add_up(part: SortedRows) -> tuple[Sums, dict[VarianceWeights, Traces]]:
        sums = Sums.empty(solution)
        traces = {weighting: Traces.empty(solution.size.size, *shape) for weighting in weightings}
        for block in fitted_blocks(part, solution, 1 / shape[0] if traces else 1):
            a = weigh(block)
            _add(
                sums,
                block.targets,
                _block_loo_sums(block, solution) | _other_sums(block, solution, a),
            )
            if traces and not solution.interacted:
                a = _contrast_weights(block, solution, a, contrasts)
            for weighting, running in traces.items():
                _add_traces(running, block, weighting, a)
            if per_row is not None:
                write_per_row(per_row, part, block)
        return sums, traces

    return reduce(merge, rows.map_parts(add_up))
