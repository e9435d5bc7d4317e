"""Subgroups that cannot be fitted, that change the outcome, or that share a name."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, pasted, quiet, remedies, warned
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import ratereg


@pytest.fixture
def gaps(trial):
    """Subgroup c has three rows and d has one arm, and b lacks the outcome u."""
    g = trial.g.mask(trial.index < 3, "c").mask((trial.index > 180) & (trial.z == 1), "d")
    return trial.assign(g=g, u=trial.u.where(g != "b"))


def test_the_fits_that_are_possible_are_returned(gaps):
    fits, [message] = warned(ratereg.fit_many, "y + u ~ z + x", gaps, by="g")
    assert list(fits) == [("y", "a"), ("y", "b"), ("u", "a")]
    for (outcome, group), res in fits.items():
        assert_same(res, ratereg.fit(f"{outcome} ~ z + x", gaps[gaps.g == group]))
    for outcome, group in ("yc", "yd", "ub", "uc", "ud"):
        assert f"'{outcome}', g = '{group}'" in message
    with pytest.raises(KeyError, match="could not be estimated: No rows are left"):
        fits["u", "b"]


@quiet
def test_fits_that_failed_are_blank_and_are_not_tests(gaps):
    fits = ratereg.fit_many("y + u ~ z + x", gaps, by="g")
    frame = fits.to_frame("bh")
    assert_allclose(frame.p_adjusted, multipletests(frame.p_value, method="fdr_bh")[1])
    table = ratereg.table(fits, layout="outcomes", adjust="bh")
    rows = table.to_frame().loc[["y", "u"]]
    assert (rows == "").all(axis=1).tolist() == [False] * 2 + [True] * 2 + [False] + [True] * 3
    assert "for 3 tests" in " ".join(str(table).split())
    assert fits.heterogeneity().df[0] == 1
    panels = ratereg.plot_estimates(fits).figure.axes
    texts = [text for ax in panels for text in ax.child_axes[0].get_yticklabels()]
    assert [text.get_text() for text in texts].count("no estimate") == 5


def test_an_error_if_no_fit_is_possible_or_the_call_is_wrong(gaps):
    with pytest.raises(ValueError, match="by= depends on the treatment"):
        ratereg.fit_many("y ~ z", gaps, by=gaps.z.to_numpy())
    with pytest.raises(ValueError, match="outcome 'label' is text"):
        ratereg.fit_many("y + label ~ z", gaps.assign(label="some text"), by="g")
    with pytest.raises(ValueError, match="CR2"):
        ratereg.fit_many("y ~ z", gaps, by="g", cov_type="CR2")


@pytest.mark.parametrize(
    ("outcome", "overall"),
    [
        ("standardize(y)", lambda y: (y - y.mean()) / y.std(ddof=0)),
        ("I(y > y.median())", lambda y: (y > y.median()).astype(float).where(y.notna())),
        ("y.rank()", lambda y: y.rank()),
    ],
)
def test_an_outcome_that_is_recomputed_in_each_subgroup(trial, outcome, overall):
    data = trial.assign(y=trial.y.drop(5)).set_axis(trial.index // 2)
    _, [message] = warned(ratereg.fit_many, f"{outcome} ~ z", data, by="g")
    assert_allclose(pasted(remedies(message)[0], data.copy()).iloc[:, -1], overall(data.y))


def test_an_outcome_that_is_the_same_in_each_subgroup_is_quiet(trial):
    formulas = ["np.log(y) ~ z * center(x)", "I(y > 10) ~ z"]
    assert not warned(ratereg.fit_many, formulas, trial, by="g")[1]


@quiet
def test_different_splits_of_one_name_get_their_own_panels(trial):
    fits = [ratereg.fit_many("y ~ z", trial, by=trial.x > cut) for cut in (0, 1)]
    shown = ratereg.table(fits, layout="outcomes").to_frame()
    assert shown.index[::2].is_unique and len(shown) == 8
    assert shown.N.tolist()[1::2] == [str(res.nobs) for many in fits for res in many.values()]


def test_westfall_young_matches_rows_by_position(trial):
    options = {"adjust": "westfall-young", "reps": 200, "seed": 0}
    repeated = trial.set_axis(trial.z.to_numpy())
    one, other = (ratereg.fit_many("y + u ~ z", d).to_frame(**options) for d in (trial, repeated))
    assert one.equals(other)
    # Rows 0 and 1 have the same label and arm, so that only their positions tell them apart.
    data = trial.sort_values("z", ignore_index=True)
    data = data.assign(y=data.y.drop(0), u=data.u.drop(1)).set_axis([0] * 200)
    unique = ratereg.fit_many("y + u ~ z", data.reset_index()).to_frame(**options)
    assert unique.equals(ratereg.fit_many("y + u ~ z", data).to_frame(**options))


@pytest.mark.slow
@quiet
def test_heterogeneity_needs_no_matrix_of_clusters_by_subgroups():
    groups, clusters = 100, 20_000
    index = np.arange(2 * clusters)
    data = pd.DataFrame({"c": index // 2, "z": index // 2 % 2, "g": index // 4 % groups})
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    fits = ratereg.fit_many("y ~ z", data, by="g", cluster="c")
    fits.heterogeneity()
    tracemalloc.start()
    fits.heterogeneity()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * groups * clusters / 4


@quiet
def test_an_estimate_without_a_p_value_is_not_counted_as_a_test(trial):
    fits = ratereg.fit_many("y + u + never ~ z", trial.assign(never=0))
    assert "for 2 tests" in " ".join(str(ratereg.table(fits, adjust="holm")).split())
