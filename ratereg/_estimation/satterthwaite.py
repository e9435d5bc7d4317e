"""The two traces behind Bell and McCaffrey's (2002) degrees of freedom.

For units and for clusters alike, ``df = tr(Ω)² / tr(Ω²)``, where Ω has a known diagonal and the
entries ``-b_i·b_j`` off it. For units ``Ω_ii = k_i (1 - h_i)`` and ``b_i = √k_i Q_i``.
"""

from dataclasses import dataclass

import numpy as np

from .._base.linalg import Array, diagonal, dot, frobenius, matmul, transpose

# ‖Σ b b'‖² - Σ |b|⁴ cancels like 1/(1 - h)², so rows above this leverage are paired directly.
# The leverages add up to the rank, so there are at most about that many.
HIGH_LEVERAGE = 0.99
# The running sums of one pass hold no more values than this, unless one contrast needs more.
TRACE_VALUES = 2**23
# tr(Ω) and tr(Ω²).
TracePair = tuple[Array, Array]


@dataclass(frozen=True)
class Traces:
    """Running sums for K variances in each of several independent groups of rows.

    Attributes
    ----------
    first, second : ndarray of shape (groups, K)
        ``Σ Ω_ii``, and ``Σ Ω_ii²`` less the light rows' ``Σ |b|⁴``.
    light : ndarray of shape (groups, K, r, r)
        ``Σ b b'`` over the light rows.
    heavy : list
        Pairs of group numbers, of shape (rows,), and vectors b, of shape (rows, K, r).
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
        """Add L rows to each of m different groups.

        The shapes are (m,), (m, K, L), (m, K, r, L), (m, K, L) and (m, L). ``b_sq`` is ``|b|²``;
        it and ``b`` are overwritten.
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

        Every ``size`` consecutive groups count as one, sharing all of b but its first entry.
        ``sign`` is -1 for the entries of b, never the first, that count against ``b_i·b_j``.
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
    """Gather each set's rows: b in the shape (sets, K, most rows, r), and their groups."""
    order = np.argsort(sets, kind="stable")
    present, starts, counts = np.unique(sets[order], return_index=True, return_counts=True)
    set_index = np.repeat(np.arange(len(present)), counts)
    row_index = np.arange(len(order)) - starts[set_index]
    padded = np.zeros((len(present), b.shape[1], counts.max(), b.shape[2]))
    member = np.zeros((len(present), counts.max()), int)
    padded[set_index, :, row_index], member[set_index, row_index] = b[order], groups[order]
    return present, padded, member


def contrast_batches(contrasts: Array, values: int) -> list[Array]:
    """The contrasts in sets whose traces, of so many values each, fit in memory together."""
    step = max(TRACE_VALUES // values, 1)
    return [contrasts[k : k + step] for k in range(0, len(contrasts), step)]


def empirical_traces(total: Array, squares: Array, size: Array, contrasts: Array) -> TracePair:
    """The two traces' stand-ins, from ``Σ v`` and ``Σ v²`` of each cell's variance terms v.

    These df see the residuals too, and fall to about 2 when one unit carries the variance.
    """
    observed = (size * squares - total**2) / (2 * (size - 1))
    return total @ contrasts.T**2, np.maximum(total**2 / (size - 1), observed) @ contrasts.T**4
