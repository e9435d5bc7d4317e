"""A sum without terms is zero, whatever the memory at an empty array's address holds."""

import numpy as np
import pytest

from ratereg._base.linalg import dot, frobenius, matvec


@pytest.mark.parametrize("product", [dot, frobenius, matvec])
def test_an_empty_sum_is_zero(product):
    memory = np.full((2, 5, 3), np.nan)
    sliced = memory[..., :0]
    shape = (2, 0) if product is matvec else sliced.shape
    without_strides = np.ndarray(shape, buffer=memory, strides=(0,) * len(shape))
    result = product(sliced, without_strides)
    assert result.size > 0 and not result.any()
