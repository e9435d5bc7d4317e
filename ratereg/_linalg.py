"""Linear algebra on stacks of matrices.

Data matrices are held transposed, as ``(..., columns, rows)``: each one is then in the memory
order that LAPACK wants, and a column is contiguous.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)


def flip(matrices: Array) -> Array:
    """Transpose every matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def dot(a: Array, b: Array) -> Array:
    """Sum ``a * b`` over the last axis."""
    return np.einsum("...i,...i->...", a, b)


def inner(a: Array, b: Array) -> Array:
    """Frobenius product of two stacks of matrices."""
    return np.einsum("...ij,...ij->...", a, b)


def apply(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def gram(data: Array, weights: Array) -> Array:
    """Sum ``weights[i] * outer(row_i, row_i)`` over the rows."""
    return (data * weights[..., None, :]) @ flip(data)


def diagonal(matrices: Array) -> Array:
    """A writable view of every diagonal."""
    return np.einsum("...ii->...i", matrices)


def divide(a: Array | float, b: Array, where: Array) -> Array:
    """``a / b`` where the mask holds, and zero elsewhere."""
    return np.where(where, a / np.where(where, b, 1.0), 0.0)


def triangle(data: Array, start: Array | None = None) -> Array:
    """The R of the QR decomposition of each data matrix, stacked under ``start`` if given.

    Parameters
    ----------
    data : ndarray of shape (m, q, rows)
        May be overwritten.
    start : ndarray of shape (m, q, q), optional
        The R of earlier rows.

    Returns
    -------
    ndarray of shape (m, q, q)
    """
    m, q, rows = data.shape
    if m >= 8 * q and q * q * rows <= 4096:
        return _gram_schmidt(data if start is None else np.concatenate([flip(start), data], -1))
    # Imported here because scipy.linalg would be a quarter of the package's import time.
    from scipy.linalg.lapack import dtpqrt

    out = flip(np.zeros((m, q, q)))
    if start is not None:
        out[...] = start
    panel = min(q, 8 if q < 64 else 16)
    for r, block in zip(out, data, strict=True):
        r[...] = dtpqrt(0, panel, r, block.T, overwrite_a=True, overwrite_b=True)[0]
    return out


def stack(factors: Array) -> Array:
    """Merge R factors of shape (m, k, q, q) into the R of all their rows, of shape (m, q, q)."""
    m, k, q, _ = factors.shape
    return triangle(flip(factors[:, 1:].reshape(m, (k - 1) * q, q)).copy(), factors[:, 0])


def _gram_schmidt(data: Array) -> Array:
    # For many tiny matrices a LAPACK call each costs more than the arithmetic. The R of
    # modified Gram-Schmidt is as accurate as Householder's (Björck and Paige 1992).
    work = np.ascontiguousarray(np.moveaxis(data, 0, -1))
    q, _, m = work.shape
    r = np.zeros((q, q, m))
    for j in range(q):
        products = np.einsum("kim,im->km", work[j:], work[j])
        scale = divide(1.0, products[0], products[0] > 0)
        r[j, j:] = products * np.sqrt(scale)
        work[j + 1 :] -= (products[1:] * scale)[:, None] * work[j]
    return np.moveaxis(r, -1, 0)


def invert(upper: Array) -> Array:
    """Invert upper-triangular matrices; a singular one comes back huge or not finite."""
    p = upper.shape[-1]
    flat = upper.reshape(int(np.prod(upper.shape[:-2])), p, p)
    out = np.zeros(flat.shape)
    if p <= 8:
        with np.errstate(all="ignore"):
            for j in range(p):
                out[:, j, j] = pivot = 1 / flat[:, j, j]
                out[:, :j, j] = apply(out[:, :j, :j], flat[:, :j, j]) * -pivot[:, None]
    else:
        from scipy.linalg.lapack import dtrtri

        for i, matrix in enumerate(flat):
            inverse, singular = dtrtri(matrix)
            out[i] = np.nan if singular else inverse
    return out.reshape(upper.shape)
