"""Each route through the stacked routines against NumPy's plain one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ratereg._base import linalg


def normal(*shape):
    return np.random.default_rng(sum(shape)).normal(size=shape)


@pytest.mark.parametrize(("rows", "inside", "columns"), [(3, 4, 5), (9, 9000, 8), (90, 100, 80)])
def test_product(rows, inside, columns):
    a, b = normal(2, rows, inside), normal(1, columns, inside).swapaxes(1, 2)
    assert_allclose(linalg.matmul(a, b), a @ b, atol=1e-10)


@pytest.mark.parametrize("shape", [(40, 3, 9), (2, 30, 50)], ids=["Gram-Schmidt", "LAPACK"])
def test_triangle_continues_from_earlier_rows(shape):
    data = normal(*shape)
    r = linalg.r_factor(data[..., 4:], linalg.r_factor(data[..., :4]))
    assert_allclose(np.abs(r), np.abs(np.linalg.qr(data.swapaxes(1, 2), mode="r")), atol=1e-12)


def test_quick_triangle_keeps_the_digits_of_an_ill_conditioned_matrix():
    data = normal(3, 5, 40)
    data[1, 3] = data[1, 2] + 1e-7 * data[1, 3]
    expected = np.abs(np.linalg.qr(data.swapaxes(1, 2), mode="r"))
    assert_allclose(np.abs(linalg.fast_r_factor(data)), expected, rtol=1e-6)


@pytest.mark.parametrize("shape", [(40, 3, 3), (2, 12, 12)], ids=["substitution", "LAPACK"])
def test_invert(shape):
    upper = np.triu(normal(*shape)) + 5 * np.eye(shape[1])
    upper[0, 1, 1] = 0
    inverse = linalg.invert(upper)
    assert_allclose(inverse[1:], np.linalg.inv(upper[1:]), atol=1e-12)
    assert not np.isfinite(inverse[0]).all()


@pytest.mark.parametrize("shape", [(2, 1, 9), (3, 2, 50), (1, 7, 20_000), (2, 120, 300)])
def test_cross_products_with_and_without_weights(shape):
    rng = np.random.default_rng(0)
    data = rng.normal(size=shape)
    weights = rng.normal(size=(shape[0], shape[2]))
    # One matrix has weights of a single sign.
    weights[1:] = np.abs(weights[1:])
    expected = np.einsum("mil,mjl->mij", data, data)
    assert_allclose(linalg.cross_products(data), expected, atol=1e-9)
    assert_allclose(linalg.cross_products(data[None])[0], expected, atol=1e-9)
    expected = np.einsum("mil,ml,mjl->mij", data, weights, data)
    assert_allclose(linalg.weighted_gram(data, weights), expected, atol=1e-9)
