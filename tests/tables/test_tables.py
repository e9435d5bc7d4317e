"""The layouts of tables, and our results in other packages' tables."""

import re

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import DATA, ESTIMATORS, experiment, footnotes, warned
from statsmodels.iolib.summary2 import summary_col

import ratereg

LAYOUTS = ["regression", "estimates", "tstats"]


@pytest.fixture(scope="module")
def fits():
    data = experiment(0, (60, 50))
    return {
        "Full": ratereg.fit("y ~ z * (x1 + x2)", data),
        "Short": ratereg.fit("y ~ z + x1", data),
    }


def test_regression_layout(fits):
    frame = ratereg.table(fits, digits=2).to_frame()
    assert frame.columns.tolist() == ["(1) Full", "(2) Short"]
    for (_, column), res, foot in zip(
        frame.items(),
        fits.values(),
        [["2", "Yes", "Cross-fit", "dbHC3"], ["1", "No", "OLS", "HC2"]],
        strict=True,
    ):
        assert res.pvalues["z"] < 0.01
        assert column.tolist() == [
            f"{res.params['z']:.2f}***",
            f"({res.bse['z']:.2f})",
            "110",
            "60",
            "50",
            f"{experiment(0, (60, 50)).query('z == 0').y.mean():.2f}",
            *foot,
        ]


def test_options(fits):
    res = fits["Full"]
    low, high = res.conf_int(0.1).iloc[0]
    table = ratereg.table(
        res, below="ci", alpha=0.1, stars=None, labels={"z": "Drug", "y": "Score"}
    )
    assert table.to_frame().iloc[:2, 0].to_dict() == {
        "Drug": f"{res.params['z']:.3f}",
        "": f"[{low:.3f}, {high:.3f}]",
    }
    assert "90% confidence" in str(table) and "Score" in str(table) and "*" not in str(table)
    p = res.pvalues["z"]
    cells = ratereg.table(res, below="t", stars=[p / 2, 2 * p]).to_frame().iloc[:2, 0].tolist()
    assert cells == [f"{res.params['z']:.3f}*", f"({res.tvalues['z']:.3f})"]
    frame = ratereg.table(res, estimators=["ols", "LOOP"], cov_types=["hc0", "HC3"]).to_frame()
    assert (
        frame.iloc[1].tolist()
        == [f"({res.using(cov_type=c).bse['z']:.3f})" for c in ("HC0", "HC3")] * 2
    )
    assert frame.loc["Estimator"].tolist() == ["OLS", "OLS", "LOOP", "LOOP"]
    assert "'zz'" in warned(ratereg.table, res, labels={"zz": "typo"})[1][0]


def test_effects_with_one_label_share_a_row():
    data = experiment().assign(w=lambda d: d.z)
    frame = ratereg.table(
        [ratereg.fit("y ~ z", data), ratereg.fit("y ~ w", data)], labels={"z": "T", "w": "T"}
    ).to_frame()
    assert frame.index[:3].tolist() == ["T", "", "N"] and frame.iloc[0, 0] == frame.iloc[0, 1]


def test_foot_describes_the_design():
    data = pd.read_csv(DATA / "made_up.csv")
    fits = [
        ratereg.fit("y ~ z_pair", data, strata="pair"),
        ratereg.fit("y ~ z_cluster", data, strata="block", cluster="cluster"),
    ]
    frame = ratereg.table(fits).to_frame()
    assert frame.loc[["Pairs", "Strata", "Clusters", "Standard error"]].to_numpy().tolist() == [
        ["131", ""],
        ["", "4"],
        ["", "48"],
        ["Matched pairs", "CR2"],
    ]


def test_notes_say_which_columns_they_are_true_of():
    data = pd.read_csv(DATA / "made_up.csv")

    def notes(*fits, **options):
        return " ".join(str(ratereg.table(list(fits), **options)).split())

    plain, other = (
        ratereg.fit("y ~ z * x1", data, **options)
        for options in ({}, {"control": 1, "trim": 0.01, "use_correction": False})
    )
    text = notes(plain, other)
    assert "Control arm z = 0 z = 1" in text and "relative to" not in text
    choices = (
        "Covariates are winsorized at 1% in each tail; the LD-HC2, LD-HC3 and dbHC3 variances "
        "divide by the squared arm size."
    )
    assert footnotes(ratereg.table([plain, other, plain]))[choices] == [("", "(2) y")]
    assert footnotes(ratereg.table([plain, plain.using(dist="t")])) == {
        "Inference uses the normal distribution.": [("", "(1) y")],
        "Inference uses the t distribution.": [("", "(2) y")],
    }
    usual = ratereg.table([plain, plain.using(dist="t"), plain])
    assert footnotes(usual) == {"Inference uses the t distribution.": [("", "(2) y")]}
    assert "Unless marked, inference for the sample uses the normal distribution" in notes(
        plain, plain.using(dist="t"), plain
    )
    clustered = ratereg.fit("y ~ arm_cluster + x1", data, cluster="cluster")
    for layout in LAYOUTS[1:]:
        text = notes(clustered, layout=layout)
        assert "No covariates (CR2)" in text
        assert (
            "Effects are relative to a. The model has 1 covariate, entered additively; the design "
            "uses 48 clusters (cluster)."
        ) in text.replace("; effects", ". Effects")


def test_an_unadjusted_column_counts_no_covariates(fits):
    frame = ratereg.table(fits["Full"], estimators=["unadjusted", "ols"]).to_frame()
    assert frame.loc["Covariates"].tolist() == ["0", "2"]


def test_the_key_gives_more_stars_to_smaller_levels(fits):
    text = " ".join(str(ratereg.table(fits, stars=[0.01, 0.1, 0.05])).split())
    assert "* p < 0.1, ** p < 0.05, *** p < 0.01." in text


def test_the_papers_layouts_tell_the_arms_apart():
    res = ratereg.fit("y ~ z * (x1 + x2)", experiment(0, (30, 20, 12)))
    frame = ratereg.table(res, layout="estimates").to_frame()
    assert frame.loc["N, treated"].tolist() == ["20", "12"]
    frame = ratereg.table(res, layout="tstats", stars=[0.001]).to_frame()
    plain = res.using(estimator="unadjusted")
    assert (res.pvalues < 0.001).all() and (plain.pvalues > 0.001).all()
    assert frame.loc["Cross-fit", "dbHC3"].tolist() == [f"{t:.3f}*" for t in res.tvalues]
    assert frame.loc["Unadjusted", "No covariates"].tolist() == [f"{t:.3f}" for t in plain.tvalues]


def test_the_papers_layouts(fits):
    full, short = fits.values()
    frame = ratereg.table(fits, layout="estimates", digits=4).to_frame()
    assert frame["Full"].iloc[4:11].tolist() == [
        f"{full.using(estimator=e).params['z']:.4f}" for e in ESTIMATORS
    ]
    assert frame.loc["LOOP", "Short"] == frame.loc["dbHC3", "Short"] == "–"
    assert frame.loc["BC-HC2", "Short"] == f"{short.using(estimator='cma').bse['z']:.4f}"
    assert (
        frame.loc["No covariates", "Full"] == f"{full.using(estimator='unadjusted').bse['z']:.4f}"
    )

    frame = ratereg.table(
        fits,
        layout="tstats",
        estimators=["unadjusted", "cma"],
        cov_types=["HC3", "dbHC3"],
        stars=None,
    ).to_frame()
    t = [f"{res.using(estimator='cma', cov_type='HC3').tvalues['z']:.3f}" for res in (full, short)]
    assert frame.index.tolist() == ["Full", "Unadjusted", "CMA", "Short", "Unadjusted", "CMA"]
    assert frame["HC3"].tolist() == ["", "–", t[0], "", "–", t[1]]
    assert (
        frame["No covariates"].iloc[1] == f"{full.using(estimator='unadjusted').tvalues['z']:.3f}"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "wide"}, "'regression'"),
        ({"digits": -1}, "digits"),
        ({"stars": [5]}, "stars"),
        ({"label": "a b%"}, "safe key"),
        ({"below": "ci", "layout": "tstats"}, "applies only"),
        ({"estimators": "loop"}, "interacted"),
        ({"layout": "estimates", "cov_types": "CR2"}, "needs cluster="),
    ],
)
def test_refusals(fits, options, message):
    with pytest.raises(ValueError, match=message):
        ratereg.table(fits, **options)


@pytest.mark.parametrize("scale", [1e-12, -1e-5, -1e-3, 1e-2, 1e7, -1e20])
def test_tiny_and_huge_values_keep_their_digits(scale):
    data = experiment()
    res = ratereg.fit("y ~ z * x1", data.assign(y=data.y * scale))
    shown = [float(cell.strip("(*)")) for cell in ratereg.table(res).to_frame().iloc[:2, 0]]
    np.testing.assert_allclose(shown, [res.params["z"], res.bse["z"]], rtol=0.05)


@pytest.mark.parametrize("effect", [-1e-4, -1e-17])
def test_no_negative_zero(effect):
    res = ratereg.fit(
        "y ~ z", {"y": [1, 2, 4, 4 + effect, 2 + effect, 1 + effect], "z": [0, 0, 0, 1, 1, 1]}
    )
    text = str(res.summary()) + "".join(
        ratereg.table(res, layout=layout).to_text() for layout in LAYOUTS
    )
    assert not re.search(r"-0\.0+(?!\d)", text)


def test_summary_col(nsw):
    res = ratereg.fit("re78 ~ treat * (age + educ)", nsw)
    frame = summary_col([res, smf.ols("re78 ~ treat", nsw).fit()], stars=True).tables[0]
    row = frame.index.get_loc("treat")
    assert frame.iloc[row : row + 2, 0].tolist() == [
        f"{res.params['treat']:.4f}**",
        f"({res.bse['treat']:.4f})",
    ]


def test_maketables_shows_our_intervals(base):
    res = ratereg.fit("y ~ z * x", base, estimator="ols")
    text = maketables.ETable([res], coef_fmt="b:.3f \n [ci95l:.3f, ci95u:.3f]").df.to_string()
    assert all(f"{limit:.3f}" in text for limit in res.conf_int().iloc[0])
    assert res.params.index.name is None
