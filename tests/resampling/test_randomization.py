"""The randomization test."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import assignments, experiment, quiet
from numpy.testing import assert_allclose
from scipy import stats

import ratereg
from ratereg._resampling import sharp_null

pytestmark = quiet


def by_refitting(formula, data, zs, value=0, term=0, **options):
    """The p-value from one fit for each assignment."""

    def statistic(z):
        y = data.y + value * ((z == term + 1) * 1 - (data.z == term + 1))
        res = ratereg.fit(formula, data.assign(y=y, z=z), **options)
        return abs(res.params.iloc[term] - value) / res.bse.iloc[term]

    return np.mean(np.array([statistic(z) for z in zs]) >= statistic(data.z) - 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["cross-fit", "cma", "cmo"])
def test_exact_test_equals_refitting(estimator):
    data = experiment(0, (5, 4))
    test = ratereg.fit("y ~ z * x1", data, estimator=estimator).randomization_test(1.5)
    assert test.exact and test.reps == len(test.draws) == 126
    assert test.pvalue == by_refitting(
        "y ~ z * x1", data, assignments((5, 4)), 1.5, estimator=estimator
    )


def test_equals_scipys_permutation_test_with_ties():
    a = [0.1, 0.2, 0.2, 0.3, 0.7]
    b = [0.2, 0.3, 0.7, 0.7, 0.9]
    test = ratereg.RegressionAdjustment(a + b, [0] * 5 + [1] * 5).fit().randomization_test()
    peer = stats.permutation_test(
        (a, b), lambda u, v: stats.ttest_ind(u, v, equal_var=False).statistic, vectorized=False
    )
    assert_allclose(test.pvalue, peer.pvalue)


@pytest.mark.slow
def test_follows_strata_pairs_and_clusters():
    data = experiment(1, (12,)).assign(
        z=[0, 1] * 6, half=np.arange(12) // 6, pair=np.arange(12) // 2
    )
    for column, size in (("half", 3), ("pair", 1)):
        zs = [
            np.concatenate(z)
            for z in itertools.product(assignments((size, size)), repeat=6 // size)
        ]
        test = ratereg.fit("y ~ z", data, strata=column).randomization_test()
        assert (test.reps, test.pvalue) == (len(zs), by_refitting("y ~ z", data, zs, strata=column))
    cluster = np.repeat(np.arange(7), [1, 2, 3, 4, 2, 5, 3])
    data = experiment(2, (20,)).assign(cluster=cluster, z=cluster % 2)
    zs = [z[cluster] for z in assignments((4, 3))]
    test = ratereg.fit("y ~ z + x1", data, cluster="cluster").randomization_test(0.5)
    assert (test.reps, test.pvalue) == (
        35,
        by_refitting("y ~ z + x1", data, zs, 0.5, cluster="cluster"),
    )
    with pytest.raises(ValueError, match="varies inside clusters"):
        ratereg.fit("y ~ z", data.assign(z=data.index % 2), cluster="cluster").randomization_test()


@pytest.mark.slow
def test_more_arms_exchange_within_each_pair():
    data = experiment(3, (4, 3, 4)).sort_values("z")
    test = ratereg.fit("y ~ z * x1", data).randomization_test([1, 2])
    first = [np.append(z, [2] * 4) for z in assignments((4, 3))]
    second = [np.insert(2 * z, 4, [1] * 3) for z in assignments((4, 4))]
    assert test.reps.tolist() == [35, 70]
    assert test.pvalue.tolist() == [
        by_refitting("y ~ z * x1", data, zs, k + 1, k) for k, zs in enumerate((first, second))
    ]


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["y", "binary"])
def test_level_is_never_exceeded_under_the_sharp_null(outcome):
    data = experiment(4, (9,)).assign(
        binary=lambda d: d.y > d.y.median(), rare=lambda d: d.index < 2
    )
    fits = (
        ratereg.fit(f"{outcome} ~ z * (x1 + rare)", data.assign(z=z)) for z in assignments((5, 4))
    )
    p_values = np.array([res.randomization_test().pvalue for res in fits])
    for level in np.unique(p_values):
        assert np.mean(p_values <= level) <= level + 1e-12
    assert p_values.min() < 0.1


def test_a_sample_of_assignments_counts_the_real_one():
    res = ratereg.fit("y ~ z * x1", experiment())
    test = res.randomization_test(4, reps=199, seed=0)
    count = (test.draws["z"].abs() >= abs(test.statistic)).sum()
    assert not test.exact and 0 < count < 199 and test.pvalue == (1 + count) / 200
    assert res.randomization_test(-20, reps=199, seed=0).pvalue == 1 / 200
    assert f"{test.pvalue:.4f}" in str(test)


@pytest.mark.parametrize(
    ("sizes", "formula", "options"),
    [
        ((30, 20), "y ~ z * x1", {}),
        ((5, 5), "y ~ z", {}),
        ((15, 12, 12), "y ~ z + x1", {"estimator": "cma"}),
        ((40, 5), "y ~ z * (np.exp(x1) + np.exp(x2))", {}),
    ],
)
def test_interval_inverts_the_test(sizes, formula, options):
    res = ratereg.fit(formula, experiment(5, sizes), **options)
    limits = res.randomization_test(reps=399, seed=1).conf_int(0.1)
    assert limits.index.equals(res.params.index)
    for side, sign in ((0, -1), (1, 1)):
        inside, outside = (
            res.randomization_test(limits[side] + sign * step * res.bse, reps=399, seed=1).pvalue
            for step in (-1e-4, 1e-4)
        )
        assert np.all(inside > 0.1) and np.all(outside <= 0.1)


@pytest.mark.parametrize(("n", "control", "treated"), [(100, 10, 20), (6, 0, 1), (20, 3, 8)])
def test_interval_of_a_binary_outcome_agrees_with_the_test_at_zero(n, control, treated):
    y = np.append(np.arange(n) < control, np.arange(n) < treated)
    test = ratereg.fit("y ~ z", {"y": y, "z": np.repeat([0, 1], n)}).randomization_test(seed=0)
    assert test.pvalue > 0.05 and test.conf_int().iloc[0, 0] <= 0


def test_too_few_assignments_give_an_unbounded_interval():
    test = ratereg.fit("y ~ z", experiment(0, (3, 3))).randomization_test()
    assert test.conf_int().to_numpy().tolist() == [[-np.inf, np.inf]]
    assert np.isfinite(test.conf_int(0.2)).all(axis=None)


def test_no_variance_left():
    data = pd.DataFrame({"z": [0, 1] * 4, "same": 0.1})
    assert ratereg.fit("same ~ z", data).randomization_test().pvalue == 1
    assert ratereg.fit("y ~ z", data.assign(y=data.z)).randomization_test().pvalue == 2 / 70


def test_draws_are_scipys_welch_statistics():
    data = experiment(0, (5, 3))
    draws = ratereg.fit("y ~ z", data).randomization_test(reps="all").draws["z"]
    expected = [
        stats.ttest_ind(data.y[z == 1], data.y[z == 0], equal_var=False).statistic
        for z in assignments((5, 3))
    ]
    assert_allclose(sorted(draws), sorted(expected))


@pytest.mark.parametrize("steps", [0, 3.9, -4, 20, 1e6])
def test_the_interval_takes_two_more_runs_wherever_the_tested_value_lies(steps, monkeypatch):
    res = ratereg.fit("y ~ z * x1", experiment(0, (60, 60)))
    test = res.randomization_test(res.params["z"] + steps * res.bse["z"], reps=199, seed=0)
    runs = []
    run_job = sharp_null.run_job

    def counted(job, execution):
        runs.append(job)
        return run_job(job, execution)

    monkeypatch.setattr(sharp_null, "run_job", counted)
    low, high = test.conf_int().iloc[0]
    assert len(runs) == (3 if steps > 1e3 else 2)
    values = [low - 1e-5, low + 1e-5, high - 1e-5, high + 1e-5]
    accepted = [res.randomization_test(v, reps=199, seed=0).pvalue > 0.05 for v in values]
    assert accepted == [False, True, True, False]
