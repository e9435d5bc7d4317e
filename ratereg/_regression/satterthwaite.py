"""The two traces in Bell and McCaffrey's (2002) Satterthwaite degrees of freedom.

For both units and clusters, ``df = tr(Ω)² / tr(Ω²)``, where Ω has a known diagonal and the
off-diagonal entries ``-b_i·b_j``. For units, ``Ω_ii = k_i (1 - h_i)`` and ``b_i = √k_i Q_i``.
"""

from dataclasses import dataclass

import numpy as np

from .._base.linalg import Array, cross_products, diagonal, dot, frobenius, transpose

# Cancellation in ‖Σ b b'‖² - Σ |b|⁴ grows like 1/(1 - h)², so the products of rows above this
# leverage are computed pair by pair. The leverages add up to the rank, which limits such rows.
HIGH_LEVERAGE = 0.99
# The running sums of one pass hold no more values than this, unless one contrast needs more.
TRACE_VALUES = 2**23
# tr(Ω) and tr(Ω²).
TracePair = tuple[Array, Array]


@dataclass(frozen=True)
class Traces:
    """Running sums for the traces of K variances, in each of several independent groups of rows.

    Attributes
    ----------
    trace, trace_sq : ndarray of shape (groups, K)
        ``Σ Ω_ii``, and ``Σ Ω_ii²`` minus the ``Σ |b|⁴`` of the rows in ``gram``.
    gram : ndarray of shape (groups, K, r, r)
        ``Σ b b'`` over the rows whose leverage is at most `HIGH_LEVERAGE`.
    high_leverage : list
        The other rows, as pairs of group numbers (rows,) and vectors b (rows, K, r).
    """

    trace: Array
    trace_sq: Array
    gram: Array
    high_leverage: list[tuple[Array, Array]]

    @classmethod
    def empty(cls, groups: int, variances: int, width: int) -> "Traces":
        """Sums over no rows."""
        shape = (groups, variances)
        return cls(np.zeros(shape), np.zeros(shape), np.zeros((*shape, width, width)), [])

    def add(self, groups: Array, omega: Array, b: Array, b_sq: Array, leverage: Array) -> None:
        """Add L rows to each of m distinct groups. ``b`` and ``b_sq`` are overwritten.

        Parameters
        ----------
        groups : (m,)
        omega, b_sq : (m, K, L)
            ``Ω_ii`` and ``|b_i|²``.
        b : (m, K, r, L)
        leverage : (m, L)
        """
        if leverage.max() > HIGH_LEVERAGE:
            group, row = np.nonzero(leverage > HIGH_LEVERAGE)
            self.high_leverage.append((groups[group], b[group, :, :, row]))
            b[group, :, :, row] = 0
            b_sq[group, :, row] = 0
        self.trace[groups] += omega.sum(-1)
        self.trace_sq[groups] += dot(omega, omega) - dot(b_sq, b_sq)
        self.gram[groups] += cross_products(b)

    def totals(self, size: int = 1, sign: Array | None = None) -> TracePair:
        """``tr(Ω)`` and ``tr(Ω²)``, each of shape (groups / size, K).

        Each set of ``size`` consecutive groups is one model, whose groups share every coordinate of
        b but the first. ``sign`` gives each coordinate's sign in ``b_i·b_j``; the first must be +1.
        """

        def by_model(values: Array) -> Array:
            return values.reshape(-1, size, *values.shape[1:])

        gram = by_model(self.gram)
        if sign is None:
            sign = np.ones(gram.shape[-1])
        # The squared norm of a model's Σ b b' has each group's own first row and column, and one
        # block for the shared coordinates.
        first_row = gram[..., 0, :]
        shared = gram[..., 1:, 1:].sum(1)
        trace_sq = by_model(self.trace_sq)
        trace_sq = (trace_sq + 2 * dot(first_row * sign, first_row) - first_row[..., 0] ** 2).sum(1)
        trace_sq += frobenius(shared * np.outer(sign[1:], sign[1:]), shared)
        if self.high_leverage:
            self._add_high_leverage(trace_sq, shared, size, sign)
        return by_model(self.trace).sum(1), trace_sq

    def _add_high_leverage(self, trace_sq: Array, shared: Array, size: int, sign: Array) -> None:
        """Add to ``trace_sq`` the ``(b_i·b_j)²`` of all pairs that have a row of high leverage.

        ``shared`` is each model's ``Σ b b'`` over its other rows, in the shared coordinates.
        """
        groups = np.concatenate([groups for groups, _ in self.high_leverage])
        b = np.concatenate([b for _, b in self.high_leverage])
        # These terms pair a row with the ordinary rows of its group, through the first coordinate.
        gram_row = self.gram[groups, :, 0]
        cross = b[..., 0] * (2 * dot(gram_row, b * sign) - gram_row[..., 0] * b[..., 0])
        np.add.at(trace_sq, groups // size, 2 * cross)

        # The rest pair it with its model's ordinary rows through the shared coordinates, and with
        # the model's other rows of high leverage.
        models, b, group = _pad_by_model(groups // size, b, groups)
        same_group = group[:, None, :, None] == group[:, None, None, :]
        signed = b[..., 1:] * sign[1:]
        pairs = signed @ transpose(b[..., 1:]) + same_group * b[..., :1] * transpose(b[..., :1])
        diagonal(pairs)[...] = 0
        trace_sq[models] += 2 * frobenius(signed @ shared[models], signed) + frobenius(pairs, pairs)


def _pad_by_model(models: Array, b: Array, groups: Array) -> tuple[Array, Array, Array]:
    """The distinct models, their b zero-padded to (models, K, rows, r), and the rows' groups."""
    order = np.argsort(models, kind="stable")
    present, starts, counts = np.unique(models[order], return_index=True, return_counts=True)
    model_index = np.repeat(np.arange(len(present)), counts)
    row_index = np.arange(len(order)) - starts[model_index]
    padded_b = np.zeros((len(present), b.shape[1], counts.max(), b.shape[2]))
    padded_b[model_index, :, row_index] = b[order]
    padded_groups = np.zeros((len(present), counts.max()), int)
    padded_groups[model_index, row_index] = groups[order]
    return present, padded_b, padded_groups


def contrast_batches(contrasts: Array, values: int) -> list[Array]:
    """Split the contrasts into batches that fit in memory, at ``values`` numbers per contrast."""
    step = max(TRACE_VALUES // values, 1)
    return [contrasts[k : k + step] for k in range(0, len(contrasts), step)]


def empirical_traces(total: Array, squares: Array, size: Array, contrasts: Array) -> TracePair:
    """Empirical versions of the traces, from ``Σ v`` and ``Σ v²`` of each cell's variance terms v.

    The resulting df depend on the residuals, and fall to about 2 if one unit dominates the
    variance.
    """
    under_normality = total**2 / (size - 1)
    observed = (size * squares - total**2) / (2 * (size - 1))
    return total @ contrasts.T**2, np.maximum(under_normality, observed) @ contrasts.T**4
