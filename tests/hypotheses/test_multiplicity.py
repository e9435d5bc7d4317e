"""The adjustments that are not statsmodels' own, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
from helpers import general_notes, quiet
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import fdrcorrection_twostage, multipletests

import ratereg


def many_outcomes(effects):
    rng = np.random.default_rng(len(effects))
    z = np.arange(200) % 2
    data = pd.DataFrame({f"y{k}": rng.normal(effect * z) for k, effect in enumerate(effects)})
    return ratereg.fit_many(f"{' + '.join(data)} ~ z", data.assign(z=z))


def sharpened(p):
    """Anderson's search over the levels, with statsmodels' two-stage procedure."""
    q = np.ones(len(p))
    for level in np.arange(1000, 0, -1) / 1000:
        rejected, *_ = fdrcorrection_twostage(p, level, method="bky")
        q[rejected] = level
    return q


@pytest.mark.parametrize(
    "effects", [[0.2], [0, 0, 0], [0.5, 0.4, 0.6, 0.3], [0, 0, 0, 0.1, 0.2, 0.3, 0.3, 0.4, 1]]
)
def test_sharpened_q_values_and_holms_p_values(effects):
    fits = many_outcomes(effects)
    p = fits.to_frame().p_value.to_numpy()
    assert fits.to_frame("sharpened").p_adjusted.tolist() == sharpened(p).tolist()
    assert_allclose(fits.to_frame("holm").p_adjusted, multipletests(p, method="holm")[1], rtol=0)


@quiet
def test_a_table_names_the_q_values_and_counts_only_the_tests():
    data = {"z": [0, 1] * 20, "a": np.arange(40) % 7, "b": np.arange(40) % 4, "c": [1] * 40}
    fits = ratereg.fit_many("a + b + c ~ z", data)
    q = sharpened(fits.to_frame().p_value[:2].to_numpy())
    table = ratereg.table(fits, layout="outcomes", adjust="sharpened")
    assert table.to_frame()["Sharpened q"].tolist() == [f"{q[0]:.3f}", f"{q[1]:.3f}", "–"]
    assert "two-stage method for 2 tests; stars refer to the q-values" in general_notes(table)[-1]
