"""Many rows are worked on in parts, on threads."""

import os
import threading

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same, experiment, quiet
from numpy.testing import assert_allclose

import ratereg
from ratereg import solver
from ratereg._base import cell_order, sorted_rows, sorting, threads


@pytest.fixture(scope="module")
def data():
    data = experiment(0, (9000, 6000, 6000))
    # One stratum has no row in the first parts, and one column is constant in the other.
    data = data.assign(s=data.index > 15_000, c=data.index % 900 * 3 + data.z)
    return data.assign(x3=data.x3.where(data.s, 1e6 + 0.1), rare=data.index.isin([5, 20_000]))


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ z", {}),
        ("y ~ z * (x1 + x2)", {}),
        ("y ~ z * (x1 + rare)", {}),
        ("y ~ z + x1 + x3", {"strata": "s"}),
        ("y ~ z * x1", {"strata": "s", "slopes": "pooled", "weights": "x2"}),
        ("y ~ z * x1", {"cluster": "c"}),
    ],
)
def test_parts_and_cross_products_change_nothing(data, formula, options, monkeypatch):
    whole = ratereg.fit(formula, data, **options)
    whole.compare()
    expected = whole.resid, whole.diagnostics.arms
    for module in (cell_order, sorted_rows):
        monkeypatch.setattr(module, "PART_ROWS", 4096)
    monkeypatch.setattr(solver, "_MIN_CHOLESKY_COST", 0)
    res = ratereg.fit(formula, data, **options)
    assert len(res.model._sample.rows.parts()) == 6
    assert_allclose([res.params, res.bse], [whole.params, whole.bse], rtol=1e-9)
    assert_same(res, whole)
    assert_allclose(res.resid, expected[0], atol=1e-9)
    assert_allclose(res.diagnostics.arms, expected[1])
    assert res.notes == whole.notes


def test_a_large_fit_equals_statsmodels_on_any_number_of_threads(monkeypatch):
    data = experiment(0, (200_000, 100_000)).assign(z=lambda d: 3 * d.z + 2)
    res = ratereg.fit("y ~ z * (x1 + x2)", data, estimator="ols", cov_type="HC3")
    peer = smf.ols("y ~ I(z / 3 - 2 / 3) * (center(x1) + center(x2))", data).fit(cov_type="HC3")
    assert res.params.index.tolist() == ["z[T.5]"]
    assert_allclose(
        [res.params.iloc[0], res.bse.iloc[0]], [peer.params.iloc[1], peer.bse.iloc[1]], rtol=1e-11
    )
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    alone = ratereg.fit("y ~ z * (x1 + x2)", data, estimator="ols", cov_type="HC3")
    assert alone.conf_int().equals(res.conf_int())


def test_threads_keep_to_the_processors_that_are_ours(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    own = threading.current_thread()
    monkeypatch.setattr(threading, "main_thread", lambda: own)
    for processors, expected in ((1, 1), (3, 3), (64, 4)):
        monkeypatch.setattr(
            os, "sched_getaffinity", lambda _, n=processors: range(n), raising=False
        )
        assert threads.thread_count() == expected
    assert threads.thread_map(lambda _: threads.thread_count(), [0, 1]) == [1, 1]
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert threads.thread_count() == 2


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64])
def test_a_long_column_of_small_numbers_keeps_its_labels(dtype):
    data = experiment(0, (6000, 6000)).astype({"z": dtype})
    short, long = (ratereg.fit("y ~ z", rows).arm_means for rows in (data[:100], data))
    assert long.index.equals(short.index) and long.index.dtype == short.index.dtype
    assert_allclose(long, data.groupby("z").y.mean())


def test_sorting_floats_that_differ_only_in_their_last_bits():
    rng = np.random.default_rng(0)
    values = np.append(1 + rng.integers(50, size=5000) * 2.0**-52, [-0.0, 0.0, -1e90, 3, 1e-300])
    for part in (values, values[:-3], values[:1]):
        order, ordered = sorting.sort_floats(part)
        assert np.array_equal(ordered, np.sort(part)) and np.array_equal(part[order], ordered)


@pytest.mark.parametrize("labels", [(-1, 1), (1, 2), (3, 260), (2, 9)])
def test_a_long_column_keeps_labels_near_the_limits_of_the_small_ones(labels):
    data = experiment(0, (6000, 6000)).assign(z=lambda d: np.take(labels, d.z))
    means = ratereg.fit("y ~ z", data).arm_means
    assert means.index.tolist() == list(labels)
    assert_allclose(means, data.groupby("z").y.mean())


def test_parts_whose_cells_are_equal_in_size(monkeypatch):
    # Such cells share a block, which is then gathered and not sliced.
    data = experiment(0, (6000, 6000)).assign(z=np.arange(12_000) % 2)
    whole = ratereg.fit("y ~ z * x1", data)
    for module in (cell_order, sorted_rows):
        monkeypatch.setattr(module, "PART_ROWS", 4096)
    res = ratereg.fit("y ~ z * x1", data)
    assert len(res.model._sample.rows.parts()) == 3
    assert_allclose([res.params, res.bse], [whole.params, whole.bse], rtol=1e-9)
