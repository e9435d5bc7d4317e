"""A table's cells come from the right arm, and its adjusted p-values from the right family."""

import numpy as np
import pytest
from helpers import experiment, quiet

import ratereg


@quiet
def test_each_treated_arm_has_its_own_mean():
    data = experiment(0, (40, 30, 25, 20)).assign(event=lambda d: (d.y > 12) * 1)
    fits = ratereg.fit_many("y + event ~ z", data)
    frame = ratereg.table(fits, layout="outcomes", stats=["Treated mean"]).to_frame()
    for arm, rows in data[data.z > 0].groupby("z"):
        events = f"{rows.event.sum()}/{len(rows)} ({rows.event.mean():.1%})"
        assert frame[f"z = {arm} Treated mean"].tolist() == [f"{rows.y.mean():.3f}", events]


def holm(p):
    order = np.argsort(p)
    stepped = np.maximum.accumulate(np.minimum(np.array(p)[order] * np.arange(len(p), 0, -1), 1))
    return stepped[np.argsort(order)]


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    ("option", "plural", "names"),
    [("estimator", "estimators", ["unadjusted", "ols"]), ("cov_type", "cov_types", ["HC0", "HC3"])],
)
def test_each_method_is_a_family_of_its_own(option, plural, names):
    data = experiment(3, (40, 40)).assign(a=lambda d: d.x2 + 0.9 * d.z, b=lambda d: d.x3 + d.z)
    fits = ratereg.fit_many("a + b ~ z + x1", data)
    p = [[res.using(**{option: name}).pvalues["z"] for res in fits.values()] for name in names]
    separate = [f"{value:.3f}" for value in np.ravel([holm(family) for family in p], order="F")]
    merged = [f"{value:.3f}" for value in holm(np.ravel(p, order="F"))]
    table = ratereg.table(fits, adjust="holm", **{plural: names})
    assert table.to_frame().loc["Adjusted p"].tolist() == separate != merged
    assert "for 2 tests of each estimand and method" in " ".join(str(table).split())
