"""Linear algebra on stacks of matrices.

Data matrices are stored transposed, with the shape ``(..., columns, rows)``. Each matrix is then in
the column-major order that LAPACK expects, so that its columns are contiguous.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(float).eps)
# OpenBLAS uses a single thread for a product with fewer multiplications than this.
THREADED_COST = 2**19
# A product with at most this many columns gains nothing from BLAS's threads.
NARROW_COLUMNS = 45
# From this width on, halving a product's multiplications is worth one more copy of its rows.
_MIN_COLUMNS_BY_SIGN = 100
# A column of length one is collinear with others if less than this much of it is its own.
_COLLINEAR = 1e-7


def transpose(matrices: Array) -> Array:
    """Transpose every matrix of a stack."""
    return matrices.swapaxes(-1, -2)


def contract(subscripts: str, a: Array, b: Array) -> Array:
    """`numpy.einsum` of two arrays, whose sums may have no terms, as without covariates."""
    if a.size == 0 or b.size == 0:
        # If only one operand has a stride of zero, NumPy multiplies the empty sum by whatever lies
        # at that operand's address, and the result can be NaN. Two new arrays have equal strides.
        return np.asarray(np.einsum(subscripts, np.zeros(a.shape), np.zeros(b.shape)))
    return np.einsum(subscripts, a, b)


def dot(a: Array, b: Array) -> Array:
    """Sum ``a * b`` over the last axis."""
    return contract("...i,...i->...", a, b)


def frobenius(a: Array, b: Array) -> Array:
    """The Frobenius inner product of each pair of matrices in two stacks."""
    return contract("...ij,...ij->...", a, b)


def matvec(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector."""
    return contract("...ij,...j->...i", matrices, vectors)


def matmul(a: Array, b: Array, buffer: Array | None = None) -> Array:
    """Return ``a @ b``; a ``buffer`` of the result's shape may be used for the output.

    NumPy and SciPy each ship a BLAS with a separate thread pool, and the two pools slow each other
    severalfold. So any product that would be threaded goes to SciPy's BLAS, which also runs the QR.
    """
    rows, inner = a.shape[-2:]
    columns = b.shape[-1]
    if rows * inner * columns < THREADED_COST:
        return a @ b
    shape = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    # On a busy machine, threads make a narrow product ten times slower, so it is split into pieces
    # that are too small to be threaded.
    if rows * columns <= NARROW_COLUMNS**2:
        left, last_left = _split_rows(a, rows * columns)
        right, last_right = _split_rows(transpose(b), rows * columns)
        return (left @ transpose(right)).sum(-3) + last_left @ transpose(last_right)
    if rows * inner <= NARROW_COLUMNS**2:
        out = np.empty((*shape, rows, columns)) if buffer is None else buffer
        right, last_right = _split_rows(b, rows * inner)
        target, last_target = _split_rows(out, rows * inner)
        np.matmul(a[..., None, :, :], right, out=target)
        np.matmul(a, last_right, out=last_target)
        return out
    return _matmul_by_scipy(a, b, shape)


def _matmul_by_scipy(a: Array, b: Array, stack_shape: tuple[int, ...]) -> Array:
    """Return ``a @ b`` by SciPy's BLAS, one pair of matrices at a time."""
    from scipy.linalg.blas import dgemm

    a = np.broadcast_to(a, (*stack_shape, *a.shape[-2:]))
    b = np.broadcast_to(b, (*stack_shape, *b.shape[-2:]))
    out = np.empty((*stack_shape, a.shape[-2], b.shape[-1]))
    for k in np.ndindex(stack_shape):
        # BLAS is column-major, so it is asked for the transposed product, b'a'.
        left, transpose_left = _transposed_operand(b[k])
        right, transpose_right = _transposed_operand(a[k])
        dgemm(1.0, left, right, 0.0, out[k].T, transpose_left, transpose_right, overwrite_c=True)
    return out


def _transposed_operand(matrix: Array) -> tuple[Array, bool]:
    """A column-major view that stands for ``matrix.T``, and whether BLAS must transpose the view.

    BLAS would copy an operand that is not column-major.
    """
    if matrix.strides[0] < matrix.strides[1]:
        return matrix, True
    return matrix.T, False


def _split_rows(data: Array, cost: int) -> tuple[Array, Array]:
    """Split data into a stack of pieces too small for threads, and the remaining rows.

    ``cost`` is the number of multiplications per row. Both results are views.
    """
    step = THREADED_COST // (3 * cost)
    count = data.shape[-1] // step
    pieces = data[..., : count * step].reshape(*data.shape[:-1], count, step)
    return pieces.swapaxes(-2, -3), data[..., count * step :]


def transform(
    maps: Array, data: Array, lower: bool, overwrite: bool = False, buffer: Array | None = None
) -> Array:
    """Return ``maps @ data`` for square maps, at half the cost if they are lower triangular."""
    q, rows = data.shape[-2:]
    if not lower or q <= NARROW_COLUMNS or q * q * rows < THREADED_COST:
        return matmul(maps, data, buffer)
    from scipy.linalg.blas import dtrmm

    out = np.ascontiguousarray(data) if overwrite else np.array(data, order="C")
    for matrix, block in zip(maps, out, strict=True):
        dtrmm(1.0, matrix.T, block.T, side=1, overwrite_b=True)
    return out


def weighted_gram(data: Array, weights: Array) -> Array:
    """Sum ``weights[i] * outer(row_i, row_i)`` over the rows, for one set of weights or a stack."""
    if weights.ndim < data.ndim:
        if data.ndim == 3 and data.shape[1] >= _MIN_COLUMNS_BY_SIGN:
            return _weighted_gram_by_sign(data, weights)
        return matmul(data * weights[..., None, :], transpose(data))
    # The products of the columns are formed once, and one matrix product applies all the weights.
    m, q, rows = data.shape
    first, second = np.triu_indices(q)
    products = np.empty((m, len(first), rows))
    for j, start in enumerate(np.flatnonzero(first == second)):
        np.multiply(data[:, j:], data[:, j, None], out=products[:, start : start + q - j])
    out = np.empty((len(weights), m, q, q))
    upper = matmul(weights.swapaxes(0, 1), transpose(products)).swapaxes(0, 1)
    out[..., first, second] = out[..., second, first] = upper
    return out


def _weighted_gram_by_sign(data: Array, weights: Array) -> Array:
    """`weighted_gram` as the cross-products of the rows of positive weight, less the others'.

    Cross-products are symmetric, and so take half the multiplications of a general product.
    """
    from scipy.linalg.blas import dsyrk

    m, q, _ = data.shape
    out = np.empty((m, q, q))
    for product, block, own_weights in zip(out, data, weights, strict=True):
        upper = np.zeros((q, q), order="F")
        is_negative = own_weights < 0
        for sign, has_sign in ((1.0, ~is_negative), (-1.0, is_negative)):
            if has_sign.any():
                rows = block.take(np.flatnonzero(has_sign), axis=1, mode="clip")
                rows *= np.sqrt(sign * own_weights[has_sign])
                upper = dsyrk(sign, rows.T, beta=1.0, c=upper, trans=1, overwrite_c=True)
        _fill_symmetric(product, upper)
    return out


def _fill_symmetric(out: Array, upper: Array) -> None:
    """Write the symmetric matrix that has this upper triangle. The lower triangle must be zero."""
    np.add(upper, upper.T, out=out)
    np.fill_diagonal(out, upper.diagonal())


def cross_products(data: Array) -> Array:
    """Return ``data @ data'``, using its symmetry to halve the cost if there are many columns."""
    q, rows = data.shape[-2:]
    out = np.empty((*data.shape[:-1], q))
    if q <= NARROW_COLUMNS or q * q * rows < THREADED_COST:
        # NumPy gives a matrix times its own transpose to BLAS's symmetric routine, which is several
        # times slower than the general one for few columns. Leaving out one row prevents that.
        out[..., 1:, :] = matmul(data[..., 1:, :], transpose(data))
        out[..., 0, 1:] = out[..., 1:, 0]
        out[..., 0, 0] = dot(data[..., 0, :], data[..., 0, :])
        return out
    from scipy.linalg.blas import dsyrk

    for k in np.ndindex(data.shape[:-2]):
        _fill_symmetric(out[k], dsyrk(1.0, data[k].T, trans=1))
    return out


def diagonal(matrices: Array) -> Array:
    """A writable view of each matrix's diagonal."""
    return np.einsum("...ii->...i", matrices)


def divide(a: Array | float, b: Array, where: Array) -> Array:
    """Return ``a / b`` where the mask is true, and zero elsewhere."""
    return np.where(where, a / np.where(where, b, 1.0), 0.0)


def group_totals(rows: Array, group: Array) -> Array:
    """The sum of the rows in each group, of shape (groups, columns)."""
    return np.column_stack([np.bincount(group, column) for column in rows.T])


def r_factor(data: Array, start: Array | None = None, overwrite: bool = False) -> Array:
    """The R factor of the QR decomposition of each data matrix.

    Parameters
    ----------
    data : ndarray of shape (m, q, rows)
    start : ndarray of shape (m, q, q), optional
        The R factor of earlier rows. The result is then the R factor of all the rows together.
    overwrite : bool
        Whether ``data`` may be overwritten.

    Returns
    -------
    ndarray of shape (m, q, q)
    """
    m, q, rows = data.shape
    many_tiny_matrices = m >= 8 * q and q * q * rows <= 4096
    if many_tiny_matrices:
        stacked = data if start is None else np.concatenate([transpose(start), data], -1)
        return _gram_schmidt(stacked)
    # Imported here because scipy.linalg would be a quarter of the package's import time.
    from scipy.linalg.lapack import dtpqrt

    out = transpose(np.zeros((m, q, q)))
    if start is not None:
        out[...] = start
    panel = _panel_width(q)
    for r, block in zip(out, data, strict=True):
        r[...] = dtpqrt(0, panel, r, block.T, overwrite_a=True, overwrite_b=overwrite)[0]
    return out


def _panel_width(columns: int) -> int:
    """The number of columns that LAPACK's blocked QR should process together."""
    if columns < 24:
        return min(columns, 4)
    if columns < 64:
        return 8
    return 16


def cholesky(products: Array) -> tuple[Array, Array]:
    """The upper Cholesky factor R of each matrix, and a mask of the factors too inaccurate to use.

    Cholesky is faster than QR, but squares the condition number. So a factor is rejected if the
    earlier columns explain all but a thousandth of some column's sum of squares.
    """
    squares = diagonal(products)
    products = products.copy()
    # Jitter of the size of rounding error keeps one singular matrix from failing the whole stack.
    diagonal(products)[...] += 8 * EPS * squares + np.finfo(float).tiny
    try:
        if products.shape[-1] < 100:
            r = transpose(np.linalg.cholesky(products))
        else:
            # This size would be threaded, so use SciPy, for the reason given in `matmul`.
            from scipy import linalg

            r = np.array([linalg.cholesky(matrix, check_finite=False) for matrix in products])
    except np.linalg.LinAlgError:
        return products, np.ones(len(products), bool)
    accurate = (diagonal(r) ** 2 > 1e-3 * squares + 1e-200).all(1)
    return r, np.array(~accurate)


def fast_r_factor(data: Array) -> Array:
    """`r_factor` for whitened data: by `cholesky` where that is accurate, and otherwise by QR."""
    r, inaccurate = cholesky(cross_products(data))
    if inaccurate.any():
        r[inaccurate] = r_factor(data[inaccurate])
    return r


def merge_r(parts: Array) -> Array:
    """Merge R factors of shape (m, k, q, q) into the R of all their rows, of shape (m, q, q)."""
    m, k, q, _ = parts.shape
    return r_factor(transpose(parts[:, 1:].reshape(m, (k - 1) * q, q)), parts[:, 0])


def _gram_schmidt(data: Array) -> Array:
    """The R factors by modified Gram-Schmidt, vectorized across the stack."""
    # For many tiny matrices, the overhead of one LAPACK call each exceeds the arithmetic. This R is
    # as accurate as that of Householder QR (Björck and Paige 1992).
    work = np.array(np.moveaxis(data, 0, -1), order="C")
    q, _, m = work.shape
    r = np.zeros((q, q, m))
    for j in range(q):
        products = np.einsum("kim,im->km", work[j:], work[j])
        scale = divide(1.0, products[0], products[0] > 0)
        r[j, j:] = products * np.sqrt(scale)
        work[j + 1 :] -= (products[1:] * scale)[:, None] * work[j]
    return np.moveaxis(r, -1, 0)


def independent_columns(matrix: Array) -> Array:
    """The mask of the columns, of length about one, that are not collinear with earlier ones."""
    is_independent = np.zeros(matrix.shape[1], bool)
    basis = np.empty((len(matrix), 0))
    for k, column in enumerate(matrix.T):
        own_part = column - basis @ (basis.T @ column)
        # A second projection removes what rounding left of the earlier columns.
        own_part -= basis @ (basis.T @ own_part)
        norm = np.linalg.norm(own_part)
        if norm > _COLLINEAR:
            is_independent[k] = True
            basis = np.column_stack([basis, own_part / norm])
    return is_independent


def invert(upper: Array) -> Array:
    """Invert upper-triangular matrices; the inverse of a singular matrix is huge or not finite."""
    p = upper.shape[-1]
    stack = upper.reshape(int(np.prod(upper.shape[:-2])), p, p)
    out = np.zeros(stack.shape)
    many_tiny_matrices = (p <= 8 and len(stack) > 4 * p) or (p <= 16 and len(stack) > 32 * p)
    if p == 0 or many_tiny_matrices:
        # Back substitution across the stack: for tiny matrices, LAPACK's call overhead dominates.
        with np.errstate(all="ignore"):
            for j in range(p):
                pivot = 1 / stack[:, j, j]
                out[:, j, j] = pivot
                out[:, :j, j] = matvec(out[:, :j, :j], stack[:, :j, j]) * -pivot[:, None]
    else:
        from scipy.linalg.lapack import dtrtri

        out[...] = stack
        for matrix in out:
            # Inverted in place. Read in column-major order, the matrix is lower triangular.
            _, singular = dtrtri(matrix.T, lower=True, overwrite_c=True)
            if singular:
                matrix[...] = np.nan
    return out.reshape(upper.shape)


def thin_svd(matrices: Array) -> tuple[Array, ...]:
    """The thin SVD (U, s, V') of each matrix. Large matrices go to SciPy; see `matmul`."""
    if min(matrices.shape[1:]) < 32:
        return tuple(np.linalg.svd(matrices, full_matrices=False))
    from scipy.linalg import svd

    factors = (svd(matrix, full_matrices=False, check_finite=False) for matrix in matrices)
    u, s, vt = zip(*factors, strict=True)
    return np.array(u), np.array(s), np.array(vt)
