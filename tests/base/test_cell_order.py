"""The covariates are stored in order by cell, and read back in the user's order."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ratereg._base import cell_order
from ratereg._base.cell_order import Covariates, order_by_cell


@pytest.mark.parametrize("strata", [1, 3])
@pytest.mark.parametrize(("n", "parts"), [(50, None), (7000, 4)])
def test_covariates_come_back_as_they_were(n, parts, strata, monkeypatch):
    monkeypatch.setattr(cell_order, "PART_ROWS", 2048)
    rng = np.random.default_rng(0)
    x, arm, stratum = rng.normal(size=(3, n)), rng.integers(2, size=n), rng.integers(strata, size=n)
    order = order_by_cell(arm[None], stratum, (strata, 2), len(x))
    assert (None if order.part_counts is None else len(order.part_counts)) == parts
    assert_array_equal(order.rows[0], np.lexsort([arm, stratum, np.arange(n) // 2048]))
    covariates = Covariates(np.array([order.arrange(column[None]) for column in x]), order)
    for selection in (1, slice(1, None), [2, 0], []):
        assert_array_equal(covariates[selection], x[selection])
    assert_array_equal(list(covariates), x)
    assert_array_equal(covariates.stored[:, covariates.stored_at(np.array([7, 3]))], x[:, [7, 3]])
    for count in (20, 3000):
        assert_array_equal(np.sort(covariates.of_first_rows(count)), np.sort(x[:, :count]))
    assert covariates.equals(Covariates(x))
    assert not covariates.equals(Covariates(covariates.stored))
