"""The two traces behind Bell and McCaffrey's (2002) degrees of freedom.

For units and for clusters alike, ``df = tr(Ω)² / tr(Ω²)``, where Ω has a known diagonal and the
entries ``-b_i·b_j`` off it. For units ``Ω_ii = k_i (1 - h_i)`` and ``b_i = √k_i Q_i``.
"""

from dataclasses import dataclass

import numpy as np

from .._base.linalg import Array, diagonal, dot, frobenius, matmul, transpose

# ‖Σ b b'‖² - Σ |b|⁴ cancels like 1/(1 - h)², so rows above this leverage are paired directly.
# The leverages add up to the rank, so there are at most about that many.
HEAVY = 0.99
# The running sums of one pass hold no more values than this, unless one contrast needs more.
TRACE_VALUES = 2**23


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

    first: Array
    second: Array
    light: Array
    heavy: list[tuple[Array, Array]]

    @classmethod
    def empty(cls, groups: int, variances: int, width: int) -> "Traces":
        """Sums over no rows."""
        shape = (groups, variances)
        return cls(np.zeros(shape), np.zeros(shape), np.zeros((*shape, width, width)), [])

    def add(self, groups: Array, omega: Array, b: Array, length: Array, leverage: Array) -> None:
        """Add L rows to each of m different groups.

        The shapes are (m,), (m, K, L), (m, K, r, L), (m, K, L) and (m, L). ``length`` is ``|b|²``;
        it and ``b`` are overwritten.
        """
        if leverage.max() > HEAVY:
            group, row = np.nonzero(leverage > HEAVY)
            self.heavy.append((groups[group], b[group, :, :, row]))
            b[group, :, :, row], length[group, :, row] = 0, 0
        self.first[groups] += omega.sum(-1)
        self.second[groups] += dot(omega, omega) - dot(length, length)
        self.light[groups] += matmul(b, transpose(b))

    def totals(self, size: int = 1, sign: Array | None = None) -> tuple[Array, Array]:
        """``tr(Ω)`` and ``tr(Ω²)``, each of shape (groups / size, K).

        Every ``size`` consecutive groups count as one, sharing all of b but its first entry.
        ``sign`` is -1 for the entries of b, never the first, that count against ``b_i·b_j``.
        """
        first, second, light = (
            part.reshape(-1, size, *part.shape[1:])
            for part in (self.first, self.second, self.light)
        )
        sign = np.ones(light.shape[-1]) if sign is None else sign
        own, shared = light[..., 0, :], light[..., 1:, 1:].sum(1)
        second = (second + 2 * dot(own * sign, own) - own[..., 0] ** 2).sum(1)
        second += frobenius(shared * np.outer(sign[1:], sign[1:]), shared)
        if self.heavy:
            groups, b = (np.concatenate(part) for part in zip(*self.heavy, strict=True))
            near = self.light[groups, :, 0]
            beside = b[..., 0] * (2 * dot(near, b * sign) - near[..., 0] * b[..., 0])
            np.add.at(second, groups // size, 2 * beside)
            sets, b, member = _pad(groups // size, b, groups)
            same = member[:, None, :, None] == member[:, None, None, :]
            signed = b[..., 1:] * sign[1:]
            pairs = signed @ transpose(b[..., 1:]) + same * b[..., :1] * transpose(b[..., :1])
            diagonal(pairs)[...] = 0
            second[sets] += 2 * frobenius(signed @ shared[sets], signed) + frobenius(pairs, pairs)
        return first.sum(1), second


def _pad(sets: Array, b: Array, groups: Array) -> tuple[Array, Array, Array]:
    """Gather each set's rows: b in the shape (sets, K, most rows, r), and their groups."""
    order = np.argsort(sets, kind="stable")
    present, starts, counts = np.unique(sets[order], return_index=True, return_counts=True)
    slot = np.repeat(np.arange(len(present)), counts)
    place = np.arange(len(order)) - starts[slot]
    padded = np.zeros((len(present), b.shape[1], counts.max(), b.shape[2]))
    member = np.zeros((len(present), counts.max()), int)
    padded[slot, :, place], member[slot, place] = b[order], groups[order]
    return present, padded, member


def contrast_batches(contrasts: Array, values: int) -> list[Array]:
    """The contrasts in sets whose traces, of so many values each, fit in memory together."""
    step = max(TRACE_VALUES // values, 1)
    return [contrasts[k : k + step] for k in range(0, len(contrasts), step)]


def from_terms(total: Array, squares: Array, size: Array, contrasts: Array) -> tuple[Array, Array]:
    """The two traces' stand-ins, from ``Σ v`` and ``Σ v²`` of each cell's variance terms v.

    These df see the residuals too, and fall to about 2 when one unit carries the variance.
    """
    spread = (size * squares - total**2) / (2 * (size - 1))
    return total @ contrasts.T**2, np.maximum(total**2 / (size - 1), spread) @ contrasts.T**4
