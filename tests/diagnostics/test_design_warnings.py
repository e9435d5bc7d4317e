"""The warnings that point to strata= and to slopes="pooled", and the length of all warnings."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import blocks, warned
from random_cases import random_case
from scipy import stats

import ratereg


def shares(formula, data, **options):
    return [note for note in warned(ratereg.fit, formula, data, **options)[1] if "shares" in note]


@pytest.fixture
def uneven():
    return blocks((90, 10), (50, 50)).assign(d=lambda d: (d.s == "s1").astype(int))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["unadjusted", "ols", "cross-fit", "ridge"])
@pytest.mark.parametrize(("term", "column"), [("s", "s"), ("C(d)", "d"), ("d", "d")])
def test_strata_entered_as_dummies(uneven, term, column, estimator):
    for data in (uneven, dd.from_pandas(uneven, 3)):
        (note,) = shares(f"y ~ z * ({term} + x1)", data, estimator=estimator)
        assert note.endswith(f"pass strata={column!r}.")


@pytest.mark.parametrize("treated", range(62, 80, 2))
def test_the_threshold_is_that_of_pearsons_test(treated):
    data = blocks((50, 50), (60, 40), (100 - treated, treated))
    p = stats.chi2_contingency(pd.crosstab(data.s, data.z)).pvalue
    assert bool(shares("y ~ z + s", data)) == (p < 1e-4)


def test_shares_that_the_analysis_allows_for_are_quiet(uneven):
    alike = uneven.assign(g=uneven.d != (uneven.index % 9 == 0))
    assert shares("y ~ z + g", alike) and not shares("y ~ z + g", alike, strata="s")
    inverse = 1 / uneven.groupby(["s", "z"]).z.transform("size")
    assert not shares("y ~ z + s", uneven, weights=inverse)
    clusters = blocks((12, 8), (8, 12)).rename_axis("c").reset_index()
    assert not shares("y ~ z + s", clusters.loc[clusters.index.repeat(30)], cluster="c")


@pytest.mark.parametrize("frame", [pd.DataFrame, lambda data: dd.from_pandas(data, 3)])
def test_separate_slopes_that_cost_precision(frame):
    def notes(data, **options):
        found = warned(ratereg.fit, "y ~ z * (x1 + x2 + x3)", frame(data), strata="s", **options)[1]
        return [note for note in found if "its own slopes" in note]

    strong = blocks(*[(8, 8)] * 20)
    noise = np.random.default_rng(0).normal(size=320)
    assert notes(strong.assign(y=noise))[0].endswith("Use slopes='pooled'.")
    assert not notes(strong) and not notes(strong.assign(y=noise), slopes="pooled")
    assert not notes(blocks((80, 80), (80, 80)).assign(y=noise))


@pytest.mark.slow
def test_a_warning_has_at_most_three_sentences():
    fits = (random_case(seed).fit() for seed in range(150))
    messages = [message for res, found in fits if res for message in found]
    assert len({message[:12] for message in messages}) > 8
    assert [m for m in messages if len(re.findall(r"[^.]\.( [A-Z]|$)", m)) > 3] == []


def test_the_advice_allows_for_a_level_that_lacks_an_arm():
    (note,) = shares("y ~ z + s", blocks((90, 10), (50, 50), (8, 0)))
    assert "strata='s' and" in note and "incomplete_strata='drop'" in note
