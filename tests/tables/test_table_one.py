"""The columns that journals ask of a baseline table, against pandas, SciPy and statsmodels."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import experiment, footnotes, general_notes, quiet
from scipy import stats
from statsmodels.stats.contingency_tables import StratifiedTable

import ratereg

ALL = ["Overall", "p-value", "Std. difference"]


def balance(fits, **options):
    return ratereg.table(fits, layout="balance", **options)


@pytest.fixture
def data():
    frame = experiment(1, (120, 100, 80))
    race = np.random.default_rng(0).choice(["a", "b", "c"], 300)
    return frame.assign(race=race, bili=np.exp(frame.x2 / 2).drop(range(7)), old=frame.x3 > 3)


@pytest.fixture
def fits(data):
    return ratereg.fit_many("x1 + bili + old + C(race) ~ z", data)


def test_medians_and_the_overall_column(data, fits):
    frame = balance(fits, median=["bili"], stats=ALL, digits=2).to_frame()
    for heading, rows in {"z = 1": data[data.z == 1], "Overall": data}.items():
        low, median, high = rows.bili.quantile([0.25, 0.5, 0.75])
        assert frame.loc[["x1", "bili", "old", "b"], heading].tolist() == [
            f"{rows.x1.mean():.2f} ({rows.x1.std():.2f})",
            f"{median:.2f} [{low:.2f}, {high:.2f}]",
            f"{rows.old.sum()} ({rows.old.mean():.1%})",
            f"{(rows.race == 'b').sum()} ({(rows.race == 'b').mean():.1%})",
        ]


@quiet
def test_weighted_summaries_are_those_of_repeated_rows(data):
    data = data.dropna().assign(w=lambda d: 1 + d.index % 3)
    fits = ratereg.fit_many("x1 + bili ~ z", data, weights="w")
    shown = balance(fits, median="bili", stats="Overall", digits=4).to_frame()["Overall"]
    repeated = data.loc[data.index.repeat(data.w)]
    low, median, high = np.quantile(
        repeated.bili, [0.25, 0.5, 0.75], method="averaged_inverted_cdf"
    )
    assert shown["bili"] == f"{median:.4f} [{low:.4f}, {high:.4f}]"
    sd = repeated.x1.std(ddof=0) * np.sqrt(len(data) / (len(data) - 1))
    assert shown["x1"] == f"{repeated.x1.mean():.4f} ({sd:.4f})"


def test_each_p_value_compares_all_arms(data, fits):
    shown = balance(fits, median=["bili"], stats=ALL).to_frame()["p-value"]
    # Without strata the statistics are (n - 1) R², Kruskal and Wallis's, and Pearson's (n - 1) / n.
    of_means = 299 * smf.ols("x1 ~ C(z)", data).fit().rsquared
    pearson = stats.chi2_contingency(pd.crosstab(data.z, data.race)).statistic * 299 / 300
    of_ranks = stats.kruskal(*(rows.dropna() for _, rows in data.groupby("z").bili)).pvalue
    expected = [stats.chi2.sf(of_means, 2), of_ranks, stats.chi2.sf(pearson, 4)]
    assert shown[["x1", "bili", "race"]].tolist() == [f"{p:.3f}" for p in expected]
    assert shown["a"] == ""


def test_with_strata_the_p_value_is_mantel_and_haenszels(data):
    data = data[data.z < 2]
    tables = [pd.crosstab(rows.z, rows.old).to_numpy() for _, rows in data.groupby("race")]
    expected = StratifiedTable(tables).test_null_odds().pvalue
    shown = balance(ratereg.fit_many("old ~ z", data, strata="race"), stats="p-value").to_frame()
    assert shown["p-value"].item() == f"{expected:.3f}"


def test_standardized_differences(data, fits):
    frame = balance(fits, stats=ALL, differences=False).to_frame()
    for label, values in {"x1": data.x1, "c": (data.race == "c") * 1}.items():
        by_arm = values.groupby(data.z)
        gaps = by_arm.mean() - by_arm.mean()[0]
        expected = gaps / np.sqrt((by_arm.var() + by_arm.var()[0]) / 2)
        shown = frame.filter(like="Std. difference").loc[label]
        assert shown.tolist() == [f"{expected[arm]:.3f}" for arm in (1, 2)]


def test_the_medical_style(data):
    data = data[data.z < 2].assign(bili=lambda d: d.bili.round())
    fits = ratereg.fit_many({"Age": "x1 ~ z", "Bilirubin": "bili ~ z", "Race": "C(race) ~ z"}, data)
    frame = balance(fits, style="medical", median="Bilirubin", labels={"z": "Drug"}).to_frame()
    assert frame.columns.tolist() == ["Control (N = 120)", "Drug (N = 100)", "N"]
    labels = ["Age, mean (SD)", "Bilirubin, median [IQR]", "Race, n (%)", "a", "b", "c"]
    assert frame.index.tolist() == labels
    treated = data[data.z == 1]
    assert frame.iloc[3, 1] == f"{(treated.race == 'a').sum()} ({(treated.race == 'a').sum():.1f})"
    assert frame["N"].iloc[1] == str(data.bili.count())
    with_differences = balance(fits, style="medical", differences=True).to_frame()
    gap = 100 * (data.race == "a").groupby(data.z).mean().diff()[1]
    assert with_differences.loc["a", "Difference (95% CI)"].startswith(
        f"{gap:.1f} (".replace("-", "−")
    )


@pytest.mark.parametrize("name", ["bilirubin", "race", "old"])
def test_a_median_needs_a_continuous_variable_of_the_table(fits, name):
    with pytest.raises(ValueError, match=f"'{name}' in median= .* Choose from 'x1' and 'bili'"):
        balance(fits, median=[name])


def test_on_dask_there_is_an_overall_column_but_no_median(data):
    res = ratereg.fit("y ~ z + x1", dd.from_pandas(data, 3))
    shown = balance(res, stats="Overall").to_frame().loc["x1", "Overall"]
    assert shown == f"{data.x1.mean():.3f} ({data.x1.std():.3f})"
    with pytest.raises(ValueError, match="median= needs the rows"):
        balance(res, median="x1")


def test_only_winsorized_values_are_called_so(data):
    res = ratereg.fit("y ~ z + bili + old", data, trim=0.05, missing="indicator")
    table = balance(res)
    text = "Values are winsorized at 5% in each tail, as in the fit."
    assert footnotes(table) == {text: [("bili", "")]} and "observed" not in str(table)


@quiet
@pytest.mark.parametrize("variables", ["x1", "x1 + bili"])
def test_dropped_strata_are_not_counted(data, variables):
    data = data.assign(school=np.where((data.z == 0) & (data.index > 250), "lone", data.race))
    fits = ratereg.fit_many(f"{variables} ~ z", data, strata="school", incomplete_strata="drop")
    table = balance(fits, differences=False)
    kept = data[data.school != "lone"]
    assert table.to_frame().loc["N"].tolist()[:3] == list(map(str, kept.groupby("z").size()))
    assert f"excludes {len(data) - len(kept)} rows" in general_notes(table)[-1]


def test_a_tiny_covariate_beside_a_dummy_is_no_count(data):
    res = ratereg.fit("y ~ z + old + tiny", data.assign(tiny=1e-12 * data.x1))
    shown = balance(res).to_frame().loc["tiny"].iloc[0]
    assert float(shown.split()[0]) == pytest.approx(1e-12 * data.x1[data.z == 0].mean(), rel=0.01)


def test_automatic_digits_let_a_reader_find_the_difference_in_the_means():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": np.arange(2000) % 2, "age": rng.normal(33, 12, 2000)})
    row = balance(ratereg.fit_many("age ~ z", data), digits="auto", stars=None).to_frame().iloc[0]
    means = data.groupby("z").age.mean()
    assert [cell.split()[0] for cell in row.iloc[:3]] == [
        f"{v:.2f}" for v in (*means, means[1] - means[0])
    ]
