"""Many arms: the numbers are those of the literal formulas, in bounded memory."""

import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, experiment, quiet, warned
from literal import Literal
from numpy.testing import assert_allclose

import ratereg
from ratereg._regression import satterthwaite

pytestmark = quiet


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arms", "rows", "p", "operator", "options"),
    [
        (100, 50_000, 2, "+", {}),
        (40, 20_000, 2, "+", {"strata": "s"}),
        (100, 20_000, 20, "*", {"cluster": "c"}),
        (100, 20_000, 20, "+", {"cluster": "c"}),
        (100, 20_000, 20, "*", {}),
        (50, 5_000, 2, "+", "dask"),
        (100, 5_000, 20, "+", "dask"),
    ],
)
def test_memory(arms, rows, p, operator, options):
    rng, row = np.random.default_rng(0), np.arange(rows)
    data = pd.DataFrame(rng.normal(size=(rows, p))).add_prefix("x")
    formula = f"y ~ C(z) {operator} ({' + '.join(data)})"
    data = data.assign(y=rng.normal(size=rows), z=row % arms, s=row // 200, c=row % 1000)
    if options == "dask":
        data, options = dd.from_pandas(data, 4), {}
    tracemalloc.start()
    res = ratereg.fit(formula, data, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(res.bse) == arms - 1 and (res.df > 1).all() and peak < 1e9


@pytest.mark.parametrize("p", [1, 3, 8])
def test_additive_with_more_or_fewer_covariates_than_arms(p):
    data = experiment(0, [9, 6, 7, 8, 6, 10], p)
    # Rows of leverage near one, in one arm and in two.
    data.loc[[*data.index[data.z == 1][:2], data.index[data.z == 2][0]][:p], data.columns[2:5]] += (
        200 * np.eye(min(p, 3))
    )
    x = data.filter(like="x")
    res = ratereg.RegressionAdjustment(data.y, data.z, x, interacted=False).fit(estimator="cma")
    literal = Literal(data.y, data.z, x, interacted=False)
    assert literal.h.max() > satterthwaite.HIGH_LEVERAGE
    contrasts = np.vstack([np.eye(5), [1, -2, 0, 3, 0]])
    test = res.t_test(contrasts)
    assert_allclose(res.cov_params(), res.cov_params().T)
    for k, effects in enumerate(contrasts):
        contrast = np.append(-effects.sum(), effects)
        assert_allclose(test.sd[k] ** 2, literal.variance("BC-HC2", contrast, "cma"))
        assert_allclose(test.df_denom[k], literal.df("HC2", contrast))


@pytest.mark.parametrize("operator", ["*", "+"])
def test_clusters_that_hold_some_of_the_arms(operator):
    """Bell and McCaffrey's formulas, with n-by-n matrices."""
    data = experiment(0, [14] * 5, 2).assign(c=lambda d: d.index // 3)
    res = ratereg.fit(f"y ~ z {operator} (x1 + x2)", data, cluster="c")
    literal = Literal(data.y, data.z, data[["x1", "x2"]], operator == "*")
    member, rest = np.eye(24)[data.c], np.eye(70) - literal.hat
    values, vectors = np.linalg.eigh(rest * (member @ member.T))
    for effects in ([0, 0, 1, 0], [1, -1, 0, 0], [1, 0, 2, -1]):
        a = np.append(-sum(effects), effects) @ literal.a
        q = member * (vectors / np.sqrt(values) @ vectors.T @ a)[:, None]
        omega, test = q.T @ rest @ q, res.t_test(effects)
        assert_allclose(test.sd**2, ((literal.e @ q) ** 2).sum())
        assert_allclose(test.df_denom, np.trace(omega) ** 2 / (omega**2).sum())


@pytest.mark.parametrize("kind", ["units", "clusters", "dask"])
def test_contrasts_taken_in_turns_change_nothing(kind, monkeypatch):
    data = experiment(0, [12] * 5).assign(c=lambda d: d.z * 10 + d.index % 4)
    options = {"cluster": "c"} if kind == "clusters" else {}
    whole = ratereg.fit("y ~ z + x1 + x2", data, **options)
    whole.compare()
    monkeypatch.setattr(satterthwaite, "TRACE_VALUES", 100)
    frame = dd.from_pandas(data, 3) if kind == "dask" else data
    assert_same(ratereg.fit("y ~ z + x1 + x2", frame, **options), whole)


def test_too_many_matrices_are_refused_at_once():
    row = np.arange(40_000)
    data = pd.DataFrame(
        {"y": row % 7, "z": row % 100, "a": row // 20, "b": row % 1999, "c": row % 997}
    )
    with pytest.raises(ValueError, match="100 combinations of arm and stratum"):
        ratereg.fit("y ~ C(z) + C(a) + C(b) + C(c)", data)


def test_dummies_for_the_clusters_leave_out_no_variance():
    data = experiment(0, (120, 120)).assign(school=lambda d: d.index % 12)
    res, notes = warned(ratereg.fit, "y ~ z + C(school)", data, cluster="school", cov_type="CR1")
    peer = smf.ols("y ~ z + C(school)", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.school}
    )
    assert_allclose(res.bse, peer.bse["z"])
    assert not any("leverage" in note for note in notes + res.using(cov_type="CR2").notes)
    notes = warned(ratereg.fit, "y ~ z * C(school)", data, cluster="school")[1]
    assert any("12 clusters have leverage one" in note for note in notes)
