"""The two traces in Bell and McCaffrey's (2002) Satterthwaite degrees of freedom.

For both units and clusters, ``df = tr(Ω)² / tr(Ω²)``, where Ω has a known diagonal and the
off-diagonal entries ``-b_i·b_j``. For units, ``Ω_ii = k_i (1 - h_i)`` and ``b_i = √k_i Q_i``.
"""

from dataclasses import dataclass

import numpy as np

from .._base.linalg import Array, diagonal, dot, frobenius, matmul, transpose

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
            b[group, :, :, row], b_sq[group, :, row] = 0, 0
        self.trace[groups] += omega.sum(-1)
        self.trace_sq[groups] += dot(omega, omega) - dot(b_sq, b_sq)
        self.gram[groups] += matmul(b, transpose(b))

    def totals(self, size: int = 1, sign: Array | None = None) -> TracePair:
        """``tr(Ω)`` and ``tr(Ω²)``, each of shape (groups / size, K).

        Each set of ``size`` consecutive groups is one model, whose groups share every coordinate of
        b but the first. ``sign`` gives each coordinate's sign in ``b_i·b_j``; the first must be +1.
        """
        sums = self.trace, self.trace_sq, self.gram
        trace, trace_sq, gram = (part.reshape(-1, size, *part.shape[1:]) for part in sums)
        sign = np.ones(gram.shape[-1]) if sign is None else sign
        first_row, shared = gram[..., 0, :], gram[..., 1:, 1:].sum(1)
        trace_sq = (trace_sq + 2 * dot(first_row * sign, first_row) - first_row[..., 0] ** 2).sum(1)
        trace_sq += frobenius(shared * np.outer(sign[1:], sign[1:]), shared)
        if self.high_leverage:
            groups, b = (np.concatenate(part) for part in zip(*self.high_leverage, strict=True))
            gram_row = self.gram[groups, :, 0]
            cross = b[..., 0] * (2 * dot(gram_row, b * sign) - gram_row[..., 0] * b[..., 0])
            np.add.at(trace_sq, groups // size, 2 * cross)
            sets, b, member = _pad_by_set(groups // size, b, groups)
            same_group = member[:, None, :, None] == member[:, None, None, :]
            signed = b[..., 1:] * sign[1:]
            pairs = signed @ transpose(b[..., 1:]) + same_group * b[..., :1] * transpose(b[..., :1])
            diagonal(pairs)[...] = 0
            trace_sq[sets] += 2 * frobenius(signed @ shared[sets], signed) + frobenius(pairs, pairs)
        return trace.sum(1), trace_sq


def _pad_by_set(sets: Array, b: Array, groups: Array) -> tuple[Array, Array, Array]:
    """The distinct sets, their b zero-padded to (sets, K, max rows, r), and the rows' groups."""
    order = np.argsort(sets, kind="stable")
    present, starts, counts = np.unique(sets[order], return_index=True, return_counts=True)
    set_index = np.repeat(np.arange(len(present)), counts)
    row_index = np.arange(len(order)) - starts[set_index]
    padded = np.zeros((len(present), b.shape[1], counts.max(), b.shape[2]))
    member = np.zeros((len(present), counts.max()), int)
    padded[set_index, :, row_index], member[set_index, row_index] = b[order], groups[order]
    return present, padded, member


def contrast_batches(contrasts: Array, values: int) -> list[Array]:
    """Split the contrasts into batches that fit in memory, at ``values`` numbers per contrast."""
    step = max(TRACE_VALUES // values, 1)
    return [contrasts[k : k + step] for k in range(0, len(contrasts), step)]


def empirical_traces(total: Array, squares: Array, size: Array, contrasts: Array) -> TracePair:
    """Empirical versions of the traces, from ``Σ v`` and ``Σ v²`` of each cell's variance terms v.

    The resulting df depend on the residuals, and fall to about 2 if one unit dominates the
    variance.
    """
    observed = (size * squares - total**2) / (2 * (size - 1))
    return total @ contrasts.T**2, np.maximum(total**2 / (size - 1), observed) @ contrasts.T**4
