"""The estimators of cluster totals with weights, and the warning for those that ignore them."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import assignments, blocks, experiment, quiet, warned
from numpy.testing import assert_allclose

import ratereg


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("formula", ["y ~ z", "y ~ z * (x1 + x2)"])
@pytest.mark.parametrize(
    ("strata", "options"),
    [
        ([(30, 24)], {}),
        ([(15, 14), (12, 18)], {"strata": "s"}),
        ([(15, 14), (12, 18)], {"strata": "s", "slopes": "pooled"}),
        ([(1, 1)] * 15, {"strata": "s"}),
        ([(40, 44, 38)], {"cluster": "c"}),
    ],
)
def test_whole_number_weights_equal_repeated_rows(formula, strata, options):
    data = blocks(*strata).assign(w=lambda d: np.ceil(d.x3), row=lambda d: d.index)
    data["c"] = data.index // 9 * 3 + data.z
    weighted = ratereg.fit(formula, data, weights="w", **options).compare()
    repeated = data.loc[data.index.repeat(data.w)]
    expected = ratereg.fit(formula, repeated, **{"cluster": "row"} | options).compare()
    found, expected = (t[~t.estimator.isin(["ols", "unadjusted"])] for t in (weighted, expected))
    assert {"loop", "ridge"} <= set(found.estimator)
    numbers = ["estimate", "std_error", "df"]
    assert_allclose(found[numbers], expected[numbers], rtol=1e-8)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("strata", [[(4, 5)], [(1, 1)] * 6, [(1, 2), (2, 2), (1, 1), (1, 1)]])
def test_loop_and_ridge_are_unbiased_by_enumeration(strata):
    data = blocks(*strata).sort_index().assign(w=lambda d: d.x3)
    gain = data.w**2 + data.x1
    options = {"strata": "s"} if strata[1:] else {}
    estimates = []
    for parts in itertools.product(*map(assignments, strata)):
        drawn = data.assign(z=np.concatenate(parts)).eval("y = y + z * @gain")
        res = ratereg.fit("y ~ z * x1", drawn, weights="w", **options)
        estimates.append([res.using(estimator=e).params.z for e in ("loop", "ridge", "ols")])
    bias = np.mean(estimates, 0) - np.average(gain, weights=data.w)
    assert_allclose(bias[:2], 0, atol=1e-9)
    assert abs(bias[2]) > 0.01


@quiet
def test_a_simulation_has_the_estimates_of_fit():
    data = experiment().eval("w = x3")
    sim = ratereg.fit("y ~ z * x1", data, weights="w").rerandomize(reps=2, seed=0, effect=0)
    res = ratereg.fit("y ~ z * x1", data.assign(z=sim.assignment(0)), weights="w", estimator="loop")
    draw = sim.draws.query("estimator == 'loop' and rep == 0")
    assert_allclose([draw.estimate, draw.std_error], [res.params, res.bse])
    assert "weighted outcomes, with the weight as a covariate" in str(res.summary())


@quiet
@pytest.mark.parametrize("treated", [(10, 50), (20, 80)])
def test_inverse_probabilities_of_assignment_are_refused(treated):
    data = blocks(*((100 - k, k) for k in treated))
    data["w"] = 100 / data.groupby(["s", "z"]).z.transform("size")
    with pytest.raises(ValueError, match=r"differ by arm.*strata="):
        ratereg.fit("y ~ z * x1", data, weights="w", estimator="loop")
    res = ratereg.fit("y ~ z * x1", data, weights="w")
    assert set(res.compare().estimator) == {"unadjusted", "ols"}
    assert "cannot be used: the weights" in " ".join(str(res.summary()).split())


@pytest.mark.slow
@pytest.mark.parametrize("frame", [pd.DataFrame, lambda data: dd.from_pandas(data, 3)])
def test_the_warning_of_unequal_weights_in_small_strata(frame):
    def notes(data, **options):
        return warned(ratereg.fit, "y ~ z", frame(data), strata="s", weights="w", **options)[1]

    pairs = blocks(*[(1, 1)] * 30)
    triples = blocks(*[(2, 1)] * 30)
    assert "estimator='loop'" in notes(pairs.eval("w = x3"))[0]
    assert not notes(pairs.assign(w=pairs.groupby("s").x3.transform("first")))
    assert not notes(triples.eval("w = 1.5 + 1.5 * z"))
    assert not notes(blocks(*[(30, 30)] * 4).eval("w = x3"))
    assert not ratereg.fit("y ~ z", pairs, strata="s", weights="x3", estimator="loop").notes


def test_inverse_propensities_near_one_half_draw_a_warning():
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    p = 1 / (1 + np.exp(-0.4 * x))
    z = rng.random(200) < p
    data = pd.DataFrame({"z": z, "w": 1 / np.where(z, p, 1 - p), "y": 2 * x + rng.normal(size=200)})
    res = ratereg.fit("y ~ z", data, weights="w")
    assert "inverse probabilities" in warned(res.using, estimator="loop")[1][0]
