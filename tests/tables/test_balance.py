"""Baseline tables: their panels, their lines and the joint test."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assignments, experiment, footnotes, quiet, warned
from scipy import stats

import ratereg


def balance(fits, **options):
    return ratereg.table(fits, layout="balance", stars=False, **options)


def difference(data, column, weights=None):
    arms = (arm.dropna(subset=column) for _, arm in data.groupby("z"))
    control, treated = (np.average(a[column], weights=weights and a[weights]) for a in arms)
    return f"{treated - control:.3f}"


def test_a_weighted_and_an_unweighted_fit_each_get_a_panel(trial):
    fits = {"Plain": {}, "Weighted": {"weights": "w"}}
    table = balance({name: ratereg.fit("y ~ z + x", trial, **o) for name, o in fits.items()})
    expected = [difference(trial, "x"), difference(trial, "x", "w")]
    assert table.to_frame().loc["x"].iloc[:, 2].tolist() == expected == ["0.172", "0.192"]
    assert footnotes(table) == {"Weighted by w.": [("x", "")]}
    assert str(table).index("x[a]") > str(table).index("Weighted")


@pytest.mark.parametrize("second", ["x", "u"])
def test_two_samples_with_equal_arms_are_not_mixed(trial, second):
    fits = [ratereg.fit("y ~ z + x", trial[:100]), ratereg.fit(f"y ~ z + {second}", trial[100:])]
    shown = balance(fits).to_frame()
    assert shown.index.tolist() == ["(1) Sample for y", "x", "N", "(2) Sample for y", second, "N"]
    expected = [difference(trial[:100], "x"), difference(trial[100:], second)]
    assert shown.iloc[[1, 4], 2].tolist() == expected


def test_fits_of_one_sample_share_a_panel(trial):
    fits = [ratereg.fit(formula, trial) for formula in ("y ~ z + x", "y ~ z + u", "w ~ z * x")]
    assert balance(fits).to_frame().index.tolist() == ["x", "u", "N"]


@pytest.mark.parametrize("weights", [None, "w"])
def test_imputed_values_are_left_out(trial, weights):
    data = trial.assign(x=trial.x.where(trial.u < 1), g=trial.g.where(trial.w < 2.5))
    fit = ratereg.fit("y ~ z + x + g", data, missing="indicator", weights=weights)
    shown, data = balance(fit).to_frame(), data.assign(b=data.g.map({"a": 0, "b": 1}))
    for row, heading in (("x", "x"), ("b", "g")):
        assert shown.loc[row, "Difference"] == difference(data, row, weights)
        assert shown.loc[heading, "N"] == str(data[row].count())


@pytest.fixture
def patients(trial):
    race = np.array(["Asian", "Black ", "White"])[np.arange(200) * 7 % 11 % 3]
    smoker = np.where(trial.u > 0.5, "Yes", "No")
    return trial.assign(race=race, smoker=smoker, old=(trial.x > 0) * 1, school=trial.index // 5)


def counts(data, column, level):
    observed = data.dropna(subset=column).groupby("z")[column]
    return [((values == level).sum(), len(values)) for _, values in observed]


@pytest.mark.slow
@pytest.mark.parametrize("race", ["race", "C(race, Sum)", "C(race, Treatment('White'))"])
@pytest.mark.parametrize("container", [pd.DataFrame, lambda data: dd.from_pandas(data, 3)])
def test_counts_for_binary_variables_and_for_every_level(patients, race, container):
    fit = ratereg.fit(f"y ~ z + x + old + smoker + {race}", container(patients))
    shown = balance(fit, digits=1, differences=False).to_frame()
    assert shown.columns.tolist() == ["Control", "Treated"]
    lines = {"old": ("old", 1), "smoker": ("smoker", "Yes")}
    lines |= {level.strip(): ("race", level) for level in ("Asian", "Black ", "White")}
    assert shown.index.tolist() == ["x", "old", "smoker", "race", "Asian", "Black", "White", "N"]
    for line, variable in lines.items():
        expected = [f"{k} ({k / n:.1%})" for k, n in counts(patients, *variable)]
        assert shown.loc[line].tolist() == expected
    expected = [f"{x.mean():.1f} ({x.std():.1f})" for _, x in patients.groupby("z").x]
    assert shown.loc["x"].tolist() == expected


def test_each_variable_on_its_observed_rows_under_its_key(patients):
    data = patients.assign(race=patients.race.drop(range(9)), x=patients.x.drop(range(20, 24)))
    formulas = {"Age": "x ~ z", "Race": "C(race) ~ z", "Smokes": "smoker ~ z"}
    shown = balance(ratereg.fit_many(formulas, data)).to_frame()
    assert shown["N"].to_dict() == {
        "Age": "196", "Race": "191", "Asian": "", "Black": "", "White": "", "Smokes": "200", "N": ""
    }  # fmt: skip
    expected = [f"{k}/{n} ({k / n:.1%})" for k, n in counts(data, "race", "White")]
    assert shown.loc["White"].tolist()[:2] == expected
    assert shown.loc["N"].tolist()[:2] == ["100", "100"]


def joint_p(fits):
    return balance(fits, stats=["N", "Joint test"]).to_frame().loc["Joint test"].max()


@quiet
@pytest.mark.parametrize("formula", ["y ~ z + C(school)", "C(school) ~ z"])
def test_a_factor_with_dozens_of_levels_takes_one_line(patients, formula):
    data = patients.assign(z=np.random.default_rng(0).permutation(patients.z))
    shown = balance(ratereg.fit_many(formula, data)).to_frame()
    # For one factor, the statistic is Pearson's times (n - 1) / n.
    pearson = stats.chi2_contingency(pd.crosstab(data.z, data.school)).statistic
    assert shown.index.tolist() == ["school (40 levels)", "N"]
    assert shown["Difference"].iloc[0] == f"p = {stats.chi2.sf(pearson * 199 / 200, 39):.3f}"


@quiet
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_joint_test_has_the_covariance_of_all_assignments(weights):
    """Two strata of clusters, three arms and missing values, against enumeration."""
    data = experiment(5, (18, 18)).assign(c=np.arange(36) // 3, s=np.arange(36) // 18)
    data = data.assign(z=data.c % 3, w=1 + data.x3 / 5, x2=data.x2.drop([0, 7, 20]))
    w = (data.w if weights else 1) * data[["x1", "x2"]].notna().T
    means = (w.T * data[["x1", "x2"]]).groupby(data.s).sum() / w.T.groupby(data.s).sum()
    x = (w.T * (data[["x1", "x2"]] - means.loc[data.s].to_numpy())).fillna(0).to_numpy()

    def totals(z):
        return np.concatenate([x[z == arm].sum(0) for arm in (1, 2)])

    halves = [z.repeat(3) for z in assignments((2, 2, 2))]
    cov = np.cov([totals(np.append(u, v)) for u in halves for v in halves], rowvar=False, ddof=0)
    statistic = totals(data.z) @ np.linalg.solve(cov, totals(data.z))
    fits = ratereg.fit_many("x1 + x2 ~ z", data, strata="s", cluster="c", weights=weights)
    assert joint_p(fits) == f"p = {stats.chi2.sf(statistic, 4):.3f}"


@quiet
def test_the_joint_test_with_inverse_probability_weights_is_a_robust_score_test():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600), "u": rng.normal(size=600)})
    p = np.where(data.x > 0, 0.5, 0.15)
    z = rng.random(600) < p
    data = data.assign(z=z, w=np.where(z, 1 / p, 1 / (1 - p)))
    # Wooldridge's (1991) form: n minus the residual sum of squares of ones on the scores.
    centred = data[["z", "x", "u"]] - np.average(data[["z", "x", "u"]].astype(float), 0, data.w)
    scores = centred[["x", "u"]].mul(centred.z * data.w, axis=0).to_numpy(float)
    statistic = (600 - np.linalg.lstsq(scores, np.ones(600), rcond=None)[1][0]) * 599 / 600
    fits = ratereg.fit_many("x + u ~ z", data, weights="w")
    assert joint_p(fits) == f"p = {stats.chi2.sf(statistic, 2):.3f}"


@quiet
def test_variables_that_are_constant_within_strata_are_not_tested(patients):
    data = patients.assign(site=0.1 + (patients.g == "a") * 0.7)
    both, one, none = (
        ratereg.fit(f"y ~ z + {x}", data, strata="g") for x in ("x + site", "x", "site")
    )
    assert joint_p(both) == joint_p(one) and joint_p(none) == "–"


def few_clusters(clusters, variables, shift=0):
    rng = np.random.default_rng(0)
    means = pd.DataFrame(rng.normal(size=(clusters, variables))).add_prefix("x")
    means["z"] = np.arange(clusters) % 2
    means["x0"] += shift * means.z
    data = means.loc[means.index.repeat(5)].reset_index(names="c")
    formula = " + ".join(means.columns[:-1])
    return means, formula, warned(ratereg.fit_many, f"{formula} ~ z", data, cluster="c")[0]


@quiet
@pytest.mark.parametrize("shift", [0, 5])
def test_the_joint_test_with_few_clusters_is_the_f_test_of_their_means(shift):
    means, formula, fits = few_clusters(12, 5, shift)
    p = smf.ols(f"z ~ {formula}", means).fit().f_pvalue
    assert joint_p(fits) == (f"p = {p:.3f}" if p > 0.001 else "p < 0.001")
    assert (p < 0.05) == (shift == 5)


def test_the_joint_test_is_blank_with_as_many_variables_as_clusters():
    shown, notes = warned(joint_p, few_clusters(20, 20)[2])
    assert shown == "–"
    assert any("20 variables or levels are too many for 20 clusters" in note for note in notes)
